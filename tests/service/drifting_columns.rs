//! `compare` sees labels, gaps and new levels move, and says how. `ignore_columns` leaves a stored feature out.

use serde_json::{Value, json};

use crate::support::houses::{Sheet, houses};
use crate::support::{Server, column, warning, warns};

fn compare(stored: &Sheet, batch: &Sheet) -> Value {
    let server = Server::start();
    server.send("PUT", "/v1/datasets/d", &[], stored.csv()).ok();
    server.send("POST", "/v1/datasets/d/compare", &[], batch.csv()).ok()
}

/// The first drifted column, which must be `name`.
#[track_caller]
fn change_in(answer: &Value, name: &str) -> Value {
    let drift = &answer["drift"];
    assert!(drift["p_value"].as_f64().unwrap() < 0.01 && drift["columns"][0]["column"] == name, "{drift}");
    drift["columns"][0]["change"].clone()
}

#[track_caller]
fn assert_no_drift(answer: &Value) {
    assert!(answer["drift"]["p_value"].as_f64().unwrap() > 0.01, "{}", answer["drift"]);
}

#[test]
fn labels_that_go_with_other_rows_are_drift_in_a_small_batch_and_in_a_large_one() {
    let labelled = |count, seed, [old, new]: [&str; 2]| {
        let sheet = houses(count, seed);
        let ages: Vec<f64> = sheet.rows.iter().map(|row| row[2].parse().unwrap()).collect();
        sheet.with("label", |row| if ages[row] > 40.0 { old } else { new })
    };
    let stored = labelled(500, 1, ["no", "yes"]);
    // Without drift, the p-values are uniform: two of five below 0.01 have a probability of 0.001.
    let p_value = |seed| compare(&stored, &labelled(100, seed, ["no", "yes"]))["drift"]["p_value"].as_f64().unwrap();
    assert!((2..7).filter(|&seed| p_value(seed) < 0.01).count() < 2);
    for count in [60, 500] {
        change_in(&compare(&stored, &labelled(count, 2, ["yes", "no"])), "label");
    }
}

#[test]
fn new_gaps_are_drift_with_their_share() {
    let mut batch = houses(200, 2);
    (0..40).for_each(|row| batch.set(row, "age", ""));
    assert_eq!(change_in(&compare(&houses(500, 1), &batch), "age")["missing"], json!({"stored": 0.0, "batch": 0.2}));
}

#[test]
fn new_levels_are_drift_even_among_hundreds() {
    let table = |count, seed, new_rows: usize| {
        let mut random = fastrand::Rng::with_seed(seed);
        let shop = |row| if row < new_rows { format!("new {row}") } else { format!("shop {}", random.usize(..150)) };
        houses(count, seed).with("shop", shop).with_levels("tenure", &["own", "rent"], seed)
    };
    assert_no_drift(&compare(&table(2000, 1, 0), &table(200, 2, 0)));
    change_in(&compare(&table(2000, 1, 0), &table(200, 2, 20)), "shop");
}

#[test]
fn a_change_is_given_as_medians_or_as_the_shares_of_a_level() {
    let table = |offset: usize, gas_rows: usize| {
        let sheet = Sheet::empty(200).with("rooms", |row| offset + row % 5).with_levels("tenure", &["own", "rent"], 0);
        sheet.with("heating", |row| if row * 7 % 200 < gas_rows { "gas" } else { ["oil", "wood"][row % 2] })
    };
    assert_eq!(change_in(&compare(&table(1, 50), &table(3, 50)), "rooms"), json!({"stored": 3, "batch": 5}));
    assert_eq!(
        change_in(&compare(&table(1, 50), &table(1, 150)), "heating"),
        json!({"level": "gas", "stored": 0.25, "batch": 0.75})
    );
}

#[test]
fn single_precision_alone_is_no_drift() {
    for rates in [&[0.07, 0.19][..], &[0.07, 0.19, 0.21], &[0.1]] {
        let stored = houses(500, 1).with("rate", |row| rates[row % rates.len()]);
        let answer = compare(&stored, &houses(200, 2).with("rate", |row| f64::from(rates[row % rates.len()] as f32)));
        assert_no_drift(&answer);
        assert!(answer["novel"].as_array().unwrap().len() <= 2);
    }
}

#[test]
fn later_times_get_a_warning_and_can_be_ignored() {
    let server = Server::start();
    let in_month = |count, seed, month: u32| {
        houses(count, seed).with("entered", |row| format!("2025-{month:02}-{:02}", row % 28 + 1))
    };
    server.send("PUT", "/v1/datasets/d", &[], in_month(500, 1, 1).csv()).ok();
    let ask = |target: &str, sheet: &Sheet| server.send("POST", &format!("/v1/datasets/d/{target}"), &[], sheet.csv());
    assert!(!warns(&ask("score", &in_month(50, 2, 1)).ok(), "beyond_stored_times"));
    let later = in_month(200, 2, 6);
    assert!(warning(&ask("score", &later).ok(), "beyond_stored_times").contains("\"entered\""));

    // The reference is a dataset that never had the column.
    server.send("PUT", "/v1/datasets/plain", &[], houses(500, 1).csv()).ok();
    let expected = server.send("POST", "/v1/datasets/plain/score", &[], houses(200, 2).csv()).ok();
    for batch in [&later, &houses(200, 2)] {
        let answer = ask("score?ignore_columns=entered", batch).ok();
        assert_eq!(
            (column(&answer["points"], "p_value"), &answer["warnings"]),
            (column(&expected["points"], "p_value"), &json!([]))
        );
        assert_no_drift(&ask("compare?ignore_columns=entered", batch).ok());
    }
    ask("score?ignore_columns=area,price,age,entered", &later).refused(422, &["every feature"]);
}

#[test]
fn the_warning_of_later_times_follows_the_latest_stored_time() {
    let server = Server::start();
    let dates = |row: usize| match row {
        0 => "2025-03-15".into(),
        1 => String::new(),
        _ => format!("2025-01-{:02}", row % 28 + 1),
    };
    server.send("PUT", "/v1/datasets/d", &[], houses(60, 1).with("entered", dates).csv()).ok();
    let entered_on = |date: &str| houses(5, 2).with("entered", |_| date).csv();
    let is_later =
        |date| warns(&server.send("POST", "/v1/datasets/d/score", &[], entered_on(date)).ok(), "beyond_stored_times");
    assert_eq!(["2025-03-15", "2025-03-16"].map(is_later), [false, true]);
    // A dataset this small is refitted by every change.
    server.send("POST", "/v1/datasets/d/points", &[], entered_on("2025-04-01")).ok();
    assert_eq!(["2025-04-01", "2025-04-02"].map(is_later), [false, true]);
}
