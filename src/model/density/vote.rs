//! The evidence that other classes give: a point whose neighbours carry other labels is foreign to its own class.
//!
//! A search among all points would cost several times as much as those within the classes. So the neighbours are
//! drawn from a sample of *voters*, on the leading principal axes.

use std::sync::Arc;

use crate::graph::Nodes;
use crate::linalg::panel::{Panel, dot, each_at_most, limit_passing};
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::{draw, median, quantile};
use crate::util::simd;

const MAX_VOTERS: usize = 2048;
/// A class with fewer voters than this has none, since its own points could not find enough of them.
const MIN_VOTERS: usize = 16;
const AXES: usize = 32;
/// The voters are dealt into 16 groups, and a point asks all that are as near as the nearest of this many groups. That
/// makes about 15, without a sort.
const GROUPS_ASKED: usize = 10;
/// Added to a support, so that one of 0 has a logarithm.
const MIN_SUPPORT: f64 = 0.02;
/// A support above this share of the class's median is no evidence, so that the vote leaves the deep end alone.
const ORDINARY_SUPPORT: f64 = 0.8;
/// What a support e times too low adds to log remoteness, in gaps between that one's median and upper quartile.
const WEIGHT: f64 = 3.5;
const BATCH: usize = 192;

pub struct Voters {
    projection: Projection,
    panel: Panel,
    classes: Vec<u32>,
}

impl Voters {
    /// Every class gets equally many, as far as it has them. `None` unless two classes get any.
    pub fn choose(matrix: &Matrix, nodes: &[Arc<Nodes>], control: &Control) -> Result<Option<Self>> {
        let voting = || nodes.iter().zip(0u32..).filter(|(nodes, _)| nodes.len() >= MIN_VOTERS);
        let each = MAX_VOTERS / voting().count().max(1);
        if voting().count() < 2 || each < MIN_VOTERS {
            return Ok(None);
        }
        let of_class = |(nodes, class): (&Arc<Nodes>, u32)| {
            nodes.within(matrix).rows_of(&draw(nodes.len(), each, 11)).into_iter().zip(std::iter::repeat(class))
        };
        let (rows, classes): (Vec<u32>, Vec<u32>) = voting().flat_map(of_class).unzip();
        let voters = Subset { matrix, rows: &rows };
        let projection = Projection::fit(voters, AXES, control)?;
        let points = projection.apply(voters, control)?;
        let mut panel = Panel::empty(control);
        panel.refill(rows.len(), projection.width, |voter, out| {
            out.copy_from_slice(&points[voter * projection.width..][..projection.width]);
            dot(out, out)
        })?;
        Ok(Some(Self { projection, panel, classes }))
    }

    /// For each of `points`, the share of the voters near it that are in `class`.
    pub fn supports(&self, points: Subset, class: usize, control: &Control) -> Result<Buffer<f64>> {
        let mut supports = Buffer::filled(0.0, points.len(), control)?;
        supports.par_chunks_mut(BATCH).zip(points.rows.par_chunks(BATCH)).try_for_each(|(supports, rows)| {
            let projected = self.projection.apply(points.with_rows(rows), control)?;
            let rows: Vec<&[f32]> = projected.chunks_exact(self.projection.width).collect();
            self.panel.score(
                simd::best(),
                &rows,
                #[inline(always)]
                |at, scores| supports[at] = self.support(scores, dot(rows[at], rows[at]), class as u32),
            );
            control.check()
        })?;
        Ok(supports)
    }

    /// A score plus the point's `length2` is its squared distance to a voter.
    #[inline(always)]
    fn support(&self, scores: &[f32], length2: f32, class: u32) -> f64 {
        let limit = limit_passing(scores, GROUPS_ASKED);
        let mut own = 0u32;
        let mut all = 0u32;
        each_at_most(scores, limit, |voter, score| {
            // A voter does not vote on itself.
            let counts = score + length2 > 1e-3 * (limit + length2);
            own += u32::from(counts && self.classes.get(voter) == Some(&class));
            all += u32::from(counts);
        });
        if all == 0 { 1.0 } else { f64::from(own) / f64::from(all) }
    }

    fn share_of(&self, class: usize) -> f64 {
        self.classes.iter().filter(|&&own| own as usize == class).count() as f64 / self.classes.len() as f64
    }
}

/// Turns a point's support into an addition to its log remoteness, within one class.
#[derive(Clone, Copy, Default)]
pub struct Dissent {
    ordinary_support: f64,
    weight: f64,
}

impl Dissent {
    /// `supports` and `logs` are those of the class's nodes.
    pub fn fit(voters: &Voters, class: usize, supports: &[f64], logs: &[f64], control: &Control) -> Result<Self> {
        let usual = median(&mut Buffer::copied(supports, control)?).unwrap_or(0.0);
        let mut logs = Buffer::copied(logs, control)?;
        let spread = quantile(&mut logs, 0.75).unwrap_or(0.0) - median(&mut logs).unwrap_or(0.0);
        // Where labels have nothing to do with position, the vote is noise.
        let chance = voters.share_of(class);
        let reliability = (3.0 * (usual - chance) / (1.0 - chance) - 0.3).clamp(0.0, 1.0);
        Ok(Self { ordinary_support: ORDINARY_SUPPORT * usual, weight: WEIGHT * reliability * spread })
    }

    pub fn add_to(self, logs: &mut [f64], supports: &[f64]) {
        for (log, support) in logs.iter_mut().zip(supports) {
            *log += self.weight * ((self.ordinary_support + MIN_SUPPORT) / (support + MIN_SUPPORT)).ln().max(0.0);
        }
    }
}
