//! The remoteness of a table's row. Five *views* each measure how unusual the row is, and their evidence is added.
//!
//! | j | View | Measure m_j(x) |
//! |---|---|---|
//! | 1 | Far | B(x) among the scaled points; with several classes, after [`super::class_units`] has stretched them |
//! | 2 | Far by rank | B(x) among the [`super::normal_scores`] of the scaled points |
//! | 3 | Off the trend | B(x) among the whitened points |
//! | 4 | Isolated | (s(x) + ε) / (Q_0.5 of s over the ten nearest other nodes + ε), a simplified local outlier factor (LOF) |
//! | 5 | Sparse | s(x) + `SPARSE_OFFSET` + g |
//!
//! B(x) is the distance from the [`super::bulk`], with φ = `NEAR_FRACTION`. Each of the first three views fits its own bulk.
//! Its d_min(x) is the smaller of d₁(x) and the distance to that same nearest neighbour in the view's coordinates.
//! g is the [`grid_step`], which is 0 for continuous data, and
//!
//! ```text
//! ε = max(g, ISOLATION_OFFSET + ISOLATION_OFFSET_FRACTION · Q_0.5(s))
//! ```
//!
//! with `ISOLATION_OFFSET_1D` in place of `ISOLATION_OFFSET` if D = 1. Quantiles are over the n members of the class.
//! [`PowerLawTail`] turns each measure into a surprise S_j(x), and [`combine`] turns the five surprises into L₀(x).

use std::array::from_fn;
use std::f64::consts::{LN_2, LN_10};

use super::bulk::Bulk;
use super::class_units::ClassUnits;
use super::incomplete_rows::IncompleteRows;
use super::normal_scores::NormalScores;
use super::outlyingness::{TailModel, tail_quantile};
use super::remoteness::{Grouping, MIN_TASK_SIZE, NearestNodes, Queries, Remoteness};
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::transform::TableEncoding;
use crate::util::sampling::{evenly_spaced, median, quantile, quantile_of};
use crate::util::simd;

/// The constants of one view.
struct View {
    /// The minimum of the spread σ_j. It keeps a measure that hardly varies from being magnified into evidence.
    min_spread: f64,
    /// h_j, which is subtracted from the surprise of a view that is noisier than the others.
    handicap: f64,
    /// θ_j. Evidence up to this is ignored, so that the view's noise cannot disturb the order of typical rows.
    threshold: f64,
}

/// The constants of the views 1 to 5, for [`PowerLawTail::fit`] and [`combine`]. Tuned on tables.
const VIEWS: [View; 5] = [
    // Far finds extreme values and remote clumps.
    View { min_spread: 0.05, handicap: 0.0, threshold: 0.0 },
    // Far by rank finds rows that are rare in several columns. A long tail or a tie counts only by its fraction of the rows.
    View { min_spread: 0.05, handicap: 0.0, threshold: 0.0 },
    // Off the trend finds common values in a rare combination.
    View { min_spread: 0.1, handicap: 2.0, threshold: 2.5 },
    // Isolated finds a row whose neighbours are farther from it than their own neighbours are from them.
    View { min_spread: 0.26, handicap: 1.0, threshold: 2.5 },
    // Sparse finds stray rows that are each other's neighbours, as inside a hollow shape.
    View { min_spread: 0.15, handicap: 2.0, threshold: 2.5 },
];
/// The number of views, at the start of [`VIEWS`], that measure a distance from a bulk.
const BULK_VIEWS: usize = 3;
/// The index of view 1 in [`VIEWS`].
const FAR_VIEW: usize = 0;
/// The index of view 4 in [`VIEWS`].
const ISOLATED_VIEW: usize = 3;
/// The index of view 5 in [`VIEWS`].
const SPARSE_VIEW: usize = 4;

/// One value for each view.
type Measures = [f64; VIEWS.len()];

/// φ in B(x): the fraction of a bulk that counts as near a row. A smaller separate cluster scores as outlying. Tuned on tables.
const NEAR_FRACTION: f64 = 0.25;
/// The constant part of ε in m_4. With it, a spacing that is tiny relative to a column's unit is no evidence. Tuned on tables.
const ISOLATION_OFFSET: f64 = 0.1;
/// The constant part of ε if D = 1, where spacings grow fastest towards the ends. Hand-set.
const ISOLATION_OFFSET_1D: f64 = 2.0 * ISOLATION_OFFSET;
/// The part of ε that is proportional to the median spacing. Tuned on tables.
const ISOLATION_OFFSET_FRACTION: f64 = 0.35;
/// The offset in m_5. In a large class with few columns, s(x) is close to 0 except in the tails. Tuned on tables.
const SPARSE_OFFSET: f64 = 0.6;
/// The maximum of g. A longer step is between categories or clusters, and not along a grid. Hand-set.
const MAX_GRID_STEP: f64 = 1.0;
/// The maximum number of nodes on which g is estimated. Hand-set.
const GRID_SAMPLE_SIZE: usize = 1024;

/// The weight of the median in the offset o_j, which gives a measure of 0 a finite logarithm. Hand-set.
const OFFSET_MEDIAN_WEIGHT: f64 = 0.05;
/// The weight of the upper quantile in o_j, for a measure whose median is 0. Hand-set.
const OFFSET_UPPER_WEIGHT: f64 = 0.01;
/// The constant term of o_j, for a measure that is 0 for almost all rows. Hand-set.
const MIN_OFFSET: f64 = 1e-6;
/// σ_j is at least this divided by n, because in a small class two quantiles may be close by chance. Hand-set.
const SMALL_CLASS_SPREAD: f64 = 4.0;

/// The surprise S_1 beyond which T_1 grows faster. The power law understates a large distance, so that a remote clump would
/// otherwise rank as deeper than a lone row in the tail. Tuned on tables.
const VERY_FAR_SURPRISE: f64 = 5.0;
/// The slope that T_1 gains beyond that surprise, which makes it 3 in all. Tuned on tables.
const VERY_FAR_EXTRA_SLOPE: f64 = 2.0;
/// ln E of a row that is at the median in every view. Derived: views 1 and 2 each add exp(ln 2), and the others are below
/// their thresholds.
const MEDIAN_LOG_EVIDENCE: f64 = 2.0 * LN_2;

/// The class's units, normal scores and bulks are fitted on at most max(this / D, `MIN_SAMPLE_SIZE`) rows. Hand-set, to bound
/// the time of a fit.
const SAMPLE_COORDINATES: usize = 1 << 19;
/// The minimum of that limit. Hand-set; it gives each of a bulk's 128 cells 16 rows.
const MIN_SAMPLE_SIZE: usize = 2048;

/// The fitted remoteness of one class of a table's rows.
pub struct TableRemoteness {
    units: ClassUnits,
    normal_scores: NormalScores,
    /// The bulks of views 1 to 3.
    bulks: Vec<Bulk>,
    /// s(x) for each node.
    spacings: Buffer<f64>,
    /// ε.
    isolation_offset: f64,
    /// `SPARSE_OFFSET` + g.
    sparse_offset: f64,
    tails: [PowerLawTail; VIEWS.len()],
    incomplete: Option<IncompleteRows>,
}

/// A power law (a Pareto tail) through the median and the 95th percentile of one view's measure.
#[derive(Clone, Copy, Default)]
struct PowerLawTail {
    /// o_j.
    offset: f64,
    /// μ_j.
    log_median: f64,
    /// σ_j.
    spread: f64,
}

impl PowerLawTail {
    /// Fits the law on the `measures` m_j of all n members, which it reorders. p is [`tail_quantile`]: 0.95, unless n < 50.
    ///
    /// ```text
    /// o_j = OFFSET_MEDIAN_WEIGHT · Q_0.5(m_j) + OFFSET_UPPER_WEIGHT · Q_p(m_j) + MIN_OFFSET
    /// μ_j = ln(Q_0.5(m_j) + o_j)
    /// σ_j = max(ln(Q_p(m_j) + o_j) − μ_j, the view's min_spread, SMALL_CLASS_SPREAD / n)
    /// ```
    fn fit(measures: &mut [f64], view: &View) -> Self {
        let median = median(measures).unwrap_or(0.0);
        let upper = quantile(measures, tail_quantile(measures.len())).unwrap_or(0.0);
        let min_spread = view.min_spread.max(SMALL_CLASS_SPREAD / measures.len() as f64);
        let offset = OFFSET_MEDIAN_WEIGHT * median + OFFSET_UPPER_WEIGHT * upper + MIN_OFFSET;
        let log_median = (median + offset).ln();
        Self { offset, log_median, spread: ((upper + offset).ln() - log_median).max(min_spread) }
    }

    /// The *surprise*: −ln of the fraction of rows that the law expects to have a larger measure. That fraction is 1/2 at
    /// the median, and ten times smaller at the 95th percentile.
    ///
    /// ```text
    /// S_j(x) = ln 2 + ln 10 · (ln(m_j(x) + o_j) − μ_j) / σ_j
    /// ```
    fn surprise(self, measure: f64) -> f64 {
        LN_2 + LN_10 * ((measure + self.offset).ln() - self.log_median) / self.spread
    }
}

/// Combines the five measures of a row into L₀(x). The total evidence E is mapped back through the power law of view 1, so
/// that L₀ is on the scale of a log distance from the bulk, and is μ_1 for a row that is at the median in every view.
///
/// ```text
/// T_1   = S_1 + VERY_FAR_EXTRA_SLOPE · max(0, S_1 − VERY_FAR_SURPRISE)
/// T_j   = S_j − h_j   for j = 2 to 5
/// E     = Σ_j max(0, exp(T_j) − θ_j)
/// L₀(x) = μ_1 + σ_1 · (ln E − ln 4) / ln 10
/// ```
fn combine(tails: &[PowerLawTail; VIEWS.len()], measures: &Measures) -> f64 {
    let mut surprises: Measures = from_fn(|view| tails[view].surprise(measures[view]) - VIEWS[view].handicap);
    surprises[FAR_VIEW] += VERY_FAR_EXTRA_SLOPE * (surprises[FAR_VIEW] - VERY_FAR_SURPRISE).max(0.0);
    // As in log-sum-exp, the terms are divided by the exponential of the largest, which could overflow.
    let max_surprise = surprises.into_iter().fold(0.0, f64::max);
    let scaled_evidence = |(surprise, view): (f64, &View)| {
        ((surprise - max_surprise).exp() - view.threshold * (-max_surprise).exp()).max(0.0)
    };
    let scaled_sum: f64 = surprises.into_iter().zip(&VIEWS).map(scaled_evidence).sum();
    let log_evidence = max_surprise + scaled_sum.max(f64::MIN_POSITIVE).ln();
    let far = tails[FAR_VIEW];
    far.log_median + far.spread * (log_evidence - MEDIAN_LOG_EVIDENCE) / LN_10
}

impl TableRemoteness {
    /// Fits the measure on a `class`, whose queries are its own nodes. Also returns L₀ for each node.
    pub fn fit(class: Queries, encoding: &TableEncoding, grouping: Grouping) -> Result<(Self, Buffer<f64>)> {
        let numbers = encoding.number_dimensions();
        let Queries { stored, nodes, control, .. } = class;
        let mut incomplete = IncompleteRows::find(class, encoding)?;
        let is_fitted_on =
            |&row: &u32| incomplete.as_ref().is_none_or(|incomplete| incomplete.is_fitted_on(stored.scaled, row));
        let mut member_rows = class.member_rows()?;
        member_rows.retain(is_fitted_on);
        let sample_size = (SAMPLE_COORDINATES / stored.scaled.columns()).max(MIN_SAMPLE_SIZE);
        let sample: Vec<u32> = evenly_spaced(member_rows.len(), sample_size).map(|index| member_rows[index]).collect();
        let scaled = Subset { matrix: stored.scaled, rows: &sample };
        let stretched_dimensions = match grouping {
            Grouping::SingleClass => 0..0,
            Grouping::SeveralClasses => numbers.clone(),
        };
        let units = ClassUnits::fit(scaled, stretched_dimensions, control)?;
        let normal_scores = NormalScores::fit(scaled, numbers, control)?;
        let stretched = units.apply(scaled, control)?;
        let by_rank = normal_scores.apply(scaled, control)?;
        let all_rows: Vec<u32> = (0..sample.len() as u32).collect();
        let bulks = vec![
            Bulk::fit(Subset { matrix: &stretched, rows: &all_rows }, NEAR_FRACTION, control)?,
            Bulk::fit(Subset { matrix: &by_rank, rows: &all_rows }, NEAR_FRACTION, control)?,
            Bulk::fit(Subset { matrix: stored.whitened, rows: &sample }, NEAR_FRACTION, control)?,
        ];

        let spacings = class.in_batches(|_, nearest, spacings| {
            for (spacing, nearest) in spacings.iter_mut().zip(nearest) {
                *spacing = nearest.spacing(nodes);
            }
            Ok(())
        })?;
        // One value for each member, to take quantiles of: first the spacings, and then each view's measures.
        let fitted_nodes = nodes.of_row.iter().copied().filter(|&node| is_fitted_on(&nodes.rows[node as usize]));
        let fitted_nodes = fitted_nodes.collect_in(control)?;
        let members = || fitted_nodes.par_iter().with_min_len(MIN_TASK_SIZE);
        let mut by_member = members().map(|&node| spacings[node as usize]).par_collect_in(control)?;
        let median_spacing = median(&mut by_member).unwrap_or(0.0);
        let grid_step = grid_step(class)?;
        let constant_offset = if stored.scaled.columns() == 1 { ISOLATION_OFFSET_1D } else { ISOLATION_OFFSET };
        let mut fitted = Self {
            units,
            normal_scores,
            bulks,
            spacings,
            isolation_offset: grid_step.max(constant_offset + ISOLATION_OFFSET_FRACTION * median_spacing),
            sparse_offset: SPARSE_OFFSET + grid_step,
            tails: Default::default(),
            incomplete: None,
        };

        let measures = class.in_batches(|rows, nearest, measures| fitted.measure(class, rows, nearest, measures))?;
        for (view, tail) in fitted.tails.iter_mut().enumerate() {
            members().zip(&mut by_member[..]).par_for_each(|(&node, value)| *value = measures[node as usize][view]);
            *tail = PowerLawTail::fit(&mut by_member, &VIEWS[view]);
        }
        let combined = measures.par_iter().with_min_len(MIN_TASK_SIZE).map(|measures| combine(&fitted.tails, measures));
        let mut log_remoteness = combined.par_collect_in(control)?;
        if let Some(incomplete) = &mut incomplete {
            incomplete.fit_bounds(class, &log_remoteness)?;
        }
        fitted.incomplete = incomplete;
        fitted.raise_to_bounds(class, &mut log_remoteness);
        Ok((fitted, log_remoteness))
    }

    fn raise_to_bounds(&self, queries: Queries, log_remoteness: &mut [f64]) {
        for (&row, value) in queries.rows.iter().zip(log_remoteness) {
            if let Some(bound) = self.lower_bound(queries.coordinates.scaled, row) {
                *value = value.max(bound);
            }
        }
    }

    /// Writes m_1(x) to m_5(x) for one batch of the `queries`, given its `rows` and their `nearest` nodes.
    fn measure(
        &self,
        queries: Queries,
        rows: &[u32],
        nearest: &[NearestNodes],
        measures: &mut [Measures],
    ) -> Result<()> {
        let Queries { coordinates, stored, nodes, control, .. } = queries;
        // The row of each query's nearest neighbour. Node 0 is a placeholder for a query whose floor is 0.
        let neighbor_row = |nearest: &NearestNodes| nodes.rows[nearest.first().map_or(0, |(_, node)| node) as usize];
        let neighbor_rows: Vec<u32> = nearest.iter().map(neighbor_row).collect();
        let scaled = Subset { matrix: coordinates.scaled, rows };
        let scaled_neighbors = Subset { matrix: stored.scaled, rows: &neighbor_rows };
        let stretched = self.units.apply(scaled, control)?;
        let stretched_neighbors = self.units.apply(scaled_neighbors, control)?;
        let by_rank = self.normal_scores.apply(scaled, control)?;
        let by_rank_neighbors = self.normal_scores.apply(scaled_neighbors, control)?;
        let all_rows: Vec<u32> = (0..rows.len() as u32).collect();
        let whole = |matrix| Subset { matrix, rows: &all_rows };
        let whitened = Subset { matrix: coordinates.whitened, rows };
        let whitened_neighbors = Subset { matrix: stored.whitened, rows: &neighbor_rows };
        let by_view: [(Subset, Subset); BULK_VIEWS] = [
            (whole(&stretched), whole(&stretched_neighbors)),
            (whole(&by_rank), whole(&by_rank_neighbors)),
            (whitened, whitened_neighbors),
        ];
        for (view, (points, neighbors)) in by_view.into_iter().enumerate() {
            // The neighbour was found in the searched coordinates, and may be far from the nearest point in this view's.
            let floor = |index: usize| {
                let Some((searched_distance2, _)) = nearest[index].first() else { return 0.0 };
                let view_distance2 =
                    distance2(simd::best(), points.matrix, points.rows[index], neighbors.matrix, neighbors.rows[index]);
                view_distance2.sqrt().min(searched_distance2.sqrt())
            };
            let floors: Vec<f64> = (0..rows.len()).map(floor).collect();
            let distances = self.bulks[view].distances(points.matrix, points.rows, &floors);
            for (measures, distance) in measures.iter_mut().zip(distances) {
                measures[view] = distance;
            }
        }
        for (measures, nearest) in measures.iter_mut().zip(nearest) {
            let spacing = nearest.spacing(nodes);
            let mut neighbor_spacings: Vec<f64> =
                nearest.neighbors.iter().map(|&(_, node)| self.spacings[node as usize]).collect();
            let neighbor_spacing = median(&mut neighbor_spacings).unwrap_or(spacing);
            measures[ISOLATED_VIEW] = (spacing + self.isolation_offset) / (neighbor_spacing + self.isolation_offset);
            measures[SPARSE_VIEW] = spacing + self.sparse_offset;
        }
        Ok(())
    }
}

/// The *grid step* g. Counts and ratings lie on a grid, where a rare value cannot be nearer than one step to another row,
/// so a spacing of one step must not count as evidence.
///
/// ```text
/// step(x) = the distance to the nearest other node if x has copies, and otherwise 0
/// g       = min(MAX_GRID_STEP, Q_0.5(step) over the nodes)
/// ```
fn grid_step(class: Queries) -> Result<f64> {
    let step = |node: usize| {
        let NearestNodes { neighbors, other_copies } = (class.nearest_of)(node);
        match neighbors.first() {
            Some((distance2, _)) if other_copies > 0 => distance2.sqrt(),
            _ => 0.0,
        }
    };
    let sample = evenly_spaced(class.rows.len(), GRID_SAMPLE_SIZE);
    Ok(quantile_of(sample.map(step), 0.5, class.control)?.unwrap_or(0.0).min(MAX_GRID_STEP))
}

impl Remoteness for TableRemoteness {
    fn of_new_points(&self, queries: Queries) -> Result<Buffer<f64>> {
        let measures = queries.in_batches(|rows, nearest, measures| self.measure(queries, rows, nearest, measures))?;
        let mut log_remoteness =
            measures.iter().map(|measures| combine(&self.tails, measures)).collect_in(queries.control)?;
        self.raise_to_bounds(queries, &mut log_remoteness);
        Ok(log_remoteness)
    }

    /// Returns ln(m_1(x) + o_1), with d_min(x) = 0.
    fn of_non_members(&self, points: Subset, control: &Control) -> Result<Vec<f64>> {
        let stretched = self.units.apply(points, control)?;
        let all_rows: Vec<u32> = (0..points.len() as u32).collect();
        let distances = self.bulks[FAR_VIEW].distances(&stretched, &all_rows, &vec![0.0; points.len()]);
        Ok(distances.into_iter().map(|distance| (distance + self.tails[FAR_VIEW].offset).ln()).collect())
    }

    fn lower_bound(&self, scaled: &Matrix, row: u32) -> Option<f64> {
        self.incomplete.as_ref()?.bound(scaled, row)
    }

    /// A power law with the spread σ_1.
    fn tail_model(&self) -> TailModel {
        TailModel::PowerLaw { spread: Some(self.tails[FAR_VIEW].spread) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_of_the_rows_exceed_the_median_and_a_twentieth_the_95th_percentile() {
        let mut measures: Vec<f64> = (0..=100).map(f64::from).collect();
        let tail = PowerLawTail::fit(&mut measures, &VIEWS[FAR_VIEW]);
        assert!(((-tail.surprise(50.0)).exp() - 0.5).abs() < 1e-12);
        assert!(((-tail.surprise(95.0)).exp() - 0.05).abs() < 1e-12);
    }

    #[test]
    fn the_views_combine_into_a_log_distance_from_the_bulk() {
        // With these tails, exp(S_j) = 2 m_j, and L₀ = ln(E / 4).
        let tails = [PowerLawTail { offset: 0.0, log_median: 0.0, spread: LN_10 }; 5];
        assert!(combine(&tails, &[1.0; 5]).abs() < 1e-12);
        assert!((combine(&tails, &[3.0, 3.0, 1.0, 1.0, 1.0]) - 3f64.ln()).abs() < 1e-12);
        let evidence = 4.0 + (200.0 / 1f64.exp() - 2.5);
        assert!((combine(&tails, &[1.0, 1.0, 1.0, 100.0, 1.0]) - (evidence / 4.0).ln()).abs() < 1e-12);
    }
}
