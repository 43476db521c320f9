//! A table gives the same result however it was saved, or else an error that names the cause.

use serde_json::{Value, json};

use crate::support::files::utf16;
use crate::support::{Server, column, warns};

const PLAIN: &str = "x,y,kind\n1.5,-2,é\n0.25,3,b\n4,1000.5,é\n7,8,b\n";

fn points() -> Value {
    json!([[1.5, -2], [0.25, 3], [4, 1000.5], [7, 8]])
}

#[test]
fn every_way_of_saving_a_labelled_table_gives_the_same_ranking() {
    let server = Server::start();
    let expected = server.rank(json!({"points": points(), "labels": ["é", "b", "é", "b"]}));
    let (with_bom, german) = (format!("\u{feff}{PLAIN}"), PLAIN.replace(',', ";").replace('.', ","));
    let texts = [
        PLAIN.into(),
        with_bom.clone(),
        german.clone(),
        german.replace("1000", "1.000"),
        format!("sep=;\r\n{german}"),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', "\t").replace('.', ","),
        PLAIN.replace(',', "   "),
        PLAIN.replace(',', " | "),
        PLAIN.replace(',', " , "),
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', ",\n"),
        PLAIN.replace('\n', "\n\n,,\n"),
        PLAIN.replace('-', "−"),
        PLAIN.replace("1000.5", "\"1,000.5\""),
        PLAIN.trim_end().into(),
        PLAIN.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
        PLAIN.split_once('\n').unwrap().1.into(),
        format!("Survey of 2024\n\n{PLAIN}"),
        format!("Survey,,\n,,\n{PLAIN}"),
        format!("# made by \"hand, mostly\n# 1,2,3\n{PLAIN}# the end\n"),
        PLAIN.replace("x,y,kind", "0,1,label"),
        "kind,x,y\né,1.5,-2\nb,0.25,3\n# b,9,9\né,4,1000.5\nb,7,8\n".into(),
        PLAIN.replace("x,y,kind", "x,y,kind\n(mm),(kg),"),
    ];
    let windows_1252 = PLAIN.chars().map(|character| character as u8).collect();
    let encoded = [
        windows_1252,
        utf16(&with_bom, u16::to_le_bytes),
        utf16(&with_bom, u16::to_be_bytes),
        utf16(PLAIN, u16::to_le_bytes),
    ];
    for body in texts.map(String::into_bytes).into_iter().chain(encoded) {
        println!("{:?}", String::from_utf8_lossy(&body));
        let answer = server.upload("", &body).ok();
        assert_eq!(answer["rankings"], expected["rankings"]);
        assert!(warns(&answer, "label_column_inferred"));
    }
}

#[test]
fn every_way_of_saving_a_numeric_table_gives_the_same_ranking() {
    let server = Server::start();
    let expected = server.rank(json!({"points": points()}));
    for text in [
        "1.5 -2\n0.25 3\n4 1000.5\n7 8\n",
        "# x y\n1.500000e+00 -2.000000e+00\n2.500000e-01 3.000000e+00\n4.000000e+00 1.000500e+03\n7.000000e+00 8.000000e+00\n",
        "1,5 -2\n0,25 3\n4 1000,5\n7 8\n",
        "[mm],[kg]\n1.5,-2\n.25,+3\n4,1000.5\n7.,8\n",
        "0,1\n1.5,-2.0\n0.25,3.0\n4.0,1000.5\n7.0,8.0\n",
        ",0,1\n0,1.5,-2\n1,0.25,3\n2,4,1000.5\n3,7,8\n",
    ] {
        assert_eq!(server.upload("", text).ok()["rankings"], expected["rankings"], "{text:?}");
    }
    let single = server.rank(json!({"points": [[1.5], [2], [10]]}));
    for text in ["1.5\n2\n10", "height in cm\n1.5\n2\n10\n"] {
        assert_eq!(server.upload("", text).ok()["rankings"], single["rankings"], "{text:?}");
    }
}

#[test]
fn no_row_is_silently_lost_or_added() {
    let server = Server::start();
    for incomplete_rows in ["p0,,,a\n", "p0,,,a\np9,,,\n", ",,,a\n"] {
        let text = format!("id,x,y,label\n{incomplete_rows}p1,1.5,2,a\np2,3,4,a\np3,5,7,a\n");
        server.upload("missing=error", &text).refused(422, &["line 2", "missing=skip"]);
        assert_eq!(
            server.upload("", text.replace("\n,", "\np0,")).ok()["input"]["rows"],
            3 + incomplete_rows.lines().count()
        );
        let input = &server.upload("missing=skip", &text).ok()["input"];
        assert_eq!(
            (&input["skipped_rows"], &input["columns"]),
            (&json!(incomplete_rows.lines().count()), &json!(["x", "y"]))
        );
    }
    let rows = |query, text| server.upload(query, text).ok()["input"]["rows"].clone();
    assert_eq!(rows("label_column=1", "0.5,name\n1.5,zip\n2.5,name\n4.5,zip\n"), 4);
    assert_eq!(rows("missing=skip", "0,1\n0.5,1.5\n,2.5\n3.5,4.5\n"), 2);
    assert!(warns(&server.upload("", "0\n0.5\n1.5\n").ok(), "header_inferred"));
    assert!(warns(&server.upload("", "title,x\nOne,1\n# Two,2\nThree,3\n").ok(), "rows_skipped"));
    assert_eq!(rows("", "title,x\nOne,1\n\"# Two\",2\nThree,3\n"), 3);
}

#[test]
fn ids_and_labels_are_found_and_typed() {
    let server = Server::start();
    for (query, text, ids, labels) in [
        ("", ",x,Class \n007,0,1\n8,1,1.0\n9,3,2\n", json!(["007", "9"]), json!([1, 2])),
        ("", "\"x\" \"label\"\n\"a\" 0 TRUE\n\"b\" 1 true\n\"c\" 3 FALSE\n", json!(["c", "a"]), json!([false, true])),
        ("", "ID,x,y\n9007199254740993,0,a\n2,1,NA\n3,3,\n", json!([9_007_199_254_740_993_u64]), json!(["a"])),
        ("id_column=0&label_column=2", "#a,0,007\n#b,1,007\n#c,3,7\n", json!(["#a", "#c"]), json!(["007", "7"])),
        (
            "id_column=+NAME&label_column=g&ignore_columns=note,3",
            "name,x,g,z,note\na,0,1,9,\"two\nlines\"\nb,1,1,0,\nc,3,2,9,hm\n",
            json!(["a", "c"]),
            json!([1, 2]),
        ),
    ] {
        let answer = server.upload(&format!("{query}&k=1"), text).ok();
        assert_eq!(
            (column(&column(&answer["rankings"], "median"), "id"), column(&answer["rankings"], "label")),
            (ids, labels),
            "{text:?}"
        );
        assert_eq!(answer["graph"]["dimensions"], 1);
    }
    let weighted = server.upload("teleport_column=w&k=1", "x,w\n0,5\n1,0\n").ok();
    assert!((weighted["rankings"][0]["median"]["score"].as_f64().unwrap() - 20.0 / 39.0).abs() < 1e-9);
}

#[test]
fn invalid_and_ambiguous_tables_are_refused_with_the_cause() {
    let server = Server::start();
    for (text, words) in [
        ("x,y\n1,2\n3,NA\n5,6\n", &["row 1", "line 3", "\"y\"", "NA"][..]),
        ("1,NA\n3,4\n5,6\n", &["row 0", "column 1"]),
        ("1,,3\n4,5,6\n7,8,9\n", &["row 0", "column 1", "empty"]),
        ("x,y\n1,2\n3,inf\n", &["row 1", "finite"]),
        ("x,y\n1,2\n#DIV/0!,3\n4,5\n", &["row 1", "#DIV/0!"]),
        ("x,y\n1,2\n3,4\n5,six\n", &["row 2", "six"]),
        ("x,y\n1,2\n3\n5,6\n", &["line 3", "1 cells"]),
        ("1,2\n3,4,5\n6,7,8\n", &["line 1", "2 cells"]),
        ("x,y\n", &["no rows"]),
        ("label,class,x\n1,2,3\n4,5,6\n", &["label_column"]),
        ("x\ty\n1,234\t5\n2,345\t6\n", &["1,234", "decimal"]),
        ("x;y\n1,5;2.5\n2,5;3.5\n", &["decimal"]),
        ("x;y\n1.234;2\n12.500;3\n999;4\n", &["1.234", "decimal"]),
        ("label,x\np,<0.1\np,1\nq,3\n", &["line 2", "<0.1"]),
        ("x,y\nERR,ERR\n1,2\n3,4\n", &["line 2", "ERR"]),
        ("x\n1\n\"\"\n2\n", &["row 1", "empty"]),
        ("x\n\"\"\n1\n2\n", &["row 0", "empty"]),
        ("points.csv", &["--data-binary", "points.csv"]),
        ("height\n1,5\n2,5\n", &["delimiter"]),
        ("2019,2020,2021\n1.5,2.5,3.5\n4.5,5.5,6.5\n", &["header"]),
        ("1,b,3\n4,5,6\n7,8,9\n", &["header"]),
    ] {
        println!("{text:?}");
        server.upload("missing=error", text).refused(422, words);
    }
    server.upload("", "x,y\n1,\"a\n2,b\n").refused(400, &["line 2", "not closed"]);
    server.upload("", [PLAIN.as_bytes(), b"1,2,\xff\n"].concat()).refused(400, &["UTF-8", "offset"]);
    assert!(warns(&server.upload("", format!("{PLAIN}12.75,1009.5,Total\n")).ok(), "total_row"));
    assert!(warns(&server.upload("", "1,23,45,6").ok(), "single_line"));
    assert!(warns(&server.upload("", "x,label\n1,a\n2,b\n4,c\n").ok(), "distinct_labels"));
    server.upload("decimal=comma", "1,5\n2,5\n3,25\n").refused(422, &["delimiter"]);
    server.upload("label_column=z", PLAIN).refused(422, &["\"z\"", "\"kind\""]);
    server.upload("", b"PK\x03\x04 a workbook").refused(400, &["npz", "Zip"]);
    assert_eq!(server.upload("header=true", "2019,2020,2021\n1.5,2.5,3.5\n4.5,5.5,6.5\n").ok()["graph"]["points"], 2);
    assert_eq!(server.upload("delimiter=semicolon", "height\n1,5\n2,5\n").ok()["graph"]["dimensions"], 1);
}

#[test]
fn numbers_within_text_do_not_choose_the_delimiter() {
    let server = Server::start();
    for separator in [" ", "|", ";"] {
        let rows: String = (0..30).map(|row| format!("r{row},{row}.5,red,note{separator}{row}\n")).collect();
        let input = server.upload("", format!("id,x,colour,note\n{rows}")).ok()["input"].take();
        assert_eq!((&input["columns"][0], &input["id_column"]), (&json!("x"), &json!("id")), "{separator:?}");
    }
}
