//! Exemplars, duplicates and the layout, on clouds whose structure is planted.

use serde_json::{Value, json};

use crate::support::clouds::{gaussian, uniform};
use crate::support::{Server, column, numbers, oracle};

/// Point `at` lies in blob `at % count`.
fn blobs(points: usize, count: usize, seed: u64) -> Vec<Vec<f64>> {
    let mut cloud = gaussian(points, 10, seed);
    cloud.iter_mut().enumerate().for_each(|(at, point)| point[at % count] += 20.0);
    cloud
}

#[test]
fn exemplars_stand_one_in_each_blob_and_cover_it() {
    let (server, labels) = (Server::start(), (0..600).map(|at| at % 2).collect::<Vec<_>>());
    let answer = server.rank(json!({"points": blobs(600, 6, 1), "labels": labels, "exemplars": 3, "top": 0}));
    for (class, ranking) in answer["rankings"].as_array().unwrap().iter().enumerate() {
        let mut homes: Vec<usize> =
            numbers(&column(&ranking["exemplars"], "id")).iter().map(|&id| id as usize % 6).collect();
        homes.sort_unstable();
        assert_eq!(
            (homes, column(&ranking["exemplars"], "covers")),
            (vec![class, class + 2, class + 4], json!([100, 100, 100]))
        );
    }
    let few = server.rank(json!({"points": [[0], [0], [1]], "exemplars": 11}));
    assert_eq!(column(&few["rankings"][0]["exemplars"], "covers"), json!([2, 1]));
}

#[test]
fn duplicates_are_found_in_groups_of_any_size_and_do_not_chain() {
    let (server, mut points) = (Server::start(), gaussian(500, 20, 2));
    let near = |point: &[f64], noise: &[f64], size: f64| {
        point.iter().zip(noise).map(|(value, z)| value + size * z).collect::<Vec<_>>()
    };
    points.push(points[3].clone());
    points.extend(gaussian(40, 20, 3).iter().map(|noise| near(&points[7], noise, 0.01)).collect::<Vec<_>>());
    // Two knots of copies, each larger than k.
    let knots = [0.0, 0.05].map(|size| vec![near(&points[9], &points[0], size); 25]);
    points.extend(knots.concat());
    let labels: Vec<bool> = (0..points.len()).map(|at| at == 500).collect();
    let found = &server.rank(json!({"points": points, "labels": labels, "duplicates": 9, "top": 0}))["duplicates"];
    let group = |first: usize, rest: std::ops::Range<usize>| [first].into_iter().chain(rest).collect::<Vec<_>>();
    assert_eq!(column(found, "ids"), json!([group(3, 500..501), group(7, 501..541), group(9, 541..591)]));
    assert_eq!((column(found, "labels_disagree"), &found[0]["distance"]), (json!([true, false, false]), &json!(0.0)));

    let dense = uniform(2000, 2, 4);
    let groups =
        server.rank(json!({"points": dense, "duplicates": 2000, "duplicate_distance": 0.05, "top": 0}))["duplicates"]
            .clone();
    for ids in groups.as_array().unwrap().iter().map(|group| numbers(&group["ids"])) {
        assert!(ids.iter().all(|&id| oracle::distance2(&dense[id as usize], &dense[ids[0] as usize]).sqrt() <= 0.1));
    }
    assert!(groups.as_array().unwrap().len() > 50);
}

#[test]
fn the_layout_parts_blobs_on_any_thread_count_and_leaves_small_spaces_alone() {
    let request = json!({"points": blobs(2400, 8, 5), "layout": true, "order": "input", "top": 1});
    let [one, three] = ["1", "3"].map(|threads| Server::with(&["--threads", threads]).rank(request.clone()));
    assert_eq!(one["rows"], three["rows"]);
    let places: Vec<[f64; 2]> =
        numbers(&one["rows"]["x"]).into_iter().zip(numbers(&one["rows"]["y"])).map(Into::into).collect();
    for at in (0..2400).step_by(25) {
        let distance2 = |other: &usize| oracle::distance2(&places[at], &places[*other]);
        let nearest = (0..2400).filter(|&other| other != at).min_by(|a, b| distance2(a).total_cmp(&distance2(b)));
        assert_eq!(nearest.unwrap() % 8, at % 8);
    }
    let solid = Server::start().rank(json!({"points": [[1, 2, 3], [4, 5, 6]], "layout": true}));
    let first: &Value = &solid["rankings"][0]["median"];
    assert_eq!(["x", "y", "z"].map(|axis| first[axis].as_f64()), [1.0, 2.0, 3.0].map(Some));
}

#[test]
fn an_outlier_makes_no_duplicates_of_a_small_cloud() {
    let points = json!([[0, 0], [1, 0], [0, 1], [1, 1], [10_000, 10_000]]);
    assert_eq!(Server::start().rank(json!({"points": points, "duplicates": 3}))["duplicates"], json!([]));
}

#[test]
fn on_a_torus_distances_go_the_short_way() {
    let (server, torus) =
        (Server::start(), json!({"points": [[0.001], [0.999], [0.05], [0.5]], "radius": 0.1, "period": [1]}));
    server.put("d", &torus).ok();
    let nearest = &server.get("/v1/datasets/d/points/0").ok()["neighbors"][0];
    assert!(nearest["id"] == 1 && (nearest["distance"].as_f64().unwrap() - 0.002).abs() < 1e-12);
    let within = |near: f64| server.post("/v1/datasets/d/rank", &json!({"duplicates": 3, "duplicate_distance": near}));
    assert_eq!(column(&within(0.01).ok()["duplicates"], "ids"), json!([[0, 1]]));
    within(0.2).refused(422, &["duplicate_distance", "radius"]);
}
