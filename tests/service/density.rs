//! Default depth: the order is the true centre-outward one, and strays come last.

use serde_json::{Value, json};

use crate::support::clouds::{Cloud, gaussian, length, mapped, uniform};
use crate::support::{Server, by_row, column, correlation, density_oracle, numbers, oracle, scores};

fn ranks(answer: &Value) -> Vec<f64> {
    by_row(&answer["rankings"][0], "rank", answer["graph"]["points"].as_u64().unwrap() as usize)
}

fn field(answer: &Value, name: &str) -> Vec<f64> {
    numbers(&column(&answer["rankings"][0]["points"], name))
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
    for (count, weighting) in [(2000, "uniform"), (8000, "uniform"), (2000, "density"), (8000, "density")] {
        for (name, dimensions, shape, min_correlation) in shapes {
            let min_correlation =
                if weighting == "density" { f64::min(min_correlation + 0.08, 0.95) } else { min_correlation };
            let normal = gaussian(count, dimensions, 1);
            let answer = server
                .rank(json!({"weighting": weighting, "points": normal.iter().map(|z| shape(z)).collect::<Cloud>()}));
            let outward: Vec<f64> = normal.iter().map(|z| length(z)).collect();
            let found = correlation(&ranks(&answer), &outward);
            let median = outward[answer["rankings"][0]["median"]["id"].as_u64().unwrap() as usize];
            let deeper = outward.iter().filter(|&&other| other < median).count();
            assert!(
                found >= min_correlation && (min_correlation < 0.95 || deeper < count / 10),
                "{name}, {count}, {weighting}: {found}, {deeper} deeper than the median"
            );
        }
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
fn a_seed_at_the_rim_ranks_what_is_near_it() {
    let (server, mut points) = (Server::start(), gaussian(3000, 2, 5));
    points[0] = vec![2.8, 0.5];
    let answer = server.rank(json!({"points": points, "teleport": {"ids": [0]}, "top": 20}));
    assert!(field(&answer, "id").iter().all(|&row| oracle::distance2(&points[row as usize], &points[0]) < 1.5));
    assert_eq!(answer["weighting"], "uniform");
}

#[test]
fn strays_of_every_kind_come_last() {
    let server = Server::start();
    let clump =
        |centre: f64, spread: f64, count, columns| mapped(&gaussian(count, columns, 6), |z| centre + spread * z);
    let repeated = |cloud: Cloud| cloud.into_iter().flat_map(|point| vec![point; 15]).collect::<Cloud>();
    let shell = |radius: &dyn Fn(f64) -> f64, count, seed| -> Cloud {
        gaussian(count, 4, seed)
            .iter()
            .map(|z| z[..3].iter().map(|value| value / length(&z[..3]) * radius(z[3])).collect())
            .collect()
    };
    let ground = |height: f64, count, seed| -> Cloud {
        uniform(count, 3, seed).iter().map(|u| vec![30.0 * u[0], 30.0 * u[1], height * (1.0 + u[2])]).collect()
    };
    for (name, bulk, strays, slack) in [
        ("twins", gaussian(500, 12, 1), clump(5.0, 0.0, 2, 12), 1),
        ("twins among embeddings", gaussian(500, 600, 1), clump(3.0, 1e-3, 2, 600), 1),
        ("repeated rows", repeated(gaussian(100, 8, 2)), repeated(clump(6.0, 1.0, 2, 8)), 1),
        ("a clump in a plane", gaussian(4900, 2, 3), clump(10.0, 0.01, 100, 2), 1),
        ("a clump in many dimensions", gaussian(1960, 100, 3), clump(2.0, 0.01, 40, 100), 1),
        ("above the ground", ground(0.02, 4000, 4), ground(3.0, 25, 5), 2),
        ("inside a shell", shell(&|z| 1.0 + 0.01 * z, 2500, 6), shell(&|z| 0.6 * z.abs().min(1.0), 40, 7), 2),
    ] {
        let answer = server.rank(json!({"points": ([&bulk[..], &strays].concat()), "bottom": slack * strays.len()}));
        let found = field(&answer, "id").iter().filter(|&&row| row as usize >= bulk.len()).count();
        assert_eq!(found, strays.len(), "{name}");
    }
}

/// The product measures remoteness in `f32`, and raises it to a power of up to 128.
const TOLERANCE: f64 = 1e-3;

#[test]
fn the_scores_of_vectors_are_those_of_the_formulas() {
    let server = Server::start();
    // Two widths without the residual term, and two with it.
    for (count, columns) in [(300, 2), (90, 7), (300, 64), (200, 600)] {
        let strays = mapped(&gaussian(4, columns, 2), |z| 30.0 * z);
        let far_clump = mapped(&gaussian(12, columns, 3), |z| 1e3 + z);
        let points = [gaussian(count, columns, 1), strays, far_clump].concat();
        let expected = density_oracle::rank_vectors(&points, &vec![0; points.len()]);
        assert!(expected.scores.iter().any(|&score| score < 1e-12));
        expected.assert_matches(&server.rank(json!({"points": points, "scale": "none"})), TOLERANCE);
    }
}

#[test]
fn the_outlier_threshold_of_vectors_is_that_of_the_formulas() {
    let server = Server::start();
    // Strays at many distances lie on both sides of the threshold. In the larger clouds they lower it for each other.
    for (count, columns) in [(8, 3), (40, 31), (40, 32), (600, 3), (300, 40)] {
        let mut points = gaussian(count, columns, 16);
        for (stray, point) in (1..).zip(points.iter_mut().step_by(40)) {
            point[0] += 200.0 / f64::from(stray).powf(1.5);
        }
        let expected = density_oracle::rank_vectors(&points, &vec![0; count]);
        assert!(expected.outliers().contains(&0), "{count}, {columns}");
        expected.assert_matches(&server.rank(json!({"points": points, "scale": "none"})), TOLERANCE);
    }
}

#[test]
fn the_scores_of_labelled_vectors_are_those_of_the_formulas() {
    let server = Server::start();
    // Classes that are far apart, that overlap so that the vote is less reliable, and that coincide.
    for (columns, separation) in [(3, 6.0), (32, 12.0), (3, 1.0), (3, 0.0)] {
        let mut points = gaussian(300, columns, 17);
        let mut labels = Vec::new();
        for (row, point) in points.iter_mut().enumerate() {
            point[0] += separation * (row % 3) as f64;
            labels.push(match row {
                // Rows with a wrong label.
                0..7 => (row + 1) % 3,
                // A class that is too small to have voters.
                291.. => 3,
                _ => row % 3,
            });
        }
        let answer = server.rank(json!({"points": points, "labels": labels, "scale": "none"}));
        density_oracle::rank_vectors(&points, &labels).assert_matches(&answer, TOLERANCE);
    }
}

#[test]
fn the_smallest_scores_are_those_of_a_direct_solve() {
    let server = Server::start();
    let far = |scale: f64| mapped(&gaussian(12, 3, scale as u64), |z| scale * (5.0 + z));
    let points = [gaussian(250, 3, 8), far(10.0), far(1e3), far(1e6)].concat();
    // The solver alone: a walker that always restarts shows the teleport to all its digits. Elimination on
    // this matrix never subtracts off the diagonal, so it keeps small scores accurate.
    let teleport = scores(&server.rank(json!({"points": points, "scale": "none", "teleport_probability": 1})));
    for alpha in [None, Some(0.05), Some(0.001)] {
        let answer = server.rank(json!({"points": points, "scale": "none", "teleport_probability": alpha}));
        let alpha = answer["solver"]["teleport_probability"].as_f64().unwrap();
        let expected = oracle::pagerank(&oracle::knn_weights(&points, 10, oracle::gaussian), &teleport, alpha);
        assert!(expected.iter().any(|&score| score < 1e-20) && answer["solver"]["converged"] == true);
        for (got, expected) in scores(&answer).iter().zip(expected) {
            assert!((got / expected - 1.0).abs() < 1e-5, "{alpha}: {got:e} for {expected:e}");
        }
    }
}

#[test]
fn the_weighting_follows_the_options_and_multiplies_a_given_teleport() {
    let (server, points) = (Server::start(), gaussian(200, 2, 9));
    let labels: Vec<usize> = (0..200).map(|row| row % 2).collect();
    let rank = |options: Value| {
        let mut request = json!({"points": points});
        request.as_object_mut().unwrap().extend(options.as_object().unwrap().clone());
        server.rank(request)
    };
    let given: Vec<f64> = (0..200).map(|row| f64::from(row % 3)).collect();
    for (options, weighting) in [
        (json!({}), "density"),
        (json!({"labels": labels, "teleport": {"label": 1}}), "density"),
        (json!({"labels": labels, "scope": "all"}), "density"),
        (json!({"k": 7, "weighting": "density"}), "density"),
        (json!({"radius": 1, "weighting": "density", "labels": labels}), "density"),
        (
            json!({"points": null, "neighbors": {"indices": [[1], [0], [1]], "distances": [[1], [1], [9]]}, "weighting": "density"}),
            "density",
        ),
        (json!({"k": 10}), "uniform"),
        (json!({"radius": 1}), "uniform"),
        (json!({"teleport": given}), "uniform"),
    ] {
        let answer = rank(options);
        assert_eq!(answer["weighting"], weighting);
        assert_eq!(answer["rankings"][0]["median"]["outlyingness"].is_f64(), weighting == "density");
    }
    let one_class = rank(json!({"labels": labels, "teleport": {"label": 1}}));
    assert_eq!(one_class["rankings"][0], rank(json!({"labels": labels}))["rankings"][1]);

    let density = scores(&rank(json!({"teleport_probability": 1})));
    let both = scores(&rank(json!({"teleport_probability": 1, "teleport": given, "weighting": "density"})));
    let total: f64 = density.iter().zip(&given).map(|(a, b)| a * b).sum();
    assert!((0..200).all(|row| (both[row] - density[row] * given[row] / total).abs() <= 1e-9 * both[row]));
}

#[test]
fn outlyingness_is_1_in_the_middle_grows_outward_and_has_no_unit() {
    let server = Server::start();
    for columns in [1, 3, 30] {
        let strays = [30.0, 100.0, 1e4].map(|distance| [vec![distance], vec![0.0; columns - 1]].concat());
        let points = [gaussian(1998, columns, 10), strays.into()].concat();
        let answer = server.rank(json!({"points": points}));
        let values = field(&answer, "outlyingness");
        assert!(values.is_sorted() && values[1000] == 1.0 && values[1998..].is_sorted_by(|a, b| a < b));
        assert_eq!(field(&answer, "id")[1998..], [1998.0, 1999.0, 2000.0]);

        let cut = server.rank(json!({"points": mapped(&points, |value| 1e-7 * value), "min_outlyingness": CUT}));
        let listed = field(&cut, "outlyingness");
        assert!((3..=5).contains(&listed.len()) && cut["rankings"][0]["size"] == 2001, "{columns}: {listed:?}");
        assert!((listed[listed.len() - 1] / values[2000] - 1.0).abs() < 1e-4);
    }
    server.post("/v1/rank", &json!({"points": [[0], [1]], "k": 1, "min_outlyingness": 2})).refused(422, &["density"]);
}

/// The outlyingness at which outliers begin.
const CUT: f64 = 5.0;

#[test]
fn a_new_point_beside_a_stored_one_gets_nearly_its_depth() {
    let server = Server::start();
    for columns in [2, 12, 300] {
        let mut points = gaussian(600, columns, 11);
        points[0][0] = -999.0;
        points.extend(vec![points[1].clone(); 60]);
        server.put("cloud", &json!({"points": points})).ok();
        let stored = server.post("/v1/datasets/cloud/rank", &json!({})).ok();
        let mut beside = mapped(&points, |value| f64::from(value as f32));
        beside[0][0] = -998.0;
        let scored = server.post("/v1/datasets/cloud/score", &json!({"points": beside})).ok()["points"].take();
        for (name, tolerance) in [("depth", 0.01), ("outlyingness", 0.02)] {
            for (got, stored) in numbers(&column(&scored, name)).iter().zip(by_row(&stored["rankings"][0], name, 660)) {
                assert!((got - stored).abs() <= tolerance * stored.max(1.0), "{columns}, {name}: {got} for {stored}");
            }
        }
        let new = [gaussian(1, columns, 12), vec![vec![50.0; columns]]].concat();
        let flagged = server.post("/v1/datasets/cloud/score", &json!({"points": new, "min_outlyingness": CUT})).ok();
        assert_eq!(column(&flagged["points"], "id"), json!([1]));
    }
}

#[test]
fn a_column_that_is_constant_but_for_rounding_counts_as_constant() {
    let (server, points) = (Server::start(), gaussian(300, 2, 13));
    let rank = |third: &dyn Fn(&[f64]) -> f64| {
        let points: Cloud = points.iter().map(|point| vec![point[0], point[1], third(point)]).collect();
        ranks(&server.rank(json!({"points": points, "standardize": true})))
    };
    for total in [0.7, 0.0, 1e20] {
        assert!(
            correlation(&rank(&|p| (p[0] + (p[1] + total)) * 3.0 / 3.0 - p[0] - p[1]), &rank(&|_| total)) > 0.9999,
            "{total}"
        );
    }
}

#[test]
fn degenerate_clouds_get_finite_answers() {
    let server = Server::start();
    let mostly_zero = [vec![vec![0.0; 40]; 200], gaussian(3, 40, 14)].concat();
    let wild = [gaussian(50, 40, 15), vec![vec![f64::MAX; 40], vec![-1e100; 40]]].concat();
    for points in [vec![vec![1.0]], vec![vec![1.0, 2.0]; 30], vec![vec![0.0], vec![1e-300]], mostly_zero, wild] {
        let answer = server.rank(json!({"points": points}));
        assert!((scores(&answer).iter().sum::<f64>() - 1.0).abs() < 1e-9 && field(&answer, "outlyingness").is_sorted());
        server.put("odd", &json!({"points": points})).ok();
        let new = [points[0].clone(), vec![1e200; points[0].len()]];
        let scored = server.post("/v1/datasets/odd/score", &json!({"points": new})).ok()["points"].take();
        assert!(numbers(&column(&scored, "outlyingness")).is_sorted() && scored[1]["depth"].as_f64() <= Some(0.5));
    }
}

#[test]
fn among_a_few_points_only_the_far_ones_pass_the_cut() {
    let server = Server::start();
    let flagged = |points: Value| field(&server.rank(json!({"points": points, "min_outlyingness": CUT})), "id");
    assert_eq!(flagged(json!([[0], [1], [2], [1000]])), [3.0]);
    assert_eq!(flagged(json!([[0], [1], [2], [3], [4], [5], [10_000], [-20_000]])), [6.0, 7.0]);
    assert_eq!(flagged((0..19).chain([100]).map(|value| json!([value])).collect()), [19.0]);
    let false_alarms = (0..40).filter(|&seed| !flagged(json!(gaussian(6, 2, seed))).is_empty()).count();
    assert!(false_alarms <= 2, "{false_alarms}");
}

#[test]
fn a_class_of_one_scores_new_points_alike_in_any_unit() {
    let server = Server::start();
    let outlyingness = |unit: f64| {
        let points = mapped(&[vec![0.0], vec![1.0], vec![10.0]], |value| unit * value);
        server.put("d", &json!({"points": points, "labels": ["a", "a", "b"]})).ok();
        let scored = server.post("/v1/datasets/d/score", &json!({"points": [[1e9 * unit]], "labels": ["b"]})).ok();
        scored["points"][0]["outlyingness"].as_f64().unwrap()
    };
    assert!(outlyingness(1.0) > CUT && (outlyingness(1e-6) / outlyingness(1.0) - 1.0).abs() < 1e-4);
}
