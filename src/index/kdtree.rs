//! A k-d tree in `f64`, for exact search in low dimensions.

use std::borrow::Cow;
use std::ops::Range;

use parking_lot::Mutex;

use super::neighbors::{NONE, Neighbors};
use super::top_k::TopK;
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::linalg::{Subset, leaf};
use crate::prelude::*;
use crate::util::sampling::evenly_spaced;
use crate::util::simd::{self, vectorized};

/// The number of points that are sampled to choose the column on which a subtree is split.
const SPLIT_SAMPLE_SIZE: usize = 24;

/// A k-d tree without pointers. Every leaf but the last is full, and every split halves the leaves, so the shape
/// follows from the number of points.
pub struct KdTree {
    width: usize,
    len: usize,
    /// The points' indexes, leaf by leaf, padded with [`NONE`].
    order: Buffer<u32>,
    /// The coordinates, leaf by leaf, and column by column within a leaf.
    columns: Buffer<LeafColumn>,
    /// The bounding box of each subtree, in preorder: `[minimum, maximum]` for each column.
    boxes: Buffer<[f64; 2]>,
}

/// A vertex of the tree, with the range of leaves under it.
#[derive(Clone, Copy)]
pub struct Subtree {
    /// The index of the vertex in preorder.
    pub index: usize,
    first_leaf: usize,
    leaves: usize,
}

impl Subtree {
    /// The left and right child, or `None` for a leaf.
    #[inline(always)]
    pub fn children(self) -> Option<[Self; 2]> {
        let half = self.leaves / 2;
        (half > 0).then_some([
            Self { index: self.index + 1, first_leaf: self.first_leaf, leaves: half },
            Self { index: self.index + 2 * half, first_leaf: self.first_leaf + half, leaves: self.leaves - half },
        ])
    }

    pub fn leaves(self) -> Range<usize> {
        self.first_leaf..self.first_leaf + self.leaves
    }
}

impl KdTree {
    pub fn new(points: Subset, control: &Control) -> Result<Self> {
        let width = points.columns();
        let leaves = points.len().div_ceil(LEAF);
        let entry = |(point, &row): (usize, &u32)| TreeEntry { key: 0.0, row, point: point as u32 };
        let mut entries = points.rows.iter().enumerate().map(entry).collect_in(control)?;
        let mut columns = Buffer::par_filled([0.0; LEAF], leaves * width, control)?;
        let mut boxes = Buffer::zeroed((2 * leaves - 1) * width, control)?;
        build(points, &mut entries, &mut columns, &mut boxes, control)?;
        let order =
            (0..leaves * LEAF).map(|slot| entries.get(slot).map_or(NONE, |entry| entry.point)).collect_in(control)?;
        Ok(Self { width, len: points.len(), order, columns, boxes })
    }

    pub fn root(&self) -> Subtree {
        Subtree { index: 0, first_leaf: 0, leaves: self.order.len() / LEAF }
    }

    /// The points in leaf order, which keeps nearby ones together.
    pub fn order(&self) -> &[u32] {
        &self.order[..self.len]
    }

    /// The bounding box of `subtree`: `[minimum, maximum]` for each column.
    #[inline(always)]
    pub fn bounds(&self, subtree: Subtree) -> &[[f64; 2]] {
        &self.boxes[subtree.index * self.width..][..self.width]
    }

    /// The coordinates and the points of a leaf.
    #[inline(always)]
    pub fn leaf(&self, subtree: Subtree) -> (&[LeafColumn], &[u32]) {
        (&self.columns[subtree.first_leaf * self.width..][..self.width], self.points_of_leaf(subtree.first_leaf))
    }

    #[inline(always)]
    pub fn points_of_leaf(&self, leaf: usize) -> &[u32] {
        &self.order[leaf * LEAF..][..LEAF]
    }

    /// The squared distance from `query` to the bounding box of `subtree`. It is a lower bound on the squared distance
    /// to any point in the box, even after rounding.
    #[inline(always)]
    pub fn box_distance2(&self, subtree: Subtree, query: &[f64]) -> f64 {
        let mut sum = 0.0;
        for (&[low, high], &coordinate) in self.bounds(subtree).iter().zip(query) {
            let clamped_below = if coordinate > low { coordinate } else { low };
            let offset = if clamped_below < high { clamped_below } else { high } - coordinate;
            sum += offset * offset;
        }
        sum
    }

    /// Finds the `k` nearest `points` of each query. The tree must have been built on `points`. Queries are processed
    /// in `order`, if it is given. A row is never its own neighbour.
    pub fn search(
        &self,
        points: Subset,
        queries: Subset,
        order: Option<&[u32]>,
        k: usize,
        control: &Control,
    ) -> Result<Neighbors> {
        let found = Mutex::new(Neighbors::empty(queries.len(), k, control)?);
        let order = order.map_or_else(|| Cow::Owned((0..queries.len() as u32).collect()), Cow::Borrowed);
        let shared_matrix = std::ptr::eq(points.matrix, queries.matrix);
        order.par_chunks(256).par_try_for_each(|batch| {
            let mut part = Neighbors::empty(batch.len(), k, control)?;
            let mut nearest = TopK::new(k);
            let mut stack = Vec::new();
            let coordinates: Vec<_> = batch.iter().map(|&query| queries.matrix.row(queries.row_of(query))).collect();
            for (index, &query) in batch.iter().enumerate() {
                control.check()?;
                let is_query = |point| shared_matrix && points.row_of(point) == queries.row_of(query);
                vectorized!(simd::best(), self.descend(&coordinates[index], is_query, &mut nearest, &mut stack));
                part.set(index, nearest.take());
            }
            found.lock().fill_from(batch.iter().copied(), &part);
            control.advance(batch.len())
        })?;
        found.into_inner().with_locality(&order, control)
    }

    /// Searches depth first for one query, nearer child first. `stack` holds the subtrees that remain, with the squared
    /// distances to their boxes.
    #[inline(always)]
    fn descend(
        &self,
        query: &[f64],
        is_query: impl Fn(u32) -> bool,
        nearest: &mut TopK,
        stack: &mut Vec<(Subtree, f64)>,
    ) {
        let arch = simd::best();
        stack.push((self.root(), 0.0));
        while let Some((mut subtree, mut box_distance2)) = stack.pop() {
            while box_distance2 <= nearest.bound() {
                let Some([left, right]) = subtree.children() else {
                    let (columns, points) = self.leaf(subtree);
                    let distances2 = leaf::distances2(columns, query);
                    for lane in doubles_at_most(arch, &distances2, nearest.bound()) {
                        let distance2 = distances2[lane % LEAF];
                        if distance2 <= nearest.bound() && !(distance2 == 0.0 && is_query(points[lane])) {
                            nearest.offer(distance2, points[lane]);
                        }
                    }
                    break;
                };
                let to_left = self.box_distance2(left, query);
                let to_right = self.box_distance2(right, query);
                let (left, right) = ((left, to_left), (right, to_right));
                let (near, far) = if to_left <= to_right { (left, right) } else { (right, left) };
                stack.push(far);
                (subtree, box_distance2) = near;
            }
        }
    }
}

/// A point while the tree is being built.
#[derive(Clone, Copy)]
struct TreeEntry {
    /// The point's coordinate in the column that is being split.
    key: f64,
    row: u32,
    point: u32,
}

/// Builds one subtree: sorts its `entries` into leaf order, and fills its `columns` and `boxes`.
fn build(
    points: Subset,
    entries: &mut [TreeEntry],
    columns: &mut [LeafColumn],
    boxes: &mut [[f64; 2]],
    control: &Control,
) -> Result<()> {
    let matrix = points.matrix;
    let width = points.columns();
    let (bounds, descendants) = boxes.split_at_mut(width);
    let half = entries.len().div_ceil(LEAF) / 2;
    if half == 0 {
        for (column, (lanes, bounds)) in columns.iter_mut().zip(bounds).enumerate() {
            *lanes =
                std::array::from_fn(|lane| entries.get(lane).map_or(f64::NAN, |entry| matrix.get(entry.row, column)));
            *bounds = min_max(lanes[..entries.len()].iter().copied());
        }
        return control.advance(entries.len());
    }

    let spread = |column| {
        let sample = evenly_spaced(entries.len(), SPLIT_SAMPLE_SIZE);
        let [low, high] = min_max(sample.map(|index| matrix.get(entries[index].row, column)));
        (high - low, column)
    };
    let widest = (0..width).map(spread).max_by(|(a, _), (b, _)| a.total_cmp(b)).map_or(0, |(_, column)| column);
    for entry in entries.iter_mut() {
        // Adding zero turns −0 into 0, so that the tree does not depend on which of a node's copies represents it.
        entry.key = matrix.get(entry.row, widest) + 0.0;
    }
    entries.select_nth_unstable_by(half * LEAF, |a, b| a.key.total_cmp(&b.key));

    let (left_entries, right_entries) = entries.split_at_mut(half * LEAF);
    let (left_columns, right_columns) = columns.split_at_mut(half * width);
    let (left, right) = descendants.split_at_mut((2 * half - 1) * width);
    let (left_built, right_built) = parallel::join(
        || build(points, left_entries, left_columns, left, control),
        || build(points, right_entries, right_columns, right, control),
    );
    for (column, bounds) in bounds.iter_mut().enumerate() {
        *bounds = min_max(left[column].into_iter().chain(right[column]));
    }
    left_built.and(right_built)
}

fn min_max(values: impl Iterator<Item = f64>) -> [f64; 2] {
    values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| {
        [if value < low { value } else { low }, if value > high { value } else { high }]
    })
}
