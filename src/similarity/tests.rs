use std::sync::Arc;

use super::base::edge_weight;
use super::lists::K;
use super::seeds::{SeededWalk, Seeds};
use super::*;
use crate::index::NONE;
use crate::linalg::{Matrix, Values};
use crate::model::{GraphOptions, PointSet, Weighting};
use crate::pagerank::LocalPush;
use crate::prelude::*;
use crate::table::{Features, Labels, LevelNames};

const DIMENSIONS: usize = 8;

/// Points in ten separate cubes.
fn draw_points(count: usize, random: &mut fastrand::Rng) -> Vec<Vec<f64>> {
    let mut point = || {
        let cube = random.usize(..10) as f64;
        (0..DIMENSIONS).map(|_| 5.0 * cube + random.f64()).collect()
    };
    (0..count).map(|_| point()).collect()
}

fn matrix_of(points: &[Vec<f64>]) -> Matrix {
    Matrix::new(Values::Double(Buffer::unleased(points.concat()).into()), DIMENSIONS).unwrap()
}

fn space_of(points: &[Vec<f64>]) -> GraphSpace {
    let features = Features { matrix: matrix_of(points), columns: Arc::default(), levels: LevelNames::default() };
    let (labels, options) = (Labels::default(), GraphOptions::default());
    GraphSpace::Metric(
        PointSet::fit(features, &labels, &options, Some(Weighting::Uniform), &Control::default()).unwrap(),
    )
}

fn graph_of(space: GraphSpace, lists: Option<KnnLists>) -> LiveGraph {
    let control = &Control::default();
    let lists = lists.unwrap_or_else(|| KnnLists::search(space.points(), &GraphOptions::default(), control).unwrap());
    LiveGraph::new(Arc::new(BaseGraph::new(space, Arc::new(lists), control).unwrap()))
}

fn coordinates(graph: &LiveGraph) -> Vec<Vec<f64>> {
    (0..graph.len() as u32).map(|node| graph.point(node)).map(|point| point.matrix.row(point.row)).collect()
}

fn true_neighbors(points: &[Vec<f64>], node: usize) -> Vec<u32> {
    let distance2 = |other: usize| points[node].iter().zip(&points[other]).map(|(a, b)| (a - b).powi(2)).sum::<f64>();
    let mut others: Vec<(f64, usize)> = (0..points.len()).map(|other| (distance2(other), other)).collect();
    others.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    others[1..=K].iter().map(|&(_, other)| other as u32).collect()
}

#[test]
fn edge_weights_follow_the_formula() {
    assert_eq!(edge_weight(Some(1), Some(1)), 1.1);
    assert_eq!(edge_weight(Some(4), Some(16)), 0.125 + 0.05 / 4.0);
    assert_eq!(edge_weight(None, Some(2)), 0.025);
    assert_eq!(edge_weight(Some(9), None), 0.0);
}

#[test]
fn the_walk_converges_on_an_exact_solve_of_the_brute_force_graph() {
    let control = &Control::default();
    let graph = graph_of(space_of(&draw_points(400, &mut fastrand::Rng::with_seed(1))), None);
    let points = coordinates(&graph);
    let lists: Vec<Vec<u32>> = (0..400).map(|node| true_neighbors(&points, node)).collect();
    let rank =
        |from: usize, to: usize| lists[from].iter().position(|&node| node == to as u32).map(|index| index as u8 + 1);
    let weights: Vec<Vec<f64>> =
        (0..400).map(|from| (0..400).map(|to| edge_weight(rank(from, to), rank(to, from)).into()).collect()).collect();
    let degrees: Vec<f64> = weights.iter().map(|row| row.iter().sum()).collect();
    let mut exact = vec![0.0; 400];
    for _ in 0..200 {
        let inflow = |to: usize| (0..400).map(|from| exact[from] * weights[from][to] / degrees[from]).sum::<f64>();
        exact = (0..400).map(|to| 0.9 * inflow(to) + [0.025, 0.075].get(to).unwrap_or(&0.0)).collect();
    }

    let positive = [(0, 1.0), (1, 3.0)].map(|(node, weight)| GraphSeed { location: SeedLocation::Node(node), weight });
    let seeds = &Seeds::new(&graph, &positive, &[], control).unwrap();
    let mut push = LocalPush::new(SeededWalk { graph: &graph, seeds }, seeds.teleport.clone(), 0.1, control).unwrap();
    push.run(1e-9, control).unwrap();
    for node in push.nodes() {
        exact[node.node as usize] -= 0.1 * node.visits();
    }
    assert!(exact.iter().all(|error| error.abs() < 1e-6));
}

#[test]
fn every_stored_point_is_found_by_its_coordinates() {
    let graph = graph_of(space_of(&draw_points(1500, &mut fastrand::Rng::with_seed(2))), None);
    for node in 0..1500 {
        assert_eq!(graph.nearest_to_point(graph.point(node), 1, &Control::default()).unwrap()[0].node, node);
    }
}

#[test]
fn repairs_keep_the_recall_until_a_full_search_is_due() {
    let control = &Control::default();
    let random = &mut fastrand::Rng::with_seed(3);
    let mut graph = graph_of(space_of(&draw_points(1000, random)), None);
    for round in 0..6 {
        // The last added point is a copy of a stored one.
        let mut added = draw_points(24, random);
        added.push(coordinates(&graph).swap_remove(0));
        graph.add_points(&matrix_of(&added), control).unwrap();
        let removed = random.choose_multiple(0..graph.len(), 24);
        let kept: Vec<usize> = (0..graph.len()).filter(|node| !removed.contains(node)).collect();
        let points = coordinates(&graph);
        let space = space_of(&kept.iter().map(|&node| points[node].clone()).collect::<Vec<_>>());
        let mut new_nodes = vec![NONE; graph.len()];
        for (&old, &new) in kept.iter().zip(&space.nodes().of_row) {
            new_nodes[old] = new;
        }
        let lists = graph.repaired_lists(&new_nodes, space.points(), control).unwrap();
        assert_eq!(lists.is_some(), round < 5, "49 changes a round pass a quarter of the points in the sixth");
        graph = graph_of(space, lists);

        let points = coordinates(&graph);
        let found = |node: usize| {
            true_neighbors(&points, node).iter().filter(|other| graph.base_list(node as u32).contains(other)).count()
        };
        let recall = (0..points.len()).map(found).sum::<usize>() as f64 / (points.len() * K) as f64;
        assert!(recall > 0.995, "round {round}: {recall}");
    }
}
