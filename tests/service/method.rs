//! Scores and order, against values worked out on paper and against a dense solve.

use serde_json::{Value, json};

use crate::support::clouds::{self, gaussian, mapped};
use crate::support::{Server, assert_close, by_row, column, numbers, oracle, scores, warns};

const SEARCHES: [&str; 3] = ["auto", "exact", "hnsw"];

#[test]
fn small_cases_match_their_values_on_paper() {
    let server = Server::start();
    for search in SEARCHES {
        let pair = server.rank(json!({"points": [[0], [1]], "k": 1, "teleport": [1, 0], "search": search}));
        assert_close(&scores(&pair), &[20.0 / 39.0, 19.0 / 39.0], 1e-10);
        let copies = server.rank(json!({"points": [[0], [0], [1]], "k": 1, "search": search}));
        assert_close(&scores(&copies), &[59.0 / 120.0, 59.0 / 120.0, 1.0 / 60.0], 1e-10);
        assert_eq!(by_row(&copies["rankings"][0], "depth", 3), [1.0, 1.0, 1.0 / 3.0]);
        assert_eq!(column(&copies["rankings"][0]["points"], "id"), json!([0, 1, 2]));

        let alone = server.rank(json!({"points": [[7, 7]], "search": search}));
        assert_eq!((scores(&alone), &alone["graph"]["k"]), (vec![1.0], &json!(0)));
        let few = server.rank(json!({"points": [[0], [1], [2]], "k": 3, "search": search}));
        assert!(warns(&few, "k_reduced") && few["graph"]["k"] == 2 && few["graph"]["edges"] == 6);
        // The two ends are alike, so they tie and keep their input order.
        assert_eq!(by_row(&few["rankings"][0], "depth", 3), [2.0 / 3.0, 1.0, 2.0 / 3.0]);
    }
}

#[test]
fn awkward_clouds_match_the_dense_solve() {
    let server = Server::start();
    let plain = gaussian(120, 3, 1);
    let grid: Vec<Vec<f64>> = (0..100).map(|at| vec![f64::from(at % 10), f64::from(at / 10)]).collect();
    let one_hot: Vec<Vec<f64>> =
        (0..80).map(|row| (0..40).map(|column| f64::from(row % 40 == column)).collect()).collect();
    let cases = [
        ("plain", plain.clone()),
        ("wide", gaussian(120, 50, 2)),
        ("digits", clouds::digits(200).0),
        ("copies", mapped(&gaussian(150, 2, 3), f64::round)),
        ("copies first", [vec![vec![0.5; 3]; 200], plain.clone()].concat()),
        ("identical", vec![vec![1.5, 2.5]; 30]),
        ("grid", grid),
        ("one-hot", one_hot),
        ("map metres", mapped(&plain, |value| 4e6 + value)),
        ("timestamps", mapped(&gaussian(120, 9, 4), |value| 1.7e9 + value)),
        ("tiny", mapped(&gaussian(120, 9, 5), |value| 1e-25 * value)),
        ("huge", mapped(&gaussian(120, 9, 6), |value| 1e25 * value)),
        ("sentinel", [gaussian(120, 9, 7), vec![vec![-9999e6; 9]]].concat()),
    ];
    for (name, points) in cases {
        let expected = oracle::uniform_scores(&points, 10);
        for search in SEARCHES {
            let answer = server.rank(json!({"points": points, "k": 10, "search": search, "recall": 1}));
            println!("{name}, {search}");
            assert!(answer["solver"]["converged"] == true && answer["solver"]["error_bound"].as_f64().unwrap() <= 1e-8);
            assert_close(&scores(&answer), &expected, 1e-8);
        }
    }
}

/// Walks through the index mostly, but not always, end in the wrong one of many tight clusters.
/// The clouds are small enough that the recall is measured on all of their points.
#[test]
fn hnsw_hands_over_where_it_cannot_reach_the_recall() {
    let server = Server::start();
    for seed in 1..5 {
        let (centres, mut points) = (gaussian(80, 24, seed), gaussian(2048, 24, 0));
        for (point, centre) in points.iter_mut().zip(centres.iter().cycle()) {
            point.iter_mut().zip(centre).for_each(|(value, centre)| *value += 1000.0 * centre);
        }
        let rank = |search| server.rank(json!({"points": points, "k": 10, "search": search, "recall": 1}));
        let answer = rank("hnsw");
        assert_eq!(answer["graph"]["recall"], 1.0);
        assert_eq!(warns(&answer, "search_not_used"), answer["graph"]["search"] != "hnsw");
        assert_close(&scores(&answer), &scores(&rank("exact")), 1e-8);
    }
    assert!(!warns(&server.rank(json!({"points": [[7, 7]], "search": "hnsw"})), "search_not_used"));
}

#[test]
fn sizes_at_the_ends_of_the_float_range_change_nothing() {
    let (server, points) = (Server::start(), gaussian(60, 8, 8));
    let expected = oracle::uniform_scores(&points, 5);
    for scale in [1e-300, 1e300] {
        assert_close(
            &scores(&server.rank(json!({"points": mapped(&points, |value| value * scale), "k": 5}))),
            &expected,
            1e-8,
        );
    }
    let mut teleport = vec![1.0; 61];
    teleport[60] = 0.0;
    let with_sentinel = [points, vec![vec![f64::MIN; 8]]].concat();
    assert_close(
        &scores(&server.rank(json!({"points": with_sentinel, "k": 5, "teleport": teleport})))[..60],
        &expected,
        1e-8,
    );
}

#[test]
fn graph_and_solver_options_match_the_dense_solve() {
    let server = Server::start();
    let points: Vec<Vec<f64>> =
        gaussian(90, 3, 9).iter().map(|p| vec![100.0 * p[0], p[1] + 1.0, 0.1 * p[2], 5.0]).collect();
    let with = |option: &str, value: Value| scores(&server.rank(json!({"points": points, "k": 6, option: value})));
    let uniform = vec![1.0 / 90.0; 90];

    let directions: Vec<Vec<f64>> =
        points.iter().map(|point| point.iter().map(|value| value / clouds::length(point)).collect()).collect();
    assert_close(&with("metric", json!("cosine")), &oracle::uniform_scores(&directions, 6), 1e-8);
    let deviation = |j: usize| {
        (points.iter().flat_map(|a| points.iter().map(move |b| (a[j] - b[j]).powi(2))).sum::<f64>() / 2.0).sqrt()
    };
    let standard: Vec<Vec<f64>> =
        points.iter().map(|point| (0..3).map(|j| point[j] / deviation(j)).collect()).collect();
    assert_close(&with("standardize", json!(true)), &oracle::uniform_scores(&standard, 6), 1e-8);
    assert_close(
        &with("kernel", json!("uniform")),
        &oracle::pagerank(&oracle::knn_weights(&points, 6, |_| 1.0), &uniform, 0.05),
        1e-8,
    );
    for alpha in [1e-4, 0.3, 1.0] {
        assert_close(
            &with("teleport_probability", json!(alpha)),
            &oracle::pagerank(&oracle::knn_weights(&points, 6, oracle::gaussian), &uniform, alpha),
            1e-8,
        );
    }
    assert!(warns(&server.rank(json!({"points": points, "k": 6})), "dominant_column"));
    assert!(!warns(&server.rank(json!({"points": points})), "dominant_column"));
    assert!(!warns(&server.rank(json!({"points": points, "k": 6, "standardize": true})), "dominant_column"));
}

#[test]
fn multiples_of_a_vector_are_copies_under_cosine() {
    let answer = Server::start()
        .rank(json!({"points": [[1, 2, 7], [1, 2, 7], [3, 6, 21], [5, 1, 0]], "metric": "cosine", "k": 2}));
    assert_close(&scores(&answer), &[0.9875 / 3.0, 0.9875 / 3.0, 0.9875 / 3.0, 0.0125], 1e-10);
}

#[test]
fn each_class_gets_its_own_solve_on_the_one_graph() {
    let server = Server::start();
    let (points, digits) = clouds::digits(160);
    let labels: Vec<Option<u8>> =
        digits.iter().enumerate().map(|(row, &digit)| (row % 7 != 0).then_some(digit)).collect();
    let all = server.rank(json!({"points": points, "labels": labels, "k": 10, "scope": "all"}));
    let members = server.rank(json!({"points": points, "labels": labels, "k": 10}));
    assert_eq!(column(&all["rankings"], "label"), json!([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]));
    for class in 0..10 {
        let is_member: Vec<f64> = labels.iter().map(|label| f64::from(*label == Some(class as u8))).collect();
        let (ranking, expected) = (&all["rankings"][class], oracle::scores(&points, 10, &is_member));
        assert_close(&by_row(ranking, "score", 160), &expected, 1e-8);
        assert!(
            ranking["points"]
                .as_array()
                .unwrap()
                .iter()
                .all(|point| point["label"] == json!(labels[point["id"].as_u64().unwrap() as usize]))
        );

        let mut deepest: Vec<usize> = (0..160).filter(|&row| is_member[row] > 0.0).collect();
        deepest.sort_by(|&a, &b| expected[b].total_cmp(&expected[a]));
        assert_eq!(
            (&members["rankings"][class]["size"], &members["rankings"][class]["median"]["id"]),
            (&json!(deepest.len()), &json!(deepest[0]))
        );
    }
    let one = server.rank(json!({"points": points, "labels": labels, "k": 10, "teleport": {"label": 3}}));
    assert_eq!(column(&one["rankings"][0]["points"], "id"), column(&members["rankings"][3]["points"], "id"));
}

#[test]
fn every_form_of_teleport_is_normalised_and_unreachable_points_score_zero() {
    let server = Server::start();
    let points = [gaussian(30, 2, 10), mapped(&gaussian(30, 2, 11), |value| value + 100.0)].concat();
    let mut weights = vec![0.0; 60];
    (weights[2], weights[5]) = (1.0, 3.0);
    let expected = oracle::scores(&points, 4, &weights);
    let huge: Vec<f64> = weights.iter().map(|weight| weight * 5e307).collect();
    for teleport in
        [json!(weights), json!(huge), json!({"ids": [5, 2], "weights": [0.75, 0.25]}), json!({"ids": [5, 5, 2, 5]})]
    {
        let got = scores(&server.rank(json!({"points": points, "k": 4, "teleport": teleport})));
        assert_close(&got, &expected, 1e-8);
        assert!(got[30..].iter().all(|&score| score == 0.0));
    }
}

#[test]
fn ties_of_score_go_to_the_smaller_reach_and_ends_are_cut_from_the_full_order() {
    let server = Server::start();
    // Nothing links to the last three, so they tie at α/n; two of them also tie in reach.
    let points = json!([[0], [1], [2], [-50], [52], [22]]);
    let tied = server.rank(json!({"points": [[0, 0], [0, 1], [-50, 0], [0, 21], [50, 0]], "k": 1}));
    assert_eq!(column(&tied["rankings"][0]["points"], "id").as_array().unwrap()[2..], [3, 2, 4]);
    assert_eq!(numbers(&column(&tied["rankings"][0]["points"], "depth"))[2..], [0.6, 0.4, 0.4]);

    for points in [points, json!(mapped(&gaussian(6, 1, 12), f64::round))] {
        let full = server.rank(json!({"points": points, "k": 1}))["rankings"][0].clone();
        for (top, bottom) in [(2, 1), (0, 3), (1, 0), (0, 0), (4, 4)] {
            let cut =
                server.rank(json!({"points": points, "k": 1, "top": top, "bottom": bottom}))["rankings"][0].clone();
            let kept: Value =
                (0..6).filter(|&at| at < top || at + bottom >= 6).map(|at| full["points"][at].clone()).collect();
            assert_eq!((&cut["points"], &cut["median"], &cut["size"]), (&kept, &full["points"][0], &json!(6)));
        }
    }
}

#[test]
fn odd_labels_and_ids_are_echoed_exactly() {
    let server = Server::start();
    let ids = json!([9_007_199_254_740_993_u64, u64::MAX, i64::MIN, "007", 7]);
    let answer =
        server.rank(json!({"points": [[0], [1], [3], [6], [10]], "ids": ids, "labels": [false, 2, 10, "a", "b"]}));
    assert_eq!(column(&answer["rankings"], "label"), json!([false, 2, 10, "a", "b"]));
    assert_eq!(column(&column(&answer["rankings"], "median"), "id"), ids);

    let unlabelled = server.rank(json!({"points": [[0], [1]], "labels": [null, null]}));
    assert!(warns(&unlabelled, "no_labels") && column(&unlabelled["rankings"], "size") == json!([2]));
    assert_eq!(
        column(
            &server.upload("", r#"{"points": [[0], [1]], "labels": [1, 1.0], "top": null}"#).ok()["rankings"],
            "size"
        ),
        json!([2])
    );
}

#[test]
fn the_callers_own_neighbours_give_the_same_scores() {
    let (server, points) = (Server::start(), gaussian(50, 3, 13));
    let list = |point: &Vec<f64>| {
        let mut others: Vec<(f64, i32)> =
            points.iter().zip(0..).map(|(other, row)| (oracle::distance2(point, other).sqrt(), row)).collect();
        others.sort_by(|a, b| a.0.total_cmp(&b.0));
        // The point itself and five others, out of order and padded.
        others[..6].iter().rev().copied().chain([(3.4e38, -1)]).unzip()
    };
    let (distances, indices): (Vec<Vec<f64>>, Vec<Vec<i32>>) = points.iter().map(list).unzip();
    let neighbors = json!({"indices": indices, "distances": distances});
    assert_close(&scores(&server.rank(json!({"neighbors": neighbors}))), &oracle::uniform_scores(&points, 5), 1e-8);
    assert_close(
        &scores(&server.rank(json!({"neighbors": neighbors, "k": 3}))),
        &oracle::uniform_scores(&points, 3),
        1e-8,
    );

    let dead_end = server.rank(json!({"neighbors": {"indices": [[1], [-1]], "distances": [[1], [0]]}}));
    assert_close(&scores(&dead_end), &[1.0 / 2.95, 1.95 / 2.95], 1e-10);
}

#[test]
fn many_small_classes_get_the_scores_that_each_gets_alone() {
    let server = Server::start();
    let noise = crate::support::clouds::uniform(9000, 2, 7);
    let points: Vec<_> = (0..9000).map(|row| [(row / 15) as f64 + 1.5 * noise[row][0], noise[row][1]]).collect();
    server.put("d", &json!({"points": points, "labels": Vec::from_iter((0..9000).map(|row| row / 15)), "k": 10})).ok();
    let all = server.post("/v1/datasets/d/rank", &json!({})).ok();
    assert_eq!(all["solver"]["converged"], true);
    for label in [0, 77, 599] {
        let alone = server.post("/v1/datasets/d/rank", &json!({"teleport": {"label": label}, "tolerance": 1e-12})).ok();
        let members = |ranking| by_row(ranking, "score", 9000)[15 * label..][..15].to_vec();
        assert_close(&members(&all["rankings"][label]), &members(&alone["rankings"][0]), 1e-8);
    }
}
