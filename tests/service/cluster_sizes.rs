//! Clusters at the scale of the neighbour lists: small groups, near-copies, and `min_cluster_size`.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, mapped, uniform};
use crate::support::{BINARY, Server, column, numbers};

/// Points, with the true cluster of each.
#[derive(Clone)]
struct Sample {
    points: Cloud,
    truth: Vec<usize>,
}

impl Sample {
    /// One point for each cluster.
    fn of_centres(points: Cloud) -> Self {
        Self { truth: (0..points.len()).collect(), points }
    }

    /// Replaces the i-th point by `count(i)` points of the same cluster, from a Gaussian around it.
    fn scattered(&self, count: impl Fn(usize) -> usize, deviation: f64) -> Self {
        let sources: Vec<usize> = (0..self.points.len()).flat_map(|point| vec![point; count(point)]).collect();
        let mut points = gaussian(sources.len(), self.points[0].len(), sources.len() as u64);
        for (point, &source) in points.iter_mut().zip(&sources) {
            for (value, centre) in point.iter_mut().zip(&self.points[source]) {
                *value = centre + deviation * *value;
            }
        }
        Self { points, truth: sources.iter().map(|&source| self.truth[source]).collect() }
    }

    /// Appends the clusters of another sample.
    fn with(mut self, other: Self) -> Self {
        let first_new = self.truth.iter().max().unwrap() + 1;
        self.points.extend(other.points);
        self.truth.extend(other.truth.iter().map(|cluster| first_new + cluster));
        self
    }

    fn clusters(&self, server: &Server, options: &Value) -> Vec<usize> {
        let mut body = json!({"points": self.points, "clusters": true, "order": "input", "scale": "none", "top": 0});
        body.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
        numbers(&server.rank(body)["rows"]["cluster"]).into_iter().map(|cluster| cluster as usize).collect()
    }

    #[track_caller]
    fn assert_is_found(&self, server: &Server, options: Value) {
        assert_same_partition(&self.clusters(server, &options), &self.truth);
    }
}

#[track_caller]
fn assert_same_partition(found: &[usize], truth: &[usize]) {
    let count = |labels: &[usize]| labels.iter().collect::<BTreeSet<_>>().len();
    let pair_count = found.iter().zip(truth).collect::<BTreeSet<_>>().len();
    assert_eq!([count(found), pair_count], [count(truth); 2]);
}

fn sizes(clusters: &[usize]) -> Vec<usize> {
    let size = |cluster| clusters.iter().filter(|&&other| other == cluster).count();
    (0..=*clusters.iter().max().unwrap()).map(size).collect()
}

fn centres(count: usize, dimensions: usize, seed: u64) -> Sample {
    Sample::of_centres(gaussian(count, dimensions, seed))
}

/// 70 groups of 3 to 9 points.
fn small_groups() -> Sample {
    centres(70, 48, 1).scattered(|group| 3 + group % 7, 0.45)
}

/// Three topics of 50, 70 and 90 items.
fn topics(dimensions: usize) -> Sample {
    let centre = |topic: usize| (0..dimensions).map(|axis| if axis == 0 { 14.0 * topic as f64 } else { 0.0 }).collect();
    Sample::of_centres((0..3).map(centre).collect()).scattered(|topic| 50 + 20 * topic, 1.0)
}

#[test]
fn groups_of_fewer_points_than_a_neighbour_list_are_clusters() {
    let server = Server::start();
    small_groups().assert_is_found(&server, json!({}));
    small_groups().assert_is_found(&server, json!({"clusters": 70}));
    centres(2, 30, 2).scattered(|_| 4, 0.2).assert_is_found(&server, json!({}));
    centres(40, 24, 3).scattered(|group| 4 + group, 0.3).assert_is_found(&server, json!({}));
    let blobs = (0..25).map(|cell| vec![f64::from(cell / 5), f64::from(cell % 5)]).collect();
    Sample::of_centres(blobs).scattered(|_| 60, 0.05).assert_is_found(&server, json!({}));
    let grid = (0..49).map(|cell| vec![f64::from(cell / 7), f64::from(cell % 7)]).collect();
    Sample::of_centres(grid).scattered(|group| 4 + group % 5, 0.02).assert_is_found(&server, json!({}));
}

#[test]
fn small_groups_are_found_beside_large_clusters_and_scattered_points() {
    let server = Server::start();
    let large = centres(2, 48, 7).scattered(|_| 300, 0.45);
    large.clone().with(small_groups()).assert_is_found(&server, json!({}));
    let dense_groups = centres(12, 48, 8).scattered(|group| 4 + group, 0.02);
    large.with(dense_groups).assert_is_found(&server, json!({}));

    let groups = small_groups();
    let found = groups.clone().with(centres(60, 48, 9)).clusters(&server, &json!({}));
    assert_same_partition(&found[..groups.truth.len()], &groups.truth);
    assert_eq!(sizes(&found).len(), 70);
}

#[test]
fn near_copies_do_not_hide_the_topics() {
    let server = Server::start();
    for (dimensions, deviation) in [(2, 1e-4), (20, 0.05)] {
        let items = topics(dimensions);
        items.scattered(|item| 1 + item % 24, deviation).assert_is_found(&server, json!({}));
        // No neighbour list leaves its group of copies.
        items.scattered(|_| 12, deviation).assert_is_found(&server, json!({}));
        items.scattered(|_| 12, deviation).assert_is_found(&server, json!({"clusters": 3}));
        items.scattered(|item| if item % 40 == 0 { 25 } else { 1 }, deviation).assert_is_found(&server, json!({}));
    }
    small_groups().scattered(|point| 1 + point % 4, 0.01).assert_is_found(&server, json!({}));
}

#[test]
fn a_cloud_without_groups_gets_no_small_clusters() {
    let server = Server::start();
    for dimensions in [1, 2, 3, 12] {
        let blob = Sample { points: gaussian(600, dimensions, 5), truth: vec![0; 600] };
        blob.assert_is_found(&server, json!({}));
        blob.assert_is_found(&server, json!({"min_cluster_size": 5}));
    }
}

#[test]
fn neither_the_order_of_the_rows_nor_the_threads_change_groups_or_copies() {
    let mut sample = topics(48).scattered(|item| 1 + item % 15, 0.03).with(small_groups());
    for options in [json!({}), json!({"min_cluster_size": 7})] {
        let forward = sample.clusters(&Server::with(&["--threads", "1"]), &options);
        sample.points.reverse();
        let mut backward = sample.clusters(&Server::with(&["--threads", "3"]), &options);
        backward.reverse();
        assert_same_partition(&forward, &backward);
    }
}

#[test]
fn no_cluster_is_smaller_than_min_cluster_size() {
    let server = Server::start();
    let square = Sample { points: uniform(500, 2, 4), truth: vec![0; 500] };
    for sample in [small_groups(), topics(5), square] {
        for clusters in [json!(true), json!(6), json!(300)] {
            for min_size in [1, 7, 60, usize::MAX] {
                let found = sample.clusters(&server, &json!({"clusters": clusters, "min_cluster_size": min_size}));
                let sizes = sizes(&found);
                assert!(sizes.iter().all(|&size| size >= min_size.min(found.len())), "{clusters} {min_size} {sizes:?}");
            }
        }
    }
}

#[test]
fn min_cluster_size_keeps_the_groups_that_reach_it_apart() {
    let server = Server::start();
    let groups = small_groups();
    let found = groups.clusters(&server, &json!({"min_cluster_size": 7}));
    let is_large = |&(_, &group): &(&usize, &usize)| 3 + group % 7 >= 7;
    let (found, truth): (Vec<usize>, Vec<usize>) = found.iter().zip(&groups.truth).filter(is_large).unzip();
    assert_same_partition(&found, &truth);

    // The topic of 50 joins the one beside it.
    assert_eq!(sizes(&topics(5).clusters(&server, &json!({"min_cluster_size": 51}))), [120, 90]);
    // Exact copies count.
    topics(5).scattered(|_| 2, 0.0).assert_is_found(&server, json!({"min_cluster_size": 100}));
}

#[test]
fn min_cluster_size_chooses_between_groups_and_the_topics_that_they_form() {
    let server = Server::start();
    let items = mapped(&topics(40).points, |value| 2.0 * value);
    let groups = Sample::of_centres(items).scattered(|_| 6, 1.0);
    groups.assert_is_found(&server, json!({}));
    assert_eq!(sizes(&groups.clusters(&server, &json!({"min_cluster_size": 20}))), [540, 420, 300]);
}

#[test]
fn a_low_min_cluster_size_admits_pairs_and_a_lone_small_group() {
    let server = Server::start();
    centres(50, 48, 1).scattered(|_| 2, 0.3).assert_is_found(&server, json!({"min_cluster_size": 2}));
    let with_clump = centres(2, 48, 7).scattered(|_| 300, 0.45).with(centres(1, 48, 8).scattered(|_| 4, 0.45));
    assert_eq!(sizes(&with_clump.clusters(&server, &json!({}))).len(), 2);
    with_clump.assert_is_found(&server, json!({"min_cluster_size": 4}));
}

#[test]
fn more_groups_than_the_class_limit_are_refused_only_if_they_were_asked_for() {
    let server = Server::with(&["--max-classes", "60"]);
    assert!(sizes(&small_groups().clusters(&server, &json!({}))).len() <= 60);
    let body = json!({"points": small_groups().points, "clusters": true, "min_cluster_size": 3});
    server.post("/v1/rank", &body).refused(413, &["max-classes"]);
}

#[test]
fn min_cluster_size_works_on_a_stored_dataset_and_on_the_command_line() {
    let server = Server::start();
    let points = topics(5).points;
    server.put("d", &json!({"points": points, "scale": "none"})).ok();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("points.json");
    std::fs::write(&file, json!(points).to_string()).unwrap();
    for (min_size, expected, cluster_of_origin) in [(50, json!([90, 70, 50]), 2), (51, json!([120, 90]), 0)] {
        let query = format!("clusters=true&min_cluster_size={min_size}");
        let medians = server.get(&format!("/v1/datasets/d/medians?{query}")).ok();
        let ranked = server.post(&format!("/v1/datasets/d/rank?{query}"), &json!({})).ok();
        let flags = format!("--clusters --min-cluster-size {min_size} --scale none --format json");
        let output = Command::new(BINARY).arg("rank").arg(&file).args(flags.split(' ')).output().unwrap();
        for answer in [medians, ranked, serde_json::from_slice(&output.stdout).unwrap()] {
            assert_eq!(column(&answer["rankings"], "size"), expected);
        }
        let scored = server.post(&format!("/v1/datasets/d/score?{query}"), &json!([[0, 0, 0, 0, 0]])).ok();
        assert_eq!(scored["points"][0]["cluster"], cluster_of_origin);
    }
    server.get("/v1/datasets/d/medians?min_cluster_size=5").refused(422, &["`min_cluster_size` needs `clusters`"]);
    server.get("/v1/datasets/d/medians?clusters=true&min_cluster_size=0").refused(422, &["`min_cluster_size`"]);
}

#[test]
fn a_stored_table_takes_its_clusters_from_the_neighbour_graph() {
    let server = Server::start();
    let mut points = topics(3).points;
    server.put("d", &json!({"points": points})).ok();
    server.post("/v1/datasets/d/similar", &json!({"positive": [0]})).ok();
    let assert_is_as_in_one_request = |points: &Cloud| {
        let stored = server.send("POST", "/v1/datasets/d/rank?clusters=true&order=input", &[], "");
        let fresh = server.rank(json!({"points": points, "clusters": true, "order": "input"}));
        assert_eq!(stored.ok()["rows"]["cluster"], fresh["rows"]["cluster"]);
        stored
    };
    let steps = assert_is_as_in_one_request(&points).header("server-timing").to_owned();
    assert!(steps.contains("cluster") && !steps.contains("search") && !steps.contains("sample"), "{steps}");

    points.push(vec![14.0, 0.1, 0.1]);
    server.post("/v1/datasets/d/points", &json!({"points": [points.last()]})).ok();
    assert_is_as_in_one_request(&points);
}
