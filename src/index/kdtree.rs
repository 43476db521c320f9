//! A k-d tree in `f64`: exact search where the data has few dimensions.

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

/// Every leaf but the last is full and every subtree halves its leaves, so the shape is implicit.
pub struct KdTree {
    width: usize,
    len: usize,
    /// The points' indexes, leaf by leaf, padded with [`NONE`].
    order: Buffer<u32>,
    columns: Buffer<LeafColumn>,
    /// The least and greatest coordinate in each column of each subtree, in preorder.
    boxes: Buffer<[f64; 2]>,
}

#[derive(Clone, Copy)]
pub struct Subtree {
    /// In preorder.
    pub index: usize,
    first_leaf: usize,
    leaves: usize,
}

impl Subtree {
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
        let mut keyed =
            points.rows.iter().enumerate().map(|(point, &row)| (0.0, row, point as u32)).collect_in(control)?;
        let mut columns = Buffer::zeroed(leaves * width, control)?;
        let mut boxes = Buffer::zeroed((2 * leaves - 1) * width, control)?;
        build(points, &mut keyed, &mut columns, &mut boxes, control)?;
        let order = (0..leaves * LEAF).map(|at| keyed.get(at).map_or(NONE, |key| key.2)).collect_in(control)?;
        Ok(Self { width, len: points.len(), order, columns, boxes })
    }

    pub fn root(&self) -> Subtree {
        Subtree { index: 0, first_leaf: 0, leaves: self.order.len() / LEAF }
    }

    /// The points, in an order that keeps near ones together.
    pub fn order(&self) -> &[u32] {
        &self.order[..self.len]
    }

    #[inline(always)]
    pub fn bounds(&self, subtree: Subtree) -> &[[f64; 2]] {
        &self.boxes[subtree.index * self.width..][..self.width]
    }

    /// The columns and the points of a subtree that has no children.
    #[inline(always)]
    pub fn leaf(&self, subtree: Subtree) -> (&[LeafColumn], &[u32]) {
        (&self.columns[subtree.first_leaf * self.width..][..self.width], self.points_of_leaf(subtree.first_leaf))
    }

    #[inline(always)]
    pub fn points_of_leaf(&self, leaf: usize) -> &[u32] {
        &self.order[leaf * LEAF..][..LEAF]
    }

    /// No point of `subtree` is nearer to `query` than this, rounding included.
    #[inline(always)]
    pub fn gap2(&self, subtree: Subtree, query: &[f64]) -> f64 {
        let mut sum = 0.0;
        for (&[low, high], &coordinate) in self.bounds(subtree).iter().zip(query) {
            let above = if coordinate > low { coordinate } else { low };
            let gap = if above < high { above } else { high } - coordinate;
            sum += gap * gap;
        }
        sum
    }

    /// The `k` nearest of `points`, which this tree was built on, to each of `queries`, which are visited in
    /// `order` if there is one. A row is never its own neighbour.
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
        order.par_chunks(256).try_for_each(|batch| {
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
        while let Some((mut subtree, mut gap2)) = stack.pop() {
            while gap2 <= nearest.bound() {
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
                let left = (left, self.gap2(left, query));
                let right = (right, self.gap2(right, query));
                let (near, far) = if left.1 <= right.1 { (left, right) } else { (right, left) };
                stack.push(far);
                (subtree, gap2) = near;
            }
        }
    }
}

/// Arranges `keyed` (a sort key, a row and its point) and fills one subtree's storage.
fn build(
    points: Subset,
    keyed: &mut [(f64, u32, u32)],
    columns: &mut [LeafColumn],
    boxes: &mut [[f64; 2]],
    control: &Control,
) -> Result<()> {
    let matrix = points.matrix;
    let width = points.columns();
    let (bounds, below) = boxes.split_at_mut(width);
    let half = keyed.len().div_ceil(LEAF) / 2;
    if half == 0 {
        for (column, (lanes, bounds)) in columns.iter_mut().zip(bounds).enumerate() {
            *lanes = std::array::from_fn(|lane| keyed.get(lane).map_or(f64::NAN, |key| matrix.get(key.1, column)));
            *bounds = extent(lanes[..keyed.len()].iter().copied());
        }
        return control.advance(keyed.len());
    }

    let spread = |column| {
        let [low, high] = extent(evenly_spaced(keyed.len(), 24).map(|at| matrix.get(keyed[at].1, column)));
        (high - low, column)
    };
    let widest = (0..width).map(spread).max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |widest| widest.1);
    // Adding zero turns −0 into 0, so that it does not matter which copy stands for a node.
    keyed.iter_mut().for_each(|key| key.0 = matrix.get(key.1, widest) + 0.0);
    keyed.select_nth_unstable_by(half * LEAF, |a, b| a.0.total_cmp(&b.0));

    let (left_keys, right_keys) = keyed.split_at_mut(half * LEAF);
    let (left_columns, right_columns) = columns.split_at_mut(half * width);
    let (left, right) = below.split_at_mut((2 * half - 1) * width);
    let (left_built, right_built) = rayon::join(
        || build(points, left_keys, left_columns, left, control),
        || build(points, right_keys, right_columns, right, control),
    );
    for (column, bounds) in bounds.iter_mut().enumerate() {
        *bounds = extent(left[column].into_iter().chain(right[column]));
    }
    left_built.and(right_built)
}

fn extent(values: impl Iterator<Item = f64>) -> [f64; 2] {
    values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| {
        [if value < low { value } else { low }, if value > high { value } else { high }]
    })
}
