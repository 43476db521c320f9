//! The suggested label of a point, and the points to label next.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::schemas;
use super::table::AnswerTable;
use super::vector::Vector;
use crate::labeling::LabelSuggestion;
use crate::prelude::*;
use crate::table::{Cell, Labels, Name, common_type};

/// A confidence is rounded to a multiple of one over this, since its further digits mean nothing.
const CONFIDENCE_STEPS: f64 = 1e6;

pub fn suggested_label(suggestion: Option<LabelSuggestion>, labels: &Labels) -> Option<&Name> {
    Some(labels.name(suggestion?.class as usize))
}

pub fn confidence(suggestion: Option<LabelSuggestion>) -> Option<f64> {
    Some((f64::from(suggestion?.confidence) * CONFIDENCE_STEPS).round() / CONFIDENCE_STEPS)
}

/// Appends the columns `suggested_label` and `confidence`.
pub fn add_suggestions<'a>(
    table: &mut AnswerTable<'a>,
    labels: &'a Labels,
    suggestion_of: impl Fn(usize) -> Option<LabelSuggestion> + Clone + 'a,
) {
    let of_row = suggestion_of.clone();
    // The type is that of all labels, so it does not depend on which of them are suggested.
    let label_type = common_type(&mut labels.names().iter().map(Cell::from));
    table.add("suggested_label", label_type, move |row| suggested_label(of_row(row), labels).map(Cell::from));
    table.add_numbers("confidence", move |row| confidence(suggestion_of(row)));
}

#[derive(Serialize, ToSchema)]
pub struct PointToLabel<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    /// The label that the point is ranked under. Present with `propagate`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub suggested_label: Option<&'a Name>,
    /// The estimated probability that `suggested_label` is right. Present with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub confidence: Option<f64>,
    /// The row's metadata. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    pub metadata: Option<MetadataObject<'a>>,
    /// The point's coordinates, after `standardize` or `cosine` if either applies. Present for the first `vectors`
    /// points of the list.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vector>,
}

impl HeapSize for PointToLabel<'_> {
    fn heap_bytes(&self) -> usize {
        self.vector.heap_bytes()
    }
}
