//! The remoteness of a point that samples a surface, as in a laser scan. Lying off the surface is evidence of an outlier.
//! Lying far from the centre is not, and only orders the other points.
//!
//! The *offset* E(x) compares two lengths with the reference spacing h(x) of the surroundings ([`reference`]): the gap
//! g(x) that parts x from a surface ([`gap`]), and the thickness t(x) of its neighbourhood ([`thickness`]). It has no
//! unit, so it does not grow as the samples thin out with the distance from the sensor.
//!
//! ```text
//! E(x)  = max(1, g(x) / h(x)) · sqrt(t(x) / h(x) + THICKNESS_FLOOR)
//! b(x)  = ln(B′(x) / Q_0.5(B)), with B and B′ as for vectors
//! C(x)  = b(x) / (1 + |b(x)|)
//! u(x)  = clamp(ln(E(x) / MAX_ORDINARY_OFFSET) / ln(DECISIVE_OFFSET / MAX_ORDINARY_OFFSET), 0, 1)
//! L₀(x) = (1 − u(x)) · C(x) + u(x) + max(0, ln(E(x) / DECISIVE_OFFSET))
//! ```
//!
//! C(x) is below 1. So the points with E ≥ `DECISIVE_OFFSET` come after all others, in the order of E, and outliers
//! begin at E = `OUTLIER_OFFSET` wherever they lie. Copies count once throughout, since they add no surface.

mod gap;
mod reference;
mod thickness;

use super::bulk::Bulk;
use super::outlyingness::TailModel;
use super::remoteness::{MIN_TASK_SIZE, NearestNodes, Queries, Remoteness};
use super::teleport::TeleportWeights;
use super::vectors::{BULK_FLOOR_DIVISOR, NEAR_FRACTION, fallback_length};
use crate::index::Neighbors;
use crate::linalg::Subset;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// The term in E(x) that remains for a flat neighbourhood, such as a far scan line of a spinning lidar. Such a point is an
/// outlier once its gap is about 16 h(x). Tuned on scans.
const THICKNESS_FLOOR: f64 = 0.03;
/// Up to this E(x), u(x) is 0 and a point keeps its centre-outward rank. Tuned on scans.
const MAX_ORDINARY_OFFSET: f64 = 1.2;
/// From this E(x) on, u(x) is 1 and the distance from the centre has no effect. Tuned on scans.
const DECISIVE_OFFSET: f64 = 1.5;
/// The E(x) at which outliers begin. Tuned on scans.
const OUTLIER_OFFSET: f64 = 2.8;
/// The maximum of E(x). Derived: it keeps exp(L₀) finite, also where h(x) is 0.
const MAX_OFFSET: f64 = 1e300;

/// The fitted remoteness of one class of points on surfaces.
pub struct SurfaceRemoteness {
    bulk: Bulk,
    /// Q_0.5(B).
    median_bulk_distance: f64,
    /// h(x) for each node.
    references: Buffer<f64>,
    /// g(x) for each node.
    gaps: Buffer<f64>,
}

/// The result of fitting one class.
pub struct SurfaceFit {
    pub remoteness: SurfaceRemoteness,
    /// L₀(x) for each node.
    pub log_remoteness: Buffer<f64>,
    /// These are fitted on C(x), because the jumps of L₀ at outliers would lower their exponent.
    pub weights: TeleportWeights,
}

/// What L₀(x) needs to know of one point besides its neighbours.
#[derive(Clone, Copy, Default)]
struct SurfaceTerms {
    /// B(x).
    bulk_distance: f64,
    /// E(x), or a bound on it that is at most `MAX_ORDINARY_OFFSET`.
    offset: f64,
}

impl SurfaceRemoteness {
    /// Fits the measure on a `class`, whose queries are its own nodes. `neighbors` has their lists.
    pub fn fit(class: Queries, neighbors: &Neighbors) -> Result<SurfaceFit> {
        let Queries { nodes, control, .. } = class;
        let points = nodes.within(class.stored.scaled);
        let references = reference::reference_spacings(points, neighbors, control)?;
        let gaps = gap::gaps(points, neighbors, &references, control)?;
        let bulk = Bulk::fit(points, NEAR_FRACTION, control)?;
        // The median is filled in below, once the terms are known.
        let mut fitted = Self { bulk, median_bulk_distance: 0.0, references, gaps };

        let terms = fitted.terms(class, |node, _| (fitted.gaps[node], fitted.references[node]))?;
        let bulk_distances = terms.iter().map(|terms| terms.bulk_distance).filter(|distance| distance.is_normal());
        fitted.median_bulk_distance =
            quantile_of(bulk_distances, 0.5, control)?.unwrap_or_else(|| fallback_length(points.matrix, nodes.rows[0]));

        let all_terms = || terms.par_iter().with_min_len(MIN_TASK_SIZE);
        let centralities = all_terms().map(|terms| fitted.centrality(terms.bulk_distance)).par_collect_in(control)?;
        let weights = TeleportWeights::fit_on_lists(neighbors, centralities, control)?;
        let log_remoteness = all_terms().map(|&terms| fitted.combine(terms)).par_collect_in(control)?;
        Ok(SurfaceFit { remoteness: fitted, log_remoteness, weights })
    }

    /// Measures B(x) and E(x) for each query. `gap_and_reference` takes a query's index and neighbours, and returns g(x)
    /// and h(x).
    fn terms(
        &self,
        queries: Queries,
        gap_and_reference: impl Fn(usize, &NearestNodes) -> (f64, f64) + Sync,
    ) -> Result<Buffer<SurfaceTerms>> {
        let matrix = queries.coordinates.scaled;
        let class_points = queries.nodes.within(queries.stored.scaled);
        queries.in_numbered_batches(|first, rows, nearest, terms: &mut [SurfaceTerms]| {
            let floors: Vec<f64> = nearest.iter().map(NearestNodes::first_distance).collect();
            for (index, bulk_distance) in self.bulk.distances(matrix, rows, &floors).into_iter().enumerate() {
                let neighbors = &nearest[index].neighbors;
                let (gap, reference) = gap_and_reference(first + index, &nearest[index]);
                // t(x) ≤ d_k(x), which spares most points the fit of a plane.
                let kth_distance = neighbors.last().map_or(0.0, |(distance2, _)| distance2.sqrt());
                let mut value = offset(gap, kth_distance, reference);
                if value > MAX_ORDINARY_OFFSET {
                    value = offset(gap, thickness::thickness(matrix, rows[index], class_points, neighbors), reference);
                }
                terms[index] = SurfaceTerms { bulk_distance, offset: value };
            }
            Ok(())
        })
    }

    /// C(x), which is between −1 and 1.
    fn centrality(&self, bulk_distance: f64) -> f64 {
        let log_ratio = (bulk_distance / self.median_bulk_distance).clamp(1.0 / BULK_FLOOR_DIVISOR, f64::MAX).ln();
        log_ratio / (1.0 + log_ratio.abs())
    }

    fn combine(&self, terms: SurfaceTerms) -> f64 {
        log_remoteness(self.centrality(terms.bulk_distance), terms.offset)
    }
}

/// E(x), from g(x), t(x) and h(x).
fn offset(gap: f64, thickness: f64, reference: f64) -> f64 {
    let reference = reference.max(f64::MIN_POSITIVE);
    ((gap / reference).max(1.0) * (thickness / reference + THICKNESS_FLOOR).sqrt()).min(MAX_OFFSET)
}

/// L₀(x), from C(x) and E(x).
fn log_remoteness(centrality: f64, offset: f64) -> f64 {
    if offset <= MAX_ORDINARY_OFFSET {
        centrality
    } else if offset < DECISIVE_OFFSET {
        let blend = (offset / MAX_ORDINARY_OFFSET).ln() / (DECISIVE_OFFSET / MAX_ORDINARY_OFFSET).ln();
        (1.0 - blend) * centrality + blend
    } else {
        1.0 + (offset / DECISIVE_OFFSET).ln()
    }
}

impl Remoteness for SurfaceRemoteness {
    /// A new point has the h of its nearest stored point, and g(x) = the minimum over N(x) of max(‖x − y‖, g(y)).
    fn of_new_points(&self, queries: Queries) -> Result<Buffer<f64>> {
        let gap_and_reference = |_, nearest: &NearestNodes| {
            let gap_through = |&(distance2, node): &(f64, u32)| distance2.sqrt().max(self.gaps[node as usize]);
            let gap = nearest.neighbors.iter().map(gap_through).fold(f64::INFINITY, f64::min);
            (gap, nearest.neighbors.first().map_or(0.0, |&(_, node)| self.references[node as usize]))
        };
        self.terms(queries, gap_and_reference)?.iter().map(|&terms| self.combine(terms)).collect_in(queries.control)
    }

    /// Returns C(x).
    fn of_non_members(&self, points: Subset, _: &Control) -> Result<Vec<f64>> {
        let distances = self.bulk.distances(points.matrix, points.rows, &vec![0.0; points.len()]);
        Ok(distances.into_iter().map(|distance| self.centrality(distance)).collect())
    }

    fn tail_model(&self) -> TailModel {
        TailModel::Fixed { level: log_remoteness(0.0, OUTLIER_OFFSET) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_centre_orders_ordinary_points_and_the_offset_all_others() {
        assert_eq!(log_remoteness(-0.5, 1.2), -0.5);
        // Halfway through the blend, on a logarithmic scale.
        assert!((log_remoteness(-0.5, (1.2f64 * 1.5).sqrt()) - 0.25).abs() < 1e-12);
        for centrality in [-0.9, 0.9] {
            assert!((log_remoteness(centrality, 3.0) - (1.0 + 2f64.ln())).abs() < 1e-12);
        }
    }
}
