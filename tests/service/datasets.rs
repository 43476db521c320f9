//! What a stored dataset answers.

use serde_json::{Value, json};

use crate::support::clouds::{self, Cloud, gaussian, mapped};
use crate::support::{Server, assert_close, by_row, column, numbers, oracle};

#[test]
fn a_dataset_is_created_described_listed_replaced_and_deleted() {
    let server = Server::start();
    assert_eq!(server.get("/v1/datasets").ok()["datasets"], json!([]));
    let first = server.send("PUT", "/v1/datasets/a.b-c", &[], "x,label\n0,p\n1,p\n5,q\n");
    assert_eq!(
        (first.status, &first.ok()["labels"]),
        (201, &json!([{"label": "p", "size": 2}, {"label": "q", "size": 1}]))
    );
    let mut description = first.ok();
    assert_eq!(description.as_object_mut().unwrap().remove("input").unwrap()["label_column"], "label");
    assert_eq!(server.get("/v1/datasets/a.b-c").ok(), description);
    assert_eq!(column(&server.get("/v1/datasets/a.b-c/medians?label=q").ok()["rankings"], "label"), json!(["q"]));

    let second = server.put("a.b-c", &json!({"points": [[0], [1]]}));
    assert!(second.status == 200 && second.ok()["version"] != first.ok()["version"]);
    assert_eq!(server.get("/v1/datasets").ok()["datasets"][0]["graph"]["points"], 2);
    server.get("/v1/datasets/a.b-c/medians?label=q").refused(422, &["\"q\""]);
    server.put("a.b-c", &json!({"points": [[0], []]})).refused(422, &["row 1"]);
    server.put("a.b-c", &json!({"points": [[0]], "top": 1})).refused(422, &["top"]);
    assert_eq!(server.get("/v1/datasets/a.b-c").ok(), second.ok());

    assert_eq!(server.send("DELETE", "/v1/datasets/a.b-c", &[], "").status, 204);
    server.send("DELETE", "/v1/datasets/a.b-c", &[], "").refused(404, &["a.b-c"]);
    server.get("/v1/datasets/a.b-c/medians").refused(404, &["a.b-c"]);
    for name in ["..%2Fout", "%2E%2E", ".hidden", "a%00b", "a%20b", "%FF", &"x".repeat(129)] {
        server.put(name, &json!({"points": [[0]]})).refused(422, &["name"]);
    }
}

#[test]
fn after_a_restart_every_kind_of_graph_ranks_as_it_does_in_one_shot() {
    let folder = tempfile::tempdir().unwrap();
    let (digits, labels) = clouds::digits(150);
    let ids: Vec<Value> = (0..150)
        .map(|row| {
            if row == 1 {
                json!(u64::MAX)
            } else if row % 2 == 0 {
                json!(row)
            } else {
                json!(format!("00{row}"))
            }
        })
        .collect();
    let requests = [
        json!({"points": digits, "labels": labels, "ids": ids}),
        json!({"points": gaussian(100, 3, 1), "metric": "cosine", "standardize": true, "kernel": "uniform"}),
        json!({"points": gaussian(6000, 2, 2)}),
        json!({"points": gaussian(100, 2, 3), "radius": 1, "drift": gaussian(100, 2, 4), "shape": [[1, 1], [0, 1]], "period": [4, 4]}),
        json!({"neighbors": {"indices": [[1], [2], [-1]], "distances": [[1], [2], [0]]}}),
    ];
    let writer = Server::storing_in(folder.path());
    let probe = |server: &Server, name: usize| {
        server
            .post(&format!("/v1/datasets/{name}/score"), &json!({"points": [vec![0.3; [64, 3, 2, 2, 1][name]]]}))
            .text()
    };
    let probed: Vec<String> = requests
        .iter()
        .enumerate()
        .map(|(name, request)| (writer.put(&name.to_string(), request).ok(), probe(&writer, name)).1)
        .collect();
    drop(writer);

    let server = Server::storing_in(folder.path());
    for (name, request) in requests.into_iter().enumerate() {
        let one_shot = |options: &Value| {
            let mut request = request.clone();
            request.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
            server.rank(request)
        };
        let seeded = json!({"teleport": {"ids": [2]}, "teleport_probability": 0.2, "top": 5, "vectors": 1});
        let medians = (server.get(&format!("/v1/datasets/{name}/medians")).ok(), one_shot(&json!({"top": 1})));
        for (stored, expected) in
            [medians, (server.post(&format!("/v1/datasets/{name}/rank"), &seeded).ok(), one_shot(&seeded))]
        {
            assert!(["rankings", "graph", "warnings"].iter().all(|field| stored[field] == expected[field]), "{name}");
            // Only seeds may need a graph that was not stored.
            assert!(stored["timings_ms"]["graph"] == 0.0 || stored["weighting"] == "uniform" && name < 3);
        }
        assert!(name == 4 || probe(&server, name) == probed[name]);
    }
    assert!(probed[4].contains("`neighbors`"));
}

#[test]
fn a_new_points_score_is_the_equation_evaluated_there() {
    let server = Server::start();
    // The wide cloud is searched through a projection.
    let wide = |cloud: Cloud| -> Cloud {
        cloud.iter().map(|z| (0..200).map(|j| z[j % 3] + 0.02 * z[3 + j % 40]).collect()).collect()
    };
    for (points, new) in
        [(gaussian(200, 3, 5), gaussian(20, 3, 6)), (wide(gaussian(520, 43, 7)), wide(gaussian(20, 43, 8)))]
    {
        server.put("cloud", &json!({"points": points, "k": 6})).ok();
        let (weights, stored) = (oracle::knn_weights(&points, 6, oracle::gaussian), oracle::uniform_scores(&points, 6));
        let sent = |from: usize, to: &[f64]| {
            let reach2 = (0..points.len())
                .filter(|&y| weights[from][y] > 0.0)
                .map(|y| oracle::distance2(&points[from], &points[y]))
                .fold(0.0, f64::max);
            let t2 = oracle::distance2(&points[from], to) / reach2;
            if t2 <= 1.0 { oracle::gaussian(t2) * stored[from] / weights[from].iter().sum::<f64>() } else { 0.0 }
        };
        let expected: Vec<f64> = new
            .iter()
            .map(|point| {
                0.05 / points.len() as f64 + 0.95 * (0..points.len()).map(|from| sent(from, point)).sum::<f64>()
            })
            .collect();
        assert_close(
            &numbers(&column(
                &server.post("/v1/datasets/cloud/score", &json!({"points": new})).ok()["points"],
                "score",
            )),
            &expected,
            1e-8,
        );
    }
}

#[test]
fn stored_points_keep_their_depth_unseen_ones_spread_evenly_and_far_ones_get_none() {
    let server = Server::start();
    let two_classes = |count: usize, dimensions, seed| {
        [gaussian(count / 2, dimensions, seed), mapped(&gaussian(count / 2, dimensions, seed + 1), |value| value + 8.0)]
            .concat()
    };
    for (count, dimensions, options) in [
        (600, 2, json!({})),
        (8000, 2, json!({})),
        (400, 100, json!({})),
        (3000, 12, json!({"k": 10})),
        (3000, 12, json!({"standardize": true})),
        (1000, 2, json!({"radius": 1})),
    ] {
        let (points, mut request) = (two_classes(count, dimensions, 10), options);
        (request["points"], request["labels"]) =
            (json!(points), (0..count).map(|row| json!(row >= count / 2)).collect());
        server.put("cloud", &request).ok();
        let score =
            |points: Value| server.post("/v1/datasets/cloud/score", &json!({"points": points})).ok()["points"].take();

        let ranked = by_row(&server.post("/v1/datasets/cloud/rank", &json!({})).ok()["rankings"][0], "depth", count);
        assert_eq!(numbers(&column(&score(json!(points[..50])), "depth")), ranked[..50]);
        let unseen = score(json!(two_classes(1000, dimensions, 20)));
        let mean = numbers(&column(&unseen, "depth")).iter().sum::<f64>() / 1000.0;
        assert!((mean - 0.5).abs() < 0.05, "{count} in {dimensions}: {mean}");
        assert!((0..1000).filter(|&row| unseen[row]["label"] == (row >= 500)).count() > 990);
        assert_eq!(score(json!([vec![-100; dimensions]]))[0]["depth"], 0.0);
    }
    let given = server
        .post(
            "/v1/datasets/cloud/score",
            &json!({"points": [[0, 0], [0, 0]], "labels": [true, null], "ids": ["a", "b"]}),
        )
        .ok();
    assert_eq!(column(&given["points"], "label"), json!([true, false]));
    assert!(given["points"][0]["depth"].as_f64() < Some(0.1) && given["points"][1]["depth"].as_f64() > Some(0.5));
    server
        .post("/v1/datasets/cloud/score", &json!({"points": [[0, 0]], "labels": ["x"]}))
        .refused(422, &["row 0", "\"x\""]);
    server.post("/v1/datasets/cloud/score", &json!({"points": [[0]]})).refused(422, &["1 columns", "2"]);
}

#[test]
fn the_page_gets_its_preview_vectors_and_projection() {
    let server = Server::start();
    let preview = server.send("POST", "/v1/preview", &[], "Title\nid;x;kind\n1;0,5;a\n2;1,5;b\n").ok();
    assert_eq!(
        (column(&preview["columns"], "role"), &preview["rows"][1]),
        (json!(["id", "feature", "label"]), &json!(["2", "1,5", "b"]))
    );
    assert_eq!(
        column(&server.send("POST", "/v1/preview", &[], "label,class,x\n1,2,3\n4,5,6\n").ok()["columns"], "role"),
        json!([null, null, null])
    );

    // The cloud lies along one line, which must become the first axis.
    let points: Cloud = (0..40).map(|row| vec![f64::from(row), 2.0 * f64::from(row), 7.0]).collect();
    let answer = server.rank(json!({"points": points, "projection": true, "vectors": 1}));
    let (x, y) = (numbers(&column(&answer["projection"], "x")), numbers(&column(&answer["projection"], "y")));
    assert!(
        (0..40)
            .all(|row| ((x[row] - x[0]) / (x[39] - x[0]) - row as f64 / 39.0).abs() < 1e-3
                && (y[row] - y[0]).abs() < 1e-3)
    );
    for point in answer["rankings"][0]["points"].as_array().unwrap() {
        let is_end = point["rank"] == 1 || point["rank"] == 40;
        assert_eq!(point["vector"], json!(is_end.then(|| &points[point["id"].as_u64().unwrap() as usize])));
    }
}

#[test]
fn a_flat_cloud_keeps_its_shape_in_the_projection_among_many_copies() {
    // A 7 by 3 grid, and copies of its corner.
    let grid = |row: u32| if row < 21 { [f64::from(row % 7), f64::from(row / 7)] } else { [0.0; 2] };
    let server = Server::start();
    for (count, [along, across]) in [(100, [1.0, 0.0]), (3000, [0.6, 0.8]), (20_000, [1.0, 0.0]), (90_000, [0.6, 0.8])]
    {
        let points: Cloud = (0..count).map(grid).map(|[u, v]| vec![along * u, v, across * u]).collect();
        let answer = server.rank(json!({"points": points, "projection": true}));
        let (x, y) = (numbers(&column(&answer["projection"], "x")), numbers(&column(&answer["projection"], "y")));
        let from_first = |row: usize| (x[row] - x[0]).hypot(y[row] - y[0]);
        for row in 0..21 {
            let [u, v] = grid(row as u32);
            assert!((from_first(row) / from_first(1) - u.hypot(v)).abs() < 1e-2, "row {row} of {count}");
        }
    }
}

#[test]
fn the_columns_of_new_points_are_matched_by_name_after_a_restart_too() {
    let folder = tempfile::tempdir().unwrap();
    Server::storing_in(folder.path()).send("PUT", "/v1/datasets/a", &[], "x,y\n0,50\n1,50\n0,51\n").ok();
    let server = Server::storing_in(folder.path());
    let score = |table: &str| server.send("POST", "/v1/datasets/a/score", &[], table);
    score("x,z\n1,50\n").refused(422, &["\"y\""]);
    assert_eq!(score("y,x\n50,1\n").ok()["points"], score("1,50\n").ok()["points"]);
    assert_eq!(score("X, Y\n1,50\n").ok()["points"], score("1,50\n").ok()["points"]);
}

#[test]
fn a_fragment_never_replaces_a_dataset() {
    let server = Server::start();
    server.put("d", &json!({"points": [[0], [1], [2]]})).ok();
    let resumed = server.send("PUT", "/v1/datasets/d", &[("content-range", "bytes 4-7/8")], "7\n8\n");
    resumed.refused(400, &["Content-Range"]);
    assert_eq!(server.get("/v1/datasets/d").ok()["graph"]["points"], 3);
}

#[test]
fn each_form_of_an_answer_has_its_own_tag_and_only_what_exists_is_unchanged() {
    let server = Server::start();
    server.put("d", &json!({"points": gaussian(300, 2, 1)})).ok();
    let medians = |headers: &[(&str, &str)]| server.send("GET", "/v1/datasets/d/medians?top=300", headers, "");
    let forms = [("accept", "application/json"), ("accept", "text/csv"), ("accept-encoding", "gzip")];
    let tags = forms.map(|form| medians(&[form]).header("etag").to_owned());
    for (own, form) in forms.into_iter().enumerate() {
        for (other, tag) in tags.iter().enumerate() {
            assert_eq!(medians(&[form, ("if-none-match", tag)]).status, if own == other { 304 } else { 200 });
        }
    }
    server.send("GET", "/v1/datasets/d/points/300", &[("if-none-match", &tags[0])], "").refused(404, &[]);
    assert_eq!(server.send("DELETE", "/v1/datasets/d", &[("if-match", &tags[1])], "").status, 204);
}
