//! The conditions of `where`, and which cells meet them.

use std::cmp::Ordering;

use serde_json::Value;

use super::cells::Cell;
use super::periods::{DateStyle, Period, instant_of, seconds_of};
use crate::prelude::*;

/// A condition for each of some columns. A row must meet all.
#[derive(Clone, Default)]
pub struct Filter {
    pub conditions: Vec<(String, Condition)>,
    /// The JSON that the conditions were read from.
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

#[derive(Clone)]
pub enum Operand {
    Null,
    Bool(bool),
    Integer(i128),
    Number(f64),
    Text(String),
    /// A date or a time, for a column of dates.
    Period(Period, DateStyle),
    /// A time of day or a duration in seconds, and its text for the cells that are neither.
    Clock(f64, String),
}

impl Condition {
    /// This condition with its operands read as dates or times, where the column has those. `style` is the column's.
    pub fn for_column(&self, style: DateStyle) -> Result<Self> {
        let bound = |bound: &Option<Operand>| match bound.as_ref().map(|bound| bound.for_column(style)).transpose()? {
            Some(Operand::Text(text) | Operand::Clock(_, text)) if style.has_dates() => {
                refuse!(InvalidOption, "the column has dates, and {} is not one such as 2025-03-31", quoted(&text))
            }
            bound => Ok(bound),
        };
        Ok(match self {
            Self::AnyOf(operands) => {
                Self::AnyOf(operands.iter().map(|operand| operand.for_column(style)).collect::<Result<_>>()?)
            }
            Self::Range { min, max } => Self::Range { min: bound(min)?, max: bound(max)? },
            Self::Not(condition) => Self::Not(Box::new(condition.for_column(style)?)),
        })
    }

    /// A list meets a value or a range if any of its items does.
    pub fn is_met_by(&self, cell: Cell) -> bool {
        match (self, cell) {
            (Self::Not(condition), _) => !condition.is_met_by(cell),
            (_, Cell::Singles(items)) => items.iter().any(|&item| self.is_met_by(Cell::Number(item.into()))),
            (_, Cell::Doubles(items)) => items.iter().any(|&item| self.is_met_by(Cell::Number(item))),
            (_, Cell::Json(list)) => self.is_met_in_list(list),
            // A CSV file can hold a list only as text.
            (_, Cell::Text(list)) if list.starts_with('[') && self.is_met_in_list(list) => true,
            (Self::AnyOf(operands), _) => operands.iter().any(|operand| operand.equals(cell)),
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

impl Operand {
    fn for_column(&self, style: DateStyle) -> Result<Self> {
        let period = match self {
            Self::Text(text) => Period::parse(text, style)?,
            Self::Integer(year) => Period::parse(&year.to_string(), style)?,
            _ => None,
        };
        Ok(match (period, self) {
            (Some(period), _) => Self::Period(period, style),
            (None, Self::Text(text)) if let Some(seconds) = seconds_of(Cell::Text(text)) => {
                Self::Clock(seconds, text.clone())
            }
            _ => self.clone(),
        })
    }

    /// A table cannot tell `7` from `"7"`, so the same spelling in another type is equal too.
    fn equals(&self, cell: Cell) -> bool {
        match (self, cell) {
            (Self::Null, _) => matches!(cell, Cell::Missing | Cell::Text("")),
            (Self::Bool(expected), Cell::Bool(value)) => *expected == value,
            (Self::Integer(expected), Cell::Text(text)) => expected.to_string() == text,
            (Self::Text(expected), Cell::Bool(_) | Cell::Integer(_)) => *expected == cell.to_string(),
            _ => self.order_of(cell) == Some(Ordering::Equal),
        }
    }

    /// How a `cell` compares with this operand, if the two are comparable.
    fn order_of(&self, cell: Cell) -> Option<Ordering> {
        let is_number = matches!(cell, Cell::Integer(_) | Cell::Number(_) | Cell::Decimal { .. });
        match (self, cell) {
            (Self::Integer(bound), Cell::Integer(value)) => Some(value.cmp(bound)),
            (Self::Integer(bound), _) if is_number => cell.number().partial_cmp(&(*bound as f64)),
            (Self::Number(bound), Cell::Number(value)) if f64::from(*bound as f32) == value => Some(Ordering::Equal),
            (Self::Number(bound), _) if is_number => cell.number().partial_cmp(bound),
            (Self::Period(period, style), _) => Some(period.order_of(instant_of(cell, *style)?)),
            (Self::Clock(bound, _), _) if let Some(seconds) = seconds_of(cell) => seconds.partial_cmp(bound),
            (Self::Text(bound) | Self::Clock(_, bound), Cell::Text(text)) if !text.is_empty() => Some(text.cmp(bound)),
            _ => None,
        }
    }
}
