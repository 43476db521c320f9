//! The levels of a categorical column in an Arrow or Parquet answer.

use arrow_schema::DataType;
use foldhash::HashMap;

use super::table::AnswerColumn;
use crate::prelude::*;
use crate::table::Cell;

/// The distinct strings of a categorical column. They are collected in advance, because all batches of a file must
/// share one dictionary.
pub struct Dictionary<'a> {
    /// The levels that the input declared, in their order, and then any others in ascending order.
    pub levels: Vec<&'a str>,
    keys: HashMap<&'a str, i32>,
    _memory: Lease,
}

impl<'a> Dictionary<'a> {
    /// Returns `None` if the column is not dictionary-encoded.
    pub fn of(column: &'a AnswerColumn, rows: usize, control: &Control) -> Result<Option<Self>> {
        let DataType::Dictionary(..) = column.data_type else { return Ok(None) };
        // An estimate of the memory per distinct string: copies of its text, and its entries in the map and the lists.
        const TEXT_COPIES: usize = 3;
        const ENTRY_BYTES: usize = 96;
        let mut keys = HashMap::default();
        let mut memory = control.empty_lease();
        let mut new_levels = |cells: &mut dyn Iterator<Item = Cell<'a>>| -> Result<Vec<&'a str>> {
            let mut levels = Vec::new();
            for cell in cells {
                if let Cell::Text(text) = cell
                    && keys.insert(text, 0).is_none()
                {
                    memory.grow(TEXT_COPIES * text.len() + ENTRY_BYTES)?;
                    levels.push(text);
                }
            }
            Ok(levels)
        };
        let declared = column.frame_type.and_then(|frame_type| frame_type.levels.as_ref());
        let mut levels = new_levels(&mut declared.into_iter().flat_map(|levels| levels.iter()))?;
        let mut others = new_levels(&mut (0..rows).map(|row| column.cell(row).cell))?;
        others.sort_unstable();
        levels.append(&mut others);
        keys.extend(levels.iter().copied().zip(0..));
        Ok(Some(Self { levels, keys, _memory: memory }))
    }

    /// The index of a cell's level, or `None` for a missing value.
    pub fn key(&self, cell: Cell) -> Option<i32> {
        if let Cell::Text(text) = cell { self.keys.get(text).copied() } else { None }
    }
}
