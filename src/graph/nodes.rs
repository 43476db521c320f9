//! The nodes of a graph: the distinct points of a cloud, with exact copies merged.

use crate::index::NONE;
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
        let groups = order.chunk_by(|a, b| compare(a, b).is_eq());
        Self::of_groups(groups.map(|group| group.iter().map(|&(_, row)| row)), count, control)
    }

    /// Like [`Self::merge_copies`], for a `matrix` that has most of the rows of these nodes. `new_rows` maps each old row
    /// to its row in `matrix`, or to [`NONE`]. Only the added rows are compared with others.
    pub fn updated(&self, new_rows: &[u32], matrix: &Matrix, control: &Control) -> Result<Self> {
        let count = matrix.rows();
        let kept = self.of_row.iter().copied().zip(new_rows.iter().copied()).filter(|&(_, row)| row != NONE);
        let kept = Lists::grouped(self.len(), kept, control)?;
        let mut is_kept = Buffer::filled(false, count, control)?;
        for &row in &kept.items {
            is_kept[row as usize] = true;
        }
        let mut added = (0..count as u32).filter(|&row| !is_kept[row as usize]).collect_in(control)?;
        added.par_sort_unstable_by(|&a, &b| matrix.compare_rows(a, b));

        // Each entry is a row, and whether it begins a node.
        let mut order = Buffer::with_capacity(count, control)?;
        let mut old_rows = kept.pairs();
        let mut last_old_node = NONE;
        let mut merged_count = 0;
        for added_row in added.iter().copied().map(Some).chain([None]) {
            let preceding_count = match added_row {
                Some(row) => kept.items.partition_point(|&other| matrix.compare_rows(other, row).is_le()),
                None => kept.items.len(),
            };
            for (node, row) in old_rows.by_ref().take(preceding_count.saturating_sub(merged_count)) {
                order.push((row, node != last_old_node))?;
                last_old_node = node;
                merged_count += 1;
            }
            if let Some(row) = added_row {
                let is_copy = order.last().is_some_and(|&(last, _)| matrix.compare_rows(last, row).is_eq());
                order.push((row, !is_copy))?;
            }
        }
        let groups = order.chunk_by(|_, &(_, begins_node)| !begins_node);
        Self::of_groups(groups.map(|group| group.iter().map(|&(row, _)| row)), count, control)
    }

    /// Creates one node for each group of rows. There are `count` rows in all.
    fn of_groups(
        groups: impl Iterator<Item: ExactSizeIterator<Item = u32> + Clone>,
        count: usize,
        control: &Control,
    ) -> Result<Self> {
        let mut nodes = Self::with_capacity(count, control)?;
        for group in groups {
            let node = nodes.len() as u32;
            nodes.copies.push(group.len() as u32)?;
            nodes.rows.push(group.clone().next().unwrap_or(NONE))?;
            for row in group {
                nodes.of_row[row as usize] = node;
            }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Values;

    #[test]
    fn an_update_gives_the_same_nodes_as_merging_afresh() {
        let control = &Control::default();
        let matrix = |rows: &[[u8; 2]]| Matrix::new(Values::Bytes(Buffer::unleased(rows.concat()).into()), 2).unwrap();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let old: Vec<[u8; 2]> = (0..random.usize(1..30)).map(|_| [random.u8(..4), random.u8(..4)]).collect();
            let mut new = vec![[random.u8(..5), random.u8(..5)]];
            let mut new_rows = Vec::new();
            for &row in &old {
                if random.u8(..4) == 0 {
                    new_rows.push(NONE);
                    new.push([random.u8(..5), random.u8(..5)]);
                } else {
                    new_rows.push(new.len() as u32);
                    new.push(row);
                }
            }
            let old_nodes = Nodes::merge_copies(&matrix(&old), control).unwrap();
            let updated = old_nodes.updated(&new_rows, &matrix(&new), control).unwrap();
            let mut distinct = new.clone();
            distinct.sort_unstable();
            distinct.dedup();
            assert!(updated.rows.iter().map(|&row| new[row as usize]).eq(distinct.iter().copied()));
            assert!(updated.of_row.iter().map(|&node| distinct[node as usize]).eq(new.iter().copied()));
            assert_eq!(updated.copies.iter().sum::<u32>() as usize, new.len());
        }
    }
}
