//! The directed geometric graph, against a dense solve and against the continuum equations.

use std::f64::consts::{PI, TAU};

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, uniform};
use crate::support::{Server, assert_close, numbers, oracle, scores, warns};

fn largest_error(answer: &Value, points: &Cloud, exact: impl Fn(&[f64]) -> f64) -> f64 {
    numbers(&answer["normalized"]).iter().zip(points).map(|(u, point)| (u - exact(point)).abs()).fold(0.0, f64::max)
}

fn wave(point: &[f64]) -> f64 {
    (TAU * point[0]).cos() + (TAU * point[1]).cos()
}

#[test]
fn drift_shape_and_period_match_the_dense_solve() {
    let server = Server::start();
    let mut points = uniform(120, 2, 1);
    points[1] = points[0].clone();
    let (radius, period) = (0.3, [1.0, 1.5]);
    let drift: Cloud = uniform(120, 2, 2).iter().map(|z| vec![0.1 * z[0], -0.2 * z[1]]).collect();
    let shapes: Vec<[[f64; 2]; 2]> = uniform(120, 2, 3).iter().map(|z| [[1.0 + z[0], z[1]], [-0.3, 0.8]]).collect();
    let source: Vec<f64> = points.iter().map(|point| wave(point)).collect();

    let weight = |x: usize, y: usize| {
        let offset = [0, 1].map(|j| points[y][j] - points[x][j] - drift[x][j]);
        let offset = [0, 1].map(|j| offset[j] - period[j] * (offset[j] / period[j]).round());
        let t2 = shapes[x].iter().map(|row| (row[0] * offset[0] + row[1] * offset[1]).powi(2)).sum::<f64>()
            / (radius * radius);
        if t2 <= 1.0 { oracle::gaussian(t2) / (PI / 4.0 * (1.0 - (-4f64).exp())) } else { 0.0 }
    };
    let weights: Cloud = (0..120).map(|x| (0..120).map(|y| weight(x, y)).collect()).collect();
    let degrees: Vec<f64> = weights.iter().map(|row| row.iter().sum()).collect();
    let to_normalized =
        |r: &[f64]| r.iter().zip(&degrees).map(|(r, degree)| 120.0 * radius * radius * r / degree).collect::<Vec<_>>();

    let mut request = json!({"points": points, "radius": radius, "period": period, "drift": drift, "shape": shapes});
    assert_close(&scores(&server.rank(request.clone())), &oracle::pagerank(&weights, &[1.0 / 120.0; 120], 0.05), 1e-8);
    request["source"] = json!(source);
    let (answer, expected) = (server.post("/v1/solve", &request).ok(), oracle::pagerank(&weights, &source, 0.05));
    assert_close(&numbers(&answer["pagerank"]), &expected, 1e-8 * source.iter().map(|v| v.abs()).sum::<f64>());
    assert_close(&numbers(&answer["degree"]), &degrees, 1e-8);
    assert_close(&numbers(&answer["normalized"]), &to_normalized(&expected), 1e-5);

    request["initial"] = json!(to_normalized(&[1.0; 120]));
    let mut state = vec![1.0; 120];
    for steps in 0..3 {
        request["steps"] = json!(steps);
        assert_close(&numbers(&server.post("/v1/solve", &request).ok()["pagerank"]), &state, 1e-9);
        state = (0..120)
            .map(|y| 0.05 * source[y] + 0.95 * (0..120).map(|x| state[x] * weights[x][y] / degrees[x]).sum::<f64>())
            .collect();
    }
}

#[test]
fn a_constant_shape_equals_transforming_the_points() {
    let (server, mut points) = (Server::start(), uniform(300, 2, 4));
    points[1] = points[0].clone();
    let transformed: Cloud = points.iter().map(|p| vec![2.0 * p[0] + p[1], 0.5 * p[1]]).collect();
    let shaped = server.rank(json!({"points": points, "radius": 0.2, "shape": [[2, 1], [0, 0.5]]}));
    assert_close(&scores(&shaped), &scores(&server.rank(json!({"points": transformed, "radius": 0.2}))), 2e-8);
    assert_eq!(scores(&shaped)[0], scores(&shaped)[1]);
}

#[test]
fn a_dead_end_teleports_in_a_ranking_and_is_an_error_in_a_solve() {
    let server = Server::start();
    let mut request = json!({"points": [[0], [1]], "radius": 0.1, "drift": [1]});
    assert_close(&scores(&server.rank(request.clone())), &[1.0 / 2.95, 1.95 / 2.95], 1e-10);
    request["source"] = json!([1, 1]);
    server.post("/v1/solve", &request).refused(422, &["row 1", "outgoing"]);
    assert!(warns(&server.rank(json!({"points": [[0], [1]], "radius": 0.1})), "isolated_points"));
}

/// The mean error of four trials with the paper's h = n^(-1/4) and α = 10 h².
fn torus_error(server: &Server, count: usize, drift_per_alpha: f64, steps_times_alpha: Option<f64>) -> f64 {
    let radius = (count as f64).powf(-0.25);
    let alpha = 10.0 * radius * radius;
    let decay = 1.0 + (1.0 - alpha) * radius * radius / alpha * PI * PI / 2.0;
    let trial = |seed| {
        let points = uniform(count, 2, seed);
        let values = |value: &dyn Fn(&[f64]) -> f64| json!(points.iter().map(|point| value(point)).collect::<Vec<_>>());
        let mut request = json!({"points": points, "radius": radius, "period": [1, 1], "kernel": "uniform", "teleport_probability": alpha, "drift": [drift_per_alpha * alpha, 0]});
        let Some(time) = steps_times_alpha else {
            request["source"] =
                values(&|p| 2.0 - decay * wave(p) + (1.0 - alpha) * drift_per_alpha * TAU * (TAU * p[0]).sin());
            return largest_error(&server.post("/v1/solve", &request).ok(), &points, |p| 2.0 - wave(p));
        };
        let steps = (time / alpha).round();
        (request["source"], request["initial"], request["steps"]) =
            (values(&|_| 2.0), values(&|p| 2.0 + wave(p)), json!(steps));
        largest_error(&server.post("/v1/solve", &request).ok(), &points, |p| {
            2.0 + (-decay * alpha * steps).exp() * wave(p)
        })
    };
    (0..4).map(trial).sum::<f64>() / 4.0
}

#[test]
fn the_torus_experiment_reaches_the_papers_error() {
    let error = torus_error(&Server::start(), 10_000, 0.0, None);
    assert!((error / 0.185 - 1.0).abs() < 0.3, "{error}");
}

#[test]
fn with_drift_and_in_time_the_error_falls_as_points_are_added() {
    let server = Server::start();
    for (drift, time) in [(0.2, None), (0.0, Some(1.0))] {
        let [few, many] = [600, 6000].map(|count| torus_error(&server, count, drift, time));
        assert!(many < 0.7 * few && many < 0.9, "{few} {many}");
    }
}
