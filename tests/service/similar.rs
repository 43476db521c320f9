//! Queries for similar points on a dataset that does not change.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, digits, gaussian, length};
use crate::support::{Answer, Server, column, numbers, warns};

fn similar(server: &Server, query: &Value) -> Answer {
    server.post("/v1/datasets/d/similar", query)
}

pub fn similar_ids(server: &Server, query: Value) -> Vec<usize> {
    serde_json::from_value(column(&similar(server, &query).ok()["points"], "id")).unwrap()
}

pub fn distance(one: &[f64], other: &[f64]) -> f64 {
    length(&one.iter().zip(other).map(|(a, b)| a - b).collect::<Vec<_>>())
}

fn storing(dataset: Value) -> Server {
    let server = Server::start();
    server.put("d", &dataset).ok();
    server
}

/// Two parallel lines of 400 points each. They are 25 steps apart, so each point's 20 neighbours are on its own line.
fn two_lines() -> Cloud {
    (0..800).map(|row| vec![f64::from(row % 400), 25.0 * f64::from(row / 400)]).collect()
}

#[test]
fn results_follow_the_shape_of_the_data_where_distance_would_cross_over() {
    let server = storing(json!({"points": two_lines(), "scale": "none"}));
    let found = similar_ids(&server, json!({"positive": [200], "top": 200}));
    assert!(found.len() == 200 && found.iter().all(|&row| row < 400 && row != 200));
    let mut first = found[..10].to_vec();
    first.sort_unstable();
    assert_eq!(first, [195, 196, 197, 198, 199, 201, 202, 203, 204, 205]);

    // The walk never reaches the other line, which then follows by distance.
    let all = similar_ids(&server, json!({"positive": [200], "top": 5000}));
    assert!(all.len() == 799 && all[..200] == found && all.contains(&600));
}

#[test]
fn digits_are_retrieved_better_than_by_distance_from_ids_and_from_vectors() {
    let (images, labels) = digits(1797);
    let server = storing(json!({"points": images}));
    let mut hits = [0; 3];
    for seed in (0..1797).step_by(45) {
        let mut by_distance: Vec<usize> = (0..1797).collect();
        by_distance.sort_by_cached_key(|&row| distance(&images[row], &images[seed]).to_bits());
        let by_id = similar_ids(&server, json!({"positive": [seed], "top": 100}));
        let by_vector = similar_ids(&server, json!({"positive": [{"point": images[seed]}], "top": 101}));
        assert_eq!(by_vector[0], seed, "a point that equals a vector is its best match");
        for (count, rows) in hits.iter_mut().zip([&by_distance[1..101], &by_id[..], &by_vector[1..]]) {
            *count += rows.iter().filter(|&&row| labels[row] == labels[seed]).count();
        }
    }
    let [by_distance, by_id, by_vector] = hits.map(|count| count as f64 / 4000.0);
    assert!(by_id > by_distance + 0.05 && (by_id - by_vector).abs() < 0.01, "{hits:?}");
}

#[test]
fn pages_join_up_with_falling_scores_and_distances_to_the_nearest_seed() {
    let points = gaussian(1500, 6, 1);
    let metadata: Vec<Value> = (0..1500).map(|row| json!({"row": row})).collect();
    let labels: Vec<usize> = (0..1500).map(|row| row % 3).collect();
    let server = storing(json!({"points": points, "labels": labels, "metadata": metadata}));
    let vector = [0.5; 6];
    let query = |offset: usize, top: usize| {
        let query =
            json!({"positive": [3, {"point": vector, "weight": 2}], "negative": [9], "offset": offset, "top": top});
        similar(&server, &query).ok()["points"].as_array().unwrap().clone()
    };
    let all = query(0, 1200);
    assert_eq!([query(0, 7), query(7, 8), query(15, 100), query(115, 1085)].concat(), all);
    assert!(numbers(&column(&all.clone().into(), "score")).is_sorted_by(|a, b| a > b));
    for (rank, point) in (1..).zip(&all) {
        let row = point["id"].as_u64().unwrap() as usize;
        assert_eq!(
            (&point["rank"], &point["label"], &point["metadata"]),
            (&json!(rank), &json!(row % 3), &metadata[row])
        );
        let expected = distance(&points[row], &points[3]).min(distance(&points[row], &vector));
        assert!(row != 3 && row != 9 && (point["distance"].as_f64().unwrap() - expected).abs() < 1e-9);
    }
}

#[test]
fn weights_negative_seeds_and_the_teleport_probability_move_the_results() {
    let server = storing(json!({"points": two_lines(), "scale": "none"}));
    for (heavy, light) in [(100, 700), (700, 100)] {
        let found = similar_ids(&server, json!({"positive": [{"id": heavy, "weight": 50}, light]}));
        assert!(found.iter().all(|row| row.abs_diff(heavy) < 10), "{found:?}");
    }
    for negative in [json!(210), json!({"point": [210.2, 0]})] {
        let found = similar_ids(&server, json!({"positive": [200], "negative": [negative], "top": 40}));
        assert!(found.iter().filter(|&&row| row < 200).count() > 22, "{found:?}");
    }
    // A walk that always restarts leaves only the distance.
    let by_distance = similar_ids(&server, json!({"positive": [200], "teleport_probability": 1, "top": 100}));
    assert!(by_distance.contains(&600));
}

#[test]
fn a_rare_filter_fills_the_page_and_exclusions_only_remove_results() {
    let metadata: Vec<Value> = (0..4000).map(|row| json!({"rare": row % 400 == 1})).collect();
    let server = storing(json!({"points": gaussian(4000, 3, 2), "metadata": metadata}));
    let mut rare = similar_ids(&server, json!({"positive": [0], "where": {"rare": true}, "top": 20}));
    rare.sort_unstable();
    assert_eq!(rare, (1..4000).step_by(400).collect::<Vec<_>>());
    assert!(similar_ids(&server, json!({"positive": [0], "where": {"rare": 5}})).is_empty());

    let first = similar_ids(&server, json!({"positive": [0]}));
    let rest = similar_ids(&server, json!({"positive": [0], "exclude": [first[0], first[1], "nobody"]}));
    assert!(rest.len() == 10 && !rest.contains(&first[0]) && !rest.contains(&first[1]) && rest.contains(&first[2]));
}

#[test]
fn diversity_lists_one_of_each_group_of_near_copies() {
    let noise = gaussian(1200, 5, 4);
    let centres = gaussian(100, 5, 3);
    let near_copy = |row: usize| centres[row / 12].iter().zip(&noise[row]).map(|(a, b)| a + 1e-3 * b).collect();
    let server = storing(json!({"points": (0..1200).map(near_copy).collect::<Cloud>()}));
    let groups = |diversity: f64| {
        let found = similar_ids(&server, json!({"positive": [0], "diversity": diversity}));
        found.iter().map(|row| row / 12).collect::<std::collections::BTreeSet<_>>().len()
    };
    assert_eq!([groups(0.0), groups(0.3), groups(1.0)], [1, 10, 10]);
}

#[test]
fn copies_are_listed_first_and_tiny_datasets_work() {
    let server = storing(json!({"points": [[0], [5], [0], [1], [0]]}));
    assert_eq!(similar_ids(&server, json!({"positive": [2]})), [0, 4, 3, 1]);
    for points in [json!([[1]]), json!([[1], [1]])] {
        server.put("d", &json!({"points": points})).ok();
        let count = points.as_array().unwrap().len();
        assert_eq!(similar_ids(&server, json!({"positive": [0], "diversity": 1})).len(), count - 1);
        assert_eq!(similar_ids(&server, json!({"positive": [{"point": [7]}]})).len(), count);
    }
}

#[test]
fn a_table_takes_records_and_no_column_counts_more_for_its_unit() {
    let noise = gaussian(300, 2, 5);
    let record = |row: usize| json!({"grams": 1e4 * noise[row][0], "metres": (row % 2) as f64 + 0.01 * noise[row][1]});
    let with_kind = |row: usize| json!({"kind": (["x", "y"][row % 2]), "grams": 1e4 * noise[row][0], "side": (["l", "r"][row % 2]), "id": row});
    let tables: [(&dyn Fn(usize) -> Value, &str); 2] = [(&record, ""), (&with_kind, "?categorical_columns=kind,side")];
    for (make, options) in tables {
        let server = Server::start();
        server.put(&format!("d{options}"), &(0..300).map(make).collect()).ok();
        for seed in [json!(7), json!({"point": make(7)})] {
            assert!(similar_ids(&server, json!({"positive": [seed], "top": 30})).iter().all(|row| row % 2 == 1));
        }
        similar(&server, &json!({"positive": [{"point": {"colour": 1, "grams": 2}}]}))
            .refused(422, &["seed 0", "lacks"]);
    }
}

#[test]
fn a_batch_answers_each_query_as_if_it_were_alone() {
    let server = storing(json!({"points": gaussian(300, 4, 6)}));
    let mut queries: Vec<Value> = (0..20).map(|seed| json!({"positive": [seed, "lost"], "top": 3 + seed})).collect();
    queries.extend([
        json!({"positive": ["lost"]}),
        json!({"positive": [1], "tpo": 1}),
        json!(5),
        json!({"positive": [1]}),
    ]);
    let results = similar(&server, &json!({"queries": queries, "top": 2})).ok()["results"].take();
    for (index, query) in queries[..20].iter().enumerate() {
        assert_eq!(results[index], similar(&server, query).ok());
        assert!(warns(&results[index], "unknown_ids"));
    }
    let codes = [20, 21, 22].map(|index| results[index]["error"]["code"].as_str().unwrap());
    assert_eq!(codes, ["invalid_data", "unknown_field", "invalid_data"]);
    assert_eq!(results[23]["points"].as_array().unwrap().len(), 2);
}

#[test]
fn bad_queries_are_refused_by_name() {
    let server = storing(json!({"points": gaussian(50, 2, 7), "metric": "cosine"}));
    let refusals: &[(Value, &[&str])] = &[
        (json!({}), &["`positive` needs at least one"]),
        (json!({"positive": 3}), &["`positive`", "a list"]),
        (json!({"positive": ["x", 77]}), &["\"x\", 77", "no seed is left"]),
        (json!({"positive": [0, 0.5]}), &["seed 1", "0.5", "not an id"]),
        (json!({"positive": [[1, 2]]}), &["seed 0", "\"point\""]),
        (json!({"positive": [{"id": 1, "point": [1, 2]}]}), &["seed 0", "either"]),
        (json!({"positive": [{"id": 1, "wieght": 2}]}), &["seed 0", "wieght"]),
        (json!({"positive": [0], "negative": [{"id": 1, "weight": -1}]}), &["`negative`: seed 0", "-1"]),
        (json!({"positive": [{"id": 1, "weight": "2"}]}), &["seed 0", "`weight`"]),
        (json!({"positive": [0, {"point": [1, 2, 3]}]}), &["seed 1", "3 columns"]),
        (json!({"positive": [{"point": [1, null]}]}), &["seed 0", "finite"]),
        (json!({"positive": [{"point": [0, 0]}]}), &["seed 0", "zeros"]),
        (json!({"positive": [{"point": []}]}), &["seed 0"]),
        (json!({"positive": [4], "negative": [4]}), &["4", "both"]),
        (json!({"positive": [0], "where": {"shelf": 1}}), &["shelf"]),
        (json!({"positive": [0], "diversity": 2}), &["`diversity`"]),
        (json!({"positive": [0], "top": 10_000, "offset": 1}), &["at most 10000"]),
        (json!({"positive": [0], "top": 1001, "diversity": 0.5}), &["at most 1000"]),
        (json!({"positive": vec![0; 1001]}), &["1001 seeds", "at most 1000"]),
        (json!({"queries": vec![json!({"positive": [0]}); 1001]}), &["1001 queries"]),
        (json!({"queries": [], "positive": [0]}), &["`positive`", "`queries`"]),
    ];
    for (query, words) in refusals {
        similar(&server, query).refused(422, words);
    }
    for (dataset, cause) in [
        (json!({"points": []}), "no points yet"),
        (json!({"neighbors": {"distances": [[0, 1], [1, 0]]}}), "`neighbors`"),
        (json!({"points": [[0.1], [0.2]], "radius": 0.3, "period": [1]}), "torus"),
    ] {
        server.put("d", &dataset).ok();
        similar(&server, &json!({"positive": [0]})).refused(422, &[cause]);
    }
}
