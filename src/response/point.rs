//! Serializes the points of a ranking.

use std::borrow::Cow;

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::reason::ReasonAnswer;
use super::schemas;
use super::suggestion::{confidence, suggested_label};
use super::vector::{Vector, vector_of};
use crate::analysis::{Exemplar, Reasons};
use crate::dataset::{RowReasons, SuggestedLabels};
use crate::model::{Cloud, Ranked};
use crate::prelude::*;
use crate::table::{Metadata, Name};

#[derive(Serialize, ToSchema)]
pub struct Point<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    /// The point's label. Present if `scope` is `all`, and in `review`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub label: Option<Option<&'a Name>>,
    /// The class that the point is ranked in. Present with `propagate`, if the point has no given label.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub suggested_label: Option<&'a Name>,
    /// The estimated probability that `suggested_label` is right. Present with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub confidence: Option<f64>,
    /// The point's place in the ranking. Rank 1 is the deepest point, which is the median.
    pub rank: u32,
    /// The PageRank score. The scores sum to 1 over all points of the graph.
    pub score: f64,
    /// The fraction of the ranking's points that are no deeper than this one.
    pub depth: f64,
    /// How far out the point lies: 1 for the point halfway down the ranking, and larger for points farther out. Present
    /// with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outlyingness: Option<f64>,
    /// Whether the point is flagged as an outlier. Present with density weighting.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outlier: Option<bool>,
    /// Up to three reasons, strongest first. Present with `explain`, for outliers and the `bottom` points.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<ReasonAnswer>, required = false)]
    pub reasons: Option<&'a Reasons>,
    /// The row's metadata. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    pub metadata: Option<MetadataObject<'a>>,
    /// The point's coordinates, after `standardize` or `cosine` if either applies. Present for the points that
    /// `vectors` selects.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vector>,
    /// The first plot coordinate. Present with `layout`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub x: Option<f64>,
    /// The second plot coordinate. Present with `layout`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub y: Option<f64>,
    /// The third plot coordinate. Present with `layout` if the points have three dimensions.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub z: Option<f64>,
    /// The number of points in the ranking that this point represents. Present for exemplars.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub covers: Option<usize>,
}

impl HeapSize for Point<'_> {
    fn heap_bytes(&self) -> usize {
        self.vector.heap_bytes()
    }
}

/// The listed points of a ranking. Each [`Point`] is built on demand during serialization.
#[derive(Clone, Copy)]
pub struct Points<'a> {
    pub(super) cloud: &'a Cloud,
    pub(super) ranked: &'a [Ranked],
    pub(super) layout: Option<&'a [[f64; 3]]>,
    pub(super) reasons: Option<&'a RowReasons>,
    pub(super) suggested: Option<&'a SuggestedLabels>,
    pub(super) metadata: Option<&'a Metadata>,
    /// The size of the ranking, including points that are not listed.
    pub(super) size: usize,
    /// The number of points at each end of the ranking whose coordinates are included.
    pub(super) vectors: usize,
    /// Whether each point's label is included.
    pub(super) includes_labels: bool,
}

impl<'a> Points<'a> {
    pub(super) fn exemplar(self, index: usize, exemplar: &Exemplar) -> Point<'a> {
        let vector = if index < self.vectors { vector_of(self.cloud, exemplar.point.row) } else { None };
        Point { covers: Some(exemplar.covers), vector, ..self.point(&exemplar.point) }
    }

    pub(super) fn point(self, ranked: &Ranked) -> Point<'a> {
        let ranks_from_nearer_end = (ranked.rank as usize - 1).min(self.size - ranked.rank as usize);
        let coordinate = |axis: usize| self.layout.map(|layout| layout[ranked.row as usize][axis]);
        let suggestion = self.suggested.and_then(|suggested| suggested.of_row(ranked.row));
        Point {
            id: self.cloud.ids.of_row(ranked.row),
            label: self.includes_labels.then(|| self.cloud.labels.of_row(ranked.row)),
            suggested_label: suggested_label(suggestion, &self.cloud.labels),
            confidence: confidence(suggestion),
            rank: ranked.rank,
            score: ranked.score,
            depth: ranked.depth,
            outlyingness: ranked.outlyingness,
            outlier: ranked.outlier,
            reasons: self.reasons.and_then(|reasons| reasons.of(ranked.row)),
            metadata: MetadataObject::of(self.metadata, ranked.row),
            vector: if ranks_from_nearer_end < self.vectors { vector_of(self.cloud, ranked.row) } else { None },
            x: coordinate(0),
            y: coordinate(1),
            z: if self.cloud.dimensions() == Some(3) { coordinate(2) } else { None },
            covers: None,
        }
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = Point<'a>> {
        self.ranked.iter().map(move |ranked| self.point(ranked))
    }
}

impl Serialize for Points<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}
