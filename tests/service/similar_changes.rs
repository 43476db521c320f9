//! The neighbour graph follows a dataset's changes, and is stored with it.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::similar::{distance, similar_ids};
use crate::support::clouds::gaussian;
use crate::support::{Server, column};

const POINTS: &str = "/v1/datasets/d/points";

#[cfg(unix)]
fn restarted(mut server: Server, folder: &std::path::Path) -> Server {
    server.terminate();
    assert!(server.process.wait().unwrap().success());
    Server::storing_in(folder)
}

#[test]
fn an_added_point_is_found_at_once_and_a_deleted_or_moved_one_never() {
    let points = gaussian(600, 4, 1);
    // The default scales the columns, and the graph is then in another space than the distances.
    for scale in ["auto", "none"] {
        let server = Server::start();
        server.put("d", &json!({"points": points, "scale": scale})).ok();
        for (seed, point) in points.iter().enumerate().take(20) {
            let near: Vec<f64> = point.iter().map(|value| value + 1e-4).collect();
            let id = 1000 + seed;
            server.post(POINTS, &json!({"points": [near], "ids": [id]})).ok();
            assert_eq!(similar_ids(&server, json!({"positive": [seed]}))[0], id);
            assert_eq!(similar_ids(&server, json!({"positive": [id]}))[0], seed);

            if seed % 2 == 0 {
                server.post(&format!("{POINTS}/delete"), &json!({"ids": [id]})).ok();
                let all = similar_ids(&server, json!({"positive": [seed], "top": 1000}));
                assert!(all.len() == 599 + seed / 2 && !all.contains(&id));
            } else {
                server.post(POINTS, &json!({"points": [[50, 50, 50, 50 + seed]], "ids": [id]})).ok();
                assert!(!similar_ids(&server, json!({"positive": [seed], "top": 100})).contains(&id));
            }
        }
        assert_eq!(similar_ids(&server, json!({"positive": [{"point": [50, 50, 50, 80]}], "top": 1})), [1019]);
    }
}

#[cfg(unix)]
#[test]
fn look_ups_list_the_true_neighbours_through_changes_folds_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Server::storing_in(folder.path());
    let mut unused = gaussian(1200, 12, 2).into_iter().enumerate();
    let mut rows: BTreeMap<usize, Vec<f64>> = unused.by_ref().take(1000).collect();
    server.put("d", &json!({"points": rows.values().collect::<Vec<_>>(), "scale": "none"})).ok();
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..4 {
        let (ids, points): (Vec<_>, Vec<_>) = unused.by_ref().take(40).unzip();
        server.post(POINTS, &json!({"points": points, "ids": ids})).ok();
        rows.extend(ids.into_iter().zip(points));
        let deleted = random.choose_multiple(rows.keys().copied(), 40);
        server.post(&format!("{POINTS}/delete"), &json!({"ids": deleted})).ok();
        rows.retain(|id, _| !deleted.contains(id));

        let mut missed = 0;
        for (id, point) in rows.iter().rev().step_by(10) {
            let listed = column(&server.get(&format!("{POINTS}/{id}")).ok()["neighbors"], "id");
            let listed: Vec<usize> = serde_json::from_value(listed).unwrap();
            assert!(listed.len() >= 10 && listed.iter().all(|other| rows.contains_key(other)));
            let mut nearest: Vec<usize> = rows.keys().copied().collect();
            nearest.sort_by_cached_key(|other| distance(point, &rows[other]).to_bits());
            missed += nearest[1..=10].iter().filter(|other| !listed.contains(other)).count();
        }
        assert!(missed <= 10, "{missed} of 1000 neighbours are missing");
        server = restarted(server, folder.path());
    }
}

#[test]
fn the_graph_is_stored_in_the_background_without_a_new_version_and_loaded_after_a_kill() {
    let folder = tempfile::tempdir().unwrap();
    let server = Server::storing_in(folder.path());
    let put = server.put("d", &json!({"points": gaussian(5000, 3, 4)})).ok();
    server.wait_until("it has stored the graph", |server| server.log().contains("stored the neighbour graph"));
    let query = json!({"positive": [1, {"point": [0, 1, 0]}], "top": 50});
    let before = similar_ids(&server, query.clone());
    assert!(!server.log().contains("loaded"), "the server read its own file again");
    drop(server);

    let server = Server::storing_in(folder.path());
    let described = server.get("/v1/datasets/d").ok();
    let added_bytes = described["bytes"].as_u64().unwrap() - put["bytes"].as_u64().unwrap();
    assert!(described["version"] == put["version"] && (400_000..401_000).contains(&added_bytes));
    assert_eq!(similar_ids(&server, query), before);
}

#[test]
fn a_file_of_release_3_answers_and_is_not_rewritten_by_reading() {
    let folder = tempfile::tempdir().unwrap();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-3/logged.depthrank");
    let file = folder.path().join("d.depthrank");
    std::fs::copy(fixture, &file).unwrap();
    let server = Server::storing_in(folder.path());
    let seed: Value = server.get(&format!("{POINTS}?limit=1")).ok()["points"][0]["id"].take();
    let answer = server.post("/v1/datasets/d/similar", &json!({"positive": [seed]})).ok();
    assert_eq!(answer["points"].as_array().unwrap().len(), 10);
    assert!(std::fs::read(file).unwrap() == std::fs::read(fixture).unwrap());
}
