//! Request bodies in JSON, .npy, multipart, gzip and legacy text encodings, and responses in CSV, gzip and server-sent
//! events.

use std::io::Read;

use serde_json::{Value, json};

use crate::support::files::{MULTIPART, gzip, multipart, npy, npy_of, utf16};
use crate::support::{Server, clouds, column, warns};

const ROWS: &str = "[[0, 1], [2, 7], [3, 1]]";

#[test]
fn every_array_type_and_encoding_reads_alike() {
    let server = Server::start();
    let expected = server.upload("", format!("{{\"points\": {ROWS}}}")).ok();
    let mut bodies = vec![
        ROWS.into(),
        format!("\u{feff}{ROWS}").into_bytes(),
        utf16(&format!("\u{feff}{ROWS}"), u16::to_le_bytes),
        gzip(ROWS.as_bytes()),
    ];
    type Write = fn(i8) -> Vec<u8>;
    let types: [(&str, i8, Write); 9] = [
        ("u1", 0, |value| vec![value as u8]),
        ("i1", -3, |value| vec![value as u8]),
        ("i2", -3, |value| i16::from(value).to_le_bytes().into()),
        ("u4", 0, |value| (value as u32).to_le_bytes().into()),
        ("i8", -3, |value| i64::from(value).to_le_bytes().into()),
        ("u8", 0, |value| (value as u64).to_le_bytes().into()),
        ("f2", -3, |value| half::f16::from(value).to_le_bytes().into()),
        ("f4", -3, |value| f32::from(value).to_le_bytes().into()),
        ("f8", -3, |value| f64::from(value).to_le_bytes().into()),
    ];
    for (name, shift, write) in types {
        let little: Vec<u8> = [0, 1, 2, 7, 3, 1].into_iter().flat_map(|value| write(value + shift)).collect();
        let big_by_column: Vec<u8> =
            [0, 2, 3, 1, 7, 1].into_iter().flat_map(|value| write(value + shift).into_iter().rev()).collect();
        bodies.extend([
            npy(&format!("<{name}"), "(3, 2)", false, &little),
            npy(&format!(">{name}"), "(3, 2)", true, &big_by_column),
        ]);
    }
    for body in bodies {
        assert_eq!(
            server.upload("", &body).ok()["rankings"],
            expected["rankings"],
            "{:?}",
            String::from_utf8_lossy(&body)
        );
    }
    assert_eq!(
        server.upload("", npy("|b1", "(3, 1)", false, &[1, 0, 1])).ok()["rankings"],
        server.upload("", "[[1], [0], [1]]").ok()["rankings"]
    );
    assert_eq!(
        server.send("POST", "/v1/rank", &[("content-encoding", "gzip")], gzip(ROWS.as_bytes())).ok()["rankings"],
        expected["rankings"]
    );
}

/// Uploads a CSV file with the given `labels` in `encoding`, and asserts that the response has the same labels.
fn assert_labels_are_decoded(server: &Server, encoding: &'static encoding_rs::Encoding, labels: &[&str]) {
    let rows: String = (0..12).map(|row| format!("{row}.5,{}\n", labels[row % labels.len()])).collect();
    let text = format!("x,label\n{rows}");
    let (bytes, _, has_unmappable) = encoding.encode(&text);
    assert!(!has_unmappable);
    let answer = server.upload("order=input", &bytes[..]).ok();
    let expected: Vec<&str> = labels.iter().copied().cycle().take(12).collect();
    assert_eq!(answer["rows"]["label"], json!(expected), "{}", encoding.name());
    assert!(warns(&answer, "encoding_guessed"));
}

#[test]
fn legacy_encodings_are_detected() {
    let server = Server::start();
    for (encoding, labels) in [
        (encoding_rs::WINDOWS_1250, ["Łomża", "Białystok", "Świnoujście"]),
        (encoding_rs::WINDOWS_1250, ["Šibenik", "Čakovec", "Đakovo"]),
        (encoding_rs::WINDOWS_1254, ["İstanbul", "Eskişehir", "Muğla"]),
        (encoding_rs::WINDOWS_1257, ["Rīga", "Liepāja", "Jēkabpils"]),
        (encoding_rs::WINDOWS_1252, ["Zürich", "Besançon", "Málaga"]),
        (encoding_rs::WINDOWS_1251, ["Москва", "Казань", "Самара"]),
        (encoding_rs::WINDOWS_1253, ["Αθήνα", "Πάτρα", "Λάρισα"]),
        (encoding_rs::SHIFT_JIS, ["東京", "さいたま", "大阪"]),
    ] {
        assert_labels_are_decoded(&server, encoding, &labels);
    }
}

#[test]
fn symbols_and_single_accents_are_read_as_windows_1252() {
    let server = Server::start();
    for labels in [
        &["under £5", "over £5", "Zürich", "Besançon", "Málaga"][..],
        &["µg/m³", "mg"],
        &["Tromsø", "Bodø"],
        &["naïve", "expert"],
    ] {
        assert_labels_are_decoded(&server, encoding_rs::WINDOWS_1252, labels);
    }
}
#[test]
fn parts_may_be_arrays_json_or_lines() {
    let server = Server::start();
    let expected =
        server.rank(json!({"points": [[0], [1], [3]], "labels": ["é", "bc", "é"], "ids": [-5, 6, 7], "top": 1}));
    let wide_text: Vec<u8> = "é\0bcé\0".chars().flat_map(|character| u32::from(character).to_le_bytes()).collect();
    let points = npy_of(&[vec![0.0], vec![1.0], vec![3.0]]);
    let forms: [[&[u8]; 3]; 3] = [
        [&points, &npy("<U2", "(3,)", false, &wide_text), &npy("|i1", "(3,)", false, &[251, 6, 7])],
        [b"[[0], [1], [3]]", r#"["é", "bc", "é"]"#.as_bytes(), b"[-5, 6, 7]"],
        [b"x\n0\n1\n3\n", "label\r\né\r\n\"bc\"\r\né\r\n\r\n".as_bytes(), b"-5\r6\r7"],
    ];
    for [points, labels, ids] in forms {
        let body = multipart(&[("labels", labels), ("points", points), ("ids", ids), ("top", b"1")]);
        assert_eq!(server.send("POST", "/v1/rank", &MULTIPART, body).ok()["rankings"], expected["rankings"]);
    }
    let seeded = server
        .send("POST", "/v1/rank?k=1", &MULTIPART, multipart(&[("points", b"0\n1\n"), ("teleport", b"1\n0\n")]))
        .ok();
    assert!((seeded["rankings"][0]["median"]["score"].as_f64().unwrap() - 20.0 / 39.0).abs() < 1e-9);
    let padded = multipart(&[("indices", b"[[1], [-1]]"), ("distances", &npy_of(&[vec![1.0], vec![f64::INFINITY]]))]);
    assert_eq!(server.send("POST", "/v1/rank", &MULTIPART, padded).ok()["graph"]["edges"], 1);
}

#[test]
fn csv_answers_keep_names_as_text() {
    let request = json!({"points": [[0], [1]], "ids": ["=1+1", "a,\"b\"\u{1b}"], "labels": ["@x", "@x"]}).to_string();
    let answer = Server::start().send("POST", "/v1/rank", &[("accept", "application/json;q=0.5, text/csv")], request);
    assert_eq!(
        answer.text(),
        "label,id,rank,score,depth,outlyingness,outlier\n'@x,'=1+1,1,0.5,1.0,1.0,false\n'@x,\"a,\"\"b\"\"\\u{1b}\",2,0.5,1.0,1.0,false\n"
    );
}

#[test]
fn answers_are_compressed_on_request() {
    let server = Server::start();
    let answer = server.send("POST", "/v1/rank", &[("accept-encoding", "br, gzip")], ROWS);
    let mut text = String::new();
    flate2::read::GzDecoder::new(&answer.body[..]).read_to_string(&mut text).unwrap();
    assert_eq!(answer.header("content-encoding"), "gzip");
    assert_eq!(serde_json::from_str::<Value>(&text).unwrap()["rankings"], server.upload("", ROWS).ok()["rankings"]);
    assert_eq!(
        server.send("POST", "/v1/rank", &[("accept-encoding", "gzip;q=0")], ROWS).header("content-encoding"),
        ""
    );
}

#[test]
fn an_event_stream_shows_progress_and_ends_with_the_result_or_the_error() {
    let server = Server::start();
    let events = |body: &[u8]| -> Vec<(String, Value)> {
        let text = server.send("POST", "/v1/rank?top=2", &[("accept", "text/event-stream")], body).text();
        let parse = |event: &str| {
            event
                .strip_prefix("event: ")?
                .split_once("\ndata: ")
                .map(|(name, data)| (name.into(), serde_json::from_str(data).unwrap()))
        };
        assert!(text.ends_with("\n\n"));
        text.trim_end().split("\n\n").map(|event| parse(event).unwrap()).collect()
    };
    let body = npy_of(&clouds::gaussian(6000, 20, 1));
    let mut sent = events(&body);
    let (name, result) = sent.pop().unwrap();
    assert_eq!((name.as_str(), &result["rankings"]), ("result", &server.upload("top=2", &body).ok()["rankings"]));
    assert!(
        !sent.is_empty()
            && sent
                .iter()
                .all(|(name, data)| name == "progress" && (0.0..=1.0).contains(&data["fraction"].as_f64().unwrap()))
    );

    let (name, problem) = events(b"[[1], []]").pop().unwrap();
    assert_eq!((name.as_str(), column(&json!([problem]), "status")), ("error", json!([422])));
}

#[test]
fn a_multipart_boundary_may_be_followed_by_padding() {
    let part =
        |name: &str, text: &str| format!("--b \t\r\nContent-Disposition: form-data; name={name}\r\n\r\n{text}\r\n");
    let body = format!("{}{}--b-- \r\n", part("points", "[[0], [1], [3]]"), part("top", "2"));
    let answer = Server::start().send("POST", "/v1/rank", &[("content-type", "multipart/form-data; boundary=b")], body);
    assert_eq!(answer.ok()["rankings"][0]["points"].as_array().unwrap().len(), 2);
}

#[test]
fn format_is_detected_under_a_generic_media_type_and_numbers_may_be_strings() {
    let server = Server::start();
    let expected = server.upload("", "[[1.5, -2], [0.25, 3], [4, 1000]]").ok();
    for body in [
        "x,y\n1.5,-2\n0.25,3\n4,1e3\n",
        r#"{"points": [["1.5", "-2"], [0.25, " 3"], ["4", "1e3"]]}"#,
        r#"[{"x": "1.5", "y": "-2"}, {"x": "0.25", "y": 3}, {"x": "4", "y": "1e3"}]"#,
    ] {
        let answer = server.send("POST", "/v1/rank", &[("content-type", "binary/octet-stream")], body).ok();
        assert_eq!(answer["rankings"], expected["rankings"], "{body}");
    }
    server.upload("", r#"[["1"], ["one"]]"#).refused(422, &["one"]);
    server.upload("", r#"{"a": {"0": 1}, "b": {"0": 2}}"#).refused(422, &["orient=\"records\""]);
}

#[test]
fn a_multipart_body_is_previewed_like_its_file() {
    let (server, table) = (Server::start(), "x,y\n1,2\n3,4\n");
    let in_parts = server.send("POST", "/v1/preview", &MULTIPART, multipart(&[("points", table.as_bytes())])).ok();
    assert_eq!(in_parts["rows"], json!([["1", "2"], ["3", "4"]]));
}
