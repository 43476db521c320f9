//! The nodes of a graph: the distinct points of a cloud, with exact copies merged.

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;

/// The mapping between rows and nodes.
///
/// Nodes are numbered in the lexicographic order of their coordinates. The search and every later stage see only nodes,
/// so the order of the rows never changes a score.
pub struct Nodes {
    /// For each node, one of its rows.
    pub rows: Buffer<u32>,
    /// For each node, the number of rows that are equal to it.
    pub copies: Buffer<u32>,
    /// For each row, its node.
    pub of_row: Buffer<u32>,
}

impl Nodes {
    /// Creates one node for each distinct row of `matrix`.
    pub fn merge_copies(matrix: &Matrix, control: &Control) -> Result<Self> {
        let count = matrix.rows();
        // Caching the first coordinate decides most comparisons without reading the matrix. Adding 0 turns −0 into +0.
        let with_first_coordinate = |row| (matrix.get(row, 0) + 0.0, row);
        let mut order = (0..count as u32).into_par_iter().map(with_first_coordinate).par_collect_in(control)?;
        let compare = |&(first_a, row_a): &(f64, u32), &(first_b, row_b): &(f64, u32)| {
            first_a.total_cmp(&first_b).then_with(|| matrix.compare_rows(row_a, row_b))
        };
        order.par_sort_unstable_by(compare);

        let mut nodes = Self::with_capacity(count, control)?;
        for group in order.chunk_by(|a, b| compare(a, b).is_eq()) {
            for &(_, row) in group {
                nodes.of_row[row as usize] = nodes.rows.len() as u32;
            }
            let (_, first_row) = group[0];
            nodes.rows.push(first_row)?;
            nodes.copies.push(group.len() as u32)?;
        }
        Ok(nodes)
    }

    fn with_capacity(count: usize, control: &Control) -> Result<Self> {
        let rows = Buffer::with_capacity(count, control)?;
        Ok(Self { rows, copies: Buffer::with_capacity(count, control)?, of_row: Buffer::filled(0, count, control)? })
    }

    /// Creates one node for each row, without merging copies.
    pub fn one_per_row(count: usize, control: &Control) -> Result<Self> {
        let rows = (0..count as u32).collect_in(control)?;
        Ok(Self { of_row: Buffer::copied(&rows, control)?, rows, copies: Buffer::filled(1, count, control)? })
    }

    /// Returns the nodes of a subset of `rows`, renumbered from 0. In the result, `of_row` is indexed like `rows`.
    pub fn among(&self, rows: &[u32], control: &Control) -> Result<Self> {
        let mut sorted = rows.iter().map(|&row| self.of_row[row as usize]).zip(0u32..).collect_in(control)?;
        sorted.sort_unstable();
        let mut nodes = Self::with_capacity(rows.len(), control)?;
        for group in sorted.chunk_by(|(node_a, _), (node_b, _)| node_a == node_b) {
            for &(_, index) in group {
                nodes.of_row[index as usize] = nodes.rows.len() as u32;
            }
            let (old_node, _) = group[0];
            nodes.rows.push(self.rows[old_node as usize])?;
            nodes.copies.push(group.len() as u32)?;
        }
        Ok(nodes)
    }

    #[inline]
    pub fn node_of(&self, row: u32) -> usize {
        self.of_row[row as usize] as usize
    }

    /// For each node, the sum of the `values` of its rows.
    pub fn sum_by_node(&self, values: &[f64], control: &Control) -> Result<Buffer<f64>> {
        let mut sums = Buffer::filled(0.0, self.len(), control)?;
        for (&node, value) in self.of_row.iter().zip(values) {
            sums[node as usize] += value;
        }
        Ok(sums)
    }

    /// For each node, the list of its rows.
    pub fn rows_by_node(&self, control: &Control) -> Result<Lists> {
        Lists::grouped(self.len(), self.of_row.iter().copied().zip(0..), control)
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Returns the subset of `matrix` that has one row for each node.
    pub fn within<'a>(&'a self, matrix: &'a Matrix) -> Subset<'a> {
        Subset { matrix, rows: &self.rows }
    }
}
