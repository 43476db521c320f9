//! What must hold for any cloud.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::json;

use crate::support::clouds::{Cloud, gaussian, mapped};
use crate::support::files::{npy, npy_of};
use crate::support::{Server, assert_close, assert_relatively_close, oracle, scores};

fn for_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 20,
        ..Config::default()
    };
    let case = |value| {
        test(value);
        Ok(())
    };
    TestRunner::new(config).run(&strategy, case).unwrap();
}

fn rotated(cloud: &Cloud, angle: f64) -> Cloud {
    let mut cloud = cloud.clone();
    for point in &mut cloud {
        for axis in 1..point.len() {
            let (x, y) = (point[axis - 1], point[axis]);
            (point[axis - 1], point[axis]) = (x * angle.cos() - y * angle.sin(), x * angle.sin() + y * angle.cos());
        }
    }
    cloud
}

#[test]
fn scores_are_the_dense_solution_and_no_order_of_rows_changes_them() {
    let server = Server::start();
    // Small integers make copies and ties at every turn.
    for_all(60, (2..70_usize, 1..9_usize, 1..12_usize, any::<u64>()), |(count, dimensions, k, seed)| {
        let points = mapped(&gaussian(count, dimensions, seed), f64::round);
        let teleport: Vec<f64> = (0..count).map(|row| f64::from(row % 3 == 0)).collect();
        let got = scores(&server.rank(json!({"points": points, "k": k, "teleport": teleport})));
        assert!(got.iter().all(|&score| score >= 0.0) && (got.iter().sum::<f64>() - 1.0).abs() < 1e-11);
        assert_close(&got, &oracle::scores(&points, k.min(count - 1), &teleport), 1e-8);

        let mut order: Vec<usize> = (0..count).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut order);
        let pick = |values: &[f64]| order.iter().map(|&row| values[row]).collect::<Vec<_>>();
        let shuffled: Vec<_> = order.iter().map(|&row| &points[row]).collect();
        assert_close(
            &scores(&server.rank(json!({"points": shuffled, "k": k, "teleport": pick(&teleport)}))),
            &pick(&got),
            1e-10,
        );
    });
}

#[test]
fn shuffling_shifting_rotating_and_rescaling_change_nothing() {
    let server = Server::start();
    let check =
        |(count, dimensions, k, seed, shift, exponent, angle): (usize, usize, Option<usize>, u64, f64, i32, f64),
         weighting: &str| {
            let points = gaussian(count, dimensions, seed);
            let rank = |points: Cloud| {
                scores(&server.rank(json!({"points": points, "k": k, "weighting": weighting, "scale": "none"})))
            };
            let moved = mapped(&rotated(&points, angle), |value| (value + shift) * 10f64.powi(exponent));
            let (plain, mut reversed) = (rank(points), rank(moved.into_iter().rev().collect()));
            reversed.reverse();
            assert!((plain.iter().sum::<f64>() - 1.0).abs() < 1e-9);
            // Remoteness is measured in `f32`, and raised to a high power.
            assert_close(&reversed, &plain, if weighting == "density" { 1e-4 } else { 1e-6 });
            assert_relatively_close(&reversed, &plain, if weighting == "density" { 1e-3 } else { 1e-4 });
        };
    let k = || proptest::option::of(1..15_usize);
    for weighting in ["uniform", "density"] {
        let check = |case| check(case, weighting);
        for_all(24, (2..300_usize, 1..20_usize, k(), any::<u64>(), -1e4..1e4, -25..25, 0.0..6.0), check);
        // Under uniform weighting, thousands of points in 2 or 3 dimensions are ranked through landmarks.
        for_all(2, (6000..7000_usize, 2..4_usize, Just(None), any::<u64>(), -10.0..10.0, -25..25, 0.0..6.0), check);
    }
}

#[test]
fn answers_are_the_same_on_any_number_of_threads() {
    let labels: Vec<usize> = (0..9000).map(|row| row % 11).collect();
    for request in [
        json!({"points": gaussian(9000, 8, 1), "labels": labels, "suspects": 5}),
        json!({"points": gaussian(9000, 2, 2)}),
        json!({"points": gaussian(9000, 2, 2), "weighting": "uniform"}),
    ] {
        let [one, three] = ["1", "3"].map(|threads| Server::with(&["--threads", threads]).rank(request.clone()));
        assert!(["rankings", "suspects", "graph", "solver"].iter().all(|field| one[field] == three[field]));
    }
}

#[test]
fn under_standardize_no_order_of_rows_changes_a_bit() {
    let server = Server::start();
    // On a grid, the last bit of a deviation decides which of two neighbours is nearer.
    for_all(12, (30..400_usize, any::<u64>()), |(count, seed)| {
        let half = mapped(&gaussian(count, 2, seed), |value| 0.1 * (3.0 * value).round());
        let points: Cloud = half.iter().flat_map(|point| [point.clone(), vec![point[1], point[0]]]).collect();
        for k in [Some(5), None] {
            let rank = |points: Cloud| scores(&server.rank(json!({"points": points, "k": k, "standardize": true})));
            let mut reversed = rank(points.iter().rev().cloned().collect());
            reversed.reverse();
            assert!(reversed == rank(points.clone()), "{k:?}");
        }
    });
}

#[test]
fn cosine_gives_singles_the_scores_of_the_same_numbers_as_doubles() {
    let server = Server::start();
    // Exact search, and then approximate search with a sampled bulk.
    for (count, columns, options) in [(300, 5, "k=10"), (300, 40, ""), (9000, 40, ""), (9000, 40, "k=10")] {
        let points = mapped(&gaussian(count, columns, 3), |value| f64::from(value as f32));
        let data: Vec<u8> = points.iter().flatten().flat_map(|&value| (value as f32).to_le_bytes()).collect();
        let singles = npy("<f4", &format!("({count}, {columns})"), false, &data);
        let rank = |body| scores(&server.upload(&format!("metric=cosine&{options}"), body).ok());
        assert_relatively_close(&rank(singles), &rank(npy_of(&points)), 1e-6);
    }
}
