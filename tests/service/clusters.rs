//! The clusters of points without labels.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, digits, gaussian, mapped, uniform};
use crate::support::{Server, column, numbers};

const SIZES: [usize; 4] = [1100, 500, 200, 40];

/// Gaussians of the [`SIZES`], twelve deviations apart.
fn blobs(dimensions: usize) -> Cloud {
    let blob = |(at, size): (usize, usize)| {
        let mut points = gaussian(size, dimensions, at as u64);
        for point in &mut points {
            point[0] += 12.0 * (at % 2) as f64;
            point[1] += 12.0 * (at / 2) as f64;
        }
        points
    };
    SIZES.into_iter().enumerate().flat_map(blob).collect()
}

fn true_clusters() -> Vec<f64> {
    SIZES.into_iter().enumerate().flat_map(|(at, size)| vec![at as f64; size]).collect()
}

fn in_clusters(server: &Server, points: &Cloud, clusters: Value) -> Value {
    server.rank(json!({"points": points, "clusters": clusters, "order": "input", "scale": "none", "top": 0}))
}

#[test]
fn uneven_blobs_are_numbered_from_the_largest_and_have_their_medians_in_the_middle() {
    let server = Server::start();
    for dimensions in [2, 5, 40] {
        let points = blobs(dimensions);
        let answer = in_clusters(&server, &points, true.into());
        assert_eq!(numbers(&answer["rows"]["cluster"]), true_clusters(), "{dimensions}");
        assert_eq!(column(&answer["rankings"], "label"), json!([0, 1, 2, 3]));
        assert_eq!(column(&answer["rankings"], "size"), json!(SIZES));
        let median = &points[answer["rankings"][1]["median"]["id"].as_u64().unwrap() as usize];
        assert!(dimensions > 5 || (median[0] - 12.0).hypot(median[1]) < 1.0, "{median:?}");
    }
}

#[test]
fn one_gaussian_is_one_cluster() {
    let server = Server::start();
    for (count, dimensions) in [(1, 2), (5, 2), (300, 1), (3000, 1), (300, 2), (5000, 2), (2000, 8), (500, 200)] {
        let answer = server.rank(json!({"points": gaussian(count, dimensions, 3), "clusters": true, "top": 0}));
        assert_eq!(column(&answer["rankings"], "size"), json!([count]), "{dimensions}");
    }
}

#[test]
fn scattered_junk_gets_no_cluster_and_comes_last() {
    let server = Server::start();
    for dimensions in [3, 40] {
        let points = [blobs(dimensions), mapped(&uniform(60, dimensions, 9), |value| 80.0 * value - 34.0)].concat();
        let answer = in_clusters(&server, &points, true.into());
        let [clusters, ranks] = ["cluster", "rank"].map(|name| numbers(&answer["rows"][name]));
        assert_eq!((answer["rankings"].as_array().unwrap().len(), &clusters[..1840]), (4, &true_clusters()[..]));
        assert!((1840..1900).all(|row| ranks[row] > SIZES[clusters[row] as usize] as f64), "{dimensions}");
    }
}

#[test]
fn a_number_gives_so_many_and_the_digits_fall_into_their_classes() {
    let server = Server::start();
    let (points, labels) = digits(1797);
    for count in [1, 3, 40] {
        assert_eq!(in_clusters(&server, &points, count.into())["rankings"].as_array().unwrap().len(), count);
    }
    let clusters = numbers(&in_clusters(&server, &points, true.into())["rows"]["cluster"]);
    let mut counts = [[0; 10]; 20];
    clusters.iter().zip(labels).for_each(|(&cluster, label)| counts[cluster as usize][label as usize] += 1);
    assert!(counts.iter().map(|counts| counts.iter().max().unwrap()).sum::<usize>() > 1650);
}

#[test]
fn neither_the_order_of_the_rows_nor_the_threads_change_anything() {
    let points = [digits(1797).0, mapped(&gaussian(700, 64, 1), |value| 8.0 + 2.0 * value)].concat();
    let forward = in_clusters(&Server::with(&["--threads", "1"]), &points, true.into());
    let backward = in_clusters(&Server::with(&["--threads", "3"]), &points.into_iter().rev().collect(), true.into());
    for name in ["cluster", "depth"] {
        assert!(numbers(&forward["rows"][name]).into_iter().eq(numbers(&backward["rows"][name]).into_iter().rev()));
    }
}

#[test]
fn a_stored_dataset_gives_medians_by_cluster_and_names_that_of_a_new_point() {
    let server = Server::start();
    server.put("d", &json!({"points": blobs(2)})).ok();
    server.post("/v1/datasets/d/points/delete", &json!({"ids": [0]})).ok();
    let medians = server.get("/v1/datasets/d/medians?clusters=true").ok();
    assert_eq!(column(&medians["rankings"], "size"), json!([1099, 500, 200, 40]));
    let new = json!([[12, 12], [0, 0], [0, 12], [12, -9]]);
    let scored = server.post("/v1/datasets/d/score?clusters=true", &new).ok();
    assert_eq!(column(&scored["points"], "cluster"), json!([3, 0, 2, 1]));
    assert_eq!(column(&scored["points"], "outlier"), json!([false, false, false, true]));
}

#[test]
fn exemplars_miss_no_small_cluster_and_name_the_rows_that_they_cover() {
    let body = json!({"points": blobs(40), "exemplars": 6, "order": "input"});
    let answer = Server::start().rank(body);
    let truth = true_clusters();
    let exemplars = answer["rankings"][0]["exemplars"].as_array().unwrap();
    let cluster_of = |id: &Value| truth[id.as_u64().unwrap() as usize];
    assert_eq!(exemplars.len(), 6);
    assert_eq!(exemplars.iter().map(|point| cluster_of(&point["id"]) as usize).collect::<BTreeSet<_>>().len(), 4);
    let covering = answer["rows"]["exemplar"].as_array().unwrap();
    assert!(covering.iter().map(cluster_of).eq(truth.iter().copied()));
    assert!(exemplars.iter().all(|point| point["covers"] == covering.iter().filter(|&id| *id == point["id"]).count()));
}

#[test]
fn what_cannot_be_clustered_is_refused() {
    let server = Server::start();
    let points = json!([[0], [1], [2]]);
    for (body, words) in [
        (json!({"points": points, "labels": [0, 0, 1], "clusters": true}), "without labels"),
        (json!({"points": points, "teleport": [1, 0, 0], "clusters": 2}), "`teleport`"),
        (json!({"points": points, "clusters": 0}), "at least 1"),
        (json!({"neighbors": {"distances": [[0, 1], [1, 0]]}, "clusters": true}), "needs `points`"),
    ] {
        server.post("/v1/rank", &body).refused(422, &[words]);
    }
    assert_eq!(server.rank(json!({"points": points, "clusters": 50}))["rankings"][0]["label"], 0);
}
