//! A program written against any release keeps working. The fixtures hold what each release answered.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{BINARY, Server};

struct Release {
    folder: &'static str,
    /// How far a number may now be from the recorded one.
    tolerance: fn(f64) -> f64,
}

const RELEASES: [Release; 2] = [
    Release { folder: concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/release-1"), tolerance: |_| 2e-8 },
    // Relative, because outliers score as little as 1e-30 under density weighting.
    Release {
        folder: concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/release-2"),
        tolerance: |then| 1e-5 * then.abs(),
    },
];

/// These may differ from run to run, are worded for people, or have been improved on.
const FREE: [&str; 11] = [
    "outlyingness",
    "label_support",
    "timings_ms",
    "iterations",
    "error_bound",
    "version",
    "stored_at",
    "bytes",
    "request_id",
    "detail",
    "message",
];

impl Release {
    fn recorded(&self, name: &str) -> Vec<Value> {
        let lines = std::fs::read_to_string(format!("{}/{name}.jsonl", self.folder)).unwrap();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Every field of `then` must be in `now` with its type, and with `values` its value. New fields may be added.
    fn assert_kept(&self, then: &Value, now: &Value, values: bool, place: &str) {
        match (then, now) {
            (Value::Object(then), Value::Object(now)) => {
                // A walk on landmarks is the one thing that a default answer no longer has.
                for (name, then) in then.iter().filter(|(name, _)| values || *name != "landmarks") {
                    let now = now.get(name).unwrap_or_else(|| panic!("{place}.{name} is gone"));
                    self.assert_kept(then, now, values && !FREE.contains(&name.as_str()), &format!("{place}.{name}"));
                }
            }
            (Value::Array(then), Value::Array(now)) => {
                // A corrected outlyingness moves a cut, so such lists agree from their ends.
                let is_cut = place.replace('-', "_").contains("min_outlyingness") && place.ends_with("points");
                let may_differ = is_cut || !values && place.ends_with("warnings");
                assert!(then.len() == now.len() || may_differ, "{place}");
                then.iter()
                    .rev()
                    .zip(now.iter().rev())
                    .for_each(|(then, now)| self.assert_kept(then, now, values, &format!("{place}[]")));
            }
            (Value::Number(then), Value::Number(now)) => {
                let apart = (then.as_f64().unwrap() - now.as_f64().unwrap()).abs();
                assert!(
                    then.is_f64() == now.is_f64() && (!values || apart <= (self.tolerance)(then.as_f64().unwrap())),
                    "{place}: {then} became {now}"
                );
            }
            (Value::String(_), Value::String(_)) | (Value::Bool(_), Value::Bool(_)) if !values => {}
            _ => assert_eq!(then, now, "{place}"),
        }
    }
}

/// JSON as it is, CSV as its columns' positions and a record for each row, and of an event stream the last event's data.
fn parsed(text: &str) -> Value {
    let cell = |cell: &str| serde_json::from_str(cell).unwrap_or_else(|_| Value::from(cell));
    let text = text.rsplit("\ndata: ").next().unwrap();
    let names = || text.lines().take(1).flat_map(|header| header.split(','));
    let positions: Value = names().enumerate().map(|(at, name)| (format!("{name} at {at}"), true)).collect();
    let record = |line: &str| names().zip(line.split(',').map(cell)).collect::<Value>();
    let table = || json!({"positions": positions, "rows": text.lines().skip(1).map(record).collect::<Value>()});
    serde_json::from_str(text).unwrap_or_else(|_| table())
}

/// Density weighting now gives each column a unit. So its recorded values hold only with `scale=none`.
fn is_uniform(answer: &str) -> bool {
    answer.contains(r#""weighting":"uniform""#)
}

#[test]
fn every_route_keeps_its_statuses_fields_types_and_scores() {
    for (release, is_unscaled) in RELEASES.iter().flat_map(|release| [(release, false), (release, true)]) {
        let server = Server::start();
        for exchange in release.recorded("http") {
            let text = |name: &str| exchange[name].as_str().unwrap();
            let body = match text("body").strip_prefix('@') {
                Some(file) => std::fs::read(format!("{}/{file}", release.folder)).unwrap(),
                None => text("body").into(),
            };
            let fits_transform = text("method") == "PUT" || text("target").starts_with("/v1/rank");
            let mut target = text("target").to_owned();
            if is_unscaled && fits_transform && !text("body").contains("neighbors") {
                target += if target.contains('?') { "&scale=none" } else { "?scale=none" };
            }
            // A table with gaps was refused, and is now ranked unless the caller objects.
            if text("body") == "@gaps.csv" && exchange["status"] == 422 {
                target += "&missing=error";
            }
            let answer = server.send(text("method"), &target, &[("accept", text("accept"))], body);
            let place = format!("{} {}", text("method"), text("target"));
            assert_eq!(exchange["status"], answer.status, "{place}: {}", answer.text());
            assert_eq!(answer.header("content-type"), text("content_type"), "{place}");
            if !exchange["answer"].is_null() {
                release.assert_kept(
                    &parsed(text("answer")),
                    &parsed(&answer.text()),
                    exchange["values"] == true && (is_unscaled || is_uniform(text("answer"))),
                    &place,
                );
            }
        }
        assert!(server.metric(r#"depthrank_requests_total{route="/v1/rank",status="200"}"#) > 10.0);
    }
}

#[test]
fn the_command_line_keeps_its_flags_exit_codes_and_output() {
    for (release, run) in
        RELEASES.iter().flat_map(|release| std::iter::repeat(release).zip(release.recorded("command-line")))
    {
        let arguments = run["arguments"].as_str().unwrap();
        let has_scaled_values = run["values"] == true
            && arguments.starts_with("rank")
            && !is_uniform(run["printed"].as_str().unwrap_or_default());
        let all = arguments.split(' ').chain(has_scaled_values.then_some("--scale=none"));
        let all = all.chain((arguments == "rank gaps.csv").then_some("--missing=error"));
        let output = Command::new(BINARY).args(all).current_dir(release.folder).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert_eq!(run["exit"], output.status.code().unwrap(), "{arguments}");
        match run["words"].as_array() {
            Some(words) => words.iter().for_each(|word| assert!(printed.contains(word.as_str().unwrap()), "{word}")),
            None => release.assert_kept(
                &parsed(run["printed"].as_str().unwrap()),
                &parsed(&printed),
                run["values"] == true && !arguments.contains("csv --suspects"),
                arguments,
            ),
        }
    }
}
