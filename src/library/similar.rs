//! Queries for similar points.

use super::float::{Float, features};
use crate::dataset::{QuerySeed, SeedSource, SimilarHit, SimilarQuery};
use crate::prelude::*;
use crate::table::Name;

/// A point that the results of a [`Query`] should, or should not, resemble.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Seed {
    point: SeedPoint,
    weight: f64,
}

#[derive(Clone, Debug, PartialEq)]
enum SeedPoint {
    Row(usize),
    Coordinates(Vec<f64>),
}

impl Seed {
    /// One of the fitted points. It is never among the results.
    pub fn row(row: usize) -> Self {
        Self { point: SeedPoint::Row(row), weight: 1.0 }
    }

    /// Any point with the dimensions of the fitted ones.
    pub fn point<T: Float>(coordinates: &[T]) -> Self {
        Self { point: SeedPoint::Coordinates(coordinates.iter().map(|&value| value.into()).collect()), weight: 1.0 }
    }

    /// Sets how much this seed counts among the others of its list. The default is 1.
    pub fn weight(self, weight: f64) -> Self {
        Self { weight, ..self }
    }

    fn to_core(&self) -> Result<QuerySeed> {
        let source = match &self.point {
            SeedPoint::Row(row) => SeedSource::Id(id_of(*row)),
            SeedPoint::Coordinates(values) => SeedSource::Point(features(values.clone(), values.len())?.matrix),
        };
        Ok(QuerySeed { source, weight: self.weight })
    }
}

/// The seeds and the options for [`Fitted::similar`](crate::Fitted::similar).
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Query {
    positive: Vec<Seed>,
    negative: Vec<Seed>,
    exclude: Vec<usize>,
    top: Option<usize>,
    diversity: f64,
    teleport_probability: Option<f64>,
}

impl Query {
    /// A query for the ten points that most resemble up to 1,000 `positive` seeds.
    pub fn new(positive: impl IntoIterator<Item = Seed>) -> Self {
        Self { positive: positive.into_iter().collect(), ..Self::default() }
    }

    /// Sets up to 1,000 seeds that the results should not resemble.
    pub fn negative(self, negative: impl IntoIterator<Item = Seed>) -> Self {
        Self { negative: negative.into_iter().collect(), ..self }
    }

    /// Leaves these rows out of the results. The walk still passes through them.
    pub fn exclude(self, rows: impl IntoIterator<Item = usize>) -> Self {
        Self { exclude: rows.into_iter().collect(), ..self }
    }

    /// Sets the number of results: at most 10,000, or 1,000 with diversity. A longer list begins with the shorter one.
    pub fn top(self, count: usize) -> Self {
        Self { top: Some(count), ..self }
    }

    /// Sets how strongly results that resemble earlier ones are pushed down, from 0, the default, to 1.
    pub fn diversity(self, diversity: f64) -> Self {
        Self { diversity, ..self }
    }

    /// Sets the probability that the walk restarts at each step. A higher one stays closer to the seeds. The default is
    /// 0.01.
    pub fn teleport_probability(self, alpha: f64) -> Self {
        Self { teleport_probability: Some(alpha), ..self }
    }

    /// `rows` is the number of fitted points.
    pub(super) fn to_core(&self, rows: usize) -> Result<SimilarQuery> {
        if !(0.0..=1.0).contains(&self.diversity) {
            refuse!(InvalidOption, "`diversity` is {}; it must be from 0 to 1", self.diversity);
        }
        for seed in self.positive.iter().chain(&self.negative) {
            if let SeedPoint::Row(row) = seed.point
                && row >= rows
            {
                refuse!(InvalidData, "a seed is row {row}, but there are only {rows} points");
            }
        }
        let defaults = SimilarQuery::default();
        Ok(SimilarQuery {
            positive: self.positive.iter().map(Seed::to_core).collect::<Result<_>>()?,
            negative: self.negative.iter().map(Seed::to_core).collect::<Result<_>>()?,
            exclude: Buffer::unleased(self.exclude.iter().copied().map(id_of).collect()),
            top: self.top.unwrap_or(defaults.top),
            diversity: self.diversity,
            teleport_probability: self.teleport_probability.unwrap_or(defaults.teleport_probability),
            ..defaults
        })
    }
}

fn id_of(row: usize) -> Name {
    Name::Integer(row as i128)
}

/// One result of a [`Query`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SimilarPoint {
    /// The point's row in the input, from 0.
    pub row: usize,
    /// At most 1, and lower for each later result.
    pub score: f64,
    /// The distance to the nearest positive seed.
    pub distance: f64,
}

impl SimilarPoint {
    pub(super) fn new(&SimilarHit { row, score, distance, .. }: &SimilarHit) -> Self {
        Self { row: row as usize, score, distance }
    }
}
