//! The answer to a request for similar points.

use serde::Serialize;
use utoipa::ToSchema;

use super::dataset::PointNames;
use super::encoding::Answer;
use crate::dataset::{Revision, SimilarHit, SimilarHits};
use crate::prelude::*;

#[derive(Serialize, ToSchema)]
pub struct SimilarAnswer<'a> {
    /// For a single query: the page of results, most similar first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<RankedNeighbor>, required = false)]
    points: Option<Buffer<RankedNeighbor<'a>>>,
    /// For `queries`: the result of each, in the same order.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    results: Option<Vec<QueryResult<'a>>>,
    /// Empty for `queries`, which each have their own.
    warnings: &'a [Warning],
}

#[derive(Serialize, ToSchema)]
struct QueryResult<'a> {
    /// The page of results, most similar first. Absent if there is an `error`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Vec<RankedNeighbor>, required = false)]
    points: Option<Buffer<RankedNeighbor<'a>>>,
    warnings: &'a [Warning],
    /// The code and the message of the error that this query alone would have had.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    error: Option<Warning>,
}

#[derive(Serialize, ToSchema)]
struct RankedNeighbor<'a> {
    #[serde(flatten)]
    point: PointNames<'a>,
    /// The place among all results, from 1.
    rank: usize,
    /// At most 1, and lower at each rank. It orders the results of one query, and is not a probability.
    score: f64,
    /// The distance to the nearest positive seed.
    distance: f64,
}

impl<'a> SimilarAnswer<'a> {
    pub fn single(revision: &'a Revision, found: &'a SimilarHits, control: &Control) -> Result<Self> {
        Ok(Self { points: Some(points(revision, found, control)?), results: None, warnings: &found.warnings })
    }

    pub fn batch(revision: &'a Revision, found: &'a [Result<SimilarHits>], control: &Control) -> Result<Self> {
        let mut results = Vec::new();
        for result in found {
            results.push(match result {
                Ok(found) => QueryResult {
                    points: Some(points(revision, found, control)?),
                    warnings: &found.warnings,
                    error: None,
                },
                Err(error) => {
                    let error = Warning::new(error.code.into(), &error.detail);
                    QueryResult { points: None, warnings: &[], error: Some(error) }
                }
            });
        }
        Ok(Self { points: None, results: Some(results), warnings: &[] })
    }
}

fn points<'a>(revision: &'a Revision, found: &SimilarHits, control: &Control) -> Result<Buffer<RankedNeighbor<'a>>> {
    let neighbor = |&SimilarHit { row, rank, score, distance }: &SimilarHit| RankedNeighbor {
        point: PointNames::new(revision, row),
        rank,
        score,
        distance,
    };
    found.hits.iter().map(neighbor).collect_in(control)
}

impl Answer for SimilarAnswer<'_> {
    fn warnings(&self, _: bool) -> Vec<&Warning> {
        let of_queries = self.results.iter().flatten().flat_map(|result| result.warnings);
        self.warnings.iter().chain(of_queries).collect()
    }
}
