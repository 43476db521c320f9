//! Tests whether a batch of rows comes from the same distribution as the stored rows.
//!
//! This is a permutation test. The batch is pooled with a sample of the stored rows, and compared with random subsets
//! of that pool. Every statistic treats all pooled rows alike, so the p-value is exact.
//!
//! Each statistic is a function of sums over the subset, of per-row terms that are computed once (see
//! [`super::drift_terms`]). There are four statistics T, which are combined as
//!
//! ```text
//! combined = max over T of (T − Q₀.₉(T)) / (Q₀.₉₉(T) − Q₀.₉(T)) + bonus(T)
//! p-value  = fraction of the subsets with combined ≥ the batch's
//! ```
//!
//! where Q is a quantile over all subsets, and the batch counts as one of them.

use super::drift_terms::{DriftTerms, TERMS_PER_GROUP, column_terms, isolation_terms, kernel_terms, label_terms};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::{FeatureKind, comparable_value};
use crate::util::sampling::quantile_of;

/// The number of subsets is chosen to take about this many additions, within the two bounds below.
const ADDITION_BUDGET: usize = 300_000_000;
const MIN_SUBSETS: usize = 2000;
const MAX_SUBSETS: usize = 10_000;
/// The maximum number of rows in all subsets together, unless [`MIN_SUBSETS`] needs more.
const MAX_TOTAL_ROWS: usize = 4_000_000;
/// A column is reported if its p-value is at most this.
const SIGNIFICANCE: f64 = 0.05;
/// The columns are divided among at most this many parallel tasks.
const MAX_COLUMN_TASKS: usize = 32;

/// The two quantiles that put the tails of the statistics on one scale.
const TAIL_START_QUANTILE: f64 = 0.9;
const TAIL_END_QUANTILE: f64 = 0.99;
/// The lower bound on the difference between those quantiles, which avoids dividing by zero.
const MIN_TAIL_WIDTH: f64 = 1e-6;
/// The bonus of each statistic. A change in a single column is the most frequent kind of drift, so it gets the largest.
const SINGLE_COLUMN_BONUS: f64 = 0.3;
const ALL_COLUMNS_BONUS: f64 = 0.0;
const KERNEL_BONUS: f64 = 0.15;
const ISOLATION_BONUS: f64 = -0.2;

pub struct Drift {
    pub p_value: f64,
    /// The columns that drifted with their p-values, most significant first. The p-values are adjusted for testing all
    /// columns. `None` stands for the labels.
    pub columns: Vec<(Option<usize>, f64)>,
}

/// The batch's rows followed by the stored ones, in three forms: as features, scaled, and whitened.
pub struct Pool<'a> {
    pub batch_rows: usize,
    pub features: &'a Matrix,
    pub kinds: &'a [FeatureKind],
    /// A number for each row's label, or NaN. `None` if labels are not tested.
    pub labels: Option<&'a [f64]>,
    pub scaled: &'a Matrix,
    pub whitened: &'a Matrix,
}

/// Subsets of the pool that all have the size of the batch. The first is the batch itself, and the others are random.
struct Subsets {
    members: Buffer<u32>,
    size: usize,
}

impl Subsets {
    fn draw(pool: &Pool, control: &Control) -> Result<Self> {
        let size = pool.batch_rows;
        let count = (ADDITION_BUDGET / pool.kinds.len()).min(MAX_TOTAL_ROWS) / size;
        let mut order = (0..pool.features.rows() as u32).collect_in(control)?;
        let mut members = Buffer::new(control);
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..count.clamp(MIN_SUBSETS, MAX_SUBSETS) {
            members.extend_from_slice(&order[..size])?;
            // A partial Fisher-Yates shuffle draws the next subset.
            for index in 0..size {
                let other = random.usize(index..order.len());
                order.swap(index, other);
            }
        }
        Ok(Self { members, size })
    }

    fn len(&self) -> usize {
        self.members.len() / self.size
    }

    /// Yields the sums of the `terms` over each subset, in units of their standard deviations.
    fn sums<'a>(&'a self, terms: &'a DriftTerms) -> impl Iterator<Item = [f32; TERMS_PER_GROUP]> {
        let add = |sum: [f32; TERMS_PER_GROUP], &row: &u32| {
            std::array::from_fn(|index| sum[index] + terms[row as usize][index])
        };
        self.members.chunks(self.size).map(move |rows| rows.iter().fold([0.0; TERMS_PER_GROUP], add))
    }

    /// For each subset, (c − mean c) / √(variance of c + 1), where c counts its rows whose level no other row has. `cells` has
    /// each row's level.
    fn new_level_excess(&self, cells: &[f64], control: &Control) -> Result<Vec<f32>> {
        let mut sorted = Buffer::copied(cells, control)?;
        sorted.sort_unstable_by(f64::total_cmp);
        // A level is numbered by its first place in that order.
        let span =
            |cell: &f64| sorted.partition_point(|other| other < cell)..sorted.partition_point(|other| other <= cell);
        let levels = cells.iter().map(span).collect_in(control)?;
        let mut seen = Buffer::filled(0, cells.len(), control)?;
        let count_new = |rows: &[u32]| {
            let levels = rows.iter().map(|&row| &levels[row as usize]);
            let mut count = 0;
            for level in levels.clone() {
                seen[level.start] += 1;
                count += if seen[level.start] == level.len() { level.len() } else { 0 };
            }
            levels.for_each(|level| seen[level.start] = 0);
            count as f64
        };
        let counts: Vec<f64> = self.members.chunks(self.size).map(count_new).collect();
        let mean = counts.iter().sum::<f64>() / counts.len() as f64;
        let variance = counts.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / counts.len() as f64;
        Ok(counts.iter().map(|count| ((count - mean) / (variance + 1.0).sqrt()) as f32).collect())
    }
}

/// The two statistics that are computed from single columns.
struct ColumnStatistics {
    /// For each subset, the maximum |sum| over all terms of all columns.
    max_abs_sum: Vec<f32>,
    /// For each subset, Σ sum² over the location terms of all columns.
    sum_of_squares: Vec<f32>,
    /// Each column with its maximum |sum| in the batch.
    of_batch: Vec<(Option<usize>, f32)>,
}

impl ColumnStatistics {
    fn new(subsets: usize) -> Self {
        Self { max_abs_sum: vec![0.0; subsets], sum_of_squares: vec![0.0; subsets], of_batch: Vec::new() }
    }

    fn of(columns: &[usize], pool: &Pool, subsets: &Subsets, control: &Control) -> Result<Self> {
        let mut statistics = Self::new(subsets.len());
        for &column in columns {
            let cells = (0..pool.features.rows() as u32).map(|row| pool.features.get(row, column));
            statistics.add_column(Some(column), cells, pool.kinds[column], subsets, control)?;
        }
        Ok(statistics)
    }

    fn add_column(
        &mut self,
        column: Option<usize>,
        cells: impl Iterator<Item = f64>,
        kind: FeatureKind,
        subsets: &Subsets,
        control: &Control,
    ) -> Result<()> {
        let cells = cells.map(comparable_value).collect_in(control)?;
        self.of_batch.push((column, 0.0));
        // Each level of a category is a location term. A number has only one, its normal score.
        let location_terms = if kind == FeatureKind::Category { TERMS_PER_GROUP } else { 1 };
        for terms in column_terms(&cells, kind, subsets.size, control)? {
            self.add_terms(&terms, location_terms, subsets);
            control.check()?;
        }
        if kind == FeatureKind::Category {
            for (subset, excess) in subsets.new_level_excess(&cells, control)?.into_iter().enumerate() {
                self.raise(subset, excess);
            }
        }
        Ok(())
    }

    /// Adds `terms` of the latest column. The first `location_terms` of them also count in the sum of squares.
    fn add_terms(&mut self, terms: &DriftTerms, location_terms: usize, subsets: &Subsets) {
        for (subset, sums) in subsets.sums(terms).enumerate() {
            self.raise(subset, sums.iter().fold(0.0, |largest: f32, sum| largest.max(sum.abs())));
            self.sum_of_squares[subset] += sums[..location_terms].iter().map(|sum| sum * sum).sum::<f32>();
        }
    }

    /// Records a `value` that the latest column has in a subset.
    fn raise(&mut self, subset: usize, value: f32) {
        self.max_abs_sum[subset] = self.max_abs_sum[subset].max(value);
        if let (0, Some((_, of_batch))) = (subset, self.of_batch.last_mut()) {
            *of_batch = of_batch.max(value);
        }
    }

    fn merged(mut self, other: Self) -> Self {
        for (max, other) in self.max_abs_sum.iter_mut().zip(other.max_abs_sum) {
            *max = max.max(other);
        }
        for (sum, other) in self.sum_of_squares.iter_mut().zip(other.sum_of_squares) {
            *sum += other;
        }
        self.of_batch.extend(other.of_batch);
        self
    }
}

/// Runs the test that the module's documentation describes.
pub fn drift(pool: &Pool, control: &Control) -> Result<Drift> {
    let subsets = Subsets::draw(pool, control)?;
    let all: Vec<usize> = (0..pool.kinds.len()).collect();
    // The parts have a fixed size and are merged in order, so the result does not depend on the number of threads.
    let parts = all
        .par_chunks(all.len().div_ceil(MAX_COLUMN_TASKS))
        .map(|part| ColumnStatistics::of(part, pool, &subsets, control));
    let parts = parts.par_try_collect()?.into_iter();
    let mut by_column = parts.fold(ColumnStatistics::new(subsets.len()), ColumnStatistics::merged);

    let mut kernel = vec![0.0; subsets.len()];
    let kernel_axes = kernel_terms(pool.scaled, subsets.size, control)?;
    if let Some(labels) = pool.labels {
        by_column.add_column(None, labels.iter().copied(), FeatureKind::Category, &subsets, control)?;
        for terms in label_terms(labels, pool.scaled, &kernel_axes, subsets.size, control)? {
            by_column.add_terms(&terms, 0, &subsets);
            control.check()?;
        }
    }
    for terms in &kernel_axes {
        let squares = subsets.sums(terms).map(|sums| sums.iter().map(|sum| sum * sum).sum::<f32>());
        for (total, squares) in kernel.iter_mut().zip(squares) {
            *total += squares;
        }
    }
    let isolation: Vec<f32> =
        subsets.sums(&isolation_terms(pool.whitened, subsets.size, control)?).map(|sums| sums[0]).collect();

    let statistics = [
        (&by_column.max_abs_sum, SINGLE_COLUMN_BONUS),
        (&by_column.sum_of_squares, ALL_COLUMNS_BONUS),
        (&kernel, KERNEL_BONUS),
        (&isolation, ISOLATION_BONUS),
    ];
    let mut combined = vec![f64::NEG_INFINITY; subsets.len()];
    for (statistic, bonus) in statistics {
        let quantile = |probability| {
            quantile_of(statistic.iter().map(|&value| value.into()), probability, control)
                .map(Option::unwrap_or_default)
        };
        let tail_start = quantile(TAIL_START_QUANTILE)?;
        let tail_width = (quantile(TAIL_END_QUANTILE)? - tail_start).max(MIN_TAIL_WIDTH);
        for (combined, &value) in combined.iter_mut().zip(statistic) {
            *combined = combined.max((f64::from(value) - tail_start) / tail_width + bonus);
        }
    }
    let fraction = |count: usize| count as f64 / subsets.len() as f64;
    let mut columns = by_column.of_batch;
    columns.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    // Comparing a column with the subsets' maximum over all columns adjusts for multiple testing.
    let with_p_value = |(column, observed)| {
        (column, fraction(by_column.max_abs_sum.iter().filter(|&&other| other >= observed).count()))
    };
    Ok(Drift {
        p_value: fraction(combined.iter().filter(|&&other| other >= combined[0]).count()),
        columns: columns.into_iter().map(with_p_value).take_while(|&(_, p_value)| p_value <= SIGNIFICANCE).collect(),
    })
}
