//! Columns get the roles that a person would give them, and nothing is dropped in silence.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::files::npy_of;
use crate::support::{Server, column, warns};

fn table(header: &str, row: impl Fn(usize, &[f64]) -> String) -> String {
    gaussian(24, 3, 1).iter().enumerate().fold(format!("{header}\n"), |text, (at, z)| text + &row(at, z) + "\n")
}

fn message<'a>(answer: &'a Value, code: &str) -> &'a str {
    let warning = answer["warnings"].as_array().unwrap().iter().find(|warning| warning["code"] == code);
    warning.and_then(|warning| warning["message"].as_str()).unwrap_or_else(|| panic!("no {code} in {answer}"))
}

#[test]
fn vectors_in_any_text_format_are_the_features() {
    let (server, ids) = (Server::start(), (0..24).map(|at| format!("w{at}")).collect::<Vec<_>>());
    let expected = server.rank(json!({"points": gaussian(24, 3, 1), "ids": ids}));
    let words = table("", |at, z| format!("w{at} {} {} {}", z[0], z[1], z[2]));
    let records = table("", |at, z| json!({"price": 2.5, "name": format!("w{at}"), "embedding": z}).to_string());
    for (format, text) in [
        ("csv", table("name,price,embedding", |at, z| format!("w{at},2.5,\"{z:?}\""))),
        ("csv", table("name\tembedding\tprice", |at, z| format!("w{at}\t{}\t2.5", json!(z)))),
        ("csv", table("embedding,name", |at, z| format!("\"[{} {}\n {}]\",w{at}", z[0], z[1], z[2]))),
        ("glove", words.clone()),
        ("word2vec", format!("24 3{words}")),
        ("jsonl", records.clone()),
        ("json", format!("[{}]", records.trim().replace('\n', ","))),
    ] {
        let answer = server.upload("", &text).ok();
        assert_eq!(
            (&answer["rankings"], &answer["input"]["format"]),
            (&expected["rankings"], &json!(format)),
            "{text}"
        );
        assert_eq!(answer["input"]["ignored_columns"] == json!(["price"]), text.contains("price"));
    }
    server.upload("", format!("25 3{words}")).refused(400, &["word2vec", "25"]);
    server.upload("", format!("{words}w24 0.5 0.5\n")).refused(400, &["row 24"]);
    server.upload("", format!("{records}{{\"embedding\": [1, 2]}}")).refused(422, &["row 24", "2 numbers"]);
    server.upload("", table("id,v", |at, _| format!("{at},[1. 2. 3. ... 7. 8. 9.]"))).refused(422, &["..."]);
    server.upload("", table("u,v", |_, z| format!("\"{z:?}\",\"{z:?}\""))).refused(422, &["`columns`"]);
}

#[test]
fn keys_and_names_are_ids_while_many_classes_stay_labels() {
    let server = Server::start();
    let keyed = table("PassengerId,x,target", |at, z| format!("{},{},{}", 900 + 7 * at, z[0], at % 2));
    let answer = server.upload("", &keyed).ok();
    assert_eq!(
        (&answer["input"]["id_column"], &answer["input"]["columns"]),
        (&json!("PassengerId"), &json!(["x", "target"]))
    );
    assert!(["\"target\"", "label_column"].iter().all(|word| message(&answer, "label_like_column").contains(word)));
    assert_eq!(server.upload("columns=x", &keyed).ok()["input"]["ignored_columns"], json!(["target"]));

    let named = server.upload("", table("who,x,team", |at, z| format!("p{at},{},t{}", z[0], at % 3))).ok();
    assert_eq!((&named["input"]["id_column"], &named["input"]["label_column"]), (&json!("who"), &json!("team")));
    let many: String = (0..900).map(|at| format!("c{},{}\n", at % 300, at * at % 101)).collect();
    assert_eq!(server.upload("top=0", format!("kind,x\n{many}")).ok()["rankings"].as_array().unwrap().len(), 300);
}

#[test]
fn booleans_are_features_unless_they_are_the_only_labels() {
    let (server, truth) = (Server::start(), |at: usize| if at.is_multiple_of(3) { "True" } else { "FALSE" });
    let [as_words, as_numbers] = [0, 1].map(|form| {
        let cell = |at| if form == 0 { truth(at).to_owned() } else { u8::from(truth(at) == "True").to_string() };
        server.upload("", table("x,member,label", |at, z| format!("{},{},{}", z[0], cell(at), at % 2))).ok()
    });
    assert_eq!(as_words["rankings"], as_numbers["rankings"]);
    let alone = server.upload("", table("x,member", |at, z| format!("{},{}", z[0], truth(at)))).ok();
    assert_eq!(column(&alone["rankings"], "label"), json!([false, true]));
}

#[test]
fn a_header_of_years_is_never_a_point() {
    let server = Server::start();
    for header in ["region,2019,2020,2021", "region,1990,2005,2010", "region,10,20,30"] {
        let text = table(header, |at, z| {
            format!("r{at},{:.0},{:.0},{:.0}", 900.0 * z[0].abs(), 900.0 * z[1].abs(), 900.0 * z[2].abs())
        });
        server.upload("", &text).refused(422, &["`header`"]);
        assert_eq!(server.upload("header=true", &text).ok()["graph"]["points"], 24);
    }
}

#[test]
fn skipped_rows_leave_the_others_their_numbers() {
    let (server, points) = (Server::start(), gaussian(24, 3, 1));
    let kept: Vec<usize> = (0..24).filter(|at| ![0, 5, 9].contains(at)).collect();
    let expected = server.rank(json!({"points": kept.iter().map(|&at| &points[at]).collect::<Vec<_>>(), "ids": kept}));
    let mut holed = points.clone();
    (holed[0][0], holed[5][1], holed[9][2]) = (f64::NAN, f64::NAN, f64::INFINITY);
    let text = table("a,b,c", |at, z| match at {
        0 | 5 => ",,".into(),
        9 => "1,NA,inf".into(),
        _ => format!("{},{},{}", z[0], z[1], z[2]),
    });
    for body in [format!("{text},,\n").into_bytes(), npy_of(&holed), json!(holed).to_string().into_bytes()] {
        server.upload("missing=error", &body).refused(422, &["missing=skip"]);
        let answer = server.upload("missing=skip&order=input", &body).ok();
        assert_eq!((&answer["rankings"], &answer["input"]["skipped_rows"]), (&expected["rankings"], &json!(3)));
        assert_eq!(
            (&answer["rows"]["id"], &answer["rows"]["depth"][5]),
            (&json!((0..24).collect::<Vec<_>>()), &Value::Null)
        );
    }
    let dropped = server.upload("", text.replace("1,NA,inf", "1,2,3")).ok();
    assert!(message(&dropped, "rows_skipped").contains("line 2"));
}

#[test]
fn labels_keep_their_letters_and_their_spaces() {
    let server = Server::start();
    let spellings = ["Caf\u{e9}", "Cafe\u{301}", "caf\u{e9}", "\"Caf\u{e9} \""];
    let answer = server.upload("", table("x,label", |at, z| format!("{},{}", z[0], spellings[at % 4]))).ok();
    assert_eq!(column(&answer["rankings"], "label"), json!(["Caf\u{e9}", "Caf\u{e9} ", "caf\u{e9}"]));
    assert!(message(&answer, "similar_labels").contains("\"caf\u{e9}\""));

    // In Windows-1251 the Russian letters lie in order from 0xC0.
    let text = table("x,label", |at, z| format!("{},{}", z[0], ["молоко", "сметана"][at % 2]));
    let bytes: Vec<u8> = text
        .chars()
        .map(|letter| if letter.is_ascii() { letter as u8 } else { (letter as u32 - 0x410 + 0xC0) as u8 })
        .collect();
    for (query, content_type) in
        [("", "text/csv"), ("encoding=cp1251", "text/csv"), ("", "text/csv; charset=windows-1251")]
    {
        let answer = server.send("POST", &format!("/v1/rank?{query}"), &[("content-type", content_type)], &bytes).ok();
        assert_eq!(column(&answer["rankings"], "label"), json!(["молоко", "сметана"]));
        assert_eq!(warns(&answer, "encoding_guessed"), query.is_empty() && content_type == "text/csv");
    }
}

#[test]
fn dominant_columns_are_named_as_the_file_names_them() {
    let server = Server::start();
    let text = table("id,small,area,tiny,worst", |at, z| {
        format!("{at},{},{},{},{}", z[2], 1e3 * z[0], z[2] * z[0], 1e3 * z[1])
    });
    let named = server.upload("scale=none", &text).ok();
    assert!(["\"area\"", "\"worst\""].iter().all(|name| message(&named, "dominant_column").contains(name)));
    let numbered = server.upload("scale=none&ignore_columns=0,4", text.split_once('\n').unwrap().1).ok();
    assert!(message(&numbered, "dominant_column").starts_with("column 2 "));
}

#[test]
fn what_is_not_read_is_refused_by_name() {
    let server = Server::start();
    for (name, content) in [
        ("HDF5", &b"\x89HDF\r\n\x1a\n\0\0"[..]),
        ("safetensors", b"\x48\0\0\0\0\0\0\0{\"w\":"),
        ("pickle", b"\x80\x05\x95\x10\0\0"),
        (
            "PCD",
            b"# .PCD v0.7\nVERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 2\nDATA ascii\n1 2 3\n4 5 6\n",
        ),
        ("OBJ", b"# cube\no Cube\nv 1.0 2.0 3.0\nv 4.0 5.0 6.0\nv 7.0 8.0 9.5\nf 1 2 3\n"),
        ("OFF", b"OFF\n3 1 0\n1 2 3\n4 5 6\n7 8 9\n3 0 1 2\n"),
        ("bzip2", b"BZh91AY&SY\x01"),
        ("PNG", b"\x89PNG\r\n\x1a\n\0"),
        ("JPEG", b"\xFF\xD8\xFF\xE0"),
    ] {
        server.upload("", content).refused(415, &[name]);
    }
}

#[test]
fn what_only_resembles_vectors_is_read_as_a_table() {
    let server = Server::start();
    let bins = table("x,band", |at, z| format!("{},\"[{}, 20]\"", z[0], at % 2));
    assert_eq!(server.upload("", bins).ok()["input"]["label_column"], "band");
    let spaced = table("", |at, z| format!("p{at} {} {} {}", z[0], z[1], at % 2));
    assert_eq!(server.upload("id_column=0&label_column=3", spaced).ok()["input"]["columns"], json!(["1", "2"]));
}

#[test]
fn ids_beyond_64_bits_keep_their_digits() {
    let records = table("", |at, z| format!("{{\"id\": 1000000000000000000000{at:02}, \"x\": {}}}", z[0]));
    assert_eq!(Server::start().upload("order=input", records).ok()["rows"]["id"][7], "100000000000000000000007");
}

#[test]
fn row_names_of_pandas_and_r_are_never_features() {
    let server = Server::start();
    let rows =
        |start: fn(usize) -> String| (0..9).map(|row| format!("{}{row}.5,{}\n", start(row), row * row)).collect();
    let tables: [(&str, String); 3] = [
        (",Unnamed: 0,a,b\n", rows(|row| format!("{row},{row},"))),
        (",,a,b\n", rows(|row| format!("{},{},", row / 3, row % 3))),
        ("a,b\n", rows(|row| format!("site{row},"))),
    ];
    for (header, rows) in tables {
        let input = server.upload("", header.to_owned() + &rows).ok()["input"].take();
        assert_eq!((&input["columns"], &input["rows"]), (&json!(["a", "b"]), &json!(9)), "{header}");
    }
}

#[test]
fn after_skipping_errors_name_the_inputs_row_and_a_solve_keeps_the_warning() {
    let server = Server::start();
    let table = "id,x,y\na,NA,1\nb,1,2\nc,NA,1\nd,0,0\nb,3,4\n";
    server.upload("missing=skip", table).refused(422, &["1", "4"]);
    let solved = server.send("POST", "/v1/solve?radius=5&source=[1,1]", &[], "Survey\n\nx,y\n0,0\n1,1\n");
    assert!(warns(&solved.ok(), "title_skipped"));
}
