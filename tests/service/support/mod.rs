pub mod clouds;
pub mod contract;
pub mod density_oracle;
pub mod files;
pub mod houses;
pub mod oracle;
pub mod orders;
mod server;
pub mod table_oracle;

use serde_json::Value;
pub use server::{Answer, BINARY, Server};

/// A body for `/v1/solve` that runs for as long as it is let.
pub const ENDLESS: &str = r#"{"points": [[0], [1]], "radius": 2, "source": [1, 1], "initial": [1, 1], "steps": 1e15}"#;

/// A field of a ranking's points by row, for default ids; NaN where a point is not listed.
pub fn by_row(ranking: &Value, field: &str, count: usize) -> Vec<f64> {
    let mut values = vec![f64::NAN; count];
    for point in ranking["points"].as_array().unwrap() {
        values[point["id"].as_u64().unwrap() as usize] = point[field].as_f64().unwrap();
    }
    values
}

/// The scores of an answer's first ranking, by row.
pub fn scores(answer: &Value) -> Vec<f64> {
    by_row(&answer["rankings"][0], "score", answer["graph"]["points"].as_u64().unwrap() as usize)
}

/// One field of each object in a list.
pub fn column(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

pub fn numbers(list: &Value) -> Vec<f64> {
    list.as_array().unwrap().iter().map(|value| value.as_f64().unwrap()).collect()
}

pub fn warns(answer: &Value, code: &str) -> bool {
    answer["warnings"].as_array().unwrap().iter().any(|warning| warning["code"] == code)
}

/// The message of the first warning with this `code`.
#[track_caller]
pub fn warning<'a>(answer: &'a Value, code: &str) -> &'a str {
    let warnings = &answer["warnings"];
    let found = warnings.as_array().unwrap().iter().find(|warning| warning["code"] == code);
    found.unwrap_or_else(|| panic!("no {code} in {warnings}"))["message"].as_str().unwrap()
}

#[track_caller]
pub fn assert_close(got: &[f64], expected: &[f64], l1: f64) {
    assert_eq!(got.len(), expected.len());
    let distance: f64 = got.iter().zip(expected).map(|(a, b)| (a - b).abs()).sum();
    assert!(
        distance <= l1,
        "L1 distance {distance}: {:?} for {:?}",
        &got[..got.len().min(6)],
        &expected[..got.len().min(6)]
    );
}

/// Spearman's rank correlation, for values without ties.
pub fn correlation(a: &[f64], b: &[f64]) -> f64 {
    let ranks = |values: &[f64]| {
        let mut sorted = values.to_vec();
        sorted.sort_by(f64::total_cmp);
        values.iter().map(|value| sorted.partition_point(|other| other < value) as f64).collect::<Vec<_>>()
    };
    let (count, squares) = (a.len() as f64, ranks(a).iter().zip(ranks(b)).map(|(a, b)| (a - b).powi(2)).sum::<f64>());
    1.0 - 6.0 * squares / (count * (count * count - 1.0))
}

/// Compares each score by its ratio. An L1 distance cannot see the outliers' scores, which lie near 1e-20.
#[track_caller]
pub fn assert_relatively_close(got: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len());
    for (row, (got, expected)) in got.iter().zip(expected).enumerate() {
        assert!((got - expected).abs() <= tolerance * expected, "row {row}: {got:e} for {expected:e}");
    }
}
