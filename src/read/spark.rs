//! Spark ML vectors. Each is a struct with the fields `type`, `size`, `indices` and `values`, and is dense or sparse.

use super::columnar::Visitor;
use crate::prelude::*;
use crate::table::{Cell, Column};

pub const FIELDS: [&str; 4] = ["type", "size", "indices", "values"];
/// The value of `type` for a sparse vector.
const SPARSE: f64 = 0.0;

/// Visits each vector in dense form. `visit_field` visits the cells of one of the [`FIELDS`], given its index.
pub fn visit(visit_field: impl Fn(usize, Visitor) -> Result<()>, visitor: Visitor, control: &Control) -> Result<()> {
    let read_field = |field: usize| -> Result<Column> {
        let mut cells = Column::new(control);
        visit_field(field, &mut |cell| {
            cells.push(cell)?;
            Ok(true)
        })?;
        Ok(cells)
    };
    let [types, sizes, indices] = [read_field(0)?, read_field(1)?, read_field(2)?];
    let mut rows = types.iter().zip(sizes.iter()).zip(indices.iter());
    let mut dense = Vec::new();
    visit_field(3, &mut |values| {
        let Some(((kind, size), indices)) = rows.next() else { return Ok(false) };
        if kind.number() != SPARSE {
            return visitor(values);
        }
        let size = size.number() as usize;
        control.limits.check_shape(1, size)?;
        dense.clear();
        dense.resize(size, 0.0);
        let [indices, values] = [indices, values].map(|list| if let Cell::Doubles(items) = list { items } else { &[] });
        if indices.len() != values.len() || !indices.iter().all(|index| (0.0..size as f64).contains(index)) {
            refuse!(InvalidData, "a sparse vector's indices do not fit its size of {size}, or its values");
        }
        for (&index, &value) in indices.iter().zip(values) {
            dense[index as usize] = value;
        }
        visitor(Cell::Doubles(&dense))
    })
}
