//! The conditions of `where`, and which cells meet them.

use std::cmp::Ordering;

use super::cells::Cell;

/// A condition for each of some columns. A row must meet all.
#[derive(Default)]
pub struct Filter(pub Vec<(String, Condition)>);

pub enum Condition {
    AnyOf(Vec<Operand>),
    /// Both ends belong to it.
    Range {
        min: Option<Operand>,
        max: Option<Operand>,
    },
}

pub enum Operand {
    Null,
    Bool(bool),
    Integer(i128),
    Number(f64),
    Text(String),
}

impl Condition {
    pub fn is_met_by(&self, cell: Cell) -> bool {
        match self {
            Self::AnyOf(operands) => operands.iter().any(|operand| operand.equals(cell)),
            Self::Range { min, max } => {
                let is_above = |min: &Operand| min.order_of(cell).is_some_and(Ordering::is_ge);
                let is_below = |max: &Operand| max.order_of(cell).is_some_and(Ordering::is_le);
                min.as_ref().is_none_or(is_above) && max.as_ref().is_none_or(is_below)
            }
        }
    }
}

impl Operand {
    /// A table cannot tell `7` from `"7"`, so the same spelling in another type is equal too.
    fn equals(&self, cell: Cell) -> bool {
        match (self, cell) {
            (Self::Null, _) => matches!(cell, Cell::Missing | Cell::Text("")),
            (Self::Bool(wanted), Cell::Bool(value)) => *wanted == value,
            (Self::Integer(wanted), Cell::Text(text)) => wanted.to_string() == text,
            (Self::Text(wanted), Cell::Bool(_) | Cell::Integer(_)) => *wanted == cell.to_string(),
            _ => self.order_of(cell) == Some(Ordering::Equal),
        }
    }

    /// How a `cell` compares with this, if it can. Dates compare as ISO text.
    fn order_of(&self, cell: Cell) -> Option<Ordering> {
        let is_number = matches!(cell, Cell::Integer(_) | Cell::Number(_) | Cell::Decimal { .. });
        match (self, cell) {
            (Self::Integer(bound), Cell::Integer(value)) => Some(value.cmp(bound)),
            (Self::Integer(bound), _) if is_number => cell.number().partial_cmp(&(*bound as f64)),
            (Self::Number(bound), Cell::Number(value)) if f64::from(*bound as f32) == value => Some(Ordering::Equal),
            (Self::Number(bound), _) if is_number => cell.number().partial_cmp(bound),
            (Self::Text(bound), Cell::Text(text)) if !text.is_empty() => Some(text.cmp(bound)),
            (Self::Text(bound), Cell::Time(_) | Cell::TimeOfDay(_)) => Some(cell.to_string().cmp(bound)),
            _ => None,
        }
    }
}
