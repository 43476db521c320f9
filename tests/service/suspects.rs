//! Labels that look wrong.

use serde_json::json;

use crate::support::clouds::{gaussian, mapped};
use crate::support::{Server, by_row, column, numbers, oracle};

#[test]
fn support_matches_a_dense_walk_without_its_short_returns() {
    let points = [gaussian(45, 6, 14), mapped(&gaussian(15, 6, 15), |value| value + 2.0)].concat();
    let labels: Vec<usize> = (0..60).map(|row| usize::from(row >= 45 || row == 3)).collect();
    for (weighting, alpha) in [("uniform", 0.1), ("density", 0.3)] {
        let request = json!({"points": points, "labels": labels, "k": 5, "suspects": 99, "weighting": weighting, "scale": "none"});
        let answer = Server::start().rank(request);
        let one_way = oracle::knn_weights(&points, 5, oracle::gaussian);
        let two_way: Vec<Vec<f64>> =
            (0..60).map(|x| (0..60).map(|y| one_way[x][y] + one_way[y][x]).collect()).collect();
        let degree = |x: usize| two_way[x].iter().sum::<f64>();
        let step = |x: usize, y: usize| (1.0 - alpha) * two_way[x][y] / degree(x);
        for (row, support) in
            by_row(&json!({"points": answer["suspects"]}), "label_support", 60).into_iter().enumerate()
        {
            let mut visits =
                oracle::pagerank(&two_way, &(0..60).map(|other| f64::from(other == row)).collect::<Vec<_>>(), alpha);
            let loops =
                |y: usize| step(row, y) * (step(y, row) + (0..60).map(|z| step(y, z) * step(z, row)).sum::<f64>());
            visits[row] -= alpha / (1.0 - (0..60).map(loops).sum::<f64>());
            let own: f64 = (0..60).filter(|&other| labels[other] == labels[row]).map(|other| visits[other]).sum();
            assert!((support - own / visits.iter().sum::<f64>()).abs() < 1e-4, "row {row}");
        }
        assert_eq!((&answer["suspects"][0]["id"], &answer["suspects"][0]["suggested_label"]), (&json!(3), &json!(0)));
    }
}

#[test]
fn wrong_labels_are_found_among_uneven_classes_in_any_dimension() {
    let server = Server::start();
    for columns in [1, 2, 10] {
        let points = [gaussian(2970, columns, 1), mapped(&gaussian(30, columns, 2), |value| value + 40.0)].concat();
        let labels: Vec<bool> = (0..3000).map(|row| !(12..2970).contains(&row)).collect();
        let suspects =
            server.rank(json!({"points": points, "labels": labels, "suspects": 12, "top": 1}))["suspects"].take();
        assert!(numbers(&column(&suspects, "id")).iter().all(|&row| row < 12.0), "{columns}: {suspects}");
    }
}

#[test]
fn a_misspelt_label_comes_first_and_is_suggested_to_nobody() {
    let points = [gaussian(300, 4, 3), mapped(&gaussian(300, 4, 4), |value| value + 2.0)].concat();
    let labels: Vec<&str> = (0..600).map(|row| if row == 7 { "dgo" } else { ["dog", "fox"][row / 300] }).collect();
    let suspects =
        Server::start().rank(json!({"points": points, "labels": labels, "suspects": 600}))["suspects"].take();
    assert_eq!((&suspects[0]["id"], &suspects[0]["suggested_label"]), (&json!(7), &json!("dog")));
    assert!(!column(&suspects, "suggested_label").as_array().unwrap().contains(&json!("dgo")));
}

#[test]
fn support_is_the_same_whether_the_other_classes_are_few_or_many() {
    let (server, points) = (Server::start(), gaussian(1200, 3, 5));
    let support = |others: usize| {
        let labels: Vec<usize> = (0..1200).map(|row| if points[row][0] > 0.0 { 0 } else { 1 + row % others }).collect();
        let answer = server.rank(json!({"points": points, "labels": labels, "suspects": 1200, "top": 1}));
        by_row(&json!({"points": answer["suspects"]}), "label_support", 1200)
    };
    let (solved, pushed) = (support(1), support(60));
    assert!((0..1200).all(|row| points[row][0] <= 0.0 || (solved[row] - pushed[row]).abs() < 2e-3));
}

#[test]
fn among_few_labels_a_wrong_one_does_not_support_itself() {
    let points: Vec<[usize; 1]> = (0..100).chain(1000..1100).map(|at| [at]).collect();
    let label =
        |row| [(0, "a"), (30, "a"), (70, "a"), (99, "a"), (50, "b"), (150, "b")].into_iter().find(|own| own.0 == row);
    let labels: Vec<_> = (0..200).map(|row| label(row).map(|own| own.1)).collect();
    let first = &Server::start().rank(json!({"points": points, "labels": labels, "suspects": 6}))["suspects"][0];
    // No other b can be reached from it.
    assert_eq!((&first["id"], &first["suggested_label"]), (&json!(50), &json!("a")));
    assert!(first["label_support"].as_f64().unwrap() < 0.05);
}
