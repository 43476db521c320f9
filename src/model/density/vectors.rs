//! The remoteness of a vector, such as an embedding or an image. Its coordinates are used as they are.
//!
//! It is made of the distance from the bulk B(x) ([`super::bulk`], with φ = `NEAR_FRACTION` and d_min(x) = d₁(x)), the
//! spacing s(x), and the residual R(x) ([`super::residual`], with ridge = `RESIDUAL_RIDGE`). Quantiles are over the nodes
//! of the class, and those of B and R / B leave out zeros.
//!
//! ```text
//! B′(x) = max(B(x), Q_0.5(B) / BULK_FLOOR_DIVISOR)
//! I(x)  = clamp((s(x) / (ISOLATION_THRESHOLD · Q_SPACING_QUANTILE(s)))^1.5 − 1, 0, MAX_ISOLATION)
//! λ     = MAX_RESIDUAL_WEIGHT · min(1, D / FULL_WEIGHT_DIMENSIONS)²
//! A(x)  = ln((B′(x) + I(x) · Q_0.5(B)) · (1 + λ · max(R(x) / B′(x), Q_MIN_RATIO_QUANTILE(R / B))))
//! ```
//!
//! The *isolation* I(x) finds stray points inside a hollow shape, which are not far from the bulk. It is 0 if that
//! quantile of s is 0.
//!
//! λ is 0 if D < `MIN_HIGH_DIMENSIONS`, or if there are several classes: mislabelled points come in groups, and would leave
//! each other only a small residual. If λ = 0, the global remoteness is G(x) = A(x). Otherwise [`super::remote_clumps`] derives
//! G from A. If D < `MIN_HIGH_DIMENSIONS`, then L₀ = G. Otherwise the class's median σ of R / s is taken over `SINE_SAMPLE_SIZE`
//! evenly spaced nodes. If σ ≤ `MAX_SURFACE_SINE`, the class lies on a surface, and [`super::off_span`] derives L₀ from G. If
//! not, L₀ = G, and a new point gets its G from [`super::novelty`], unless A(x) alone makes it an outlier.

use super::bulk::Bulk;
use super::novelty::{Novelty, NoveltyTerms};
use super::off_span::{OffSpan, SMALL_RIDGE};
use super::outlyingness::{Outlyingness, TailModel};
use super::remote_clumps::RemoteClumps;
use super::remoteness::{Grouping, MIN_TASK_SIZE, NearestNodes, Queries, Remoteness};
use super::residual::residual;
use super::sparse_bulk::SparseBulk;
use crate::linalg::distance::prefetch_row;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median, quantile_of};
use crate::util::simd;

/// φ in B(x): the fraction of the bulk that counts as near a point. A smaller separate cluster scores as outlying. Hand-set.
pub const NEAR_FRACTION: f64 = 0.18;
/// B′(x) is at least the median of B divided by this. B itself is 0 if the whole bulk is copies of x. Hand-set.
pub const BULK_FLOOR_DIVISOR: f64 = 100.0;

/// The quantile of s that I(x) compares a point's spacing with. Hand-set.
const SPACING_QUANTILE: f64 = 0.75;
/// I(x) is positive once a point's spacing exceeds this multiple of that quantile. Hand-set, as is the exponent 1.5.
const ISOLATION_THRESHOLD: f64 = 1.5;
/// The maximum of I(x), which keeps a lone point in the tail deeper than a far cluster. Hand-set.
const MAX_ISOLATION: f64 = 1.2;

/// The maximum of the residual's weight λ. Hand-set.
const MAX_RESIDUAL_WEIGHT: f64 = 6.0;
/// The number of dimensions at which λ reaches its maximum. Hand-set.
const FULL_WEIGHT_DIMENSIONS: f64 = 512.0;
/// With fewer dimensions than this, λ is 0, because the neighbours span most directions. The tail model changes here too.
/// Hand-set.
const MIN_HIGH_DIMENSIONS: usize = 32;
/// The ridge penalty in R(x). Hand-set.
const RESIDUAL_RIDGE: f64 = 0.02;
/// The quantile of R / B that is the minimum of that ratio in A(x). Near-copies leave each other no residual, and would
/// otherwise rank as the deepest points. Hand-set.
const MIN_RATIO_QUANTILE: f64 = 0.1;

/// The number of nodes on which σ is measured. Hand-set, to bound the time for each class.
const SINE_SAMPLE_SIZE: usize = 32;
/// The largest σ of a class that lies on a surface. Hand-set, between the 0.2 of noisy curves and the 0.4 or more of embeddings.
const MAX_SURFACE_SINE: f64 = 0.3;

/// The fitted remoteness of one class of vectors.
pub struct VectorRemoteness {
    bulk: VectorBulk,
    /// λ.
    residual_weight: f64,
    /// Q_MIN_RATIO_QUANTILE(R / B).
    min_residual_ratio: f64,
    /// Q_SPACING_QUANTILE(s).
    reference_spacing: f64,
    /// Q_0.5(B).
    median_bulk_distance: f64,
    /// Present if λ > 0.
    clumps: Option<RemoteClumps>,
    is_high_dimensional: bool,
    local: LocalEvidence,
}

/// What the nearest neighbours add to G(x) in high dimensions.
enum LocalEvidence {
    None,
    OffSpan(OffSpan),
    Novelty {
        novelty: Novelty,
        /// s(x) for each node.
        spacings: Buffer<f64>,
    },
}

enum VectorBulk {
    Dense(Bulk),
    Sparse(SparseBulk),
}

impl VectorBulk {
    fn fit(points: Subset, control: &Control) -> Result<Self> {
        if points.matrix.is_sparse() {
            SparseBulk::fit(points, NEAR_FRACTION, control).map(Self::Sparse)
        } else {
            Bulk::fit(points, NEAR_FRACTION, control).map(Self::Dense)
        }
    }

    fn distances(&self, matrix: &Matrix, rows: &[u32], floors: &[f64]) -> Vec<f64> {
        match self {
            Self::Dense(bulk) => bulk.distances(matrix, rows, floors),
            Self::Sparse(bulk) => bulk.distances(matrix, rows, floors),
        }
    }
}

/// The distances that make up one point's remoteness.
#[derive(Clone, Copy, Default)]
struct Terms {
    /// B(x).
    bulk_distance: f64,
    /// s(x).
    spacing: f64,
    /// R(x), or 0 if λ = 0.
    residual: f64,
}

impl VectorRemoteness {
    /// Fits the measure on a `class`, whose queries are its own nodes. Also returns L₀ for each node.
    pub fn fit(class: Queries, grouping: Grouping) -> Result<(Self, Buffer<f64>)> {
        let Queries { nodes, control, .. } = class;
        let matrix = class.stored.scaled;
        let bulk = VectorBulk::fit(Subset { matrix, rows: &class.member_rows()? }, control)?;
        let is_high_dimensional = matrix.columns() >= MIN_HIGH_DIMENSIONS;
        let residual_weight = if grouping == Grouping::SingleClass && is_high_dimensional {
            let dimension_ratio = (matrix.columns() as f64 / FULL_WEIGHT_DIMENSIONS).min(1.0);
            MAX_RESIDUAL_WEIGHT * dimension_ratio * dimension_ratio
        } else {
            0.0
        };
        // The quantiles are filled in below, once the terms are known.
        let mut fitted = Self {
            bulk,
            residual_weight,
            min_residual_ratio: 0.0,
            reference_spacing: 0.0,
            median_bulk_distance: 0.0,
            clumps: None,
            is_high_dimensional,
            local: LocalEvidence::None,
        };

        let terms = fitted.terms(class)?;
        let positive_quantile = |term: fn(&Terms) -> f64, probability| {
            quantile_of(terms.iter().map(term).filter(|value| value.is_normal()), probability, control)
        };
        fitted.median_bulk_distance = positive_quantile(|terms| terms.bulk_distance, 0.5)?
            .unwrap_or_else(|| fallback_length(matrix, nodes.rows[0]));
        fitted.min_residual_ratio =
            positive_quantile(|terms| terms.residual / terms.bulk_distance, MIN_RATIO_QUANTILE)?.unwrap_or(0.0);
        fitted.reference_spacing =
            quantile_of(terms.iter().map(|terms| terms.spacing), SPACING_QUANTILE, control)?.unwrap_or(0.0);

        let combined = terms.par_iter().with_min_len(MIN_TASK_SIZE).map(|&terms| fitted.combine(terms));
        let mut log_remoteness = combined.par_collect_in(control)?;
        if residual_weight > 0.0 {
            let clumps = RemoteClumps::fit(fitted.floored_bulk_distances(&terms, control)?, &log_remoteness, control)?;
            clumps.raise(class, &clumps.bulk_distances, &mut log_remoteness);
            fitted.clumps = Some(clumps);
        }
        if is_high_dimensional && nodes.len() > 1 {
            fitted.local = fitted.fit_local_evidence(class, &terms, &mut log_remoteness)?;
        }
        Ok((fitted, log_remoteness))
    }

    /// Also replaces each node's G(x) in `log_remoteness` by L₀(x).
    fn fit_local_evidence(&self, class: Queries, terms: &[Terms], log_remoteness: &mut [f64]) -> Result<LocalEvidence> {
        let control = class.control;
        let sample = evenly_spaced(terms.len(), SINE_SAMPLE_SIZE);
        let mut sines: Vec<f64> =
            sample.map(|node| sine(class, node, &(class.nearest_of)(node), RESIDUAL_RIDGE)).collect();
        let median_sine = median(&mut sines).unwrap_or(0.0);
        let scale = Outlyingness::fit(Buffer::copied(log_remoteness, control)?, self.tail_model());
        if median_sine <= MAX_SURFACE_SINE {
            let (median_remoteness, threshold) = scale.median_and_threshold();
            let log_sines = log_sines(class)?;
            let off_span = OffSpan::fit(&log_sines, median_remoteness, threshold, control)?;
            for (value, &log_sine) in log_remoteness.iter_mut().zip(&log_sines) {
                *value = off_span.raise(*value, log_sine);
            }
            return Ok(LocalEvidence::OffSpan(off_span));
        }
        let spacings = terms.iter().map(|terms| terms.spacing).collect_in(control)?;
        let novelty_terms = self.novelty_terms(class, terms, &spacings)?;
        Ok(match Novelty::fit(&novelty_terms, scale, median_sine, control)? {
            Some(novelty) => LocalEvidence::Novelty { novelty, spacings },
            None => LocalEvidence::None,
        })
    }

    /// `spacings` has s for each node.
    fn novelty_terms(&self, queries: Queries, terms: &[Terms], spacings: &[f64]) -> Result<Buffer<NoveltyTerms>> {
        let of_query = |(query, terms): (usize, &Terms)| {
            let NearestNodes { neighbors, .. } = (queries.nearest_of)(query);
            let spacing_sum: f64 = neighbors.iter().map(|&(_, node)| spacings[node as usize]).sum();
            NoveltyTerms {
                nearest_distance: neighbors.first().map_or(0.0, |(distance2, _)| distance2.sqrt()),
                // Many copies of each neighbour would make this 0.
                neighbors_spacing: (spacing_sum / neighbors.len() as f64).max(self.min_bulk_distance()),
                bulk_distance: terms.bulk_distance.max(self.min_bulk_distance()),
            }
        };
        terms.par_iter().enumerate().with_min_len(MIN_TASK_SIZE).map(of_query).par_collect_in(queries.control)
    }

    /// Measures B(x), s(x) and R(x) for each query.
    fn terms(&self, queries: Queries) -> Result<Buffer<Terms>> {
        let Queries { nodes, stored, .. } = queries;
        let matrix = queries.coordinates.scaled;
        let class_points = nodes.within(stored.scaled);
        queries.in_batches(|rows, nearest, terms: &mut [Terms]| {
            let floors: Vec<f64> = nearest.iter().map(NearestNodes::first_distance).collect();
            for (index, bulk_distance) in self.bulk.distances(matrix, rows, &floors).into_iter().enumerate() {
                let residual = if self.residual_weight > 0.0 {
                    prefetch_neighbors(class_points, &nearest[index..]);
                    residual(matrix, rows[index], class_points, &nearest[index].neighbors, RESIDUAL_RIDGE)
                } else {
                    0.0
                };
                terms[index] = Terms { bulk_distance, spacing: nearest[index].spacing(nodes), residual };
            }
            Ok(())
        })
    }

    /// The minimum of B′(x).
    fn min_bulk_distance(&self) -> f64 {
        self.median_bulk_distance / BULK_FLOOR_DIVISOR
    }

    /// B′(x) for each point.
    fn floored_bulk_distances(&self, terms: &[Terms], control: &Control) -> Result<Buffer<f64>> {
        terms.iter().map(|terms| terms.bulk_distance.max(self.min_bulk_distance())).collect_in(control)
    }

    /// A(x), by the formulas at the top of this file.
    fn combine(&self, terms: Terms) -> f64 {
        let bulk_distance = terms.bulk_distance.max(self.min_bulk_distance()).min(f64::MAX);
        let spacing_threshold = ISOLATION_THRESHOLD * self.reference_spacing;
        let spacing_ratio = if spacing_threshold > 0.0 { terms.spacing / spacing_threshold } else { 0.0 };
        let isolation = (spacing_ratio * spacing_ratio.sqrt() - 1.0).clamp(0.0, MAX_ISOLATION);
        let residual_ratio = (terms.residual / bulk_distance).max(self.min_residual_ratio);
        ((bulk_distance + isolation * self.median_bulk_distance) * (1.0 + self.residual_weight * residual_ratio)).ln()
    }
}

impl Remoteness for VectorRemoteness {
    fn of_new_points(&self, queries: Queries) -> Result<Buffer<f64>> {
        let terms = self.terms(queries)?;
        let mut log_remoteness = terms.iter().map(|&terms| self.combine(terms)).collect_in(queries.control)?;
        if let Some(clumps) = &self.clumps {
            clumps.raise(queries, &self.floored_bulk_distances(&terms, queries.control)?, &mut log_remoteness);
        }
        match &self.local {
            LocalEvidence::None => {}
            LocalEvidence::OffSpan(off_span) => {
                for (value, &log_sine) in log_remoteness.iter_mut().zip(&log_sines(queries)?) {
                    *value = off_span.raise(*value, log_sine);
                }
            }
            LocalEvidence::Novelty { novelty, spacings } => {
                let novelty_terms = self.novelty_terms(queries, &terms, spacings)?;
                for ((value, &terms), novelty_terms) in log_remoteness.iter_mut().zip(&terms).zip(&novelty_terms) {
                    let is_far = novelty.is_outlier(self.combine(terms));
                    *value = novelty.remoteness(novelty_terms).max(if is_far { *value } else { f64::MIN });
                }
            }
        }
        Ok(log_remoteness)
    }

    /// Returns ln B(x), with the minimum of B′ as d_min(x).
    fn of_non_members(&self, points: Subset, _: &Control) -> Result<Vec<f64>> {
        let floors = vec![self.min_bulk_distance(); points.len()];
        Ok(self.bulk.distances(points.matrix, points.rows, &floors).into_iter().map(f64::ln).collect())
    }

    fn novelty(&self) -> Option<&Novelty> {
        match &self.local {
            LocalEvidence::Novelty { novelty, .. } => Some(novelty),
            _ => None,
        }
    }

    fn has_outliers_among_deep_points(&self) -> bool {
        matches!(&self.local, LocalEvidence::OffSpan(off_span) if off_span.has_outliers)
    }

    fn tail_model(&self) -> TailModel {
        if self.is_high_dimensional { TailModel::SkewedNormal } else { TailModel::PowerLaw { spread: None } }
    }
}

/// Starts to load the neighbours of the points that follow the first of `upcoming`: their row numbers, and one step later
/// their coordinates. In a large cloud, each would be a cache miss.
fn prefetch_neighbors(points: Subset, upcoming: &[NearestNodes]) {
    let neighbors_of = |index: usize| upcoming.get(index).into_iter().flat_map(|nearest| &nearest.neighbors);
    neighbors_of(2).for_each(|&(_, node)| simd::prefetch(&points.rows[node as usize]));
    neighbors_of(1).for_each(|&(_, node)| prefetch_row(points.matrix, points.row_of(node)));
}

/// R(x) / s(x) for the query with this `index`. Here s(x) counts each node once, as R(x) does.
fn sine(queries: Queries, index: usize, nearest: &NearestNodes, ridge: f64) -> f64 {
    let class_points = queries.nodes.within(queries.stored.scaled);
    let neighbors = &nearest.neighbors;
    let spacing = neighbors.iter().map(|(distance2, _)| distance2.sqrt()).sum::<f64>() / neighbors.len() as f64;
    let residual = residual(queries.coordinates.scaled, queries.rows[index], class_points, neighbors, ridge);
    if spacing > 0.0 { residual / spacing } else { 0.0 }
}

/// u(x) for each query.
fn log_sines(queries: Queries) -> Result<Buffer<f64>> {
    queries.in_numbered_batches(|first, _, nearest, log_sines: &mut [f64]| {
        for (index, (log_sine, nearest)) in (first..).zip(log_sines.iter_mut().zip(nearest)) {
            *log_sine = sine(queries, index, nearest, SMALL_RIDGE).max(f64::MIN_POSITIVE).ln();
        }
        Ok(())
    })
}

/// The substitute for Q_0.5(B) in a class that is a single node, and so has no spread: the largest absolute coordinate of
/// its `row`, or 1 at the origin.
pub fn fallback_length(matrix: &Matrix, row: u32) -> f64 {
    let largest = matrix.entries(row).map(|(_, value)| value.abs()).fold(0.0, f64::max);
    if largest.is_normal() { largest } else { 1.0 }
}
