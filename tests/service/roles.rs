//! Columns get the roles that a person would give them, and nothing is dropped without a warning.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::files::npy_of;
use crate::support::{Server, column, warning, warns};

/// A table of 24 rows. `row` formats a line from its index and three standard normal values.
fn table(header: &str, row: impl Fn(usize, &[f64]) -> String) -> String {
    gaussian(24, 3, 1).iter().enumerate().fold(format!("{header}\n"), |text, (index, z)| text + &row(index, z) + "\n")
}

#[test]
fn vectors_in_any_text_format_are_the_features() {
    let (server, ids) = (Server::start(), (0..24).map(|index| format!("w{index}")).collect::<Vec<_>>());
    let expected = server.rank(json!({"points": gaussian(24, 3, 1), "ids": ids}));
    let words = table("", |index, z| format!("w{index} {} {} {}", z[0], z[1], z[2]));
    let records = table("", |index, z| json!({"price": 2.5, "name": format!("w{index}"), "embedding": z}).to_string());
    for (format, text) in [
        ("csv", table("name,price,embedding", |index, z| format!("w{index},2.5,\"{z:?}\""))),
        ("csv", table("name\tembedding\tprice", |index, z| format!("w{index}\t{}\t2.5", json!(z)))),
        ("csv", table("embedding,name", |index, z| format!("\"[{} {}\n {}]\",w{index}", z[0], z[1], z[2]))),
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
    server.upload("", table("id,v", |index, _| format!("{index},[1. 2. 3. ... 7. 8. 9.]"))).refused(422, &["..."]);
    server.upload("", table("u,v", |_, z| format!("\"{z:?}\",\"{z:?}\""))).refused(422, &["`columns`"]);
}

#[test]
fn keys_and_names_are_ids_while_many_classes_stay_labels() {
    let server = Server::start();
    let keyed = table("PassengerId,x,target", |index, z| format!("{},{},{}", 900 + 7 * index, z[0], index % 2));
    let answer = server.upload("", &keyed).ok();
    assert_eq!(
        (&answer["input"]["id_column"], &answer["input"]["columns"]),
        (&json!("PassengerId"), &json!(["x", "target"]))
    );
    assert!(["\"target\"", "label_column"].iter().all(|word| warning(&answer, "label_like_column").contains(word)));
    assert_eq!(server.upload("columns=x", &keyed).ok()["input"]["ignored_columns"], json!(["target"]));

    let named = server.upload("", table("who,x,team", |index, z| format!("p{index},{},t{}", z[0], index % 3))).ok();
    assert_eq!((&named["input"]["id_column"], &named["input"]["label_column"]), (&json!("who"), &json!("team")));
    let many: String = (0..900).map(|index| format!("c{},{}\n", index % 300, index * index % 101)).collect();
    assert_eq!(server.upload("top=0", format!("kind,x\n{many}")).ok()["rankings"].as_array().unwrap().len(), 300);
}

#[test]
fn booleans_are_features_unless_they_are_the_only_labels() {
    let (server, boolean_text) =
        (Server::start(), |index: usize| if index.is_multiple_of(3) { "True" } else { "FALSE" });
    let [as_words, as_numbers] = [0, 1].map(|form| {
        let cell = |index| {
            if form == 0 { boolean_text(index).to_owned() } else { u8::from(boolean_text(index) == "True").to_string() }
        };
        server.upload("", table("x,member,label", |index, z| format!("{},{},{}", z[0], cell(index), index % 2))).ok()
    });
    assert_eq!(as_words["rankings"], as_numbers["rankings"]);
    let alone = server.upload("", table("x,member", |index, z| format!("{},{}", z[0], boolean_text(index)))).ok();
    assert_eq!(column(&alone["rankings"], "label"), json!([false, true]));
}

#[test]
fn a_header_of_years_is_never_a_point() {
    let server = Server::start();
    for header in ["region,2019,2020,2021", "region,1990,2005,2010", "region,10,20,30"] {
        let text = table(header, |index, z| {
            format!("r{index},{:.0},{:.0},{:.0}", 900.0 * z[0].abs(), 900.0 * z[1].abs(), 900.0 * z[2].abs())
        });
        server.upload("", &text).refused(422, &["`header`"]);
        assert_eq!(server.upload("header=true", &text).ok()["graph"]["points"], 24);
    }
}

#[test]
fn rows_keep_their_numbers_when_others_are_skipped() {
    let (server, points) = (Server::start(), gaussian(24, 3, 1));
    let kept: Vec<usize> = (0..24).filter(|index| ![0, 5, 9].contains(index)).collect();
    let expected =
        server.rank(json!({"points": kept.iter().map(|&index| &points[index]).collect::<Vec<_>>(), "ids": kept}));
    let mut incomplete = points.clone();
    (incomplete[0][0], incomplete[5][1], incomplete[9][2]) = (f64::NAN, f64::NAN, f64::INFINITY);
    let text = table("a,b,c", |index, z| match index {
        0 | 5 => ",,".into(),
        9 => "1,NA,inf".into(),
        _ => format!("{},{},{}", z[0], z[1], z[2]),
    });
    for body in [format!("{text},,\n").into_bytes(), npy_of(&incomplete), json!(incomplete).to_string().into_bytes()] {
        server.upload("missing=error", &body).refused(422, &["missing=skip"]);
        let answer = server.upload("missing=skip&order=input", &body).ok();
        assert_eq!((&answer["rankings"], &answer["input"]["skipped_rows"]), (&expected["rankings"], &json!(3)));
        assert_eq!(
            (&answer["rows"]["id"], &answer["rows"]["depth"][5]),
            (&json!((0..24).collect::<Vec<_>>()), &Value::Null)
        );
    }
    let dropped = server.upload("", text.replace("1,NA,inf", "1,2,3")).ok();
    assert!(warning(&dropped, "rows_skipped").contains("line 2"));
}

#[test]
fn labels_keep_their_case_spaces_and_script() {
    let server = Server::start();
    let spellings = ["Caf\u{e9}", "Cafe\u{301}", "caf\u{e9}", "\"Caf\u{e9} \""];
    let answer = server.upload("", table("x,label", |index, z| format!("{},{}", z[0], spellings[index % 4]))).ok();
    assert_eq!(column(&answer["rankings"], "label"), json!(["Caf\u{e9}", "Caf\u{e9} ", "caf\u{e9}"]));
    assert!(warning(&answer, "similar_labels").contains("\"caf\u{e9}\""));

    // In Windows-1251 the Russian letters are consecutive from 0xC0.
    let text = table("x,label", |index, z| format!("{},{}", z[0], ["молоко", "сметана"][index % 2]));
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
    let text = table("id,small,area,tiny,worst", |index, z| {
        format!("{index},{},{},{},{}", z[2], 1e3 * z[0], z[2] * z[0], 1e3 * z[1])
    });
    let named = server.upload("scale=none", &text).ok();
    assert!(["\"area\"", "\"worst\""].iter().all(|name| warning(&named, "dominant_column").contains(name)));
    let numbered = server.upload("scale=none&ignore_columns=0,4", text.split_once('\n').unwrap().1).ok();
    assert!(warning(&numbered, "dominant_column").starts_with("column 2 "));
}

#[test]
fn unsupported_formats_are_refused_by_name() {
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
fn text_that_only_resembles_vectors_is_read_as_table_columns() {
    let server = Server::start();
    let bins = table("x,band", |index, z| format!("{},\"[{}, 20]\"", z[0], index % 2));
    assert_eq!(server.upload("", bins).ok()["input"]["label_column"], "band");
    let spaced = table("", |index, z| format!("p{index} {} {} {}", z[0], z[1], index % 2));
    assert_eq!(server.upload("id_column=0&label_column=3", spaced).ok()["input"]["columns"], json!(["1", "2"]));
}

#[test]
fn ids_beyond_64_bits_keep_their_digits() {
    let records = table("", |index, z| format!("{{\"id\": 1000000000000000000000{index:02}, \"x\": {}}}", z[0]));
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
    server.upload("missing=skip&id_column=id", table).refused(422, &["1", "4"]);
    let solved = server.send("POST", "/v1/solve?radius=5&source=[1,1]", &[], "Survey\n\nx,y\n0,0\n1,1\n");
    assert!(warns(&solved.ok(), "title_skipped"));
}

#[test]
fn a_title_does_not_turn_decimal_commas_into_delimiters() {
    let server = Server::start();
    for delimiter in [";", "\t", "|"] {
        let line = |row: usize| {
            format!("{};{};{},{row:02}\n", ["Nord", "Ost"][row % 2], ["x", "y", "z"][row % 3], row * 7 % 31)
        };
        let table = format!("Lager;Art;Preis\n{}", (0..60).map(line).collect::<String>()).replace(';', delimiter);
        let plain = server.upload("", table.clone()).ok();
        for title in ["Preisliste\n\n", "Preisliste, Stand Mai\n"] {
            let titled = server.upload("", format!("{title}{table}")).ok();
            assert_eq!(titled["input"]["kinds"]["Preis"], "number");
            assert_eq!(titled["rankings"], plain["rankings"]);
            assert!(warns(&titled, "title_skipped"));
        }
    }
}

#[test]
fn a_title_is_skipped_above_amounts_dates_and_durations() {
    let server = Server::start();
    for (pattern, kind) in [
        ("#,50 €", "number"),
        ("€#,50", "number"),
        ("$#.50", "number"),
        ("#,5%", "number"),
        ("#.03.2024", "date"),
        ("0:#:30", "number"),
    ] {
        for is_value_first in [false, true] {
            let line = |text: &str, value: &str| {
                if is_value_first { format!("{value};{text}\n") } else { format!("{text};{value}\n") }
            };
            let row = |row: usize| {
                line(["Nord;x", "Ost;y", "Ost;z"][row % 3], &pattern.replace('#', &(10 + row * 7 % 19).to_string()))
            };
            let table = line("Lager;Art", "Wert") + &(0..60).map(row).collect::<String>();
            let plain = server.upload("", &table).ok();
            for title in ["Preisliste\n\n", "Preisliste, Stand Mai\n", "Preisliste;;\n", "01.05.2024\n"] {
                let titled = server.upload("", format!("{title}{table}")).ok();
                assert_eq!(titled["input"]["rows"], 60, "{title}{table}");
                assert_eq!(titled["input"]["kinds"], json!({"Lager": "category", "Art": "category", "Wert": kind}));
                assert_eq!(titled["rankings"], plain["rankings"]);
                assert!(warns(&titled, "title_skipped"));
            }
        }
    }
}

#[test]
fn a_single_column_of_amounts_is_not_split_at_its_decimal_commas() {
    let server = Server::start();
    let lines =
        |pattern: &str| -> String { (0..40).map(|row| pattern.replace('#', &(row * row).to_string())).collect() };
    let expected = server.upload("", format!("Preis\n{}", lines("#.50\n"))).ok();
    for pattern in ["#,50 €\n", "€#,50\n"] {
        let table = format!("Preis\n{}", lines(pattern));
        server.upload("", &table).refused(422, &["ambiguous_table", "decimal commas"]);
        assert_eq!(server.upload("delimiter=semicolon", &table).ok()["rankings"], expected["rankings"]);
    }
    for above in ["", "Price\n", "Price list\n\nPrice\n"] {
        let answer = server.upload("", format!("{above}{}", lines("$#.50\n"))).ok();
        assert_eq!(answer["rankings"], expected["rankings"], "{above}");
    }
}

#[test]
fn a_columns_role_and_kind_do_not_depend_on_the_width_of_the_table() {
    // The first 200 rows are misleading in each of these columns, so only the whole column shows what it is.
    let line = |row: usize| {
        let late_date = if row < 300 { String::new() } else { format!("2024-03-{:02}", 1 + row % 28) };
        let late_name = if row < 300 { String::new() } else { format!("name{row}") };
        format!("store{},shop{},{late_date},{late_name},{},{}", row % 250, row * 7 % 250, row % 250, row % 2)
    };
    let server = Server::start();
    // The extra columns are distinct text. Each has to be read in full before it is left out.
    for extra_columns in [0, 40, 70] {
        let headings: String = (0..extra_columns).map(|column| format!("note{column}_key,")).collect();
        let mut text = format!("id,{headings}store,shop,opened,owner,group_id,label\n");
        for row in 0..750 {
            let notes: String = (0..extra_columns).map(|column| format!("n{column}r{row},")).collect();
            text += &format!("{row},{notes}{}\n", line(row));
        }
        let input = server.upload("top=1", text).ok()["input"].take();
        let kinds = json!({"store": "category", "shop": "category", "opened": "date", "group_id": "number"});
        assert_eq!(input["kinds"], kinds, "{extra_columns} extra columns");
        let ignored = input["ignored_columns"].as_array().unwrap();
        assert_eq!(ignored[extra_columns..], [json!("owner")], "{extra_columns} extra columns");
    }
}
