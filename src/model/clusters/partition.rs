//! A division of points into groups: first communities, and then clusters.

use super::linked::Linked;
use crate::graph::{GroupSums, renumber};
use crate::index::exact_among;
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;
use crate::util::simd;

/// A group's mean is taken from at most this many of its points.
const MEAN_SAMPLE: usize = 2048;
/// With a greater share of links between clusters, as among sentences, the links alone draw the borders poorly.
const NOISY_CUT: f64 = 0.12;
/// What being farther from a cluster's mean, by the usual squared distance, counts against the logarithm of its links.
const MEAN_WEIGHT: f64 = 12.0;
const SETTLING_ROUNDS: usize = 3;

pub struct Partition {
    pub of_point: Buffer<u32>,
    pub members: Lists,
}

impl Partition {
    /// Numbers the groups anew, without gaps.
    pub fn new(mut of_point: Buffer<u32>, control: &Control) -> Result<Self> {
        let count = renumber(&mut of_point, control)?;
        Ok(Self { members: Lists::grouped(count, of_point.iter().copied().zip(0..), control)?, of_point })
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    /// The partition in which each of `unions` of groups is one.
    pub fn merged<'a>(&self, unions: impl Iterator<Item = &'a [u32]>, control: &Control) -> Result<Self> {
        let mut union_of = Buffer::filled(0, self.count(), control)?;
        for (groups, union) in unions.zip(0..) {
            groups.iter().for_each(|&group| union_of[group as usize] = union);
        }
        Self::new(self.of_point.iter().map(|&group| union_of[group as usize]).collect_in(control)?, control)
    }

    /// A row for each of `groups`.
    fn means(&self, points: Subset, groups: &[u32], control: &Control) -> Result<Matrix> {
        let mut means = Buffer::zeroed(groups.len() * points.columns(), control)?;
        means.par_chunks_mut(points.columns()).zip(groups).for_each(|(mean, &group)| {
            let members = self.members.get(group as usize);
            let sample: Vec<u32> = evenly_spaced(members.len(), MEAN_SAMPLE).map(|at| members[at]).collect();
            mean.copy_from_slice(&points.with_rows(&points.rows_of(&sample)).mean());
        });
        Matrix::new(Values::Double(means.into()), points.columns())
    }

    /// For each of some `queries` among the `points`, the one of `groups` whose mean is nearest.
    pub fn nearest_means(
        &self,
        points: Subset,
        queries: &[u32],
        groups: &[u32],
        control: &Control,
    ) -> Result<Buffer<u32>> {
        let all: Vec<u32> = (0..groups.len() as u32).collect();
        let means = Subset { matrix: &self.means(points, groups, control)?, rows: &all };
        let nearest = exact_among(points.with_rows(&points.rows_of(queries)), means, 1, control)?;
        nearest.points.iter().map(|&at| groups[(at as usize).min(groups.len() - 1)]).collect_in(control)
    }

    /// Where the links are noisy, a point with links to several clusters also weighs how near their means are.
    pub fn settle_borders(mut self, linked: &Linked, control: &Control) -> Result<Self> {
        let is_cut = |&(point, other): &(u32, u32)| self.of_point[point as usize] != self.of_point[other as usize];
        if linked.nearest.pairs().filter(is_cut).count() as f64 <= NOISY_CUT * linked.nearest.items.len() as f64 {
            return Ok(self);
        }
        let points = linked.points;
        for _ in 0..SETTLING_ROUNDS {
            let means = self.means(points, &(0..self.count() as u32).collect::<Vec<_>>(), control)?;
            let to_mean =
                |point: usize, group| distance2(simd::best(), points.matrix, points.rows[point], &means, group);
            let sample = evenly_spaced(points.len(), MEAN_SAMPLE);
            let usual =
                sample.clone().map(|point| to_mean(point, self.of_point[point])).sum::<f64>() / sample.count() as f64;
            let mut settled = Buffer::copied(&self.of_point, control)?;
            settled.par_chunks_mut(1024).enumerate().try_for_each(|(batch, settled)| {
                let mut weights = GroupSums::new(self.count(), control)?;
                let mut choices = Vec::new();
                for (point, group) in (1024 * batch..).zip(settled) {
                    linked.graph.edges(point).for_each(|(other, weight)| weights.add(self.of_point[other], weight));
                    choices.clear();
                    choices.extend(weights.drain());
                    if choices.len() > 1 {
                        let merit = |&(group, weight): &(u32, f32)| {
                            (group, f64::from(weight).ln() - MEAN_WEIGHT * to_mean(point, group) / usual)
                        };
                        *group = choices.iter().map(merit).max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |best| best.0);
                    }
                }
                control.check()
            })?;
            self = Self::new(settled, control)?;
        }
        Ok(self)
    }
}
