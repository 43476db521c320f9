//! One stored point.

use std::borrow::Cow;

use serde::Serialize;
use utoipa::ToSchema;

use super::encoding::Answer;
use super::schemas;
use crate::cloud::{Cloud, Name};
use crate::depth::LookUp;

/// Its place is that in the dataset's default ranking; null if it has no label and others do.
#[derive(Serialize, ToSchema)]
pub struct StoredPoint<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    rank: Option<u32>,
    score: Option<f64>,
    depth: Option<f64>,
    /// Under density weighting.
    outlyingness: Option<f64>,
    /// As distances see it, after any `standardize` or `cosine`. Null for given `neighbors`.
    vector: Option<Vec<f64>>,
    /// Of any class, nearest first.
    neighbors: Vec<Neighbor<'a>>,
}

#[derive(Serialize, ToSchema)]
struct Neighbor<'a> {
    #[schema(schema_with = schemas::id)]
    id: Cow<'a, Name>,
    #[schema(schema_with = schemas::label, required)]
    label: Option<&'a Name>,
    /// Null for given `neighbors`.
    distance: Option<f64>,
}

impl<'a> StoredPoint<'a> {
    pub fn new(cloud: &'a Cloud, LookUp { row, ranked, neighbors }: LookUp) -> Self {
        let neighbor =
            |(row, distance)| Neighbor { id: cloud.ids.of_row(row), label: cloud.labels.of_row(row), distance };
        Self {
            id: cloud.ids.of_row(row),
            label: cloud.labels.of_row(row),
            rank: ranked.map(|ranked| ranked.rank),
            score: ranked.map(|ranked| ranked.score),
            depth: ranked.map(|ranked| ranked.depth),
            outlyingness: ranked.and_then(|ranked| ranked.outlyingness),
            vector: cloud.space.as_ref().map(|space| space.matrix.row(row)),
            neighbors: neighbors.into_iter().map(neighbor).collect(),
        }
    }
}

impl Answer for StoredPoint<'_> {}
