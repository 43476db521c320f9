use std::process::{Command, Output};

use serde_json::Value;

use crate::support::clouds::DIGITS;
use crate::support::files::npy_of;
use crate::support::orders::{iso, orders_csv};
use crate::support::{BINARY, Server};

fn run(arguments: &[&str]) -> Output {
    Command::new(BINARY).args(arguments).output().unwrap()
}

fn printed(arguments: &[&str]) -> String {
    let output = run(arguments);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_example_ranks_as_it_does_over_http() {
    let local: Value =
        serde_json::from_str(&printed(&["rank", DIGITS, "--label-column", "label", "--top", "3", "--standardize"]))
            .unwrap();
    let served =
        Server::start().upload("label_column=label&top=3&standardize=true", std::fs::read(DIGITS).unwrap()).ok();
    assert_eq!((&local["rankings"], &local["graph"]), (&served["rankings"], &served["graph"]));
    assert_eq!(local["rankings"].as_array().unwrap().len(), 10);
}

#[test]
fn side_files_and_output_formats_work_together() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, content: &[u8]| {
        std::fs::write(folder.path().join(name), content).unwrap();
        folder.path().join(name).to_str().unwrap().to_owned()
    };
    let (points, labels, ids) = (
        file("x.npy", &npy_of(&[vec![0.0], vec![1.0]])),
        file("y.txt", b"a\na\n"),
        file("ids.json", br#"["p", "\u001b[2J"]"#),
    );
    let rank = |format| printed(&["rank", &points, "--labels", &labels, "--ids", &ids, "--format", format]);
    assert_eq!(
        rank("csv"),
        "label,id,rank,score,depth,outlyingness,outlier\na,p,1,0.5,1.0,1.0,false\na,\\u{1b}[2J,2,0.5,1.0,1.0,false\n"
    );
    let table = printed(&["rank", &points, "--ids", &ids, "--format", "table", "--top", "2"]);
    assert!(table.contains("\\u{1b}[2J  5.000e-1  1.000") && !table.contains('\u{1b}'));
    assert!(printed(&["rank", &points, "--teleport", "[1, 0]"]).contains("0.5128205"));
}

#[test]
fn the_graph_of_a_labelled_file_is_that_of_its_points() {
    let graph = |arguments: &[&str]| {
        let output = run(&[&["graph"], arguments].concat());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    let expected = graph(&[DIGITS, "--ignore-columns", "label"]);
    assert!(graph(&[DIGITS]) == expected);
    assert!(graph(&[DIGITS, "--label-column", "label"]) == expected);

    let folder = tempfile::tempdir().unwrap();
    let graph_of = |document: &str| {
        let file = folder.path().join("points.json");
        std::fs::write(&file, document).unwrap();
        graph(&[file.to_str().unwrap(), "--k", "1"])
    };
    assert_eq!(
        graph_of(r#"{"points": [[0], [1], [3], [7]], "labels": ["a", "b", "a", "b"]}"#),
        graph_of(r#"{"points": [[0], [1], [3], [7]]}"#)
    );
}

#[test]
fn the_terminal_shows_what_was_read_and_the_outliers_with_their_reasons() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, orders_csv(iso)).unwrap();
    let table = printed(&["rank", file.path().to_str().unwrap(), "--format", "table"]);
    for words in ["Read 600 rows", "Dates: placed", "median id", " of the 600 rows are outliers", "total is "] {
        assert!(table.contains(words), "{table} lacks {words}");
    }
}

#[test]
fn failures_name_the_flag_and_exit_with_an_error() {
    for (arguments, words) in [
        (&["rank", "no-such-file.csv"][..], "cannot read no-such-file.csv"),
        (&["rank", DIGITS, "--label-column", "digit"], "--label-column is \"digit\""),
        (&["rank", DIGITS, "--alpha", "0.1"], "--teleport-probability"),
        (&["rank", DIGITS, "--max-memory-bytes", "100000"], "--max-memory-bytes"),
    ] {
        let output = run(arguments);
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(String::from_utf8_lossy(&output.stderr).contains(words), "{output:?}");
    }
}

#[test]
fn healthcheck_follows_the_server() {
    let server = Server::start();
    let address = server.address.clone();
    assert!(run(&["healthcheck", "--bind", &address]).status.success());
    assert!(String::from_utf8_lossy(&run(&["serve", "--bind", &address]).stderr).contains("cannot listen"));
    drop(server);
    assert!(!run(&["healthcheck", "--bind", &address]).status.success());
}

#[test]
fn a_folder_of_csv_parts_ranks_as_one_file() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| std::fs::write(folder.path().join(name), content).unwrap();
    for (name, content) in [("part-2.csv", "x,y\n1,2\n3,5"), ("part-10.csv", "x,y\n4,9\n"), ("_SUCCESS", "done")] {
        write(name, content);
    }
    let path = folder.path().to_str().unwrap();
    let answer: Value = serde_json::from_str(&printed(&["rank", path])).unwrap();
    assert_eq!(answer["rankings"], Server::start().upload("", "x,y\n1,2\n3,5\n4,9\n").ok()["rankings"]);
    write("part-11.csv", "y,x\n1,1\n");
    assert!(String::from_utf8(run(&["rank", path]).stderr).unwrap().contains("part-11.csv does not have the header"));
}
