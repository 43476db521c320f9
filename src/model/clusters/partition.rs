//! A partition of points into groups, which are first communities and then clusters.

use super::cluster_graph::ClusterGraph;
use crate::graph::{GroupSums, renumber};
use crate::index::exact_knn;
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;
use crate::util::simd;

/// A mean is estimated from at most this many points. It is a round bound on time, with no recorded tuning.
const MEAN_SAMPLE_SIZE: usize = 2048;
/// Borders are refined if more than this fraction of the links cross between clusters, as happens with sentence
/// embeddings. It is a heuristic value with no recorded fit; `bench/run clusters` measures its effect.
const MIN_NOISY_CUT_FRACTION: f64 = 0.12;
/// The weight of the distance term in the affinity of [`Partition::refine_borders`]. It is a heuristic value with no
/// recorded fit; `bench/run clusters` measures its effect.
const DISTANCE_WEIGHT: f64 = 12.0;
/// How often the border points are reassigned. It is a round value with no recorded tuning.
const REFINEMENT_ROUNDS: usize = 3;
/// The number of points in one parallel task. It is a round value that affects only speed.
const BATCH_LEN: usize = 1024;
/// The number of means that are computed before their memory is leased. It affects only speed.
const MEANS_PER_BATCH: usize = 64;

pub struct Partition {
    /// The group of each point.
    pub of_point: Buffer<u32>,
    /// The points of each group.
    pub members: Lists,
}

impl Partition {
    /// Renumbers the groups from 0, so that no number is unused.
    pub fn new(mut of_point: Buffer<u32>, control: &Control) -> Result<Self> {
        let count = renumber(&mut of_point, control)?;
        Ok(Self { members: Lists::grouped(count, of_point.iter().copied().zip(0..), control)?, of_point })
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    /// Returns the partition in which the groups of each of `unions` are merged into one.
    pub fn merged<'a>(&self, unions: impl Iterator<Item = &'a [u32]>, control: &Control) -> Result<Self> {
        let mut union_of = Buffer::filled(0, self.count(), control)?;
        for (groups, union) in unions.zip(0..) {
            for &group in groups {
                union_of[group as usize] = union;
            }
        }
        Self::new(self.of_point.iter().map(|&group| union_of[group as usize]).collect_in(control)?, control)
    }

    /// Returns a matrix with the mean of each of `groups` as a row.
    fn means(&self, points: Subset, groups: &[u32], control: &Control) -> Result<Matrix> {
        let mean_of = |&group: &u32| {
            let members = self.members.get(group as usize);
            let sample: Vec<u32> = evenly_spaced(members.len(), MEAN_SAMPLE_SIZE).map(|index| members[index]).collect();
            points.with_rows(&points.rows_of(&sample)).mean()
        };
        let mut means = Buffer::new(control);
        for batch in groups.chunks(MEANS_PER_BATCH) {
            batch.par_iter().map(mean_of).par_collect().into_iter().try_for_each(|mean| means.push_deep(mean))?;
        }
        Matrix::gathered(&means.iter().map(|mean| (mean, 0)).collect_in(control)?, control)
    }

    /// Reassigns the points of every group that is not kept. Each joins the group of its nearest neighbour in a kept
    /// one, or else the kept group with the nearest mean.
    pub fn dissolved(&self, knn: &ClusterGraph, is_kept: &[bool], control: &Control) -> Result<Self> {
        let kept = (0..self.count() as u32).filter(|&group| is_kept[group as usize]).collect_in(control)?;
        if kept.len() <= 1 {
            return Self::new(Buffer::filled(0, knn.points.len(), control)?, control);
        }
        let mut of_point = Buffer::copied(&self.of_point, control)?;
        let mut unlinked = Buffer::new(control);
        for (point, group) in of_point.iter_mut().enumerate() {
            if is_kept[*group as usize] {
                continue;
            }
            let mut nearby = knn.nearest.get(point).iter().map(|&other| self.of_point[other as usize]);
            match nearby.find(|&other| is_kept[other as usize]) {
                Some(nearest) => *group = nearest,
                None => unlinked.push(point as u32)?,
            }
        }
        if !unlinked.is_empty() {
            let all = (0..kept.len() as u32).collect_in(control)?;
            let means = Subset { matrix: &self.means(knn.points, &kept, control)?, rows: &all };
            let nearest = exact_knn(knn.points.with_rows(&knn.points.rows_of(&unlinked)), means, 1, control)?;
            for (&point, &index) in unlinked.iter().zip(&nearest.points) {
                of_point[point as usize] = kept[(index as usize).min(kept.len() - 1)];
            }
        }
        Self::new(of_point, control)
    }

    /// For each of `groups`, returns the other group whose mean is nearest to its own. There must be at least two.
    pub fn nearest_groups(&self, points: Subset, groups: &[u32], control: &Control) -> Result<Buffer<u32>> {
        let all = (0..self.count() as u32).collect_in(control)?;
        let means = Subset { matrix: &self.means(points, &all, control)?, rows: &all };
        let nearest = exact_knn(means.with_rows(groups), means, 1, control)?;
        nearest.points.iter().map(|&group| group.min(all.len() as u32 - 1)).collect_in(control)
    }

    /// If the links are too noisy to place the borders, moves each point x that links to several clusters to the
    /// cluster c with the highest
    ///
    /// ```text
    /// affinity = ln(weight of the edges from x to c) − DISTANCE_WEIGHT · |x − mean(c)|² / D
    /// ```
    ///
    /// where D is the mean squared distance of a point from the mean of its cluster.
    pub fn refine_borders(mut self, knn: &ClusterGraph, control: &Control) -> Result<Self> {
        let is_cut = |&(point, other): &(u32, u32)| self.of_point[point as usize] != self.of_point[other as usize];
        if knn.nearest.pairs().filter(is_cut).count() as f64 <= MIN_NOISY_CUT_FRACTION * knn.nearest.items.len() as f64
        {
            return Ok(self);
        }
        let points = knn.points;
        for _ in 0..REFINEMENT_ROUNDS {
            let means = self.means(points, &(0..self.count() as u32).collect::<Vec<_>>(), control)?;
            let to_mean =
                |point: usize, group| distance2(simd::best(), points.matrix, points.rows[point], &means, group);
            let sample = evenly_spaced(points.len(), MEAN_SAMPLE_SIZE);
            let mean_distance2 =
                sample.clone().map(|point| to_mean(point, self.of_point[point])).sum::<f64>() / sample.count() as f64;
            let mut refined = Buffer::copied(&self.of_point, control)?;
            refined.par_chunks_mut(BATCH_LEN).enumerate().par_try_for_each(|(batch, refined)| {
                let mut weights = GroupSums::new(self.count(), control)?;
                let mut choices = Vec::new();
                for (point, group) in (BATCH_LEN * batch..).zip(refined) {
                    for (other, weight) in knn.graph.edges(point) {
                        weights.add(self.of_point[other], weight);
                    }
                    choices.clear();
                    choices.extend(weights.drain());
                    if choices.len() > 1 {
                        let affinity = |&(group, weight): &(u32, f32)| {
                            (group, f64::from(weight).ln() - DISTANCE_WEIGHT * to_mean(point, group) / mean_distance2)
                        };
                        let best = choices.iter().map(affinity).max_by(|(_, a), (_, b)| a.total_cmp(b));
                        *group = best.map_or(0, |(group, _)| group);
                    }
                }
                control.check()
            })?;
            self = Self::new(refined, control)?;
        }
        Ok(self)
    }
}
