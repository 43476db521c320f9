//! The remoteness of a vector whose numbers are taken as they are: an embedding, an image or a point of a scan.

use super::bulk::Bulk;
use super::outlyingness::TailModel;
use super::remote_clumps::RemoteClumps;
use super::remoteness::{Queries, Remoteness};
use crate::linalg::cholesky::Cholesky;
use crate::linalg::panel::dot;
use crate::linalg::{Matrix, Scalar, Subset, with_values};
use crate::prelude::*;
use crate::util::sampling::quantile_of;
use crate::util::simd::{self, vectorized};

/// The share of the bulk that counts as near a point. A cluster smaller than this scores as outlying.
const NEAR_SHARE: f64 = 0.18;

/// A point counts as isolated once its mean distance to its neighbours is this many times the upper quartile's.
const ISOLATED: f64 = 1.5;
/// Isolation adds at most this multiple of the median distance from the bulk, so that a lone point in the tail
/// stays deeper than a far cluster.
const MAX_ISOLATION: f64 = 1.2;
/// The residual's full weight. It counts only in many dimensions, since in few the neighbours span every direction.
const RESIDUAL_WEIGHT: f64 = 6.0;
const FULL_RESIDUAL_COLUMNS: f64 = 512.0;
const MIN_RESIDUAL_COLUMNS: usize = 32;
const RIDGE: f64 = 0.02;

/// The fitted constants that turn a point's distances into its remoteness within one class.
pub struct VectorRemoteness {
    bulk: Bulk,
    residual_weight: f64,
    /// A low quantile of the residual's ratio to the distance from the bulk. It is the floor for that ratio,
    /// since near-copies leave each other no residual.
    least_ratio: f64,
    /// The upper quartile of [`Terms::spacing`].
    usual_spacing: f64,
    /// The median distance from the bulk.
    median_to_bulk: f64,
    /// Present where the residual counts.
    clumps: Option<RemoteClumps>,
    is_wide: bool,
}

/// The distances that make up one point's remoteness.
#[derive(Clone, Copy, Default)]
struct Terms {
    to_bulk: f64,
    /// The mean distance to the neighbours.
    spacing: f64,
    residual: f64,
}

impl VectorRemoteness {
    /// `class` has the class's own nodes. Also returns the logarithm of each one's remoteness. `is_whole` is false for
    /// one class of several: mislabelled points come in groups, and would leave each other only a small residual.
    pub fn fit(class: Queries, is_whole: bool) -> Result<(Self, Buffer<f64>)> {
        let Queries { nodes, control, .. } = class;
        let matrix = class.stored.scaled;
        let bulk = Bulk::new(Subset { matrix, rows: &class.members()? }, NEAR_SHARE, control)?;
        let width = (matrix.columns() as f64 / FULL_RESIDUAL_COLUMNS).min(1.0);
        let is_wide = matrix.columns() >= MIN_RESIDUAL_COLUMNS;
        let residual_weight = if is_whole && is_wide { RESIDUAL_WEIGHT * width * width } else { 0.0 };
        let mut fitted = Self {
            bulk,
            residual_weight,
            least_ratio: 0.0,
            usual_spacing: 0.0,
            median_to_bulk: 0.0,
            clumps: None,
            is_wide,
        };

        let terms = fitted.terms(class)?;
        let positive_quantile = |term: fn(&Terms) -> f64, share| {
            quantile_of(terms.iter().map(term).filter(|value| value.is_normal()), share, control)
        };
        // A single node has no spread, so its largest coordinate stands in for the unit of length.
        let size = || {
            let largest =
                (0..matrix.columns()).map(|column| matrix.get(nodes.rows[0], column).abs()).fold(0.0, f64::max);
            if largest.is_normal() { largest } else { 1.0 }
        };
        fitted.median_to_bulk = positive_quantile(|terms| terms.to_bulk, 0.5)?.unwrap_or_else(size);
        fitted.least_ratio = positive_quantile(|terms| terms.residual / terms.to_bulk, 0.1)?.unwrap_or(0.0);
        fitted.usual_spacing = quantile_of(terms.iter().map(|terms| terms.spacing), 0.75, control)?.unwrap_or(0.0);
        let mut logs =
            terms.par_iter().with_min_len(4096).map(|&terms| fitted.combine(terms)).par_collect_in(control)?;
        if residual_weight > 0.0 {
            let clumps = RemoteClumps::fit(fitted.floored_to_bulk(&terms, control)?, &logs, control)?;
            clumps.raise(class, &clumps.to_bulk, &mut logs);
            fitted.clumps = Some(clumps);
        }
        Ok((fitted, logs))
    }

    fn floored_to_bulk(&self, terms: &[Terms], control: &Control) -> Result<Buffer<f64>> {
        terms.iter().map(|terms| terms.to_bulk.max(self.least())).collect_in(control)
    }

    fn terms(&self, queries: Queries) -> Result<Buffer<Terms>> {
        let Queries { nodes, stored, .. } = queries;
        let matrix = queries.coordinates.scaled;
        queries.in_batches(|rows, nearest, terms: &mut [Terms]| {
            let floors: Vec<f64> = nearest.iter().map(|near| near.first().map_or(0.0, |link| link.0.sqrt())).collect();
            for (at, to_bulk) in self.bulk.distances(matrix, rows, &floors).into_iter().enumerate() {
                terms[at] = Terms { to_bulk, spacing: nearest[at].spacing(nodes), residual: 0.0 };
                if self.residual_weight > 0.0 {
                    terms[at].residual =
                        residual(matrix, rows[at], nodes.within(stored.scaled), &nearest[at].links, RIDGE);
                }
            }
            Ok(())
        })
    }

    /// The floor for the distance from the bulk, which would be 0 where all of the bulk is copies of one point.
    fn least(&self) -> f64 {
        self.median_to_bulk / 100.0
    }

    fn combine(&self, terms: Terms) -> f64 {
        let to_bulk = terms.to_bulk.max(self.least()).min(f64::MAX);
        let isolated_from = ISOLATED * self.usual_spacing;
        let excess = if isolated_from > 0.0 { terms.spacing / isolated_from } else { 0.0 };
        let isolation = (excess * excess.sqrt() - 1.0).clamp(0.0, MAX_ISOLATION);
        let residual_ratio = (terms.residual / to_bulk).max(self.least_ratio);
        ((to_bulk + isolation * self.median_to_bulk) * (1.0 + self.residual_weight * residual_ratio)).ln()
    }
}

impl Remoteness for VectorRemoteness {
    fn of_new(&self, queries: Queries) -> Result<Buffer<f64>> {
        let terms = self.terms(queries)?;
        let mut logs = terms.iter().map(|&terms| self.combine(terms)).collect_in(queries.control)?;
        if let Some(clumps) = &self.clumps {
            clumps.raise(queries, &self.floored_to_bulk(&terms, queries.control)?, &mut logs);
        }
        Ok(logs)
    }

    fn tail_model(&self) -> TailModel {
        if self.is_wide { TailModel::SkewedNormal } else { TailModel::PowerLaw { spread: None } }
    }

    fn of_non_members(&self, points: Subset, _: &Control) -> Result<Vec<f64>> {
        let distances = self.bulk.distances(points.matrix, points.rows, &vec![self.least(); points.len()]);
        Ok(distances.into_iter().map(f64::ln).collect())
    }
}

/// The distance from `row` of `matrix` to the affine hull of its `neighbors` among `points`. In an embedding, an odd
/// item is often no farther from the rest than a usual one, but differs in a direction of its own. `ridge` penalises
/// large weights on the neighbours: near 0 the whole hull counts, and a large one leaves only their mean.
pub fn residual(matrix: &Matrix, row: u32, points: Subset, neighbors: &[(f64, u32)], ridge: f64) -> f64 {
    let count = neighbors.len();
    let width = matrix.columns();
    let unit = (neighbors.iter().map(|link| link.0).sum::<f64>() / count as f64).sqrt();
    if count == 0 || unit < 1e-150 {
        return 0.0;
    }
    let from = matrix.row(row);
    let mut steps = vec![0.0; count * width];
    let mut gram = vec![0.0; count * count];
    with_values!(points.matrix.values(), values => vectorized!(simd::best(), {
        for (step, link) in steps.chunks_exact_mut(width).zip(neighbors) {
            let to = points.row_of(link.1);
            write_step(&from, &values[points.matrix.span(to)], points.matrix.factor(to), unit.recip(), step);
        }
    }));
    vectorized!(simd::best(), {
        for (i, one) in steps.chunks_exact(width).enumerate() {
            for (j, other) in steps.chunks_exact(width).enumerate().take(i) {
                gram[i * count + j] = f64::from(dot(one, other));
            }
            gram[i * count + i] = neighbors[i].0 / (unit * unit) + ridge;
        }
    });
    // With weights that sum to 1, the least wᵀ G w is 1 / |L⁻¹ 1|², where G = L Lᵀ.
    let solved = Cholesky::new(gram, ridge / 2.0).forward(vec![1.0; count]);
    unit / solved.iter().map(|value| value * value).sum::<f64>().sqrt()
}

#[inline(always)]
fn write_step<T: Scalar>(from: &[f64], to: &[T], factor: f64, scale: f64, step: &mut [f32]) {
    for ((step, from), &to) in step.iter_mut().zip(from).zip(to) {
        *step = ((to.into() * factor - from) * scale) as f32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::Values;

    #[test]
    fn it_is_the_height_above_the_plane_of_three_points() {
        let points = vec![0.0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0, 2.0, 0.0, 3.0, 3.0, 0.5];
        let matrix = Matrix::new(Values::Double(Buffer::unleased(points).into()), 3).unwrap();
        let points = Subset { matrix: &matrix, rows: &[0, 1, 2] };
        let neighbors = [(10.25, 1), (10.25, 2), (18.25, 0)];
        assert!((residual(&matrix, 3, points, &neighbors, 1e-7) - 0.5).abs() < 1e-3);
    }
}
