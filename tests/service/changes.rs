//! A dataset that was changed answers as a fresh upload of the same rows, and loses no change.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::{Answer, Server, assert_close, assert_relatively_close, column, numbers, oracle, warns};

const POINTS: &str = "/v1/datasets/d/points";

fn with_header(server: &Server, method: &str, target: &str, header: (&str, &str), body: &Value) -> Answer {
    server.send(method, target, &[header], if body.is_null() { String::new() } else { body.to_string() })
}

#[test]
fn any_changes_leave_what_a_fresh_upload_gives() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| Server::storing_in(folder.path()));
    let kinds = [
        // A dataset keeps the units of its columns, which a fresh upload would fit anew.
        (json!({"scale": "none"}), 3),
        (json!({"scale": "none"}), 0),
        (json!({"k": 7}), 2),
        (json!({"metric": "cosine"}), 2),
        (json!({"radius": 1.5}), 2),
    ];
    for (seed, (options, classes)) in (0..).zip(kinds) {
        let (mut random, mut spare) = (fastrand::Rng::with_seed(seed), gaussian(900, 4, seed));
        let label = |random: &mut fastrand::Rng| (classes > 0).then(|| random.u8(..classes));
        let mut rows: Vec<(u32, Vec<f64>, Option<u8>)> =
            (0..500).map(|id| (id, spare.pop().unwrap(), label(&mut random))).collect();
        let fields = |rows: &[(u32, Vec<f64>, Option<u8>)], more: &Value| {
            let (ids, points, labels): (Vec<_>, Vec<_>, Vec<_>) = rows.iter().cloned().collect();
            let mut fields = json!({"ids": ids, "points": points, "labels": labels});
            fields.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            fields
        };
        servers[0].put("d", &fields(&rows, &options)).ok();
        for step in 0..16 {
            let (server, first) = (&servers[random.usize(..2)], random.usize(..rows.len() - 4));
            let some = first..first + random.usize(1..4);
            let ids: Vec<u32> = rows[some.clone()].iter().map(|row| row.0).collect();
            let (counted, answer) = match step % 4 {
                0 => {
                    // One of them is a copy.
                    let new: Vec<_> = some
                        .clone()
                        .map(|at| {
                            (
                                1000 * (step + 1) + at as u32,
                                if at == first { rows[at].1.clone() } else { spare.pop().unwrap() },
                                label(&mut random),
                            )
                        })
                        .collect();
                    rows.extend(new.clone());
                    ("added", server.post(POINTS, &fields(&new, &json!({}))))
                }
                1 => {
                    rows[some.clone()]
                        .iter_mut()
                        .for_each(|row| (row.1, row.2) = (spare.pop().unwrap(), label(&mut random)));
                    ("replaced", server.post(POINTS, &fields(&rows[some], &json!({}))))
                }
                2 if classes > 0 => {
                    rows[some.clone()].iter_mut().for_each(|row| row.2 = row.2.map(|label| (label + 1) % classes));
                    let labels: Vec<_> = rows[some].iter().map(|row| row.2).collect();
                    ("relabelled", server.post(POINTS, &json!({"ids": ids, "labels": labels})))
                }
                _ => {
                    rows.drain(some);
                    ("deleted", server.post(&format!("{POINTS}/delete"), &json!({"ids": ids})))
                }
            };
            assert_eq!(answer.ok()[counted], ids.len());
            let changed = server.post("/v1/datasets/d/rank?order=input&top=0", &json!({})).ok();
            let fresh = server.post("/v1/rank?order=input&top=0", &fields(&rows, &options)).ok();
            assert_eq!(
                ["id", "label"].map(|name| &changed["rows"][name]),
                ["id", "label"].map(|name| &fresh["rows"][name])
            );
            assert_relatively_close(&numbers(&changed["rows"]["score"]), &numbers(&fresh["rows"]["score"]), 1e-5);
        }
    }
}

#[test]
fn conditions_hold_as_http_has_them() {
    let (server, cloud, more) = (Server::start(), json!({"points": [[0], [1], [3]]}), json!({"points": [[7]]}));
    with_header(&server, "PUT", "/v1/datasets/d", ("if-match", "*"), &cloud).refused(412, &["precondition_failed"]);
    let first = with_header(&server, "PUT", "/v1/datasets/d", ("if-none-match", "*"), &cloud).header("etag").to_owned();
    with_header(&server, "PUT", "/v1/datasets/d", ("if-none-match", "*"), &cloud).refused(412, &[]);
    for target in ["/v1/datasets/d", "/v1/datasets/d/medians", "/v1/datasets/d/points/1"] {
        let known =
            with_header(&server, "GET", target, ("if-none-match", &format!("\"other\", W/{first}")), &Value::Null);
        assert_eq!(
            (known.status, known.header("etag"), server.get(target).header("etag")),
            (304, &first[..], &first[..])
        );
    }
    with_header(&server, "POST", POINTS, ("if-match", &format!("W/{first}")), &more).refused(412, &[]);
    let second = with_header(&server, "POST", POINTS, ("if-match", &first), &more).header("etag").to_owned();
    for (method, target, body) in
        [("POST", POINTS, &more), ("PUT", "/v1/datasets/d", &cloud), ("DELETE", "/v1/datasets/d", &Value::Null)]
    {
        with_header(&server, method, target, ("if-match", &first), body).refused(412, &[&second]);
    }
    assert_eq!(with_header(&server, "DELETE", "/v1/datasets/d", ("if-match", &second), &Value::Null).status, 204);
}

#[test]
fn two_processes_keep_both_their_changes_and_a_repeat_counts_once() {
    let folder = tempfile::tempdir().unwrap();
    let servers = [(); 2].map(|()| Server::storing_in(folder.path()));
    servers[0].put("d", &json!({"points": [[0.5]]})).ok();
    std::thread::scope(|scope| {
        for (at, server) in servers.iter().cycle().take(4).enumerate() {
            // Two of the threads, on different servers, repeat each other.
            let add = move |step: usize| {
                let key = format!("{} {step}", at.max(1));
                with_header(server, "POST", POINTS, ("idempotency-key", &key), &json!({"points": [[step]]})).ok()["added"]
                    == 1
            };
            scope.spawn(move || assert!((0..15).all(add)));
        }
    });
    assert_eq!(servers[1].get("/v1/datasets/d").ok()["graph"]["points"], 1 + 3 * 15);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_refused_change_leaves_the_dataset_and_no_id_is_given_twice() {
    let (server, delete) = (Server::start(), &format!("{POINTS}/delete"));
    let version = server.put("d", &json!({"points": [[0], [1], [3]]})).ok()["version"].clone();
    server.post(POINTS, &json!({"points": [[1, 2]]})).refused(422, &["2 columns"]);
    server.post(POINTS, &json!({"ids": [0, 9], "labels": ["a", "b"]})).refused(422, &["9"]);
    server.post(POINTS, &json!({"ids": [0]})).refused(422, &["`labels`"]);
    server.post(delete, &json!({"ids": [0, 1, 2]})).refused(422, &["DELETE"]);
    let unknown = server.post(delete, &json!({"ids": [9]})).ok();
    assert!(warns(&unknown, "unknown_ids") && unknown["version"] == version);

    server.post(delete, &json!({"ids": [2]})).ok();
    server.post(POINTS, &json!({"points": [[5]]})).ok();
    server.get(&format!("{POINTS}/2")).refused(404, &["2"]);
    assert_eq!(server.get(&format!("{POINTS}/3")).ok()["vector"], json!([5.0]));
    server.post(POINTS, &json!({"points": [[6], [7]], "ids": ["delete", "a/b c"]})).ok();
    assert_eq!(
        ["delete", "a%2Fb%20c"].map(|id| server.get(&format!("{POINTS}/{id}")).ok()["id"].clone()),
        ["delete", "a/b c"]
    );
    server.post(POINTS, &json!({"points": [[8]]})).refused(422, &["`ids`"]);
}

#[test]
fn a_point_is_looked_up_with_its_true_neighbours_of_any_class() {
    let (server, points) = (Server::start(), gaussian(200, 12, 1));
    server.put("d", &json!({"points": points, "labels": (0..200).map(|at| at % 3).collect::<Vec<_>>()})).ok();
    let (found, rows) =
        (server.get(&format!("{POINTS}/41")).ok(), server.post("/v1/datasets/d/rank?order=input", &json!({})).ok());
    assert!(
        ["label", "rank", "score", "depth", "outlyingness"].iter().all(|field| found[field] == rows["rows"][field][41])
    );
    let mut others: Vec<usize> = (0..200).collect();
    let distance = |other: usize| oracle::distance2(&points[41], &points[other]).sqrt();
    others.sort_by(|&a, &b| distance(a).total_cmp(&distance(b)));
    let nearest = &others[1..=found["neighbors"].as_array().unwrap().len().max(10)];
    assert_eq!(column(&found["neighbors"], "id"), json!(nearest));
    assert_close(
        &numbers(&column(&found["neighbors"], "distance")),
        &nearest.iter().map(|&other| distance(other)).collect::<Vec<_>>(),
        1e-9,
    );
}

#[test]
fn a_dataset_remembers_its_table_and_matches_columns_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let [writer, server] = [(); 2].map(|()| Server::storing_in(folder.path()));
    let options = "id_column=no&label_column=group&ignore_columns=year&decimal=comma";
    writer
        .send(
            "PUT",
            &format!("/v1/datasets/d?{options}"),
            &[],
            "no;x;y;group;year\n1;1,5;2.000;7;1999\n2;2,5;3.000;7;2001\n",
        )
        .ok();
    for (id, text) in [
        (3, "no;x;y;group;year\n3;4,5;1.250;8;2020\n"),
        (4, "Y,extra,group,X,no\n1250,9,8,4.5,4\n"),
        (5, "[{\"group\": 8, \"y\": 1250, \"x\": 4.5, \"no\": 5}]"),
    ] {
        assert_eq!(server.send("POST", POINTS, &[], text).ok()["added"], 1);
        let point = server.get(&format!("{POINTS}/{id}")).ok();
        assert_eq!((&point["vector"], &point["label"]), (&json!([4.5, 1250.0]), &json!(8)));
    }
    assert_eq!(server.send("POST", POINTS, &[], "no,group\n3,7\n").ok()["relabelled"], 1);
    server.send("POST", POINTS, &[], "no,x,z\n6,1,2\n").refused(422, &["\"y\""]);
}

#[test]
fn the_remembered_encoding_serves_labels_alone_and_other_punctuation() {
    let server = Server::start();
    server
        .send("PUT", "/v1/datasets/d?encoding=windows-1251&decimal=comma", &[], "id;x;label\n1;1,5;a\n2;2,5;b\n")
        .ok();
    for (id, file) in [(1, &b"id,label\n1,\xe4\xe0\n"[..]), (3, b"id,x,label\n3,0.25,\xe4\xe0\n")] {
        assert!(!warns(&server.send("POST", POINTS, &[], file).ok(), "encoding_guessed"));
        assert_eq!(server.get(&format!("{POINTS}/{id}")).ok()["label"], "да");
    }
}

#[test]
fn columns_may_be_a_list_in_json() {
    let body = json!({"points": [[1, 2, 3], [4, 5, 6]], "columns": [0, "2"]});
    assert_eq!(Server::start().post("/v1/rank", &body).ok()["graph"]["dimensions"], 2);
}

#[test]
fn every_dataset_of_format_1_can_be_changed() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::storing_in(folder.path());
    let fixtures =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1")).unwrap().flatten();
    let files: Vec<_> = fixtures
        .map(|file| file.path())
        .filter(|path| path.extension().is_some_and(|own| own == "depthrank"))
        .collect();
    assert!(files.len() > 2);
    for file in files {
        std::fs::copy(&file, folder.path().join("d.depthrank")).unwrap();
        let rows = || server.post("/v1/datasets/d/rank?order=input&top=0", &json!({})).ok()["rows"].clone();
        let (before, has_points) = (rows(), !server.get("/v1/datasets/d").ok()["graph"]["dimensions"].is_null());
        server.post(POINTS, &json!({"ids": [before["id"][0]], "labels": ["mended"]})).ok();
        assert_eq!(
            server.post(&format!("{POINTS}/delete"), &json!({"ids": [before["id"][1]]})).status == 200,
            has_points,
            "{file:?}"
        );
        let (mut ids, after) = (before["id"].as_array().unwrap().clone(), rows());
        ids.retain(|id| !has_points || *id != before["id"][1]);
        assert_eq!((&after["id"], &after["label"][0]), (&json!(ids), &json!("mended")));
        std::fs::remove_file(folder.path().join("d.depthrank")).unwrap();
        server.get("/v1/datasets/d").refused(404, &[]);
    }
}

fn rows_of(header: &str, count: usize, row: impl Fn(usize) -> String) -> String {
    (0..count).fold(format!("{header}\n"), |text, at| text + &row(at) + "\n")
}

#[test]
fn a_change_guesses_no_role_that_the_dataset_did_not_have() {
    let server = Server::start();
    let put = |text: String| server.send("PUT", "/v1/datasets/d", &[], text).ok();
    let add = |text: &str| server.send("POST", POINTS, &[], text).ok();
    put(rows_of("a,b", 9, |at| format!("{at},0.5")));
    for text in
        [",a,b\n0,1,2\n1,3,4\n2,5,6\n", "a,b,source\n1,2,web\n3,4,web\n5,6,web\n", "a,b,note\n1,2,p\n3,4,q\n5,6,r\n"]
    {
        let answer = add(text);
        assert_eq!((&answer["added"], &answer["labels"]), (&json!(3), &json!([])), "{text}");
        assert!(answer["input"]["id_column"].is_null());
    }
    // pandas' own index stands before a column that is called 0.
    put(rows_of(",0,1", 9, |at| format!("{at},0.{at},2.5")));
    let answer = add(",0,1\n8,0.25,3.5\n30,0.75,4.5\n");
    assert!(answer["replaced"] == 1 && warns(&answer, "id_column_inferred"));
    assert_eq!(server.get(&format!("{POINTS}/30")).ok()["vector"], json!([0.75, 4.5]));
    server.send("POST", POINTS, &[], ",0,1\n0,0.25,3.5\n1,0.75,4.5\n").refused(422, &["index", "`id`"]);
    assert_eq!(add("id,0,1\n0,0.25,3.5\n1,0.75,4.5\n")["replaced"], 2);

    put(rows_of("a,A,label", 9, |at| format!("{at},0.5,{}", ["True", "False", "Unknown"][at % 3])));
    assert_eq!(add("A,a,label\n100,1,True\n")["labels"].as_array().unwrap().len(), 3);
    assert_eq!(server.get(&format!("{POINTS}/9")).ok()["vector"], json!([1.0, 100.0]));
    assert!(warns(&add("a,A\n2,3\n"), "no_labels"));

    server.send("PUT", "/v1/datasets/d?decimal=comma", &[], "a;b\n1,5;2\n2,5;3\n").ok();
    assert!(warns(&add("a;b\n1.234;2.500\n"), "decimal_remembered"));
    server.send("PUT", "/v1/datasets/d?columns=0,2", &[], "[[1,2,3],[4,5,6]]").ok();
    add("[[7,8,9]]");
    assert_eq!(server.get(&format!("{POINTS}/2")).ok()["vector"], json!([7.0, 9.0]));
}

#[test]
fn a_key_serves_one_change_only() {
    let (server, key) = (Server::start(), ("idempotency-key", "k"));
    server.put("d", &json!({"points": [[0], [1]]})).ok();
    with_header(&server, "POST", POINTS, key, &json!({"points": [[9]]})).ok();
    assert!(warns(&server.send("POST", POINTS, &[key], "[[9]]").ok(), "repeated_change"));
    with_header(&server, "POST", POINTS, key, &json!({"points": [[8]]})).refused(422, &["Idempotency-Key"]);
    with_header(&server, "POST", &format!("{POINTS}/delete"), key, &json!({"ids": [1]})).refused(422, &["another"]);
}
