//! Serializes the reasons why a row is an outlier.

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::schemas;
use crate::analysis::{PlainValue, Reason, Reasons};
use crate::table::Name;

/// A column in which the row differs from similar rows.
#[derive(Serialize, ToSchema)]
#[schema(as = Reason)]
pub struct ReasonAnswer<'a> {
    /// The column's name, or its number if the table has no header.
    column: &'a str,
    /// The row's value in that column.
    #[schema(schema_with = schemas::scalar, required)]
    value: &'a PlainValue,
    /// The typical value among similar rows.
    #[schema(schema_with = schemas::scalar, required)]
    expected: &'a PlainValue,
}

impl Serialize for Reasons {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let reasons = self.list.iter();
        serializer.collect_seq(reasons.map(|Reason { column, value, expected }| ReasonAnswer {
            column,
            value,
            expected,
        }))
    }
}

impl Serialize for PlainValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Missing => serializer.serialize_none(),
            Self::Bool(value) => value.serialize(serializer),
            Self::Quantity(value) | Self::Code(value) => match Name::of_whole_number(*value) {
                Some(whole) => whole.serialize(serializer),
                None => value.serialize(serializer),
            },
            Self::Time(text) | Self::Level(text) | Self::Unreadable(text) => text.serialize(serializer),
        }
    }
}
