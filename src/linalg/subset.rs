//! A selection of a matrix's rows, which is what searches and models work on.

use super::matrix::{Matrix, write_rows};
use super::values::Values;
use crate::prelude::*;

/// In a search, a *point* is an index into `rows`.
#[derive(Clone, Copy)]
pub struct Subset<'a> {
    pub matrix: &'a Matrix,
    pub rows: &'a [u32],
}

impl<'a> Subset<'a> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn columns(&self) -> usize {
        self.matrix.columns()
    }

    #[inline(always)]
    pub fn row_of(&self, point: u32) -> u32 {
        self.rows[point as usize]
    }

    /// Another selection from the same matrix.
    pub fn with_rows(&self, rows: &'a [u32]) -> Self {
        Self { matrix: self.matrix, rows }
    }

    /// Copies the selected rows into a new `f32` matrix, applying `change` to each.
    pub fn mapped(&self, change: impl Fn(&mut [f64]) + Sync, control: &Control) -> Result<Matrix> {
        let write = |point: u32, values: &mut [f64]| {
            self.matrix.read_row(self.row_of(point), values);
            change(values);
        };
        let values = write_rows(self.len(), self.columns(), |value| value as f32, write, control)?;
        Matrix::with_missing_values(Values::Single(values.into()), self.columns())
    }

    /// The mean of the selected rows, as a matrix of one row.
    pub fn mean(&self) -> Matrix {
        let weight = (self.len() as f64).recip();
        Matrix::weighted_sum(self.rows.iter().map(|&row| (self.matrix, row, weight)), 1.0)
    }

    pub fn rows_of(&self, points: &[u32]) -> Vec<u32> {
        points.iter().map(|&point| self.row_of(point)).collect()
    }
}
