//! Tests every search algorithm against brute force.

use super::choose::{SearchChoice, all_neighbors, index_for_new_points};
use super::descent::Descent;
use super::islands::Islands;
use super::ivf::Ivf;
use super::neighbors::{Found, NONE, Neighbors};
use super::range_search::Geometry;
use super::search::Search;
use super::task::SearchTask;
use super::update::InheritedLists;
use crate::graph::Nodes;
use crate::linalg::distance::distance2_in_order;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;

/// Draws from the standard normal distribution, by the Box-Muller transform.
pub fn normal(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

pub fn matrix_of(rows: usize, columns: usize, mut value: impl FnMut(usize, usize) -> f64) -> Matrix {
    let values = (0..rows * columns).map(|index| value(index / columns, index % columns)).collect();
    Matrix::new(Values::Double(Buffer::unleased(values).into()), columns).unwrap()
}

/// The `(distance2, node)` pairs of the `k` nearest neighbours of `node`, by sorting all distances.
pub fn true_neighbors(matrix: &Matrix, nodes: &Nodes, node: usize, k: usize) -> Vec<(f64, u32)> {
    let query = matrix.row(nodes.rows[node]);
    let distance2 = |row| query.iter().zip(matrix.row(row)).map(|(a, b)| (a - b) * (a - b)).sum::<f64>();
    let mut all: Vec<(f64, u32)> = nodes.rows.iter().map(|&row| distance2(row)).zip(0..).collect();
    all.remove(node);
    all.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    all.truncate(k);
    all
}

/// Twenty clusters, each spread along eight directions, with a little noise in all columns.
fn clusters(rows: usize, columns: usize, seed: u64) -> Matrix {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut draw = |count| (0..count).map(|_| normal(&mut random)).collect::<Vec<f64>>();
    let centres = draw(20 * columns);
    let axes = draw(24 * columns);
    let coordinates = draw(rows * 8);
    let axis =
        |row: usize, axis: usize, column| coordinates[row * 8 + axis] * axes[(row % 20 + axis) % 24 * columns + column];
    matrix_of(rows, columns, |row, column| {
        4.0 * centres[row % 20 * columns + column]
            + (0..8).map(|j| axis(row, j, column)).sum::<f64>()
            + 0.3 * normal(&mut random)
    })
}

fn find(matrix: &Matrix, method: SearchChoice, recall: f64, threads: usize) -> (Nodes, Found) {
    let control = Control::default();
    let nodes = Nodes::merge_copies(matrix, &control).unwrap();
    let found =
        on_threads(threads, || all_neighbors(SearchTask::new(nodes.within(matrix), recall, &control), 10, method));
    (nodes, found)
}

fn on_threads<T: Send>(threads: usize, search: impl FnOnce() -> Result<T> + Send) -> T {
    rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(search).unwrap()
}

/// Asserts that `auto` chooses an approximate search, and that it reaches the target recall.
fn assert_cells_reach_recall(matrix: &Matrix) {
    let (nodes, found) = find(matrix, SearchChoice::Auto, 0.99, 2);
    assert_eq!(found.search, "cells");
    assert!(true_recall(matrix, &nodes, &found) >= 0.99);
}

/// The recall over about 300 nodes, including the last. Also asserts that their stored distances are exact.
fn true_recall(matrix: &Matrix, nodes: &Nodes, found: &Found) -> f64 {
    let mut hits = 0;
    let mut total = 0;
    for node in (0..nodes.len()).rev().step_by(nodes.len() / 300 + 1) {
        let truth = true_neighbors(matrix, nodes, node, 10);
        let (kth_distance2, _) = truth[truth.len() - 1];
        let (points, distances2) = found.neighbors.of(node);
        for (&point, &stored) in points.iter().zip(distances2) {
            let exact = distance2_in_order(matrix, nodes.rows[node], matrix, nodes.rows[point as usize]);
            assert!((stored - exact).abs() <= 1e-12 * exact && point as usize != node);
            hits += usize::from(exact <= kth_distance2);
        }
        total += truth.len();
    }
    hits as f64 / total as f64
}

#[test]
fn exact_search_equals_brute_force_on_awkward_clouds() {
    let mut random = fastrand::Rng::with_seed(1);
    for columns in [1, 3, 7, 40] {
        let mut cloud =
            |value: &dyn Fn(usize, f64) -> f64| matrix_of(300, columns, |row, _| value(row, normal(&mut random)));
        let clouds = [
            cloud(&|_, z| z),
            cloud(&|_, z| 1.7e9 + z),
            cloud(&|_, z| 1e-25 * z),
            cloud(&|_, z| 1e25 * z),
            cloud(&|row, z| if row == 5 { -3.4e38 } else { z }),
            cloud(&|row, z| (row % 2) as f64 * 1e9 + z),
            cloud(&|_, z| z.round()),
            cloud(&|_, z| z.round() * 0.1),
        ];
        for (index, matrix) in clouds.iter().enumerate() {
            let (nodes, found) = find(matrix, SearchChoice::Exact, 0.99, 2);
            for node in 0..nodes.len() {
                let mut expected: Vec<_> =
                    true_neighbors(matrix, &nodes, node, 10).iter().map(|&(_, point)| point).collect();
                let mut actual = found.neighbors.points_of(node).to_vec();
                expected.sort_unstable();
                actual.sort_unstable();
                assert_eq!(actual, expected, "cloud {index} in {columns} columns");
            }
        }
    }
}

#[test]
fn cells_reach_the_recall_and_give_the_same_lists_on_any_thread_count() {
    // The first cloud is small enough to compare all pairs of codes. The others use probes and local joins.
    for (rows, columns) in [(4000, 24), (14_000, 24), (14_000, 200)] {
        let matrix = clusters(rows, columns, 2);
        let (nodes, found) = find(&matrix, SearchChoice::Auto, 0.99, 3);
        let truth = true_recall(&matrix, &nodes, &found);
        assert_eq!(found.search, "cells");
        assert!(truth >= 0.99 && (found.recall - truth).abs() < 0.007, "{truth} {}", found.recall);
        let (_, on_one_thread) = find(&matrix, SearchChoice::Auto, 0.99, 1);
        assert!(found.neighbors.points[..] == on_one_thread.neighbors.points[..]);
    }
}

#[test]
fn cells_reach_the_recall_despite_a_large_offset_and_an_extreme_row() {
    let plain = clusters(9000, 24, 3);
    let matrix =
        matrix_of(9000, 24, |row, column| if row == 17 { 1e30 } else { 1.7e9 + plain.get(row as u32, column) });
    assert_cells_reach_recall(&matrix);
}

#[test]
fn auto_keeps_its_recall_where_there_is_no_structure() {
    let mut random = fastrand::Rng::with_seed(4);
    for columns in [16, 64] {
        let matrix = matrix_of(18_000, columns, |_, _| normal(&mut random));
        let (nodes, found) = find(&matrix, SearchChoice::Auto, 0.99, 2);
        assert!(found.recall >= 0.99 && true_recall(&matrix, &nodes, &found) >= 0.99);
    }
}

#[test]
fn ivf_reaches_the_recall_where_codes_are_too_coarse() {
    let plain = clusters(9000, 24, 5);
    let matrix = matrix_of(9000, 24, |row, column| 1e4 * f64::from(row % 20 == column) + plain.get(row as u32, column));
    let control = Control::default();
    let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
    let run = |search: &dyn Search| {
        search.all_neighbors(&mut SearchTask::new(nodes.within(&matrix), 0.99, &control), 10).unwrap()
    };
    assert!(run(&Descent).is_none());
    let found = Found { neighbors: run(&Ivf).unwrap(), search: String::new(), recall: 0.0 };
    assert!(true_recall(&matrix, &nodes, &found) >= 0.99);
}

#[test]
fn the_search_for_one_neighbour_terminates_and_reaches_the_recall() {
    let control = Control::default();
    let cases = |seed| [(seed, SearchChoice::Auto, 0.99), (seed, SearchChoice::Hnsw, 0.999)];
    for (seed, choice, recall) in (0..4).flat_map(cases) {
        let matrix = clusters(2500, 24, seed);
        let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
        let lists =
            |choice| all_neighbors(SearchTask::new(nodes.within(&matrix), recall, &control), 1, choice).unwrap();
        let found = lists(choice).neighbors;
        let truth = lists(SearchChoice::Exact).neighbors;
        let hits = found.points.iter().zip(truth.points.iter()).filter(|(found, truth)| found == truth).count();
        assert!(hits as f64 / 2500.0 >= recall - 0.002, "{hits} with seed {seed} and {choice:?}");
    }
}

#[test]
fn lists_that_failed_validation_are_not_accepted_on_a_luckier_sample() {
    let matrix = clusters(3000, 8, 9);
    let control = Control::default();
    let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
    let task = || SearchTask::new(nodes.within(&matrix), 0.99, &control);
    let truth = all_neighbors(task(), 11, SearchChoice::Exact).unwrap().neighbors;
    // Every seventh list lacks its nearest point, which gives a recall of 0.986.
    let mut lists = Neighbors::empty(3000, 10, &control).unwrap();
    for node in 0..3000 {
        lists.set(node, truth.pairs(node).skip(usize::from(node % 7 == 0)).take(10));
    }
    let mut task = task();
    let accepted: Vec<bool> = (0..40).map(|_| task.accept(&mut lists).unwrap()).collect();
    assert_eq!(accepted, [false; 40]);
    lists.fill_from(0..3000, &truth);
    assert!(task.accept(&mut lists).unwrap());
}

#[test]
fn near_copies_are_not_mistaken_for_a_low_dimension() {
    let plain = clusters(2500, 40, 10);
    let mut random = fastrand::Rng::with_seed(10);
    let matrix = matrix_of(5000, 40, |row, column| plain.get(row as u32 / 2, column) + 1e-4 * normal(&mut random));
    assert_cells_reach_recall(&matrix);
}

#[test]
fn an_update_breaks_ties_as_a_fresh_search_does() {
    let mut random = fastrand::Rng::with_seed(11);
    let control = Control::default();
    let matrix = matrix_of(600, 40, |_, _| normal(&mut random).round() * 0.1);
    let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
    let points = nodes.within(&matrix);
    let kept = (0..580).collect::<Vec<u32>>();
    let before = points.with_rows(&nodes.rows[..580]);
    let old = super::exact_knn(before, before, 10, &control).unwrap();
    let mut inherited = InheritedLists::new(&old, &kept, 600, "exact", 1.0, &control).unwrap();
    let lists = inherited.update(points, 10, &control).unwrap().unwrap().neighbors;
    for node in 0..600 {
        let found = lists.points_of(node);
        assert!(true_neighbors(&matrix, &nodes, node, 10).iter().all(|(_, point)| found.contains(point)), "{node}");
    }
}

#[test]
fn a_warm_start_after_rescaling_reaches_the_recall() {
    let control = Control::default();
    let before = clusters(12_300, 16, 12);
    let (old_nodes, old) = find(&before, SearchChoice::Auto, 0.99, 2);
    let stretched = |row: usize, column| before.get(row as u32, column) * (1.0 + 0.02 * column as f64);
    let matrix = matrix_of(12_000, 16, stretched);
    let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
    let new_node = |&row: &u32| nodes.of_row.get(row as usize).copied().unwrap_or(NONE);
    let new_of_old: Vec<u32> = old_nodes.rows.iter().map(new_node).collect();
    let inherited = || InheritedLists::new(&old.neighbors, &new_of_old, 12_000, "cells", 1.0, &control).unwrap();
    assert!(inherited().suits_warm_start());

    let task =
        SearchTask::new(nodes.within(&matrix), 0.99, &control).with_previous(Some(inherited().mark_rescaled()), None);
    let found = all_neighbors(task, 10, SearchChoice::Auto).unwrap();
    assert_eq!(found.search, "cells");
    assert!(true_recall(&matrix, &nodes, &found) >= 0.99);
}

#[test]
fn a_new_point_on_the_edge_of_a_neighbourhood_is_in_it() {
    for [a, b, radius] in [[3.0, 4.0, 5.0], [5.0, 12.0, 13.0], [8.0, 15.0, 17.0], [20.0, 21.0, 29.0]] {
        let geometry = Geometry { radius, drift: None, shape: None, period: None };
        assert_eq!(geometry.within(&matrix_of(1, 2, |_, _| 0.0), 0, &[a, b]), Some(1.0));
    }
}

#[test]
fn the_index_of_codes_finds_nearly_all_neighbours_of_new_points() {
    let all = clusters(5200, 48, 8);
    let control = Control::default();
    let rows: Vec<u32> = (0..5200).collect();
    let points = Subset { matrix: &all, rows: &rows[..5000] };
    let queries = Subset { matrix: &all, rows: &rows[5000..] };
    let task = || SearchTask::new(points, 0.99, &control);
    for k in [10, 100, 300] {
        let lists = all_neighbors(task(), k, SearchChoice::Exact).unwrap().neighbors;
        let kth_distances2: Vec<f64> = (0..5000).map(|point| lists.distances2_of(point)[k - 1]).collect();
        let index = index_for_new_points(task(), k, &kth_distances2, SearchChoice::Auto).unwrap();
        let mut nearest = 0;
        let mut reverse = 0;
        let mut true_reverse = 0;
        for (row, neighborhood) in (5000..).zip(index.search(points, queries, k, &control).unwrap()) {
            let mut truth: Vec<f64> = (0..5000).map(|point| distance2_in_order(&all, row, &all, point)).collect();
            true_reverse +=
                truth.iter().zip(&kth_distances2).filter(|(distance2, radius2)| distance2 <= radius2).count();
            reverse += neighborhood.reverse.len();
            truth.sort_by(f64::total_cmp);
            let threshold = truth[k - 1] * (1.0 + 1e-12);
            nearest += neighborhood.nearest.iter().filter(|&&(distance2, _)| distance2 <= threshold).count();
        }
        assert!(nearest >= 198 * k && reverse <= true_reverse && 100 * reverse >= 98 * true_reverse, "k = {k}");
    }
}

#[test]
fn hnsw_keeps_its_recall_on_clusters_outliers_and_copies() {
    let mut random = fastrand::Rng::with_seed(5);
    let separated = matrix_of(1500, 8, |row, column| 1000.0 * f64::from(row % 8 == column) + normal(&mut random));
    let lone_outlier = matrix_of(1000, 8, |row, _| if row == 0 { 1e4 } else { normal(&mut random) });
    let copies = matrix_of(500, 8, |row, column| ((row % 5 + 1) * (column + 1) % 7) as f64);
    let unstructured = matrix_of(1500, 64, |_, _| normal(&mut random));
    for (matrix, recall) in [(separated, 0.99), (lone_outlier, 0.99), (copies, 1.0), (unstructured, 0.995)] {
        let (nodes, found) = find(&matrix, SearchChoice::Hnsw, recall, 2);
        assert_eq!(found.search, "hnsw");
        assert!(found.recall >= recall && true_recall(&matrix, &nodes, &found) >= recall - 0.002);
    }
}

#[test]
fn the_intrinsic_dimension_is_that_of_the_embedded_subspace() {
    let mut random = fastrand::Rng::with_seed(6);
    for (dimension, noise) in [(1, 0.0), (2, 0.0), (5, 0.0), (2, 0.003)] {
        let coordinates: Vec<f64> = (0..20_000 * dimension).map(|_| normal(&mut random)).collect();
        let matrix = matrix_of(20_000, 30, |row, column| {
            coordinates[row * dimension + column % dimension] + noise * normal(&mut random)
        });
        let nodes = Nodes::merge_copies(&matrix, &Control::default()).unwrap();
        let estimate = SearchTask::new(nodes.within(&matrix), 0.99, &Control::default()).dimension().unwrap();
        assert_eq!(estimate.round(), dimension as f64, "{estimate}");
    }
}

#[test]
fn every_index_finds_the_nearest_and_the_reverse_neighbours_of_new_points() {
    let mut random = fastrand::Rng::with_seed(12);
    let control = Control::default();
    for columns in [2, 20] {
        let [stored, new] = [900, 40].map(|rows| matrix_of(rows, columns, |_, _| normal(&mut random)));
        let nodes = Nodes::merge_copies(&stored, &control).unwrap();
        let seventh_neighbors = (0..900).map(|node| true_neighbors(&stored, &nodes, node, 7)[6]);
        let kth_distances2: Vec<f64> = seventh_neighbors.map(|(distance2, _)| distance2).collect();
        let points = nodes.within(&stored);
        let rows = (0..40).collect::<Vec<u32>>();
        let index =
            index_for_new_points(SearchTask::new(points, 0.99, &control), 5, &kth_distances2, SearchChoice::Exact)
                .unwrap();
        let found = index.search(points, Subset { matrix: &new, rows: &rows }, 5, &control).unwrap();
        for (row, neighborhood) in (0..).zip(found) {
            let distance2 = |node: u32| distance2_in_order(&new, row, &stored, nodes.rows[node as usize]);
            let mut all: Vec<u32> = (0..900).collect();
            let reverse = all.iter().copied().filter(|&node| distance2(node) <= kth_distances2[node as usize]);
            assert!(neighborhood.reverse.iter().map(|&(_, point)| point).eq(reverse));
            all.sort_by(|&a, &b| distance2(a).total_cmp(&distance2(b)));
            assert!(neighborhood.nearest.iter().map(|&(_, point)| point).eq(all[..5].iter().copied()));
        }
    }
}

#[test]
fn a_few_queries_get_the_same_lists_however_threads_split_the_points() {
    let mut random = fastrand::Rng::with_seed(13);
    // Rounding the coordinates makes many distances tie.
    let matrix = matrix_of(15_000, 9, |_, _| (1.5 * normal(&mut random)).round() * 0.1);
    let nodes = Nodes::merge_copies(&matrix, &Control::default()).unwrap();
    for (count, threads) in [(3, 1), (3, 3), (20, 3)] {
        let points = nodes.within(&matrix);
        let queries = (0..count).map(|index| 700 * index + 9).collect::<Vec<u32>>();
        let rows = points.rows_of(&queries);
        let found = on_threads(threads, || super::exact_knn(points.with_rows(&rows), points, 10, &Control::default()));
        for (index, &node) in queries.iter().enumerate() {
            let mut wrong = found.points_of(index).to_vec();
            let truth = true_neighbors(&matrix, &nodes, node as usize, 10);
            wrong.retain(|point| truth.iter().all(|(_, neighbor)| neighbor != point));
            assert_eq!((found.points_of(index).len(), wrong), (10, Vec::new()));
        }
    }
}

#[test]
fn clumps_of_near_copies_are_searched_separately_and_lose_no_neighbours() {
    let mut random = fastrand::Rng::with_seed(20);
    let ordinary = clusters(1000, 24, 20);
    // Eight of the ordinary rows have 1,200 near-copies each.
    let value = |row: usize, column| match row {
        ..1000 => ordinary.get(row as u32, column),
        _ => ordinary.get(row as u32 % 8, column) + 1e-6 * normal(&mut random),
    };
    let matrix = matrix_of(10_600, 24, value);
    let (nodes, found) = find(&matrix, SearchChoice::Auto, 0.99, 2);
    assert_eq!((&found.search[..], true_recall(&matrix, &nodes, &found)), ("exact", 1.0));
}

#[test]
fn one_hot_rows_use_approximate_search_despite_their_ties() {
    let mut random = fastrand::Rng::with_seed(21);
    let levels: Vec<usize> = (0..20_000 * 6).map(|_| random.usize(..10)).collect();
    assert_cells_reach_recall(&matrix_of(20_000, 60, |row, column| {
        f64::from(levels[6 * row + column / 10] == column % 10)
    }));
}

/// Forty tight clusters, which codes of the whole cloud cannot resolve, and a few points scattered among them.
#[test]
fn islands_reach_the_recall_also_for_outliers_and_decline_a_connected_cloud() {
    let mut random = fastrand::Rng::with_seed(21);
    let centres = matrix_of(40, 16, |_, _| normal(&mut random));
    let tight = matrix_of(9000, 16, |row, column| {
        let noise = normal(&mut random);
        if row < 20 { noise } else { centres.get(row as u32 % 40, column) + 0.06 * noise }
    });
    let control = Control::default();
    let search = |matrix: &Matrix, threads| {
        let nodes = Nodes::merge_copies(matrix, &control).unwrap();
        let islands = Islands { search_part: |task, k| all_neighbors(task, k, SearchChoice::Auto) };
        let found = on_threads(threads, || {
            islands.all_neighbors(&mut SearchTask::new(nodes.within(matrix), 0.99, &control), 10)
        });
        (nodes, found)
    };
    let (nodes, found) = search(&tight, 3);
    let found = Found { neighbors: found.unwrap(), search: String::new(), recall: 1.0 };
    assert!(true_recall(&tight, &nodes, &found) >= 0.99);
    assert!(search(&tight, 1).1.unwrap().points[..] == found.neighbors.points[..]);
    let mut order = found.neighbors.locality.as_deref().unwrap().to_vec();
    order.sort_unstable();
    assert!(order.into_iter().eq(0..9000));
    for node in (0..20).map(|row| nodes.node_of(row)) {
        let (true_distance2, _) = true_neighbors(&tight, &nodes, node, 10)[9];
        assert!(found.neighbors.distances2_of(node)[9] <= 1.1 * true_distance2, "outlier {node}");
    }
    assert!(search(&matrix_of(9000, 16, |_, _| normal(&mut random)), 2).1.is_none());
}

/// A ring and the ball at its centre have the same mean, so one centroid for each island could not tell them apart.
#[test]
fn islands_that_enclose_each_other_are_kept_apart() {
    let mut random = fastrand::Rng::with_seed(22);
    let centres = matrix_of(8, 8, |_, _| 1.5 * normal(&mut random));
    let matrix = matrix_of(9000, 8, |row, column| {
        let is_on_ring = row / 8 % 4 > 0 && column < 2;
        let offset = if is_on_ring { (row as f64 + column as f64 * std::f64::consts::FRAC_PI_2).sin() } else { 0.0 };
        centres.get(row as u32 % 8, column) + offset + 0.05 * normal(&mut random)
    });
    let control = Control::default();
    let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
    let search_part = |task: SearchTask, k| {
        assert!(task.points.len() < 9000 / 8, "a ring was searched together with its ball");
        all_neighbors(task, k, SearchChoice::Auto)
    };
    let mut task = SearchTask::new(nodes.within(&matrix), 0.99, &control);
    let neighbors = Islands { search_part }.all_neighbors(&mut task, 10).unwrap().unwrap();
    assert!(true_recall(&matrix, &nodes, &Found { neighbors, search: String::new(), recall: 1.0 }) >= 0.99);
}
