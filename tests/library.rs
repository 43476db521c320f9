//! The public Rust library, against closed forms and plain power iteration.

use depthrank::{ErrorCode, Fitted, Metric, Query, Ranker, Seed};

fn uniform_points(count: usize, dimensions: usize) -> Vec<f64> {
    let mut random = fastrand::Rng::with_seed(5);
    (0..count * dimensions).map(|_| f64::from(random.f32())).collect()
}

/// r = (1 − α) Pᵀ r + α v, on the matrix that the library returns.
fn power_iteration(fitted: &Fitted, teleport: &[f64], alpha: f64) -> Vec<f64> {
    let graph = fitted.graph().unwrap();
    let total: f64 = teleport.iter().sum();
    let mut scores = vec![0.0; teleport.len()];
    for _ in 0..500 {
        let mut next: Vec<f64> = teleport.iter().map(|weight| alpha * weight / total).collect();
        for (probability, (from, to)) in graph.iter() {
            next[to] += (1.0 - alpha) * probability * scores[from];
        }
        scores = next;
    }
    scores
}

#[test]
fn the_graph_links_the_nearest_points_with_gaussian_weights() {
    let points = uniform_points(60, 3);
    let graph = Ranker::new().k(4).fit(&points, 3).unwrap().graph().unwrap();
    let rows: Vec<&[f64]> = points.chunks(3).collect();
    for (from, point) in rows.iter().enumerate() {
        let distance2 = |to: usize| point.iter().zip(rows[to]).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
        let mut nearest: Vec<usize> = (0..60).filter(|&to| to != from).collect();
        nearest.sort_by(|&a, &b| distance2(a).total_cmp(&distance2(b)));
        let weight = |to: usize| (-4.0 * distance2(to) / distance2(nearest[3])).exp();
        let degree: f64 = nearest[..4].iter().map(|&to| weight(to)).sum();
        assert_eq!(graph.outer_view(from).unwrap().nnz(), 4);
        for &to in &nearest[..4] {
            assert!((graph.get(from, to).unwrap() - weight(to) / degree).abs() < 1e-12);
        }
    }
}

#[test]
fn one_fit_ranks_any_teleport_with_the_given_alpha() {
    let fitted = Ranker::new().k(5).teleport_probability(0.2).fit(&uniform_points(200, 2), 2).unwrap();
    let seeds: Vec<f64> = (0..200).map(|row| f64::from(row < 2)).collect();
    let ramp: Vec<f64> = (0..200).map(f64::from).collect();
    for teleport in [seeds, ramp] {
        let expected = power_iteration(&fitted, &teleport, 0.2);
        let ranking = fitted.rank_from(&teleport).unwrap();
        assert_eq!(ranking.points.len(), 200);
        assert!(ranking.points.is_sorted_by(|a, b| a.score >= b.score));
        assert!(ranking.points.iter().all(|point| (point.score - expected[point.row]).abs() < 1e-8));
    }
}

#[test]
fn classes_have_their_own_rankings_medians_and_graphs() {
    // Two lines of 21 evenly spaced points, interleaved, and one unlabelled point.
    let mut points: Vec<f32> = (0..42u8).map(|row| f32::from(row / 2) + 100.0 * f32::from(row % 2)).collect();
    points.push(50.0);
    let labels: Vec<Option<usize>> = (0..43).map(|row| (row < 42).then_some(8 - 5 * (row % 2))).collect();
    let fitted = Ranker::new().labels(labels.clone()).fit(&points, 1).unwrap();

    let rankings = fitted.rank().unwrap();
    assert_eq!(rankings.iter().map(|ranking| ranking.label).collect::<Vec<_>>(), [Some(3), Some(8)]);
    for (ranking, median) in rankings.iter().zip(fitted.medians().unwrap()) {
        assert_eq!((ranking.points.len(), ranking.label, ranking.points[0].row), (21, median.label, median.row));
        assert!(ranking.points.iter().all(|point| labels[point.row] == ranking.label));
        assert!((8..=12).contains(&(median.row / 2)), "row {} is not near the middle", median.row);
    }
    let graph = fitted.graph().unwrap();
    assert!(graph.iter().all(|(_, (from, to))| labels[from].is_some() && labels[from] == labels[to]));
    let new_labels: Vec<_> = fitted.score(&[9.5, 109.5]).unwrap().iter().map(|score| score.label).collect();
    assert_eq!(new_labels, [Some(8), Some(3)]);
}

#[test]
fn every_copy_of_a_point_has_a_row_that_sums_to_one() {
    let graph = Ranker::new().k(3).fit(&[0.0, 0.0, 0.0, 1.0, 2.0, 2.0], 1).unwrap().graph().unwrap();
    assert_eq!(graph.shape(), (6, 6));
    assert!(graph.outer_iterator().all(|row| (row.data().iter().sum::<f64>() - 1.0).abs() < 1e-12));
}

#[test]
fn fitting_gives_the_same_ranking_as_a_single_call_in_either_precision() {
    let doubles = uniform_points(150, 40);
    let singles: Vec<f32> = doubles.iter().map(|&value| value as f32).collect();
    for ranker in [Ranker::new(), Ranker::new().k(7), Ranker::new().metric(Metric::Cosine)] {
        let once = ranker.clone().rank(doubles.clone(), 40).unwrap();
        assert_eq!(ranker.fit(&doubles, 40).unwrap().rank().unwrap()[0].points, once);
        let from_singles = ranker.fit(&singles, 40).unwrap().rank().unwrap().remove(0).points;
        assert!(from_singles.iter().zip(&once).all(|(a, b)| a.row == b.row && (a.score / b.score - 1.0).abs() < 1e-4));
    }
}

#[test]
fn warnings_and_errors_have_codes() {
    let points = [0.0, 1.0, 3.0];
    let fitted = Ranker::new().k(9).fit(&points, 1).unwrap();
    assert!(fitted.warnings().iter().any(|warning| warning.code == "k_reduced"));

    let failures = [
        (Ranker::new().k(0).fit(&points, 1), ErrorCode::InvalidOption, "`k`"),
        (Ranker::new().teleport_probability(f64::NAN).fit(&points, 1), ErrorCode::InvalidOption, "NaN"),
        (Ranker::new().labels([1, 2]).fit(&points, 1), ErrorCode::InvalidData, "2 `labels` for 3"),
        (Ranker::new().teleport(vec![1.0]).fit(&points, 1), ErrorCode::InvalidData, "1 weights for 3"),
        (Ranker::new().metric(Metric::Cosine).fit(&points, 1), ErrorCode::InvalidData, "row 0 is all zeros"),
        (Ranker::new().fit(&points, 2), ErrorCode::InvalidData, "rows of 2"),
        (Ranker::new().fit(&points, 0), ErrorCode::InvalidData, "no numbers"),
        (Ranker::new().fit(&[1.0, f32::INFINITY], 1), ErrorCode::InvalidData, "row 1"),
    ];
    for (outcome, code, words) in failures {
        let error = outcome.unwrap_err();
        assert!(error.code() == code && error.to_string().contains(words), "{error}");
    }
    assert_eq!(fitted.rank_from(&[0.0; 3]).unwrap_err().code(), ErrorCode::InvalidData);
    assert_eq!(fitted.score::<f64>(&[]).unwrap_err().code(), ErrorCode::InvalidData);
}

#[test]
fn similar_points_leave_out_seeds_and_exclusions_and_report_bad_seeds() {
    let points: Vec<f64> = (0..100).map(f64::from).collect();
    let fitted = Ranker::new().fit(&points, 1).unwrap();
    let query = Query::new([Seed::row(50)]).exclude([49]).top(3);
    let mut found: Vec<_> = fitted.similar(&query).unwrap().iter().map(|point| (point.row, point.distance)).collect();
    found.sort_by_key(|&(row, _)| row);
    assert_eq!(found, [(48, 2.0), (51, 1.0), (52, 2.0)]);

    for seed in [Seed::row(100), Seed::point(&[1.0, 2.0]), Seed::point(&[f32::NAN]), Seed::row(1).weight(0.0)] {
        assert_eq!(fitted.similar(&Query::new([seed])).unwrap_err().code(), ErrorCode::InvalidData);
    }
    for query in [query.clone().diversity(-1.0), query.clone().teleport_probability(0.0), query.top(usize::MAX)] {
        assert_eq!(fitted.similar(&query).unwrap_err().code(), ErrorCode::InvalidOption);
    }
}

#[test]
fn a_round_of_labelling_finds_both_groups_and_their_medians() {
    // Two symmetric groups on a line, which are densest at their middle points.
    let group =
        |half: i32, centre: f64| (-half..=half).map(move |i| centre + (f64::from(i) / f64::from(half + 1)).atanh());
    let points: Vec<f64> = group(150, 0.0).chain(group(15, 100.0)).collect();
    let fitted = Ranker::new().fit(&points, 1).unwrap();
    assert_eq!(fitted.propagate().unwrap_err().code(), ErrorCode::InvalidOption);
    assert_eq!(fitted.with_labels([1]).unwrap_err().code(), ErrorCode::InvalidData);

    let label_of = |row: usize| if row < 301 { 7 } else { 9 };
    let rows = fitted.label_next(6).unwrap();
    let labels = (0..points.len()).map(|row| rows.contains(&row).then(|| label_of(row)));
    let propagated = fitted.with_labels(labels).unwrap().propagate().unwrap();
    for (row, point) in propagated.labels().iter().enumerate() {
        assert_eq!((point.label, point.confidence.is_none()), (label_of(row), rows.contains(&row)));
    }
    let medians = propagated.medians().unwrap();
    assert!(medians[0].row.abs_diff(150) <= 15 && medians[1].row.abs_diff(316) <= 3, "{medians:?}");
    assert_eq!(propagated.rank().unwrap()[1].points.len(), 31);
    let (label, score) = propagated.score(&[100.1]).unwrap()[0];
    assert_eq!((label.label, score.label), (9, Some(9)));
}
