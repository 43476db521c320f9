//! Checks that the arrays of a file agree with each other. Checksums only show that they are as their writer left them, and
//! a snapshot can come from anywhere.

use std::mem::replace;

use super::container::damaged;
use crate::graph::{Graph, Nodes};
use crate::index::Neighbors;
use crate::prelude::*;

pub fn require(is_consistent: bool, subject: &str) -> Result<()> {
    if is_consistent { Ok(()) } else { Err(damaged(format!("its arrays disagree on {subject}"))) }
}

pub fn check_nodes(nodes: &Nodes, row_count: usize, control: &Control) -> Result<()> {
    const SUBJECT: &str = "the distinct points";
    require(
        nodes.of_row.len() == row_count && nodes.of_row.iter().all(|&node| (node as usize) < nodes.len()),
        SUBJECT,
    )?;
    let mut copies = Buffer::filled(0, nodes.len(), control)?;
    for &node in &nodes.of_row {
        copies[node as usize] += 1;
    }
    let is_on_its_node = |(&row, node): (&u32, u32)| nodes.of_row.get(row as usize) == Some(&node);
    require(*copies == *nodes.copies && nodes.rows.iter().zip(0..).all(is_on_its_node), SUBJECT)
}

pub fn check_lists(lists: &Neighbors, node_count: usize, control: &Control) -> Result<()> {
    // For each node, the last list that it was found in. That reveals a node that is listed twice.
    let mut last_list = Buffer::filled(u32::MAX, node_count, control)?;
    let are_distinct_nodes = lists.points.chunks(lists.k.max(1)).zip(0..).all(|(neighbors, list)| {
        let is_new = |&node: &u32| last_list.get_mut(node as usize).is_some_and(|last| replace(last, list) != list);
        neighbors.iter().all(is_new)
    });
    let has_valid_order = match &lists.locality {
        Some(order) => is_permutation(order, node_count, control)?,
        None => true,
    };
    let has_valid_length = lists.k < node_count && (lists.k > 0 || node_count == 1);
    require(
        has_valid_length && are_distinct_nodes && are_non_negative(&lists.distances2) && has_valid_order,
        "the neighbours",
    )
}

pub fn check_graph(graph: &Graph, control: &Control) -> Result<()> {
    let transitions = &graph.transitions;
    let count = graph.nodes.len();
    let starts = &transitions.component_starts;
    let has_valid_components = starts.is_sorted() && starts.first() == Some(&0) && starts.last() == Some(&count);
    let has_valid_numbers = [&transitions.degrees, transitions.probabilities()].into_iter().all(are_non_negative);
    let has_valid_lengths = transitions.degrees.len() == count && graph.kth_distances2.len() == count;
    let has_valid_positions = is_permutation(&transitions.positions, count, control)?;
    require(has_valid_components && has_valid_numbers && has_valid_lengths && has_valid_positions, "the graph")
}

fn are_non_negative(values: &[f64]) -> bool {
    values.iter().all(|&value| value >= 0.0)
}

fn is_permutation(values: &[u32], count: usize, control: &Control) -> Result<bool> {
    let mut is_seen = Buffer::filled(false, count, control)?;
    let is_new = |&value: &u32| is_seen.get_mut(value as usize).is_some_and(|seen| !replace(seen, true));
    Ok(values.len() == count && values.iter().all(is_new))
}
