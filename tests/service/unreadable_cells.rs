//! A table with a few wrong cells is read, and those cells are reported. Its kinds do not depend on its first rows.

use serde_json::json;

use crate::support::houses::{Sheet, houses, marked};
use crate::support::{Server, column, warning, warns};

fn with_typos() -> Sheet {
    let mut sheet = houses(300, 1).with("sold", |row| format!("2024-03-{:02}", row % 28 + 1));
    sheet.set(5, "price", "tbd");
    sheet.set(250, "price", "12..5");
    sheet.set(299, "sold", "soon");
    sheet
}

#[test]
fn each_unreadable_cell_flags_its_row_and_is_its_reason() {
    let server = Server::start();
    for body in [with_typos().csv(), with_typos().records()] {
        let answer = server.upload("order=input&explain=true", &body).ok();
        assert_eq!(marked(&answer, "outlier"), [5, 250, 299]);
        for (row, start) in [(5, r#"price is "tbd""#), (250, r#"price is "12..5""#), (299, r#"sold is "soon""#)] {
            assert!(
                answer["rows"]["reason"][row].as_str().unwrap().starts_with(start),
                "{}",
                answer["rows"]["reason"][row]
            );
        }
        assert!(warning(&answer, "unreadable_cells").contains("price"));

        let ranking = &server.upload("bottom=3", &body).ok()["rankings"][0];
        assert_eq!((&ranking["outliers"], column(&ranking["points"], "rank")), (&json!(3), json!([298, 299, 300])));
        assert_eq!(column(&ranking["points"], "outlier"), json!([true, true, true]));
    }
}

#[test]
fn unreadable_cells_can_be_skipped_refused_together_or_judged_fine() {
    let server = Server::start();
    let body = with_typos().csv();
    assert_eq!(server.upload("missing=skip", &body).ok()["input"]["skipped_rows"], 3);
    server.upload("missing=error", &body).refused(422, &["row 5", "tbd", "row 250", "12..5", "row 299", "soon"]);
    let judged = server.upload("order=input&feedback=%7B%22inliers%22:[5]%7D", &body).ok();
    assert_eq!(marked(&judged, "outlier"), [250, 299]);
    assert_eq!((marked(&judged, "feedback"), &judged["rows"]["feedback"][5]), (vec![5], &json!("inlier")));
}

#[test]
fn a_dataset_refuses_unreadable_cells_in_writes_and_flags_them_in_scores() {
    let server = Server::start();
    server.send("PUT", "/v1/datasets/d", &[], with_typos().csv()).refused(422, &["tbd"]);
    server.send("PUT", "/v1/datasets/d", &[], houses(300, 1).csv()).ok();
    let new = "area,price,age\n90,270,40\n90,tbd,40\n";
    server.send("POST", "/v1/datasets/d/points", &[], new).refused(422, &["row 1", "tbd"]);
    let points =
        &server.send("POST", "/v1/datasets/d/score?explain=true&false_alarm_rate=0.01", &[], new).ok()["points"];
    assert_eq!(column(points, "outlier"), json!([false, true]));
    assert_eq!(
        (&points[1]["reasons"][0]["column"], &points[1]["reasons"][0]["value"]),
        (&json!("price"), &json!("tbd"))
    );
}

#[test]
fn a_kind_does_not_depend_on_where_the_text_stands() {
    let server = Server::start();
    for (text_rows, kind) in
        [(0..150, "number"), (1850..2000, "number"), (0..600, "category"), (1400..2000, "category")]
    {
        let year = |row: usize| {
            if text_rows.contains(&row) { format!("Summer {}", 2010 + row % 3) } else { (1990 + row % 9).to_string() }
        };
        let answer = server
            .upload(
                "top=1",
                houses(2000, 2)
                    .with("built", year)
                    .with_levels("a", &["p", "q"], 0)
                    .with_levels("b", &["p", "q"], 1)
                    .csv(),
            )
            .ok();
        assert_eq!(answer["input"]["kinds"]["built"], kind, "{text_rows:?}");
        assert!(text_rows != (1400..2000) || warning(&answer, "mixed_column").contains("Summer"));
    }
}

#[test]
fn many_numbers_with_another_decimal_mark_are_refused_and_not_taken_as_levels() {
    let sheet =
        houses(600, 3).with("weight", |row| if row < 300 { format!("{row}.5") } else { format!("\"{row},5\"") });
    Server::start().upload("", sheet.csv()).refused(422, &["row 300", "decimal"]);
}

#[test]
fn a_thousands_separator_among_plain_integers_is_read() {
    let server = Server::start();
    let table = |thousand: &str| {
        Sheet::empty(40)
            .with("a", |row| row * row % 23)
            .with("b", |row| if row == 9 { thousand.into() } else { (600 + 9 * row).to_string() })
    };
    let ranking = |thousand| server.upload("", table(thousand).csv()).ok()["rankings"].clone();
    assert_eq!(ranking("\"1,000\""), ranking("1000"));
}

#[test]
fn a_column_that_only_counts_is_no_feature_in_any_order_but_years_are() {
    let server = Server::start();
    let sheet = houses(100, 4).with("no", |row| 7001 + row * 37 % 100).with("year", |row| 1900 + row);
    let answer = server.upload("", sheet.csv()).ok();
    assert_eq!(
        (&answer["input"]["columns"], &answer["input"]["id_column"]),
        (&json!(["area", "price", "age", "year"]), &json!(null))
    );
    assert_eq!(server.upload("columns=no,area", sheet.csv()).ok()["input"]["columns"], json!(["area", "no"]));
}

#[test]
fn a_level_in_another_letter_case_gets_a_warning() {
    let server = Server::start();
    let mut sheet =
        houses(100, 5).with_levels("heating", &["gas", "oil"], 0).with_levels("tenure", &["own", "rent"], 1);
    assert!(!warns(&server.upload("", sheet.csv()).ok(), "similar_levels"));
    sheet.set(3, "tenure", "Rent");
    let answer = server.upload("", sheet.csv()).ok();
    assert!(["tenure", "\"Rent\" and \"rent\""].iter().all(|word| warning(&answer, "similar_levels").contains(word)));
}
