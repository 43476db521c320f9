//! The Rust library's whole surface.

use std::sync::Arc;

use crate::dataset::{self, Dataset, GivenTeleport, Input, Plan, RankOptions, Source};
use crate::linalg::{Matrix, Values};
use crate::model::{GraphOptions, Ranked};
use crate::prelude::*;
use crate::table::{Features, Ids, Labels, LevelNames};
use crate::util::limits::Limits;

/// Ranks a cloud with the service's defaults, on the current rayon pool.
///
/// ```
/// let ranking = depthrank::Ranker::new().k(1).teleport(vec![1.0, 0.0]).rank(vec![0.0, 1.0], 1)?;
/// assert_eq!((ranking[0].row, ranking[0].depth), (0, 1.0));
/// assert!((ranking[0].score - 20.0 / 39.0).abs() < 1e-9);
/// # Ok::<(), depthrank::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Ranker {
    k: Option<usize>,
    teleport: Option<Vec<f64>>,
}

/// One point's entry in a ranking.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PointDepth {
    /// The point's row in the input, from 0.
    pub row: usize,
    /// Its PageRank. Scores sum to 1.
    pub score: f64,
    /// The share of points that are no deeper: 1 for the median, near 0 for the most outlying.
    pub depth: f64,
    /// 1 for the middle point, and larger the farther out. `None` with a given k or teleport.
    pub outlyingness: Option<f64>,
    /// Whether it lies farther out than the other points explain. `None` with a given k or teleport.
    pub outlier: Option<bool>,
}

impl Ranker {
    /// A ranker whose walkers restart where the points are dense.
    pub fn new() -> Self {
        Self::default()
    }

    /// Links each point to exactly `k` others, and restarts uniformly: the paper's method.
    pub fn k(self, k: usize) -> Self {
        Self { k: Some(k), ..self }
    }

    /// Restarts walkers in proportion to `weights`, one for each point.
    pub fn teleport(self, weights: Vec<f64>) -> Self {
        Self { teleport: Some(weights), ..self }
    }

    /// Ranks `points`, given row after row with `dimensions` numbers each, deepest first.
    ///
    /// # Errors
    ///
    /// If the points are empty, ragged or not finite, k is 0, or the teleport does not fit them.
    pub fn rank(self, points: Vec<f64>, dimensions: usize) -> Result<Vec<PointDepth>> {
        if self.k == Some(0) {
            refuse!(InvalidOption, "`k` is 0; it must be at least 1");
        }
        let control = &Control::with_limits(Limits { answer_points: u64::MAX, ..Limits::DEFAULT });
        let matrix = Matrix::new(Values::Double(Buffer::unleased(points).into()), dimensions)?;
        let input = Input {
            ids: Ids::RowNumbers(matrix.rows()),
            labels: Labels::default(),
            source: Source::Features(Features { matrix, columns: Arc::default(), levels: LevelNames::default() }),
            options: GraphOptions { k: self.k, ..GraphOptions::default() },
            warnings: Vec::new(),
        };
        let teleport = self.teleport.map(|weights| GivenTeleport::Weights(Buffer::unleased(weights)));
        let plan = Plan::new(&input.ids, &input.labels, input.weighting(), teleport, RankOptions::default(), control)?;
        let result = dataset::rank(&Dataset::new(input, &plan, control)?, &plan, control)?;
        let public = |&Ranked { row, score, depth, outlyingness, outlier, .. }| PointDepth {
            row: row as usize,
            score,
            depth,
            outlyingness,
            outlier,
        };
        Ok(result.rankings.iter().flat_map(|ranking| &ranking.points).map(public).collect())
    }
}
