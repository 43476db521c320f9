//! Points that sample surfaces. In each scene it is known by construction which points are noise.

use std::f64::consts::TAU;

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, length, mapped, uniform};
use crate::support::files::npy_of;
use crate::support::{Server, assert_close, column, correlation, numbers, warns};

const GROUND: usize = 3600;
const SCENE: usize = GROUND + 150;

fn ply(points: &[Vec<f64>]) -> String {
    let properties = "property double x\nproperty double y\nproperty double z";
    let lines: String = points.iter().map(|point| format!("{} {} {}\n", point[0], point[1], point[2])).collect();
    format!("ply\nformat ascii 1.0\nelement vertex {}\n{properties}\nend_header\n{lines}", points.len())
}

/// A square of ground around the origin with one point per unit area, and a small wall far away. After those `SCENE` points
/// come a clump of 20 above the very centre, and four single points.
fn noisy_scene() -> Cloud {
    let ground =
        uniform(GROUND, 2, 1).into_iter().map(|point| vec![60.0 * point[0] - 30.0, 60.0 * point[1] - 30.0, 0.0]);
    let wall = uniform(SCENE - GROUND, 2, 2).into_iter().map(|point| vec![500.0, 12.0 * point[0], 12.0 * point[1]]);
    let clump = gaussian(20, 3, 3).into_iter().map(|point| vec![point[0], point[1], point[2] + 15.0]);
    let singles = [[10.0, 10.0, 5.0], [-10.0, 5.0, -5.0], [20.0, -20.0, 8.0], [0.0, 0.0, 1000.0]].map(Vec::from);
    ground.chain(wall).chain(clump).chain(singles).collect()
}

fn flagged(answer: &Value) -> Vec<usize> {
    let flags = answer["rows"]["outlier"].as_array().unwrap();
    (0..flags.len()).filter(|&row| flags[row] == true).collect()
}

#[test]
fn what_floats_is_flagged_and_the_rest_is_ordered_from_the_centre() {
    let points = noisy_scene();
    let answer = Server::start().upload("order=input&top=0", ply(&points)).ok();
    assert_eq!(flagged(&answer), Vec::from_iter(SCENE..points.len()));
    assert_eq!(answer["surface"], true);
    let depths = numbers(&answer["rows"]["depth"]);
    let radii: Vec<f64> = points[..GROUND].iter().map(|point| length(point)).collect();
    assert!(correlation(&depths[..GROUND], &radii) < -0.9);
    assert!(depths[GROUND..SCENE].iter().all(|&depth| depth < 0.06));
    assert_eq!(answer["rows"]["rank"][points.len() - 1], points.len());
    assert!((numbers(&answer["rows"]["score"]).iter().sum::<f64>() - 1.0).abs() < 1e-7);
}

#[test]
fn neither_the_format_nor_the_order_of_rows_nor_the_threads_change_a_score() {
    let points = noisy_scene();
    let server = Server::start();
    let rank = |server: &Server, points: &Cloud| server.upload("surface=true&order=input&top=0", npy_of(points)).ok();
    let expected = numbers(&server.upload("order=input&top=0", ply(&points)).ok()["rows"]["score"]);
    let reversed = rank(&Server::with(&["--threads", "1"]), &points.iter().rev().cloned().collect());
    assert!(numbers(&reversed["rows"]["score"]).iter().rev().eq(&expected));
    for unit in [1e-200, 1e-3, 1e200] {
        let answer = rank(&server, &mapped(&points, |value| unit * value));
        assert_eq!(flagged(&answer), Vec::from_iter(SCENE..points.len()), "{unit}");
    }
}

#[test]
fn a_lidars_far_returns_are_sparse_but_only_its_false_ones_are_outliers() {
    // 32 beams look down from a height of 2, at angles from 25° to 3.3°. They hit the ground between 4 and 35 away.
    let beam = |index: usize, range: Option<f64>| {
        let dip = (25.0 - 0.7 * (index / 600) as f64).to_radians();
        let azimuth = TAU * (index % 600) as f64 / 600.0;
        let range = range.unwrap_or(2.0 / dip.sin());
        vec![range * dip.cos() * azimuth.cos(), range * dip.cos() * azimuth.sin(), -range * dip.sin()]
    };
    let returns = 32 * 600;
    let mut points: Cloud = (0..returns).map(|index| beam(index, None)).collect();
    let early = uniform(150, 2, 4).into_iter();
    points.extend(early.map(|draw| beam((draw[0] * returns as f64) as usize, Some(0.5 + 1.5 * draw[1]))));
    // Most false returns are nearer to each other than the points of the farthest ring, which are 0.36 apart.
    let distance = |a: &[f64], b: &[f64]| length(&[a[0] - b[0], a[1] - b[1], a[2] - b[2]]);
    let is_crowded = |a: &&Vec<f64>| points[returns..].iter().filter(|b| distance(a, b) < 0.36).count() > 1;
    assert!(points[returns..].iter().filter(is_crowded).count() > 100);

    let answer = Server::start().upload("surface=true&order=input&top=0", npy_of(&points)).ok();
    let flagged = flagged(&answer);
    assert!(flagged.len() > 75 && flagged[0] >= returns, "{flagged:?}");
    let is_last = |&&rank: &&f64| rank > returns as f64;
    assert!(numbers(&answer["rows"]["rank"])[returns..].iter().filter(is_last).count() > 135);
}

#[test]
fn a_stored_scan_scores_new_points_by_the_surface_also_after_changes_and_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let points = noisy_scene();
    let server = Server::storing_in(folder.path());
    assert_eq!(server.send("PUT", "/v1/datasets/whole", &[], ply(&points)).ok()["surface"], true);
    server.put("grown", &json!({"points": []})).ok();
    server.send("POST", "/v1/datasets/grown/points", &[], ply(&points)).ok();
    server.put("array", &json!({"points": points[..SCENE], "surface": true})).ok();
    let ids = Vec::from_iter(SCENE..points.len());
    server.post("/v1/datasets/array/points", &json!({"points": points[SCENE..], "ids": ids})).ok();
    let expected = numbers(&server.upload("order=input&top=0", ply(&points)).ok()["rows"]["score"]);
    drop(server);

    let server = Server::storing_in(folder.path());
    for name in ["whole", "grown", "array"] {
        let post = |route: &str, body: Value| server.post(&format!("/v1/datasets/{name}/{route}"), &body).ok();
        assert_close(&numbers(&post("rank", json!({"order": "input", "top": 0}))["rows"]["score"]), &expected, 1e-7);
        // On the ground at the centre and at a corner, on the wall, above the centre, and within the clump.
        let new = [[0.1, 0.1, 0.0], [29.0, 29.0, 0.0], [500.0, 6.0, 6.0], [0.0, 0.0, 6.0], [0.0, 0.0, 15.0]];
        let scored = &post("score", json!({"points": new}))["points"];
        assert_eq!(column(scored, "outlier"), json!([false, false, false, true, true]), "{name}");
        assert!(numbers(&column(scored, "depth"))[..4].is_sorted_by(|a, b| a > b));
        let kept = post("score", json!({"points": new, "order": "input", "drop_outliers": true}));
        assert_eq!(kept["rows"]["id"], json!([0, 1, 2]));
    }
}

#[test]
fn a_few_verdicts_clear_a_clump_and_leave_the_other_outliers() {
    let points = noisy_scene();
    let feedback = json!({"inliers": [SCENE, SCENE + 1, SCENE + 2]});
    let answer =
        Server::start().rank(json!({"points": points, "surface": true, "order": "input", "feedback": feedback}));
    let (clump, singles): (Vec<_>, Vec<_>) = flagged(&answer).into_iter().partition(|&row| row < SCENE + 20);
    assert!(clump.len() < 10 && singles.len() == 4, "{clump:?} {singles:?}");
}

#[test]
fn the_papers_method_ranks_a_scan_as_any_other_points() {
    let server = Server::start();
    let points = &noisy_scene()[GROUND - 400..];
    server.send("PUT", "/v1/datasets/scan", &[], ply(points)).ok();
    let seeds = "teleport=%7B%22ids%22:%5B3%5D%7D";
    for options in ["k=10", "radius=9", "weighting=uniform", seeds, "k=10&weighting=density", "surface=false"] {
        let query = format!("order=input&top=0&scale=none&{options}");
        let of_scan = server.upload(&query, ply(points)).ok();
        assert_eq!(of_scan["rows"], server.upload(&query, npy_of(points)).ok()["rows"], "{options}");
        assert_eq!(of_scan["surface"], false);
        if options == seeds {
            let stored = server.post(&format!("/v1/datasets/scan/rank?order=input&{seeds}"), &json!({})).ok();
            assert_close(&numbers(&stored["rows"]["score"]), &numbers(&of_scan["rows"]["score"]), 1e-7);
        }
    }
}

#[test]
fn a_scan_that_release_3_stored_is_not_ranked_as_a_surface() {
    let fixtures = std::path::Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/release-3"));
    let folder = tempfile::tempdir().unwrap();
    std::fs::copy(fixtures.join("scan.depthrank"), folder.path().join("scan.depthrank")).unwrap();
    let server = Server::storing_in(folder.path());
    let stored = server.post("/v1/datasets/scan/rank", &json!({"order": "input"})).ok();
    let plain = server.upload("order=input&surface=false", std::fs::read(fixtures.join("scan.ply")).unwrap()).ok();
    assert_close(&numbers(&stored["rows"]["score"]), &numbers(&plain["rows"]["score"]), 1e-7);
    server.send("POST", "/v1/datasets/scan/points", &[], ply(&[vec![1.0, 2.0, 3.0]])).ok();
    assert_eq!(server.post("/v1/datasets/scan/rank", &json!({"top": 1})).ok()["surface"], false);
}

#[test]
fn invalid_returns_at_the_origin_are_named_and_can_be_skipped() {
    let server = Server::start();
    let wall: Cloud = uniform(300, 2, 5).into_iter().map(|point| vec![point[0], point[1], 2.0]).collect();
    let with_zeros = |count: usize| [wall.clone(), vec![vec![0.0; 3]; count]].concat();
    for count in [5, 700] {
        let answer = server.upload("order=input", ply(&with_zeros(count))).ok();
        assert!(warns(&answer, "zero_vectors"));
        assert_eq!(flagged(&answer), Vec::from_iter(300..300 + count));
        assert_eq!(server.upload("missing=skip", ply(&with_zeros(count))).ok()["input"]["skipped_rows"], count);
    }
    // A mesh has one vertex at the origin, and repeats every vertex for each of its triangles.
    for repeats in [1, 6] {
        let answer = server.upload("missing=skip&top=1", ply(&vec![with_zeros(1); repeats].concat())).ok();
        assert_eq!(answer["input"]["skipped_rows"], 0);
    }
}

#[test]
fn degenerate_surfaces_are_ranked_and_unsuitable_options_are_refused() {
    let server = Server::start();
    let line: Cloud = (0..200).map(|step| vec![f64::from(step), 0.0, 0.0]).collect();
    for points in
        [uniform(1, 3, 1), uniform(2, 3, 1), vec![vec![1.0; 3]; 50], line, uniform(300, 1, 1), uniform(99, 40, 1)]
    {
        server.put("flat", &json!({"points": points, "surface": true})).ok();
        let answer = server.post("/v1/datasets/flat/rank", &json!({"order": "input"})).ok();
        assert!(flagged(&answer).is_empty());
        assert!((numbers(&answer["rows"]["score"]).iter().sum::<f64>() - 1.0).abs() < 1e-7);
        let scored = server.post("/v1/datasets/flat/score", &json!({"points": [vec![1e6; points[0].len()]]})).ok();
        assert_eq!(scored["points"][0]["outlier"], true);
    }
    for (options, cause) in [("metric=cosine", "euclidean"), ("scale=columns", "`scale`"), ("k=3", "`weighting`")] {
        server
            .upload(&format!("surface=true&{options}"), npy_of(&uniform(9, 3, 1)))
            .refused(422, &["`surface`", cause]);
    }
}

#[test]
fn drop_outliers_leaves_the_flagged_rows_out_of_a_table() {
    let server = Server::start();
    let row = |(row, point): (usize, &Vec<f64>)| match row {
        7 => "r7,90.00,0.50,no\n".to_owned(),
        9 => "r9,,0.50,no\n".to_owned(),
        _ => format!("r{row},{:.2},{:.2},no\n", point[0], point[1]),
    };
    let table = format!("id,a,b,outlier\n{}", uniform(200, 2, 6).iter().enumerate().map(row).collect::<String>());
    let csv = |options: &str| {
        let target = format!("/v1/rank?columns=a,b&include=*&missing=skip&{options}");
        server.send("POST", &target, &[("accept", "text/csv")], &table)
    };
    let whole = csv("order=input").text();
    let expected: Vec<&str> = whole.lines().filter(|line| !line.starts_with("r7,")).collect();
    assert_eq!(csv("order=input&drop_outliers=true").text().lines().collect::<Vec<_>>(), expected);
    assert_eq!(expected.len(), 200);
    csv("drop_outliers=true").refused(422, &["`drop_outliers` needs `order` input"]);
    csv("order=input&drop_outliers=true&k=5").refused(422, &["`drop_outliers` needs `weighting` density"]);
}

#[test]
fn only_a_scan_that_was_just_sent_comes_back_as_one() {
    let server = Server::start();
    let points = uniform(20, 3, 7);
    let accept = [("accept", "application/x-ply")];
    assert!(server.send("POST", "/v1/rank", &accept, ply(&points)).text().starts_with("ply\n"));
    server.send("POST", "/v1/rank?order=rank", &accept, ply(&points)).refused(422, &["`order`"]);
    server.send("POST", "/v1/rank", &accept, npy_of(&points)).refused(422, &["needs an input in one of those"]);
    server.send("PUT", "/v1/datasets/scan", &[], ply(&points)).ok();
    server.send("POST", "/v1/datasets/scan/rank", &accept, "").refused(422, &["only /v1/rank"]);
}
