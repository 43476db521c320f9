//! New points beside the stored ones: the nearest of those, and whether a whole batch is like them.

use serde_json::{Value, json};

use crate::support::clouds::gaussian;
use crate::support::orders::csv;
use crate::support::{Server, assert_close, column, numbers, oracle};

const POINTS: &str = "/v1/datasets/d/points";

fn compare(server: &Server, body: impl AsRef<[u8]>) -> Value {
    server.send("POST", "/v1/datasets/d/compare", &[], body).ok()
}

#[test]
fn the_nearest_points_are_those_of_brute_force_right_after_any_change() {
    let server = Server::start();
    let mut stored: Vec<(usize, Vec<f64>)> = gaussian(2000, 6, 1).into_iter().enumerate().collect();
    server.put("d", &json!({"points": stored.iter().map(|row| &row.1).collect::<Vec<_>>()})).ok();
    let query = gaussian(1, 6, 2).remove(0);
    let distance = |point: &[f64]| oracle::distance2(point, &query).sqrt();
    for step in 0..4 {
        stored.sort_by(|a, b| distance(&a.1).total_cmp(&distance(&b.1)));
        for count in [1, 30] {
            let found =
                server.post(&format!("/v1/datasets/d/score?nearest={count}"), &json!([query])).ok()["points"][0].take();
            let (ids, distances): (Vec<_>, Vec<_>) =
                stored[..count].iter().map(|row| (row.0, distance(&row.1))).unzip();
            assert_eq!(column(&found["nearest"], "id"), json!(ids));
            assert_close(&numbers(&column(&found["nearest"], "distance")), &distances, 1e-9);
            assert_eq!(found["duplicate_of"], json!((step == 3).then_some(2000)));
        }
        let near: Vec<f64> = query.iter().map(|value| value + 1e-4).collect();
        let change = match step {
            0 => server
                .post(&format!("{POINTS}/delete"), &json!({"ids": Vec::from_iter(stored.drain(..7).map(|row| row.0))})),
            1 => {
                stored[0].1 = vec![9.0; 6];
                server.post(POINTS, &json!({"ids": [stored[0].0], "points": [stored[0].1]}))
            }
            _ => {
                stored.push((2000, near.clone()));
                server.post(POINTS, &json!([near]))
            }
        };
        change.ok();
    }
    server.post("/v1/datasets/d/score?nearest=101", &json!([query])).refused(422, &["at most 100"]);
}

fn table(count: usize, seed: u64, change: impl Fn(usize, &mut Vec<f64>)) -> String {
    let line = |(row, mut z): (usize, Vec<f64>)| {
        change(row, &mut z);
        let gap = if z[4] > 1.5 { String::new() } else { z[3].to_string() };
        format!(
            "{},{},{},{gap}",
            z[0].exp(),
            1e3 * (z[0] + z[1]),
            ["red", "green", "blue"][(z[2].abs() as usize).min(2)]
        )
    };
    csv("price,weight,colour,age", gaussian(count, 5, seed).into_iter().enumerate().map(line))
}

/// The p-values' distance from the uniform distribution passes 1.63 / √n once in a hundred times (Kolmogorov).
#[test]
fn the_p_value_is_uniform_for_batches_like_the_stored_rows() {
    let server = Server::start();
    let p_value = |seed: u64| {
        server.send("PUT", "/v1/datasets/d?categorical_columns=colour", &[], table(150, 1000 + seed, |_, _| {})).ok();
        compare(&server, table(30, seed, |_, _| {}))["drift"]["p_value"].as_f64().unwrap()
    };
    let mut p_values: Vec<f64> = (0..100).map(p_value).collect();
    p_values.sort_by(f64::total_cmp);
    let farthest =
        p_values.iter().zip(0..).map(|(p, at)| (p - (f64::from(at) + 0.5) / 100.0).abs()).fold(0.0, f64::max);
    assert!(farthest < 0.163, "{p_values:?}");
}

#[test]
fn each_kind_of_drift_is_found_and_its_column_named() {
    let server = Server::start();
    server.send("PUT", "/v1/datasets/d?categorical_columns=colour", &[], table(2000, 0, |_, _| {})).ok();
    type Shift = fn(usize, &mut Vec<f64>);
    let drifts: [(Option<&str>, Shift); 5] = [
        (Some("age"), |_, z| z[3] += 0.5),
        (Some("age"), |_, z| z[3] *= 0.5),
        (Some("age"), |_, z| z[4] += 1.0),
        (Some("colour"), |_, z| z[2] *= 1.6),
        // Each column is as it was, but weight no longer follows price.
        (None, |_, z| z[1] -= 2.0 * z[0]),
    ];
    for (at, (named, change)) in drifts.into_iter().enumerate() {
        let drift = compare(&server, table(200, 1, change))["drift"].take();
        assert!(drift["p_value"].as_f64().unwrap() < 0.005, "{at}: {drift}");
        assert_eq!(drift["columns"][0]["column"], json!(named), "{at}: {drift}");
    }
}

#[test]
fn leaked_and_novel_rows_and_the_shares_of_labels_are_listed() {
    let server = Server::start();
    let stored = gaussian(400, 8, 1);
    let version =
        server.put("d", &json!({"points": stored, "labels": (["a", "a", "a", "b"].repeat(100))})).ok()["version"]
            .take();
    let batch =
        [gaussian(17, 8, 2), vec![stored[3].clone(), stored[8].iter().map(|x| x + 1e-5).collect(), vec![30.0; 8]]]
            .concat();
    let answer = compare(&server, json!({"points": batch, "labels": (["a", "b", "b", "c"].repeat(5))}).to_string());
    assert_eq!(answer["duplicates"]["count"], 2);
    assert_eq!(
        ["id", "duplicate_of"].map(|field| column(&answer["duplicates"]["pairs"], field)),
        [json!([17, 18]), json!([3, 8])]
    );
    assert_eq!(column(&answer["novel"], "id"), json!([19]));
    let shares = ["label", "stored_share", "share"].map(|field| column(&answer["labels"], field));
    assert_eq!(shares, [json!(["a", "b", "c"]), json!([0.75, 0.25, 0.0]), json!([0.25, 0.5, 0.25])]);
    assert_eq!(server.get("/v1/datasets/d").ok()["version"], version);
}

#[test]
fn the_smallest_and_the_flattest_batches_are_answered() {
    let server = Server::start();
    for (stored, batch) in [
        (json!([[1]]), json!([[1]])),
        (json!(vec![[2, 2]; 50]), json!(vec![[2, 2]; 9])),
        (json!([[1e300], [0]]), json!([[-1e300]])),
    ] {
        server.put("d", &json!({"points": stored})).ok();
        assert!(compare(&server, batch.to_string())["drift"]["p_value"].as_f64().unwrap() > 0.3);
    }
}
