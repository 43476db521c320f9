//! A ranked point as clients see it.

use std::borrow::Cow;

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use super::cell::MetadataObject;
use super::reason::ReasonAnswer;
use super::schemas;
use crate::analysis::{Exemplar, Reasons};
use crate::dataset::RowReasons;
use crate::model::{Cloud, Ranked};
use crate::prelude::*;
use crate::table::{Metadata, Name};

#[derive(Serialize, ToSchema)]
pub struct Point<'a> {
    #[schema(schema_with = schemas::id)]
    pub id: Cow<'a, Name>,
    /// The point's own label. Present if `scope` is `all`, and in `review`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(schema_with = schemas::label, required = false)]
    pub label: Option<Option<&'a Name>>,
    /// 1 for the deepest point, which is the median.
    pub rank: u32,
    /// PageRank, which sums to 1 over the points of the graph that it ran on.
    pub score: f64,
    /// The share of the ranking's points that are no deeper.
    pub depth: f64,
    /// Under density weighting: 1 for the point halfway down the ranking, and larger the farther out a point lies.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outlyingness: Option<f64>,
    /// Under density weighting: whether the point lies farther out than its ranking explains.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub outlier: Option<bool>,
    /// With `explain`, for outliers and the `bottom` points: up to three, strongest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<ReasonAnswer>, required = false)]
    pub reasons: Option<&'a Reasons>,
    /// The row's carried columns. Present with `include` or `metadata`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Object, required = false)]
    pub metadata: Option<MetadataObject<'a>>,
    /// The coordinates after any `standardize` or `cosine`. Present if `vectors` asks for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub vector: Option<Vec<f64>>,
    /// Present with `layout`, as is `y`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub x: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub y: Option<f64>,
    /// Present with `layout` if the points have three dimensions.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub z: Option<f64>,
    /// For an exemplar: how many of the ranking's points it represents.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub covers: Option<usize>,
}

impl HeapSize for Point<'_> {
    fn heap_bytes(&self) -> usize {
        self.vector.heap_bytes()
    }
}

pub fn vector_of(cloud: &Cloud, row: u32, is_wanted: bool) -> Option<Vec<f64>> {
    cloud.points.as_ref().filter(|_| is_wanted).map(|points| points.matrix.row(row))
}

/// The listed points of a ranking. Each [`Point`] is made only as it is written.
#[derive(Clone, Copy)]
pub struct Points<'a> {
    pub(super) cloud: &'a Cloud,
    pub(super) ranked: &'a [Ranked],
    pub(super) layout: Option<&'a [[f64; 3]]>,
    pub(super) reasons: Option<&'a RowReasons>,
    pub(super) metadata: Option<&'a Metadata>,
    /// The number of points in the ranking, listed or not.
    pub(super) size: usize,
    /// The number of points at each end that get their vector.
    pub(super) vectors: usize,
    pub(super) own_labels: bool,
}

impl<'a> Points<'a> {
    pub(super) fn exemplar(self, at: usize, exemplar: &Exemplar) -> Point<'a> {
        let vector = vector_of(self.cloud, exemplar.point.row, at < self.vectors);
        Point { covers: Some(exemplar.covers), vector, ..self.point(&exemplar.point) }
    }

    pub(super) fn point(self, ranked: &Ranked) -> Point<'a> {
        let from_end = (ranked.rank as usize - 1).min(self.size - ranked.rank as usize);
        let coordinate = |axis: usize| self.layout.map(|layout| layout[ranked.row as usize][axis]);
        Point {
            id: self.cloud.ids.of_row(ranked.row),
            label: self.own_labels.then(|| self.cloud.labels.of_row(ranked.row)),
            rank: ranked.rank,
            score: ranked.score,
            depth: ranked.depth,
            outlyingness: ranked.outlyingness,
            outlier: ranked.outlier,
            reasons: self.reasons.and_then(|reasons| reasons.of(ranked.row)),
            metadata: MetadataObject::of(self.metadata, ranked.row),
            vector: vector_of(self.cloud, ranked.row, from_end < self.vectors),
            x: coordinate(0),
            y: coordinate(1),
            z: coordinate(2).filter(|_| self.cloud.dimensions() == Some(3)),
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
