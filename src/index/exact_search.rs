//! The two exact algorithms and their indexes for new points: brute force, and a k-d tree for low dimensions.

use super::exact::{blocks, brute_force};
use super::inverted::InvertedIndex;
use super::kdtree::{KdTree, Subtree};
use super::neighbors::{NONE, Neighborhood, Neighbors};
use super::search::{Index, Search};
use super::shortlist::{QueryBatch, pack};
use super::task::SearchTask;
use crate::linalg::frame::Frame;
use crate::linalg::panel::{Panel, STRIP, each_within_radius, in_strips};
use crate::linalg::{Subset, leaf};
use crate::prelude::*;
use crate::util::simd;

/// Brute force, which Faiss calls a flat index.
pub struct Flat;

impl Search for Flat {
    fn name(&self) -> &'static str {
        "exact"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        task.control.begin(Step::Search, task.points.len())?;
        brute_force(task.points, task.points, k, task.control).map(Some)
    }

    fn index(&self, task: &mut SearchTask, _k: usize, radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        let SearchTask { points, control, .. } = *task;
        if points.matrix.is_sparse() {
            return Ok(Some(Box::new(InvertedIndex::new(points, radii2, control)?)));
        }
        let frame = Frame::fit(points);
        let block = |block: Vec<u32>| {
            let mut panel = Panel::empty(control);
            pack(&mut panel, points, &block, &frame)?;
            let radii2 =
                in_strips(&block, |&point| frame.score_limit(radii2[point as usize], 0.0)).collect_in(control)?;
            control.check()?;
            Ok(PackedBlock { points: block, panel, radii2 })
        };
        let blocks = blocks(points).collect::<Vec<_>>().into_par_iter().map(block).par_try_collect()?;
        Ok(Some(Box::new(FlatIndex { frame, blocks, radii2: Buffer::copied(radii2, control)? })))
    }
}

impl Index for InvertedIndex {
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>> {
        self.neighborhoods(points, queries, k, control)
    }
}

struct FlatIndex {
    radii2: Buffer<f64>,
    frame: Frame,
    blocks: Vec<PackedBlock>,
}

struct PackedBlock {
    points: Vec<u32>,
    panel: Panel,
    /// The points' squared radii in the frame, in strips like their scores.
    radii2: Buffer<[f32; STRIP]>,
}

impl Index for FlatIndex {
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>> {
        let arch = simd::best();
        let mut batch = QueryBatch::new(queries, points, &self.frame, k, control)?;
        let query_norms2 = batch.queries.norms2.clone();
        let all: Vec<u32> = (0..queries.len() as u32).collect();
        let mut candidates = vec![Vec::new(); queries.len()];
        for block in &self.blocks {
            batch.scan(
                &all,
                &block.panel,
                &block.points,
                #[inline(always)]
                |query, scores| {
                    let keep = |index: usize| candidates[query].push(block.points[index]);
                    each_within_radius(arch, scores, &block.radii2, -query_norms2[query], keep);
                },
            );
            control.check()?;
        }
        Ok(batch
            .rerankers()
            .zip(candidates)
            .map(|(reranker, candidates)| reranker.neighborhood(candidates, &self.radii2))
            .collect())
    }
}

/// Search in a k-d tree.
pub struct TreeSearch;

impl Search for TreeSearch {
    fn name(&self) -> &'static str {
        "exact"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let SearchTask { points, control, .. } = *task;
        let tree = task.tree()?;
        control.begin(Step::Search, points.len())?;
        tree.search(points, points, Some(tree.order()), k, control).map(Some)
    }

    fn index(&self, task: &mut SearchTask, _k: usize, radii2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        let SearchTask { points, control, .. } = *task;
        let tree = KdTree::new(points, control)?;
        let subtrees = 2 * tree.root().leaves().len();
        let radii2 = Buffer::copied(radii2, control)?;
        let mut index = TreeIndex { tree, radii2, max_radii2: Buffer::filled(0.0, subtrees, control)? };
        index.compute_max_radii2(index.tree.root());
        Ok(Some(Box::new(index)))
    }
}

struct TreeIndex {
    tree: KdTree,
    radii2: Buffer<f64>,
    /// The maximum squared radius in each subtree, by preorder index.
    max_radii2: Buffer<f64>,
}

impl TreeIndex {
    /// Computes `max_radii2` for `subtree` and its descendants, and returns the value for `subtree`.
    fn compute_max_radii2(&mut self, subtree: Subtree) -> f64 {
        self.max_radii2[subtree.index] = match subtree.children() {
            Some([left, right]) => self.compute_max_radii2(left).max(self.compute_max_radii2(right)),
            None => {
                let (_, points) = self.tree.leaf(subtree);
                let points = points.iter().filter(|&&point| point != NONE);
                points.map(|&point| self.radii2[point as usize]).fold(0.0, f64::max)
            }
        };
        self.max_radii2[subtree.index]
    }

    /// The `(distance2, point)` pairs of the points that have `query` within their radius, sorted by point.
    fn reverse_neighbors(&self, query: &[f64]) -> Vec<(f64, u32)> {
        let mut stack = vec![self.tree.root()];
        let mut found = Vec::new();
        while let Some(subtree) = stack.pop() {
            if self.tree.box_distance2(subtree, query) > self.max_radii2[subtree.index] {
                continue;
            }
            if let Some(children) = subtree.children() {
                stack.extend(children);
                continue;
            }
            let (columns, points) = self.tree.leaf(subtree);
            let pairs = leaf::distances2(columns, query).into_iter().zip(points.iter().copied());
            found.extend(pairs.filter(|&(distance2, point)| point != NONE && distance2 <= self.radii2[point as usize]));
        }
        found.sort_unstable_by_key(|&(_, point)| point);
        found
    }
}

impl Index for TreeIndex {
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>> {
        let found = self.tree.search(points, queries, None, k, &control.quiet())?;
        let neighborhood = |(query, &row)| Neighborhood {
            nearest: found.pairs(query).collect(),
            reverse: self.reverse_neighbors(&queries.matrix.row(row)),
        };
        Ok(queries.rows.iter().enumerate().map(neighborhood).collect())
    }
}
