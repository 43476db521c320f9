//! What the library returns.

use crate::model::{Ranked, Ranking};
use crate::prelude::*;
use crate::table::{Labels, Name};

/// Points in order of depth.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DepthRanking {
    /// The class that is ranked, or `None` if the ranking has all points.
    pub label: Option<usize>,
    /// The points, deepest first. The first is the median.
    pub points: Vec<PointDepth>,
    /// Warnings about the graph and the solve behind this ranking.
    pub warnings: Vec<Warning>,
}

/// One point's entry in a ranking.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PointDepth {
    /// The point's row in the input, from 0.
    pub row: usize,
    /// The point's PageRank.
    pub score: f64,
    /// The fraction of the ranking's points that are no deeper: 1 for the median, near 0 for the most outlying.
    pub depth: f64,
    /// 1 for the point halfway down the ranking, and larger the farther out. `None` with a given k or teleport.
    pub outlyingness: Option<f64>,
    /// Whether the point lies farther out than the other points explain. `None` with a given k or teleport.
    pub outlier: Option<bool>,
}

/// The deepest point of a class.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Median {
    /// The class, or `None` if the points have no labels.
    pub label: Option<usize>,
    /// The point's row in the input, from 0.
    pub row: usize,
}

/// Where a new point would stand among the fitted ones.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PointScore {
    /// The class that fits the point best, or `None` if the fitted points have no labels.
    pub label: Option<usize>,
    /// The PageRank that the point would have.
    pub score: f64,
    /// The fraction of the class's fitted points that are no deeper.
    pub depth: f64,
    /// As [`PointDepth::outlyingness`]. `None` with a given k.
    pub outlyingness: Option<f64>,
    /// The probability that a new point from the class's distribution lies at least this far out. `None` with a given k.
    pub p_value: Option<f64>,
    /// As [`PointDepth::outlier`]. `None` with a given k.
    pub outlier: Option<bool>,
}

pub(super) fn point_depths(ranking: &Ranking) -> impl Iterator<Item = PointDepth> {
    ranking.points.iter().map(|&Ranked { row, score, depth, outlyingness, outlier, .. }| PointDepth {
        row: row as usize,
        score,
        depth,
        outlyingness,
        outlier,
    })
}

/// The caller's label of a `class`.
pub(super) fn label_of(class: Option<usize>, labels: &Labels) -> Option<usize> {
    match labels.name(class?) {
        Name::Integer(label) => usize::try_from(*label).ok(),
        _ => None,
    }
}
