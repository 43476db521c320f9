//! The remoteness of a table's row. Five views each say how surprising the row is, and their evidence is added.

use std::array::from_fn;
use std::f64::consts::{LN_2, LN_10};
use std::ops::Range;

use super::bulk::Bulk;
use super::class_units::ClassUnits;
use super::normal_scores::NormalScores;
use super::outlyingness::TailModel;
use super::remoteness::{Nearest, Queries, Remoteness};
use super::space::Coordinates;
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{evenly_spaced, median, quantile, quantile_of};
use crate::util::simd;

/// How one view's measure becomes evidence.
struct View {
    /// The least gap between the logarithms of the median and the 95th percentile. It keeps a measure that hardly
    /// varies from being stretched into evidence.
    least_spread: f64,
    /// Taken off the logarithm of the evidence, for a view that is noisier than the others.
    handicap: f64,
    /// Evidence up to this is ignored, so that the view's noise cannot disturb the order of ordinary rows.
    threshold: f64,
}

const VIEWS: [View; 5] = [
    // Far: the distance from the bulk.
    View { least_spread: 0.05, handicap: 0.0, threshold: 0.0 },
    // Far by rank: the same for normal scores, in which a long tail or a tie counts for no more than its share of rows.
    View { least_spread: 0.05, handicap: 0.0, threshold: 0.0 },
    // Off the trend: the same after whitening, for cells that are usual but do not go together.
    View { least_spread: 0.1, handicap: 2.0, threshold: 2.5 },
    // Isolated: how much farther the row's neighbours are than theirs are.
    View { least_spread: 0.26, handicap: 1.0, threshold: 2.5 },
    // Sparse: how far its neighbours are, for strays that are each other's neighbours, as inside a hollow shape.
    View { least_spread: 0.15, handicap: 2.0, threshold: 2.5 },
];
/// The first views measure a distance from a bulk.
const BULKS: usize = 3;
type Measures = [f64; VIEWS.len()];

/// Beyond this surprise, being far counts threefold. A power law makes too little of it, and a lone row in the tail would
/// come after a remote clump.
const VERY_FAR: f64 = 5.0;
/// The share of a bulk that counts as near a row. A cluster smaller than this scores as outlying.
const NEAR_SHARE: f64 = 0.25;
/// The bulks are fitted on a sample of about this many coordinates.
const SAMPLE_VALUES: usize = 1 << 19;
/// Added to spacings before they are compared, so that a gap which is tiny beside a column's unit says nothing.
const MIN_SPACING: f64 = 0.1;
/// Likewise, as a share of the median spacing.
const MIN_SPACING_SHARE: f64 = 0.35;
/// Added to the spacing itself, which in a large class of few columns is next to nothing but in the tails.
const MIN_SPARSENESS: f64 = 0.6;
/// A longer step than this is between categories or clusters, and not along a grid.
const MAX_GRID_STEP: f64 = 1.0;

pub struct TableRemoteness {
    units: ClassUnits,
    normal_scores: NormalScores,
    bulks: Vec<Bulk>,
    /// By node: the mean distance to its neighbours.
    spacings: Buffer<f64>,
    least_spacing: f64,
    least_sparseness: f64,
    tails: [Tail; VIEWS.len()],
}

/// A power law through the median and the 95th percentile of a view's measure.
#[derive(Clone, Copy, Default)]
struct Tail {
    /// Added to the measure, which may be 0.
    offset: f64,
    log_median: f64,
    spread: f64,
}

impl Tail {
    fn fit(measures: &mut [f64], view: &View) -> Self {
        let middle = median(measures).unwrap_or(0.0);
        // Among a few rows, the 95th percentile would be the outlier itself, and may be close to the median by chance.
        let count = measures.len() as f64;
        let high = quantile(measures, (1.0 - 2.5 / count).clamp(0.5, 0.95)).unwrap_or(0.0);
        let least_spread = view.least_spread.max(4.0 / count);
        let offset = 0.05 * middle + 0.01 * high + 1e-6;
        let log_median = (middle + offset).ln();
        Self { offset, log_median, spread: ((high + offset).ln() - log_median).max(least_spread) }
    }

    /// About −ln of the share of rows whose measure is greater.
    fn surprise(self, measure: f64) -> f64 {
        LN_2 + LN_10 * ((measure + self.offset).ln() - self.log_median) / self.spread
    }
}

impl TableRemoteness {
    /// `class` has the class's own nodes, and `numbers` the dimensions that are not categories. Also returns the logarithm of
    /// each node's remoteness.
    pub fn fit(class: Queries, numbers: Range<usize>, is_whole: bool) -> Result<(Self, Buffer<f64>)> {
        let Queries { stored, nodes, control, .. } = class;
        let members = class.members()?;
        let size = (SAMPLE_VALUES / stored.scaled.columns()).max(2048);
        let sample: Vec<u32> = evenly_spaced(members.len(), size).map(|at| members[at]).collect();
        let scaled = Subset { matrix: stored.scaled, rows: &sample };
        let units = ClassUnits::fit(scaled, if is_whole { 0..0 } else { numbers.clone() }, control)?;
        let normal_scores = NormalScores::fit(scaled, numbers, control)?;
        let stretched = units.apply(scaled, control)?;
        let by_rank = normal_scores.apply(scaled, control)?;
        let all: Vec<u32> = (0..sample.len() as u32).collect();
        let spaces = [(&stretched, &all), (&by_rank, &all), (stored.whitened, &sample)];
        let bulk = |(matrix, rows): (&Matrix, &Vec<u32>)| Bulk::new(Subset { matrix, rows }, NEAR_SHARE, control);
        let bulks = spaces.into_iter().map(bulk).collect::<Result<_>>()?;

        let spacings = class.in_batches(|_, nearest, spacings| {
            spacings.iter_mut().zip(nearest).for_each(|(spacing, nearest)| *spacing = nearest.spacing(nodes));
            Ok(())
        })?;
        let mut by_member = nodes.of_row.iter().map(|&node| spacings[node as usize]).collect_in(control)?;
        let usual_spacing = median(&mut by_member).unwrap_or(0.0);
        let step = grid_step(class)?;
        // On a line, the spacings grow fastest towards the ends.
        let floor = if stored.scaled.columns() == 1 { 2.0 * MIN_SPACING } else { MIN_SPACING };
        let mut fitted = Self {
            units,
            normal_scores,
            bulks,
            spacings,
            least_spacing: step.max(floor + MIN_SPACING_SHARE * usual_spacing),
            least_sparseness: MIN_SPARSENESS + step,
            tails: Default::default(),
        };

        let measures = class.in_batches(|rows, nearest, measures| fitted.measure(class, rows, nearest, measures))?;
        fitted.tails = from_fn(|view| {
            by_member.iter_mut().zip(&nodes.of_row).for_each(|(out, &node)| *out = measures[node as usize][view]);
            Tail::fit(&mut by_member, &VIEWS[view])
        });
        let logs = measures.par_iter().with_min_len(4096).map(|measures| fitted.combine(measures));
        logs.par_collect_in(control).map(|logs| (fitted, logs))
    }

    fn measure(&self, queries: Queries, rows: &[u32], nearest: &[Nearest], measures: &mut [Measures]) -> Result<()> {
        let Queries { coordinates, stored, nodes, control, .. } = queries;
        let first_rows: Vec<u32> =
            nearest.iter().map(|near| nodes.rows[near.first().map_or(0, |link| link.1) as usize]).collect();
        let by_rank = |of: Coordinates, rows| self.normal_scores.apply(Subset { matrix: of.scaled, rows }, control);
        let stretched = |of: Coordinates, rows| self.units.apply(Subset { matrix: of.scaled, rows }, control);
        let own_stretched = stretched(coordinates, rows)?;
        let first_stretched = stretched(stored, &first_rows)?;
        let own_by_rank = by_rank(coordinates, rows)?;
        let first_by_rank = by_rank(stored, &first_rows)?;
        let all: Vec<u32> = (0..rows.len() as u32).collect();
        // In each bulk's space: the rows, and their nearest neighbours.
        let spaces: [[(&Matrix, &[u32]); 2]; BULKS] = [
            [(&own_stretched, &all), (&first_stretched, &all)],
            [(&own_by_rank, &all), (&first_by_rank, &all)],
            [(coordinates.whitened, rows), (stored.whitened, &first_rows)],
        ];
        for (view, [(own, own_rows), (first, first_rows)]) in spaces.into_iter().enumerate() {
            let to_first = |at: usize| distance2(simd::best(), own, own_rows[at], first, first_rows[at]).sqrt();
            // The neighbour was sought in other coordinates, and may be far from the nearest in these.
            let floor = |at: usize| nearest[at].first().map_or(0.0, |link| to_first(at).min(link.0.sqrt()));
            let floors: Vec<f64> = (0..rows.len()).map(floor).collect();
            let distances = self.bulks[view].distances(own, own_rows, &floors);
            measures.iter_mut().zip(distances).for_each(|(measures, distance)| measures[view] = distance);
        }
        for (measures, nearest) in measures.iter_mut().zip(nearest) {
            let own = nearest.spacing(nodes);
            let mut theirs: Vec<f64> = nearest.links.iter().map(|link| self.spacings[link.1 as usize]).collect();
            measures[BULKS] = (own + self.least_spacing) / (median(&mut theirs).unwrap_or(own) + self.least_spacing);
            measures[BULKS + 1] = own + self.least_sparseness;
        }
        Ok(())
    }

    /// The logarithm of the distance from the bulk that alone would be as surprising as all views together.
    fn combine(&self, measures: &Measures) -> f64 {
        let mut surprises: Measures = from_fn(|view| self.tails[view].surprise(measures[view]) - VIEWS[view].handicap);
        surprises[0] += 2.0 * (surprises[0] - VERY_FAR).max(0.0);
        // Evidence is summed relative to the greatest, which may be beyond `f64`.
        let greatest = surprises.into_iter().fold(0.0, f64::max);
        let evidence = |(surprise, view): (f64, &View)| {
            ((surprise - greatest).exp() - view.threshold * (-greatest).exp()).max(0.0)
        };
        let total: f64 = surprises.into_iter().zip(&VIEWS).map(evidence).sum();
        let far = self.tails[0];
        far.log_median + far.spread * (greatest + total.max(f64::MIN_POSITIVE).ln() - 2.0 * LN_2) / LN_10
    }
}

/// Counts and ratings lie on a grid, on which one step from the next row is as near as a rare value can be. This is the
/// usual step, or 0 unless most nodes have copies.
fn grid_step(class: Queries) -> Result<f64> {
    let step = |node: usize| {
        let Nearest { links, copies } = (class.nearest_of)(node);
        links.first().filter(|_| copies > 0).map_or(0.0, |link| link.0.sqrt())
    };
    let sample = evenly_spaced(class.rows.len(), 1024);
    Ok(quantile_of(sample.map(step), 0.5, class.control)?.unwrap_or(0.0).min(MAX_GRID_STEP))
}

impl Remoteness for TableRemoteness {
    fn of_new(&self, queries: Queries) -> Result<Buffer<f64>> {
        let measures = queries.in_batches(|rows, nearest, measures| self.measure(queries, rows, nearest, measures))?;
        measures.iter().map(|measures| self.combine(measures)).collect_in(queries.control)
    }

    fn tail_model(&self) -> TailModel {
        TailModel::PowerLaw { spread: Some(self.tails[0].spread) }
    }

    fn of_non_members(&self, points: Subset, control: &Control) -> Result<Vec<f64>> {
        let all: Vec<u32> = (0..points.len() as u32).collect();
        let distances = self.bulks[0].distances(&self.units.apply(points, control)?, &all, &vec![0.0; points.len()]);
        Ok(distances.into_iter().map(|distance| (distance + self.tails[0].offset).ln()).collect())
    }
}
