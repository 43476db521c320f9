//! With k left to the service, the order is the true centre-outward one.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, length, uniform};
use crate::support::{Server, assert_close, by_row, correlation, oracle, scores, warns};

fn ranks(answer: &Value) -> Vec<f64> {
    by_row(&answer["rankings"][0], "rank", answer["graph"]["points"].as_u64().unwrap() as usize)
}

#[test]
fn clouds_of_many_shapes_are_ordered_from_the_centre_outward() {
    let server = Server::start();
    type Shape = fn(&[f64]) -> Vec<f64>;
    let shapes: [(&str, usize, Shape, f64); 9] = [
        ("line", 1, <[f64]>::to_vec, 0.85),
        ("plane", 2, <[f64]>::to_vec, 0.95),
        ("five", 5, <[f64]>::to_vec, 0.95),
        ("ten", 10, <[f64]>::to_vec, 0.85),
        ("stretched", 2, |z| vec![3.0 * z[0], z[1]], 0.95),
        ("bent", 2, |z| vec![z[0], z[1] + 0.5 * z[0] * z[0]], 0.95),
        ("heavy-tailed", 3, |z| z.iter().map(|value| value * (length(z).powi(2) / 6.0).exp()).collect(), 0.95),
        ("embedded", 2, |z| (0..64).map(|j| z[0] * f64::from(j).cos() + z[1] * f64::from(j).sin()).collect(), 0.95),
        (
            "disc",
            2,
            |z| z.iter().map(|value| value / length(z) * (1.0 - (-length(z).powi(2) / 2.0).exp()).sqrt()).collect(),
            0.85,
        ),
    ];
    for count in [2000, 8000] {
        for (name, dimensions, shape, least) in shapes {
            let normal = gaussian(count, dimensions, 1);
            let answer = server.rank(json!({"points": normal.iter().map(|z| shape(z)).collect::<Cloud>()}));
            let outward: Vec<f64> = normal.iter().map(|z| length(z)).collect();
            let found = correlation(&ranks(&answer), &outward);
            let median = outward[answer["rankings"][0]["median"]["id"].as_u64().unwrap() as usize];
            let deeper = outward.iter().filter(|&&other| other < median).count();
            assert!(
                found >= least && (least < 0.95 || deeper < count / 10),
                "{name}, {count}: {found}, {deeper} deeper than the median"
            );
        }
    }
}

#[test]
fn each_of_many_unequal_classes_gets_a_k_of_its_own() {
    let normal = gaussian(20_000, 2, 2);
    let labels: Vec<usize> =
        (0..20_000).map(|row| ((f64::from(row) / 20_000.0 * 875.0 + 25.0).sqrt() * 0.8 - 4.0) as usize).collect();
    let points: Cloud = normal
        .iter()
        .zip(&labels)
        .map(|(z, &class)| z.iter().map(|value| 100.0 * class as f64 + value * (1 + class % 7) as f64).collect())
        .collect();
    let answer = Server::start().rank(json!({"points": points, "labels": labels}));
    assert!(answer["graph"]["k_range"][0].as_u64() < answer["graph"]["k_range"][1].as_u64());
    for ranking in answer["rankings"].as_array().unwrap() {
        let listed = by_row(ranking, "rank", 20_000).into_iter().zip(&normal).filter(|(rank, _)| !rank.is_nan());
        let (ranks, outward): (Vec<f64>, Vec<f64>) = listed.map(|(rank, z)| (rank, length(z))).unzip();
        assert!(correlation(&ranks, &outward) >= 0.95, "class {}: {}", ranking["label"], correlation(&ranks, &outward));
    }
}

#[test]
fn a_rings_median_lies_on_it_and_a_lone_far_point_ranks_last() {
    let server = Server::start();
    for count in [500, 8000] {
        let on_ring = |z: &Vec<f64>| z[..2].iter().map(|value| value / length(&z[..2]) * (1.0 + 0.05 * z[2])).collect();
        let mut points: Cloud = gaussian(count, 3, 3).iter().map(on_ring).collect();
        points.extend([vec![0.0, 0.0], vec![1e30, -40.0]]);
        let answer = server.rank(json!({"points": points}));
        assert!((length(&points[answer["rankings"][0]["median"]["id"].as_u64().unwrap() as usize]) - 1.0).abs() < 0.1);
        assert_eq!(ranks(&answer)[count + 1], (count + 2) as f64);
    }
}

#[test]
fn from_one_seed_scores_fall_with_distance_along_the_data() {
    let server = Server::start();
    for count in [1000, 8000] {
        // Three quarters of a circle: the far end is nearer in space than the middle is.
        let along: Vec<f64> =
            [0.0].into_iter().chain(uniform(count - 1, 1, 4).into_iter().map(|place| 4.7 * place[0])).collect();
        let points: Cloud = along.iter().map(|angle| vec![angle.cos(), angle.sin()]).collect();
        let answer = server.rank(json!({"points": points, "teleport": {"ids": [0]}}));
        assert!((scores(&answer).iter().sum::<f64>() - 1.0).abs() < 1e-9 && ranks(&answer)[0] == 1.0);
        assert!(correlation(&ranks(&answer), &along) > 0.9, "{count}: {}", correlation(&ranks(&answer), &along));
    }
}

#[test]
fn the_choice_is_reported_and_a_k_too_small_is_warned_of() {
    let server = Server::start();
    let points = gaussian(300, 2, 5);
    let chosen = server.rank(json!({"points": points}));
    let k = chosen["graph"]["k"].as_u64().unwrap() as usize;
    assert!(k > 10 && !warns(&chosen, "k_too_small"));
    assert_close(&scores(&chosen), &oracle::uniform_scores(&points, k), 1e-8);

    assert!(warns(&server.rank(json!({"points": gaussian(2000, 2, 6), "k": 10, "top": 1})), "k_too_small"));
    let wide = gaussian(2000, 30, 7);
    assert!(!warns(&server.rank(json!({"points": wide, "k": 10, "top": 1})), "k_too_small"));
    assert_eq!(server.rank(json!({"points": wide, "top": 1}))["graph"]["k"], 10);
}

/// The paper's method on all points, at the k that the landmarks stand for.
#[test]
fn landmarks_give_nearly_the_scores_of_the_whole_graph() {
    let (server, points) = (Server::start(), gaussian(2400, 2, 8));
    let left: Vec<f64> = points.iter().map(|point| f64::from(point[0] < 0.0)).collect();
    let seeds: Vec<f64> = (0..2400).map(|row| f64::from(row < 3)).collect();
    let k = server.rank(json!({"points": points, "top": 1}))["graph"]["k"].as_u64().unwrap() as usize;
    let weights = oracle::knn_weights(&points, k, oracle::gaussian);
    for teleport in [None, Some(left), Some(seeds)] {
        let answer = server.rank(json!({"points": points, "teleport": teleport, "search": "hnsw"}));
        assert!(answer["graph"]["landmarks"].as_u64() < Some(1200) && warns(&answer, "search_not_used"));
        let expected = oracle::power_iteration(&weights, &teleport.unwrap_or(vec![1.0; 2400]), 0.05);
        assert_close(&scores(&answer), &expected, 0.1);
        assert!(correlation(&scores(&answer), &expected) > 0.99);
    }
}

#[test]
fn many_small_classes_each_keep_enough_landmarks() {
    let (classes, size) = (600, 100);
    let normal = gaussian(classes * size, 2, 9);
    let place = |(row, z): (usize, &Vec<f64>)| vec![z[0] + 30.0 * (row / size) as f64, z[1]];
    let (points, labels): (Cloud, Vec<usize>) =
        (normal.iter().enumerate().map(place).collect(), (0..classes * size).map(|row| row / size).collect());
    let server = Server::start();
    let answer = server.rank(json!({"points": points, "labels": labels}));
    // So far apart, a class among many must be ranked as it is alone.
    for class in (0..classes).step_by(60) {
        let rows = class * size..(class + 1) * size;
        let alone = scores(&server.rank(json!({"points": normal[rows.clone()]})));
        assert!(correlation(&by_row(&answer["rankings"][class], "score", classes * size)[rows], &alone) > 0.99);
    }
}
