//! The conditions of `where`, and which cells meet them.

use std::cmp::Ordering;

use serde_json::Value;

use super::cells::Cell;
use super::operand::{Operand, OperandSet};
use super::periods::DateStyle;
use crate::prelude::*;

/// A condition for each of some columns. A row must meet all.
#[derive(Clone, Default)]
pub struct Filter {
    pub conditions: Vec<(String, Condition)>,
    /// The JSON that the conditions were read from, without spaces and with its columns sorted.
    pub text: String,
}

impl Filter {
    pub fn is_empty(&self) -> bool {
        self.conditions.is_empty()
    }
}

#[derive(Clone)]
pub enum Condition {
    AnyOf(Vec<Operand>),
    /// Both bounds are inclusive.
    Range {
        min: Option<Operand>,
        max: Option<Operand>,
    },
    Not(Box<Condition>),
}

/// A condition that has been prepared for one column.
pub enum Matcher {
    AnyOf(Box<OperandSet>),
    Range { min: Option<Operand>, max: Option<Operand> },
    Not(Box<Matcher>),
}

impl Condition {
    /// Reads the operands as dates or times, where the column has those. `style` is the column's.
    pub fn for_column(&self, style: DateStyle) -> Result<Matcher> {
        let bound = |bound: &Option<Operand>| match bound.as_ref().map(|bound| bound.for_column(style)).transpose()? {
            Some(Operand::Text(text) | Operand::Clock(_, text)) if style.has_dates() => {
                refuse!(InvalidOption, "the column has dates, and {} is not one such as 2025-03-31", quoted(&text))
            }
            bound => Ok(bound),
        };
        Ok(match self {
            Self::AnyOf(operands) => {
                let operands = operands.iter().map(|operand| operand.for_column(style)).collect::<Result<_>>()?;
                Matcher::AnyOf(Box::new(OperandSet::new(operands, style)))
            }
            Self::Range { min, max } => Matcher::Range { min: bound(min)?, max: bound(max)? },
            Self::Not(condition) => Matcher::Not(Box::new(condition.for_column(style)?)),
        })
    }
}

impl Matcher {
    /// A list meets a value or a range if any of its items does.
    pub fn is_met_by(&self, cell: Cell) -> bool {
        match (self, cell) {
            (Self::Not(condition), _) => !condition.is_met_by(cell),
            (_, Cell::Singles(items)) => items.iter().any(|&item| self.is_met_by(Cell::Number(item.into()))),
            (_, Cell::Doubles(items)) => items.iter().any(|&item| self.is_met_by(Cell::Number(item))),
            (_, Cell::Json(list)) => self.is_met_in_list(list),
            // A CSV file can hold a list only as text.
            (_, Cell::Text(list)) if list.starts_with('[') && self.is_met_in_list(list) => true,
            (Self::AnyOf(operands), _) => operands.contains(cell),
            (Self::Range { min, max }, _) => {
                let is_above = |min: &Operand| min.order_of(cell).is_some_and(Ordering::is_ge);
                let is_below = |max: &Operand| max.order_of(cell).is_some_and(Ordering::is_le);
                min.as_ref().is_none_or(is_above) && max.as_ref().is_none_or(is_below)
            }
        }
    }

    fn is_met_in_list(&self, json: &str) -> bool {
        let items: Vec<Value> = serde_json::from_str(json).unwrap_or_default();
        items.iter().any(|item| match item {
            Value::Bool(value) => self.is_met_by(Cell::Bool(*value)),
            Value::Number(number) => {
                let cell = number.as_i128().map(Cell::Integer).or(number.as_f64().map(Cell::Number));
                cell.is_some_and(|cell| self.is_met_by(cell))
            }
            Value::String(text) => self.is_met_by(Cell::Text(text)),
            Value::Null | Value::Array(_) | Value::Object(_) => false,
        })
    }
}
