//! Copies of one vector, merged.

use rayon::prelude::*;

use super::matrix::{Matrix, Subset};
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;
use crate::memory::Lease;

/// The distinct vectors of a cloud, numbered in the order of their coordinates. Everything after
/// this works on sites, which is why row order never changes a score.
pub struct Sites {
    /// One row that lies on each site.
    pub rows: Vec<u32>,
    /// How many rows lie on each site.
    pub copies: Vec<u32>,
    /// The site of each row.
    pub of_row: Vec<u32>,
    _memory: Lease,
}

impl Sites {
    pub fn new(rows: Vec<u32>, copies: Vec<u32>, of_row: Vec<u32>, control: &Control) -> Result<Self> {
        Ok(Self { _memory: control.lease(4 * (2 * rows.len() + of_row.len()))?, rows, copies, of_row })
    }

    pub fn merge_copies(matrix: &Matrix, control: &Control) -> Result<Self> {
        let count = matrix.rows();
        let (_memory, _sorting) = (control.lease(12 * count)?, control.lease(size_of::<(f64, u32)>() * count)?);
        // The first coordinate settles most comparisons without a visit to the matrix.
        let keyed = |row| (matrix.get(row, 0) + 0.0, row);
        let mut order: Vec<_> = (0..matrix.rows() as u32).into_par_iter().map(keyed).collect();
        let compare = |a: &(f64, u32), b: &(f64, u32)| a.0.total_cmp(&b.0).then_with(|| matrix.compare_rows(a.1, b.1));
        order.par_sort_unstable_by(compare);

        let [rows, copies] = [(); 2].map(|()| Vec::with_capacity(count));
        let mut sites = Self { rows, copies, of_row: vec![0; count], _memory };
        for group in order.chunk_by(|a, b| compare(a, b).is_eq()) {
            for &(_, row) in group {
                sites.of_row[row as usize] = sites.rows.len() as u32;
            }
            sites.rows.push(group[0].1);
            sites.copies.push(group.len() as u32);
        }
        Ok(sites)
    }

    /// Every row a site of its own.
    pub fn one_per_row(count: usize, control: &Control) -> Result<Self> {
        let rows: Vec<u32> = (0..count as u32).collect();
        Self::new(rows.clone(), vec![1; count], rows, control)
    }

    /// The sites that some `rows` lie on. `of_row` then goes by place in `rows`.
    pub fn among(&self, rows: &[u32], control: &Control) -> Result<Self> {
        let mut sorted: Vec<u32> = rows.iter().map(|&row| self.of_row[row as usize]).collect();
        sorted.sort_unstable();
        let (sites, copies): (Vec<u32>, _) = sorted.chunk_by(u32::eq).map(|same| (same[0], same.len() as u32)).unzip();
        let place = |&row: &u32| sites.partition_point(|&site| site < self.of_row[row as usize]) as u32;
        let site_rows = sites.iter().map(|&site| self.rows[site as usize]).collect();
        Self::new(site_rows, copies, rows.iter().map(place).collect(), control)
    }

    pub fn rows_by_site(&self) -> Lists {
        Lists::grouped(self.len(), self.of_row.iter().copied().zip(0..))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn within<'a>(&'a self, matrix: &'a Matrix) -> Subset<'a> {
        Subset { matrix, rows: &self.rows }
    }
}
