//! Exact search on a k-d tree, for clouds of few dimensions.

use super::kdtree::{KdTree, Node};
use super::neighbors::{NONE, Neighbors};
use super::search::{Around, Index, Search};
use super::task::SearchTask;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::linalg::leaf;
use crate::memory::Held;

pub struct TreeSearch;

impl Search for TreeSearch {
    fn name(&self) -> &'static str {
        "exact"
    }

    /// The tree holds its own lease.
    fn bytes(&self, _: Subset, _: usize) -> usize {
        0
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let (points, control) = (task.points, task.control);
        let tree = task.tree()?;
        control.begin(Step::Search, points.len())?;
        tree.search(points, points, Some(tree.order()), k, control).map(Some)
    }

    fn index(&self, task: &mut SearchTask, _k: usize, kth_distances2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        let (points, control) = (task.points, task.control);
        let tree = KdTree::new(points, control)?;
        let nodes = 2 * tree.root().leaves().len();
        let mut index = TreeIndex { tree, longest: control.lease(8 * nodes)?.holding(vec![0.0; nodes]) };
        index.note_longest(index.tree.root(), kth_distances2);
        Ok(Some(Box::new(index)))
    }
}

struct TreeIndex {
    tree: KdTree,
    /// The greatest squared k-th distance under each node.
    longest: Held<Vec<f64>>,
}

impl TreeIndex {
    fn note_longest(&mut self, node: Node, kth_distances2: &[f64]) -> f64 {
        self.longest[node.index] = match node.children() {
            Some([left, right]) => {
                self.note_longest(left, kth_distances2).max(self.note_longest(right, kth_distances2))
            }
            None => {
                let points = self.tree.leaf(node).1.iter().filter(|&&point| point != NONE);
                points.map(|&point| kth_distances2[point as usize]).fold(0.0, f64::max)
            }
        };
        self.longest[node.index]
    }

    fn reaching(&self, query: &[f64], kth_distances2: &[f64]) -> Vec<(f64, u32)> {
        let (mut stack, mut found) = (vec![self.tree.root()], Vec::new());
        while let Some(node) = stack.pop() {
            if self.tree.gap2(node, query) > self.longest[node.index] {
                continue;
            }
            if let Some(children) = node.children() {
                stack.extend(children);
                continue;
            }
            let (columns, points) = self.tree.leaf(node);
            let pairs = leaf::distances2(columns, query).into_iter().zip(points.iter().copied());
            found.extend(
                pairs.filter(|&(distance2, point)| point != NONE && distance2 <= kth_distances2[point as usize]),
            );
        }
        found.sort_unstable_by_key(|link| link.1);
        found
    }
}

impl Index for TreeIndex {
    fn around(
        &self,
        points: Subset,
        kth_distances2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Around>> {
        let found = self.tree.search(points, queries, None, k, &control.quiet())?;
        let around = |(query, &row)| Around {
            nearest: found.pairs(query).collect(),
            reaching: self.reaching(&queries.matrix.row(row), kth_distances2),
        };
        Ok(queries.rows.iter().enumerate().map(around).collect())
    }
}
