//! Every row of a table gets a verdict that its own cells justify.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::houses::{Sheet, houses, marked};
use crate::support::{Server, column, numbers};

fn explained(sheet: &Sheet) -> Value {
    Server::start().upload("order=input&explain=true", sheet.csv()).ok()
}

#[track_caller]
fn assert_reason(answer: &Value, row: usize, start: &str) {
    let reason = &answer["rows"]["reason"][row];
    assert!(reason.as_str().is_some_and(|reason| reason.starts_with(start)), "row {row}: {reason}");
}

#[test]
fn rows_with_an_empty_or_unique_guessed_label_are_judged_among_all_rows() {
    let mut sheet = houses(400, 1).with_levels("town", &["Aston", "Brill", ""], 0);
    for (row, town, area) in [(397, "", "9000"), (398, "Astno", "9000"), (399, "Brll", "90")] {
        sheet.rows[row] = [area, "270", "40", town].map(String::from).to_vec();
    }
    let answer = explained(&sheet);
    assert!(answer["rows"]["outlier"].as_array().unwrap().iter().all(Value::is_boolean));
    assert_eq!(marked(&answer, "outlier"), [397, 398, 399]);
    assert_reason(&answer, 397, "area is 9000");
    assert_reason(&answer, 398, "area is 9000");
    assert_reason(&answer, 399, "town is \"Brll\"");
    assert_eq!(column(&answer["rankings"], "label"), json!(["Astno", "Aston", "Brill", "Brll", null]));

    let declared = Server::start().upload("label_column=town", sheet.csv()).ok();
    assert_eq!(column(&declared["rankings"], "label"), json!(["Astno", "Aston", "Brill", "Brll"]));
}

#[test]
fn a_row_is_not_typical_because_it_lacks_cells() {
    for incomplete_count in [100, 350] {
        let mut sheet = houses(500, 2).with_levels("a", &["p", "q", "r"], 0).with_levels("b", &["p", "q", "r"], 1);
        for row in &mut sheet.rows[..incomplete_count] {
            row[1..].fill(String::new());
        }
        let answer = explained(&sheet);
        let depths = numbers(&answer["rows"]["depth"]);
        let complete_and_deeper =
            |depth: f64| depths[incomplete_count..].iter().filter(|&&other| other > depth).count();
        let deepest_incomplete = depths[..incomplete_count].iter().copied().fold(0.0, f64::max);
        assert!(4 * complete_and_deeper(deepest_incomplete) > 500 - incomplete_count, "{deepest_incomplete}");
        assert!(marked(&answer, "outlier").len() <= 5);
    }
}

#[test]
fn a_level_seen_once_is_flagged_among_a_few_common_ones_but_not_in_a_long_tail() {
    let mut sheet =
        houses(600, 3).with_levels("heating", &["gas", "oil", "wood"], 0).with_levels("tenure", &["own", "rent"], 1);
    let mut long_tail = sheet.clone();
    sheet.set(10, "heating", "gaz");
    sheet.set(20, "tenure", "rnet");
    let answer = explained(&sheet);
    assert_eq!(marked(&answer, "outlier"), [10, 20]);
    assert_reason(&answer, 10, "heating is \"gaz\"");
    assert_reason(&answer, 20, "tenure is \"rnet\"");

    for row in 0..60 {
        long_tail.set(row, "heating", &format!("other {row}"));
    }
    assert!(marked(&explained(&long_tail), "outlier").len() <= 6);
}

#[test]
fn levels_seen_once_are_normal_in_a_table_of_many_rare_signs() {
    let with_sign =
        |sheet: Sheet, sign: usize| sheet.with(&format!("sign {sign}"), |row| if row == sign { "yes" } else { "no" });
    assert!(marked(&explained(&(0..30).fold(houses(200, 6), with_sign)), "outlier").len() <= 3);
}

#[test]
fn a_category_of_hundreds_of_levels_explains_its_numbers_also_after_a_restart() {
    let noise = gaussian(4000, 2, 4);
    // Each device has its own current, with a deviation of 1. The first ten rows are 20 too high.
    let amps = |row: usize| 50.0 + (row % 200 * 73 % 200) as f64 + noise[row][0] + if row < 10 { 20.0 } else { 0.0 };
    let sheet = Sheet::empty(4000).with("device", |row| format!("unit-{}", row % 200)).with_levels(
        "shift",
        &["day", "night"],
        0,
    );
    let mut sheet = sheet.with("amps", amps).with("volts", |row| 230.0 + 4.0 * noise[row][1]);
    sheet.set(3000, "amps", "");
    let answer = explained(&sheet);
    let flagged = marked(&answer, "outlier");
    assert!(
        (0..10).all(|row| flagged.contains(&row)) && !flagged.contains(&3000) && flagged.len() <= 20,
        "{flagged:?}"
    );
    (0..10).for_each(|row| assert_reason(&answer, row, "amps is"));

    let folder = tempfile::tempdir().unwrap();
    Server::storing_in(folder.path()).send("PUT", "/v1/datasets/d", &[], sheet.csv()).ok();
    let new = "device,shift,amps,volts\nunit-20,day,110,230\nunit-20,day,130,230\n";
    let scored = Server::storing_in(folder.path()).send("POST", "/v1/datasets/d/score", &[], new).ok();
    assert_eq!(column(&scored["points"], "outlier"), json!([false, true]));
}

#[test]
fn judging_a_row_fine_clears_rows_like_it_but_no_outlier_of_another_kind() {
    let mut sheet = houses(500, 5);
    for (row, cells) in [["90", "270", "300"], ["90", "270", "310"], ["150", "200", "330"]].into_iter().enumerate() {
        sheet.rows[row] = cells.map(String::from).to_vec();
    }
    let server = Server::start();
    assert_eq!(marked(&server.upload("order=input", sheet.csv()).ok(), "outlier"), [0, 1, 2]);
    let judged = server.upload("order=input&feedback=%7B%22inliers%22:[0]%7D", sheet.csv()).ok();
    assert_eq!(marked(&judged, "outlier"), [2]);
}
