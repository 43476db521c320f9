//! Gives new rows the layout of stored ones, so that dense and sparse rows can be sent to any dataset.

use super::matrix::{Matrix, write_rows};
use super::sparse::SparseBuilder;
use super::values::Values;
use crate::prelude::*;

impl Matrix {
    /// These rows as a sparse matrix if `stored` is one, and otherwise as a dense one. Fails unless the widths agree.
    pub fn in_layout_of(self, stored: &Self, control: &Control) -> Result<Self> {
        let columns = stored.fixed_columns();
        match (self.fixed_columns(), columns) {
            (Some(own), Some(columns)) if own != columns => {
                refuse!(InvalidData, "`points` have {own} columns, but the dataset has {columns}")
            }
            (None, Some(columns)) => self.check_indices_below(columns, control)?,
            _ => {}
        }
        if self.is_sparse() == stored.is_sparse() && self.fixed_columns() == columns {
            return Ok(self);
        }
        if stored.is_sparse() {
            let mut builder = SparseBuilder::new(control)?;
            for row in 0..self.rows() as u32 {
                builder.push_sorted_row(self.entries(row))?;
            }
            return Self::from_sparse_rows(builder, columns);
        }
        let (rows, width) = (self.rows(), stored.columns());
        let read = |row, out: &mut [f64]| self.read_row(row, out);
        let values = match self.values() {
            Values::Bytes(_) => Values::Bytes(write_rows(rows, width, |value| value as u8, read, control)?.into()),
            Values::Single(_) => Values::Single(write_rows(rows, width, |value| value as f32, read, control)?.into()),
            Values::Double(_) => Values::Double(write_rows(rows, width, |value| value, read, control)?.into()),
        };
        Self::with_missing_values(values, width)
    }

    fn check_indices_below(&self, columns: usize, control: &Control) -> Result<()> {
        for row in 0..self.rows() as u32 {
            if let Some((index, _)) = self.entries(row).find(|&(index, _)| index as usize >= columns) {
                let row = control.input_row(row as usize);
                refuse!(
                    InvalidData,
                    "row {row} has the index {index}, but the dataset's {columns} columns are numbered from 0"
                );
            }
        }
        Ok(())
    }
}
