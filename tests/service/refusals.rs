//! Invalid input gets the right status code, and a message that says what is wrong and where.

use serde_json::json;

use crate::support::files::{MULTIPART, gzip, multipart, npy, npy_of};
use crate::support::{Server, clouds};

#[test]
fn invalid_fields_are_named_with_their_value() {
    let server = Server::start();
    for (fields, words) in [
        (json!({"points": []}), &["`points`", "no rows"][..]),
        (json!({"points": [[], []]}), &["no columns"]),
        (json!({"points": [1, 2]}), &["[[1, 2], [3, 4]]"]),
        (json!({"points": [[1, 2], [3]]}), &["row 1", "1 entries", "2"]),
        (json!({"points": [[1, 2], [3, "four"]]}), &["row 1, column 1", "\"four\""]),
        (json!({"points": [[1, 2], [null, 4]]}), &["row 1, column 0", "null"]),
        (json!({"points": [[[[1]]]]}), &["3 deep"]),
        (json!({"points": [{"x": 1, "y": 2}]}), &["row 0", "an object", "[[1, 2], [3, 4]]"]),
        (json!({"points": null}), &["`points` is missing"]),
        (json!({"points": [[1, 1], [0, 0]], "metric": "cosine"}), &["row 1", "zeros"]),
        (json!({"ids": [1, 1]}), &["rows 0 and 1"]),
        (json!({"ids": [1, null]}), &["row 1"]),
        (json!({"ids": [1, 1e30]}), &["row 1", "64-bit"]),
        (json!({"labels": ["a"]}), &["`labels`", "1 for 2 points"]),
        (json!({"labels": [1, 1.5]}), &["row 1", "1.5"]),
        (json!({"teleport": [0, 0]}), &["above 0"]),
        (json!({"teleport": [1, -1]}), &["weight 1 is -1"]),
        (json!({"teleport": [1]}), &["1 weights for 2"]),
        (json!({"teleport": {"ids": ["nobody"]}}), &["\"nobody\""]),
        (json!({"teleport": {"ids": []}}), &["above 0"]),
        (json!({"teleport": {"label": "x"}, "labels": ["a", "b"]}), &["\"x\"", "\"a\""]),
        (json!({"teleport": {"seed": 1}}), &["unknown_field", "seed"]),
        (json!({"k": 0}), &["`k`", "at least 1"]),
        (json!({"k": "3"}), &["`k`"]),
        (json!({"metric": "manhattan"}), &["manhattan", "euclidean, cosine"]),
        (json!({"teleport_probability": 0}), &["0.0001 to 1"]),
        (json!({"alpha": 0.1}), &["teleport_probability"]),
        (json!({"damping": 0.85}), &["teleport_probability"]),
        (json!({"tpo": 1}), &["unknown_field", "tpo", "top"]),
        (json!({"suspects": 1}), &["`labels`"]),
        (json!({"label_column": "a"}), &["table"]),
        (json!({"drift": [1]}), &["needs `radius`"]),
        (json!({"radius": 1, "k": 1}), &["`k`", "`radius`"]),
        (json!({"radius": 1, "drift": [1, 2, 3]}), &["`drift`", "[3]"]),
        (json!({"radius": 1, "shape": [[0]]}), &["singular"]),
        (json!({"radius": 1, "period": [0]}), &["`period`"]),
        (json!({"neighbors": {"indices": [[1], [0]], "distances": [[1], [1]]}}), &["`points`", "`neighbors`"]),
        (
            json!({"points": null, "neighbors": {"indices": [[1], [2]], "distances": [[1], [1]]}}),
            &["row 1, column 0 is 2"],
        ),
        (json!({"points": null, "neighbors": {"indices": [[1], [0]], "distances": [[1], [-1]]}}), &["negative"]),
    ] {
        let mut request = json!({"points": [[0], [1]]});
        request.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        server.post("/v1/rank", &request).refused(422, words);
    }
    server.upload("k=1", r#"{"points": [[0], [1]], "k": 1}"#).refused(422, &["`k` is given twice"]);
    server.upload("tpo=1", "[[0]]").refused(422, &["tpo"]);
    server.post("/v1/solve", &json!({"points": [[0]], "radius": 1})).refused(422, &["`source` is missing"]);
    server
        .post("/v1/solve", &json!({"points": [[0]], "radius": 1, "source": [1], "steps": 1}))
        .refused(422, &["`initial`"]);
}

#[test]
fn unreadable_bodies_are_refused_with_their_cause() {
    let server = Server::start();
    server.upload("", "").refused(400, &["empty"]);
    server.upload("", r#"{"points": [[1, 2], [3, NaN]]}"#).refused(400, &["NaN", "row 1, column 1"]);
    server.upload("", r#"{"points": [[1], [2]], "labels": [1, NaN]}"#).refused(400, &["NaN", "`labels`"]);
    server.upload("", r#"{"points": [[1], [2]"#).refused(400, &["not valid JSON", "line 1"]);
    server.upload("", "[[1e999]]").refused(422, &["row 0, column 0", "out of range"]);
    server
        .upload("", format!("{{\"points\": [[1]], \"ids\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000)))
        .refused(422, &["`ids`"]);
    server.upload("", npy("|O", "(1, 1)", false, b"pickle")).refused(422, &["pickled"]);
    server.upload("", npy("<f8", "(4611686018427387904, 4)", false, &[])).refused(400, &["does not match"]);
    server.upload("", npy("<f8", "(99999999999, 0)", false, &[])).refused(422, &["no columns"]);
    server.upload("", npy("|u1", "(4,)", false, &[0; 4])).refused(422, &["reshape"]);
    server.upload("", npy_of(&[vec![1.0, f64::NAN]])).refused(422, &["row 0, column 1 is NaN"]);
    server.upload("", &gzip(b"[[1], [2]]")[..15]).refused(400, &["gzip"]);
    server.send("POST", "/v1/rank", &MULTIPART, &multipart(&[("points", b"[[1]]")])[..75]).refused(400, &["multipart"]);
    server.send("POST", "/v1/rank", &[("content-type", "image/png")], "x").refused(415, &["image/png"]);
    server.send("POST", "/v1/rank", &[("content-encoding", "br")], "x").refused(415, &["gzip"]);
    server.get("/v1/rnak").refused(404, &["/v1/rnak"]);
    let wrong_method = server.get("/v1/rank");
    wrong_method.refused(405, &["GET"]);
    assert_eq!(wrong_method.header("allow"), "POST");
}

#[test]
fn each_limit_names_the_flag_that_raises_it() {
    let limits = [
        "--max-body-bytes=2000",
        "--max-points=9",
        "--max-dimensions=2",
        "--max-k=3",
        "--max-classes=2",
        "--max-answer-points=8",
    ];
    let server = Server::with(&limits);
    // This is far more than a socket buffers, so the server must keep reading for the client to receive the error.
    server.upload("", vec![b' '; 30_000_000]).refused(413, &["--max-body-bytes"]);
    server.upload("", gzip(&[b' '; 5000])).refused(413, &["gzip", "--max-body-bytes"]);
    for body in [
        npy_of(&clouds::uniform(10, 1, 1)),
        json!(clouds::uniform(10, 1, 1)).to_string().into(),
        "1\n".repeat(10).into(),
    ] {
        server.upload("", body).refused(413, &["--max-points"]);
    }
    server.upload("", "[[1, 2, 3]]").refused(413, &["--max-dimensions"]);
    server.upload("k=4", "1\n".repeat(6)).refused(413, &["--max-k"]);
    server.upload("label_column=1", "1,a\n2,b\n3,c\n").refused(413, &["--max-classes"]);
    server.upload("", "1\n".repeat(9)).refused(413, &["--max-answer-points", "top"]);
    assert_eq!(server.upload("top=8", "1\n".repeat(9)).status, 200);
}

#[test]
fn work_that_cannot_fit_the_memory_is_refused_before_it_starts() {
    let server = Server::with(&["--max-memory-bytes", "100000000"]);
    let body = npy_of(&clouds::uniform(10_000, 2, 2));
    server.upload("k=5000", &body).refused(413, &["--max-memory-bytes"]);
    server.upload("radius=2", &body).refused(413, &["100000000 edges", "--max-memory-bytes"]);
    assert_eq!(server.upload("k=5&top=1", &body).status, 200);
    server.wait_until("all memory is back", |server| server.metric("depthrank_memory_reserved_bytes") == 0.0);
}

#[test]
fn inner_products_are_refused_as_distances() {
    let mut points = clouds::gaussian(60, 3, 1);
    for (point, length) in points.iter_mut().zip(1..) {
        for coordinate in point {
            *coordinate = coordinate.abs() * f64::from(length);
        }
    }
    let greatest_products = |point: &Vec<f64>| {
        let product = |other: &Vec<f64>| point.iter().zip(other).map(|(a, b)| a * b).sum::<f64>();
        let mut products: Vec<(usize, f64)> = points.iter().map(product).enumerate().collect();
        products.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        products.into_iter().unzip::<_, _, Vec<_>, Vec<_>>()
    };
    let (indices, distances): (Vec<_>, Vec<_>) = points.iter().map(greatest_products).unzip();
    let body = json!({"neighbors": {"indices": indices, "distances": distances}});
    Server::start().post("/v1/rank", &body).refused(422, &["similarities"]);
}

#[test]
fn an_error_names_the_refused_options_and_suggests_a_remedy_in_fields() {
    let server = Server::start();
    let problem = |query: &str, body: &str| {
        serde_json::from_slice::<serde_json::Value>(&server.upload(query, body).body).unwrap()
    };
    assert_eq!(problem("suspects=3", "[[1], [2]]")["options"], json!(["suspects"]));
    assert_eq!(problem("k=1&explain=true", "[[1], [2]]")["options"], json!(["explain"]));
    for (query, body) in [("", "[[1], [null]]"), ("missing=error", "a,b\n1,2\n3,\n"), ("metric=cosine", "[[1], [0]]")] {
        assert_eq!(problem(query, body)["suggestion"], json!({"option": "missing", "value": "skip"}), "{body}");
    }
}

#[test]
fn an_svmlight_file_is_refused_by_name_but_a_table_of_times_is_read() {
    let server = Server::start();
    let long_line = format!("1{}\n", (1..5000).map(|index| format!(" {index}:1e-3")).collect::<String>());
    for file in ["+1 1:0.5 7:2\n-1 3:1\n-1\n", "# Made up\n2 qid:1 1:12 # first\n0,1 qid:1 2:30\n", &long_line] {
        server.upload("", file).refused(415, &["an svmlight file"]);
    }
    assert_eq!(server.upload("", "1.5 12:30\n2.5 9:05\n0.5 23:59\n").ok()["graph"]["points"], 3);
}
