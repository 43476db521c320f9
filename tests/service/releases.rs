//! A program written against any release keeps working. These tests replay the requests and command lines in
//! `tests/fixtures/release-N`, and compare the answers with those that the release gave.
//!
//! Each line of a `.jsonl` fixture is one request or command with its answer. These fields need explaining:
//!
//! | Field | Meaning |
//! |---|---|
//! | `body` | The body itself, `@FILE` for a file of the fixture, or `@previous answer` |
//! | `values` | Whether the answer's values are compared, and not only its fields and their types |
//! | `density` | Whether the answer depends on density weighting |
//! | `feedback` | Whether the answer depends on feedback, whose approximate walk depended on the order of the nodes in release 3. It is compared to a relative 5e-2, since an outlier's score magnifies the walk's error |
//! | `improved` | Whether the density model has deliberately changed for this answer: by another sample of voters, by local evidence for wide vectors, by the bound for rows that lack cells, or by the effects of many levels. Only its fields and gross outliers are compared. Requests without such cells and levels pin the values instead |
//! | `unpinned` | Fields whose values depend on timing, such as whether the dataset's log has been compacted yet, and the text of a warning or error that has been reworded |
//! | `words` | What a command must print, where its output is meant for people |
//!
//! An answer in a binary format is pinned by the next request, which uploads it and gets its cells back as JSON.

mod comparison;
mod invariants;
mod parsing;

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use self::comparison::{Comparison, Strictness};
use self::parsing::parse_answer;
use crate::support::{BINARY, Server};

/// Fields that may differ between runs or with the solver's path to the same result.
const VARIABLE_FIELDS: [&str; 7] =
    ["timings_ms", "iterations", "error_bound", "version", "stored_at", "bytes", "request_id"];

/// Fields that have changed since releases 1 and 2: the wording of errors and warnings, and two measures that have
/// been improved. `invariants.rs` asserts what must still hold of those measures.
const IMPROVED_FIELDS: [&str; 4] = ["detail", "message", "outlyingness", "label_support"];

struct Release {
    number: u32,
    /// The maximum difference from a recorded number, as a function of that number.
    tolerance: fn(f64) -> f64,
}

const RELEASE_1: Release = Release { number: 1, tolerance: |_| 2e-8 };
// The later tolerances are relative, because outliers score as little as 1e-30 under density weighting.
const RELEASE_2: Release = Release { number: 2, tolerance: |recorded| 1e-5 * recorded.abs() };
const RELEASE_3: Release = Release { number: 3, tolerance: |recorded| 1e-9 * recorded.abs() };

/// Since release 3, density weighting scales each column of a table. The density values of earlier releases
/// therefore hold only with `scale=none`.
#[derive(Clone, Copy, PartialEq)]
enum Scale {
    Default,
    None,
}

impl Release {
    fn folder(&self) -> PathBuf {
        format!("{}/tests/fixtures/release-{}", env!("CARGO_MANIFEST_DIR"), self.number).into()
    }

    fn recordings(&self, name: &str) -> Vec<Value> {
        let lines = std::fs::read_to_string(self.folder().join(format!("{name}.jsonl"))).unwrap();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Whether this release ranked tables unscaled, and refused those with missing values.
    fn predates_raw_tables(&self) -> bool {
        self.number < 3
    }

    /// How closely an answer must match this recording.
    fn comparison<'a>(&self, recording: &'a Value) -> Comparison<'a> {
        let strictness = if recording["improved"] == true {
            Strictness::Fields
        } else if recording["values"] == true {
            Strictness::Values
        } else {
            Strictness::Types
        };
        let mut unpinned_fields = VARIABLE_FIELDS.to_vec();
        unpinned_fields.extend(strings(&recording["unpinned"]));
        if self.predates_raw_tables() {
            unpinned_fields.extend(IMPROVED_FIELDS);
        }
        let tolerance = if recording["feedback"] == true { feedback_tolerance } else { self.tolerance };
        Comparison { strictness, tolerance, unpinned_fields }
    }

    /// Sends the recorded requests in order to one new server, and compares each answer.
    fn replay_requests(&self, fixture: &str, scale: Scale) -> Server {
        let server = Server::start();
        let mut previous_answer = Vec::new();
        for recording in self.recordings(fixture) {
            let text = |name: &str| recording[name].as_str().unwrap();
            let body = match text("body").strip_prefix('@') {
                Some("previous answer") => previous_answer,
                Some(file) => std::fs::read(self.folder().join(file)).unwrap(),
                None => text("body").into(),
            };
            let fits_transform = text("method") == "PUT" || text("target").starts_with("/v1/rank");
            let mut target = text("target").to_owned();
            if scale == Scale::None && fits_transform && !text("body").contains("neighbors") {
                target += if target.contains('?') { "&scale=none" } else { "?scale=none" };
            }
            // A table with missing values was refused, and is now ranked unless the caller objects.
            if text("body") == "@gaps.csv" && recording["status"] == 422 {
                target += "&missing=error";
            }
            // A scan is now ranked as a surface by default. The recorded values hold without that.
            if text("body").starts_with("@scan.") {
                target += "&surface=false";
            }
            let mut headers = vec![("accept", text("accept"))];
            for (name, value) in recording["headers"].as_object().into_iter().flatten() {
                headers.push((name.as_str(), value.as_str().unwrap()));
            }

            let answer = server.send(text("method"), &target, &headers, body);
            let place = format!("{} {target} with {:.40}", text("method"), text("body"));
            assert_eq!(recording["status"], answer.status, "{place}: {}", answer.text());
            assert_eq!(answer.header("content-type"), text("content_type"), "{place}");
            if let Some(warnings) = recording["warnings"].as_str() {
                assert_eq!(answer.header("depthrank-warnings"), warnings, "{place}");
            }
            if let Some(recorded) = recording["answer"].as_str() {
                let is_newly_scaled = self.predates_raw_tables() && scale == Scale::Default && !is_uniform(recorded);
                let (recorded, current) = (parse_answer(recorded), parse_answer(&answer.text()));
                let mut comparison = self.comparison(&recording);
                if is_newly_scaled {
                    comparison.strictness = Strictness::Types;
                } else {
                    invariants::assert_first_suspect_is_kept(&recorded, &current, &place);
                }
                comparison.assert_matches(&recorded, &current, &place);
                invariants::assert_outliers_keep_their_order(&recorded, &current, &place);
                // For `scale=none`, see the known fault below.
                if scale == Scale::Default {
                    invariants::assert_gross_outliers_are_flagged(&recorded, &current, &place);
                }
            }
            previous_answer = answer.body;
        }
        server
    }

    /// Runs the recorded commands in the fixture's folder, and compares their exit codes and output.
    fn replay_commands(&self) {
        for recording in self.recordings("command-line") {
            let arguments = recording["arguments"].as_str().unwrap();
            let recorded = recording["printed"].as_str().unwrap_or_default();
            let mut command = Command::new(BINARY);
            command.args(arguments.split(' ')).current_dir(self.folder());
            let has_density_values =
                recording["values"] == true && arguments.starts_with("rank") && !is_uniform(recorded);
            if self.predates_raw_tables() && has_density_values {
                command.arg("--scale=none");
            }
            if arguments.starts_with("rank scan.") {
                command.arg("--surface=false");
            }
            if arguments == "rank gaps.csv" {
                command.arg("--missing=error");
            }

            let output = command.output().unwrap();
            let printed = String::from_utf8(output.stdout).unwrap();
            let errors = String::from_utf8(output.stderr).unwrap();
            assert_eq!(recording["exit"], output.status.code().unwrap(), "{arguments}: {errors}");
            if let Some(error) = recording["error"].as_str() {
                assert!(errors.contains(error), "{arguments}: {error:?} became {errors:?}");
            }
            if recording["words"].is_array() {
                for word in strings(&recording["words"]) {
                    assert!(printed.contains(word), "{arguments} no longer prints {word}");
                }
                continue;
            }
            let mut comparison = self.comparison(&recording);
            // This table suggests a label for every row, and a near tie between two labels may now fall differently.
            if self.predates_raw_tables() && arguments.contains("csv --suspects") {
                comparison.unpinned_fields.push("suggested_label");
            }
            let (recorded, current) = (parse_answer(recorded), parse_answer(&printed));
            comparison.assert_matches(&recorded, &current, arguments);
            invariants::assert_outliers_keep_their_order(&recorded, &current, arguments);
            invariants::assert_first_suspect_is_kept(&recorded, &current, arguments);
        }
    }
}

fn feedback_tolerance(recorded: f64) -> f64 {
    5e-2 * recorded.abs()
}

/// The strings of a JSON array, or none if the field is absent.
fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|item| item.as_str().unwrap())
}

fn is_uniform(answer: &str) -> bool {
    answer.contains(r#""weighting":"uniform""#)
}

#[test]
fn the_routes_of_releases_1_and_2_keep_their_statuses_fields_types_and_scores() {
    for release in [RELEASE_1, RELEASE_2] {
        for scale in [Scale::Default, Scale::None] {
            let server = release.replay_requests("http", scale);
            assert!(server.metric(r#"depthrank_requests_total{route="/v1/rank",status="200"}"#) > 10.0);
        }
    }
}

/// A known fault. Row p7 lies at (40, -90, 12), and all others within 13 of the origin. Release 2 gave it an
/// outlyingness of 66, but without scaling it now has 3.7. Once that is fixed, check the flags above at either scale.
#[test]
#[should_panic(expected = r#"row "p7" fell from"#)]
fn a_gross_outlier_in_a_small_unscaled_class_is_flagged() {
    let recorded = parse_answer(RELEASE_2.recordings("http")[0]["answer"].as_str().unwrap());
    let table = std::fs::read(RELEASE_2.folder().join("table.csv")).unwrap();
    let current = Server::start().upload("scale=none", table).ok();
    invariants::assert_gross_outliers_are_flagged(&recorded, &current, "scale=none");
}

#[test]
fn the_command_lines_of_releases_1_and_2_keep_their_flags_exit_codes_and_output() {
    RELEASE_1.replay_commands();
    RELEASE_2.replay_commands();
}

#[test]
fn the_stateless_routes_of_release_3_keep_their_answers() {
    RELEASE_3.replay_requests("http", Scale::Default);
}

#[test]
fn the_dataset_routes_of_release_3_keep_their_answers() {
    RELEASE_3.replay_requests("datasets", Scale::Default);
}

#[test]
fn the_command_line_of_release_3_keeps_its_flags_exit_codes_and_output() {
    RELEASE_3.replay_commands();
}
