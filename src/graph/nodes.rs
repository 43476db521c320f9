//! The nodes of a graph: the distinct points of a cloud, with exact copies merged.

use crate::linalg::{Matrix, Subset};
use crate::prelude::*;

/// Nodes are numbered in the order of their coordinates. Everything from the search on works on nodes, which is why
/// the order of the rows never changes a score.
pub struct Nodes {
    /// For each node, one of its rows.
    pub rows: Buffer<u32>,
    /// For each node, how many rows it stands for.
    pub copies: Buffer<u32>,
    /// For each row, its node.
    pub of_row: Buffer<u32>,
}

impl Nodes {
    pub fn merge_copies(matrix: &Matrix, control: &Control) -> Result<Self> {
        let count = matrix.rows();
        // The first coordinate settles most comparisons without a visit to the matrix.
        let keyed = |row| (matrix.get(row, 0) + 0.0, row);
        let mut order = (0..count as u32).into_par_iter().map(keyed).par_collect_in(control)?;
        let compare = |a: &(f64, u32), b: &(f64, u32)| a.0.total_cmp(&b.0).then_with(|| matrix.compare_rows(a.1, b.1));
        order.par_sort_unstable_by(compare);

        let mut nodes = Self::with_capacity(count, control)?;
        for group in order.chunk_by(|a, b| compare(a, b).is_eq()) {
            for &(_, row) in group {
                nodes.of_row[row as usize] = nodes.rows.len() as u32;
            }
            nodes.rows.push(group[0].1)?;
            nodes.copies.push(group.len() as u32)?;
        }
        Ok(nodes)
    }

    fn with_capacity(count: usize, control: &Control) -> Result<Self> {
        let rows = Buffer::with_capacity(count, control)?;
        Ok(Self { rows, copies: Buffer::with_capacity(count, control)?, of_row: Buffer::filled(0, count, control)? })
    }

    /// Gives every row a node of its own.
    pub fn one_per_row(count: usize, control: &Control) -> Result<Self> {
        let rows = (0..count as u32).collect_in(control)?;
        Ok(Self { of_row: Buffer::copied(&rows, control)?, rows, copies: Buffer::filled(1, count, control)? })
    }

    /// The nodes of some `rows`, numbered anew. `of_row` then goes by the index in `rows`.
    pub fn among(&self, rows: &[u32], control: &Control) -> Result<Self> {
        let mut sorted = rows.iter().map(|&row| self.of_row[row as usize]).zip(0u32..).collect_in(control)?;
        sorted.sort_unstable();
        let mut nodes = Self::with_capacity(rows.len(), control)?;
        for group in sorted.chunk_by(|a, b| a.0 == b.0) {
            group.iter().for_each(|&(_, index)| nodes.of_row[index as usize] = nodes.rows.len() as u32);
            nodes.rows.push(self.rows[group[0].0 as usize])?;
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
        self.of_row.iter().zip(values).for_each(|(&node, value)| sums[node as usize] += value);
        Ok(sums)
    }

    pub fn rows_by_node(&self, control: &Control) -> Result<Lists> {
        Lists::grouped(self.len(), self.of_row.iter().copied().zip(0..), control)
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn within<'a>(&'a self, matrix: &'a Matrix) -> Subset<'a> {
        Subset { matrix, rows: &self.rows }
    }
}
