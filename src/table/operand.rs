//! The values that a condition of `where` compares cells with.

use std::cmp::Ordering;

use foldhash::HashSet;

use super::cells::Cell;
use super::periods::{DateStyle, Period, instant_of, seconds_of};
use crate::prelude::*;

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

impl Operand {
    pub(super) fn for_column(&self, style: DateStyle) -> Result<Self> {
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

    /// How a `cell` compares with this operand, if the two are comparable.
    pub(super) fn order_of(&self, cell: Cell) -> Option<Ordering> {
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

/// Tests whether a cell equals any of some operands, in a time that does not grow with their number.
///
/// A table cannot tell `7` from `"7"`, so the same spelling in another type is equal too.
#[derive(Default)]
pub struct OperandSet {
    has_null: bool,
    /// Indexed by the boolean.
    booleans: [bool; 2],
    integers: HashSet<i128>,
    /// The integer operands as floats, for cells that are not integers. All floats here are given by [`float_key`].
    integers_as_floats: HashSet<u64>,
    floats: HashSet<u64>,
    /// The float operands in single precision, for cells of that precision.
    rounded_floats: HashSet<u64>,
    texts: HashSet<String>,
    clock_seconds: HashSet<u64>,
    /// Disjoint, and in ascending order.
    periods: Vec<Period>,
    date_style: Option<DateStyle>,
}

impl OperandSet {
    pub(super) fn new(operands: Vec<Operand>, date_style: DateStyle) -> Self {
        let mut set = Self::default();
        for operand in operands {
            match operand {
                Operand::Null => set.has_null = true,
                Operand::Bool(value) => set.booleans[usize::from(value)] = true,
                Operand::Integer(value) => {
                    set.integers.insert(value);
                    set.integers_as_floats.insert(float_key(value as f64));
                    set.texts.insert(value.to_string());
                }
                Operand::Number(value) => {
                    set.floats.insert(float_key(value));
                    set.rounded_floats.insert(float_key((value as f32).into()));
                }
                Operand::Text(text) => {
                    set.integers.extend(text.parse().ok().filter(|integer: &i128| integer.to_string() == text));
                    if let Ok(value) = text.parse::<bool>() {
                        set.booleans[usize::from(value)] = true;
                    }
                    set.texts.insert(text);
                }
                Operand::Period(period, _) => {
                    set.periods.push(period);
                    set.date_style = Some(date_style);
                }
                Operand::Clock(seconds, text) => {
                    set.clock_seconds.insert(float_key(seconds));
                    set.texts.insert(text);
                }
            }
        }
        Period::merge(&mut set.periods);
        set
    }

    pub(super) fn contains(&self, cell: Cell) -> bool {
        let number = float_key(cell.number());
        let is_equal = match cell {
            Cell::Missing | Cell::Text("") => return self.has_null,
            Cell::Bool(value) => self.booleans[usize::from(value)],
            Cell::Integer(value) => self.integers.contains(&value) || self.floats.contains(&number),
            Cell::Number(_) if self.rounded_floats.contains(&number) => true,
            Cell::Number(_) | Cell::Decimal { .. } => {
                self.floats.contains(&number) || self.integers_as_floats.contains(&number)
            }
            Cell::Text(text) => self.texts.contains(text),
            _ => false,
        };
        is_equal || self.contains_instant(cell) || self.contains_clock(cell)
    }

    fn contains_instant(&self, cell: Cell) -> bool {
        let instant = self.date_style.and_then(|style| instant_of(cell, style));
        instant
            .is_some_and(|instant| self.periods.binary_search_by(|period| period.order_of(instant).reverse()).is_ok())
    }

    fn contains_clock(&self, cell: Cell) -> bool {
        !self.clock_seconds.is_empty()
            && seconds_of(cell).is_some_and(|seconds| self.clock_seconds.contains(&float_key(seconds)))
    }
}

/// Adding 0 turns −0 into +0.
fn float_key(value: f64) -> u64 {
    (value + 0.0).to_bits()
}
