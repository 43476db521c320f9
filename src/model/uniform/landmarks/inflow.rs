//! Computes `inflow(x) = Σ rate(y) · Φ(|x − y| / d_k(y))` for every point x of a cloud, without storing any edge. The
//! sum is over the *senders* y that have x within their k-th distance d_k(y).
//!
//! The receiving points are held in a k-d tree. Senders that are too far from a subtree are pruned on the way down, and
//! the remaining ones are compared with a whole leaf at once.

use parking_lot::Mutex;

use crate::graph::{Kernel, Nodes};
use crate::index::{KdTree, NONE, Subtree};
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::linalg::{Matrix, Subset, leaf};
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// A subtree with at most this many leaves runs on one thread. It is a round value with no recorded tuning, and it also
/// fixes the order in which degrees are summed.
const MAX_SERIAL_LEAVES: usize = 64;
/// Senders are pruned only at subtrees with at least this many leaves. Lower down, testing a bounding box costs about
/// as much as it saves. It is a round value that affects only speed.
const MIN_PRUNED_LEAVES: usize = 4;
/// A point is linked if `distance² ≤ d_k² · RADIUS_SLACK`. The k-th neighbour lies exactly at d_k and must stay inside
/// after rounding. It is a round value well above `f64` rounding error.
const RADIUS_SLACK: f64 = 1.0 + 1e-12;

/// The points that edges start from, each with its squared k-th distance.
pub struct Senders<'a> {
    points: Subset<'a>,
    coordinates: Buffer<f64>,
    kth_distance2: Vec<f64>,
    /// For each sender, whether it also sends to the points at distance 0.
    has_self_loop: Vec<bool>,
    kernel: Kernel,
}

impl<'a> Senders<'a> {
    pub fn new(
        points: Subset<'a>,
        kth_distance2: Vec<f64>,
        has_self_loop: Vec<bool>,
        kernel: Kernel,
        control: &Control,
    ) -> Result<Self> {
        let coordinates = points.rows.iter().flat_map(|&row| points.matrix.row(row)).collect_in(control)?;
        Ok(Self { points, coordinates, kth_distance2, has_self_loop, kernel })
    }

    #[inline(always)]
    fn point(&self, sender: u32) -> &[f64] {
        &self.coordinates[self.points.matrix.span(sender)]
    }

    /// Returns the edge weight from a sender to each point of a leaf, or `None` if all are beyond its k-th distance.
    #[inline(always)]
    fn weights(&self, sender: u32, columns: &[LeafColumn]) -> Option<LeafColumn> {
        let mut weights = leaf::distances2(columns, self.point(sender));
        let kth_distance2 = self.kth_distance2[sender as usize];
        let max_distance2 = kth_distance2 * RADIUS_SLACK;
        if doubles_at_most(simd::best(), &weights, max_distance2).is_empty() {
            return None;
        }
        let inverse = if kth_distance2 > 0.0 { kth_distance2.recip().min(f64::MAX) } else { 0.0 };
        let min_distance2 = if self.has_self_loop[sender as usize] { -1.0 } else { 0.0 };
        let is_uniform = self.kernel == Kernel::Uniform;
        for weight in &mut weights {
            let is_inside = (*weight <= max_distance2) & (*weight > min_distance2);
            let gaussian = leaf::gaussian(*weight * inverse);
            let kernel = if is_uniform { 1.0 } else { gaussian };
            *weight = if is_inside { kernel } else { 0.0 };
        }
        Some(weights)
    }
}

/// All nodes of the cloud, arranged for receiving inflow.
pub struct Receivers {
    tree: KdTree,
    /// The number of copies of each node, grouped by leaf.
    copies: Buffer<LeafColumn>,
}

impl Receivers {
    pub fn new(matrix: &Matrix, nodes: &Nodes, control: &Control) -> Result<Self> {
        let tree = KdTree::new(nodes.within(matrix), control)?;
        let lanes = |leaf: &[u32]| {
            std::array::from_fn(|lane| leaf.get(lane).map_or(0.0, |&node| f64::from(nodes.copies[node as usize])))
        };
        Ok(Self { copies: tree.order().chunks(LEAF).map(lanes).collect_in(control)?, tree })
    }

    /// Returns each sender's degree, and for each node the minimum squared k-th distance of the senders that link to
    /// it. That minimum is infinite if there are none.
    pub fn survey(&self, senders: &Senders, control: &Control) -> Result<(Buffer<f64>, Buffer<f64>)> {
        let count = senders.kth_distance2.len();
        let min_radius2_by_node = Mutex::new(Buffer::filled(0.0, self.tree.order().len(), control)?);
        let all = (0..count as u32).collect();
        let parts = self.descend(self.tree.root(), senders, all, control, &|subtree, near| {
            let mut sums: Vec<(u32, f64)> = near.iter().map(|&sender| (sender, 0.0)).collect();
            self.each_leaf(
                subtree,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, active| {
                    let copies = self.copies[leaf];
                    let mut min_radii2 = [f64::INFINITY; LEAF];
                    for &index in active {
                        let sender = near[index as usize];
                        let Some(mut weights) = senders.weights(sender, columns) else { continue };
                        let radius2 = senders.kth_distance2[sender as usize];
                        for lane in 0..LEAF {
                            min_radii2[lane] = if (weights[lane] > 0.0) & (radius2 < min_radii2[lane]) {
                                radius2
                            } else {
                                min_radii2[lane]
                            };
                            weights[lane] *= copies[lane];
                        }
                        let (_, sum) = &mut sums[index as usize];
                        *sum += leaf::total(weights);
                    }
                    let mut min_radius2_by_node = min_radius2_by_node.lock();
                    for (node, radius2) in self.lanes_of(leaf, min_radii2) {
                        min_radius2_by_node[node] = radius2;
                    }
                },
            );
            sums
        })?;
        let mut degrees = Buffer::filled(0.0, count, control)?;
        for &(sender, sum) in parts.iter().flatten() {
            degrees[sender as usize] += sum;
        }
        Ok((degrees, min_radius2_by_node.into_inner()))
    }

    /// Pairs each node of a leaf with its lane of `values`.
    fn lanes_of(&self, leaf: usize, values: LeafColumn) -> impl Iterator<Item = (usize, f64)> {
        let nodes = self.tree.points_of_leaf(leaf).iter().take_while(|&&node| node != NONE);
        nodes.map(|&node| node as usize).zip(values)
    }

    /// For each solve s and node x, adds `Σ rates[s][y] · weight(y → x)` over the senders y to `inflows[s][x]`. If
    /// `is_needed` is given, the nodes that it does not mark may be skipped.
    pub fn spread(
        &self,
        senders: &Senders,
        rates: &[Buffer<f64>],
        is_needed: Option<&[bool]>,
        inflows: &mut [Buffer<f64>],
        control: &Control,
    ) -> Result<()> {
        let active = (0..senders.kth_distance2.len() as u32)
            .filter(|&sender| rates.iter().any(|rates| rates[sender as usize] > 0.0));
        let inflows = Mutex::new(inflows);
        self.descend(self.tree.root(), senders, active.collect(), control, &|subtree, near| {
            if near.is_empty() {
                return;
            }
            let mut leaf_sums = Vec::new();
            self.each_leaf(
                subtree,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, active| {
                    let nodes = self.tree.points_of_leaf(leaf);
                    if is_needed
                        .is_some_and(|is_needed| !nodes.iter().any(|&node| node != NONE && is_needed[node as usize]))
                    {
                        return;
                    }
                    let mut sums = vec![[0.0; LEAF]; rates.len()];
                    for sender in active.iter().map(|&index| near[index as usize]) {
                        let Some(weights) = senders.weights(sender, columns) else { continue };
                        for (sums, rates) in sums.iter_mut().zip(rates) {
                            let rate = rates[sender as usize];
                            if rate > 0.0 {
                                sums.iter_mut().zip(&weights).for_each(|(sum, weight)| *sum += rate * weight);
                            }
                        }
                    }
                    leaf_sums.push((leaf, sums));
                },
            );
            let mut inflows = inflows.lock();
            for (leaf, sums) in leaf_sums {
                for (inflows, sums) in inflows.iter_mut().zip(sums) {
                    for (node, sum) in self.lanes_of(leaf, sums) {
                        inflows[node] += sum;
                    }
                }
            }
        })?;
        Ok(())
    }

    /// Calls `work` in parallel on each small subtree, with the senders that may link into it. The results are in tree
    /// order.
    fn descend<T: Send>(
        &self,
        subtree: Subtree,
        senders: &Senders,
        mut near: Vec<u32>,
        control: &Control,
        work: &(impl Fn(Subtree, &[u32]) -> T + Sync),
    ) -> Result<Vec<T>> {
        control.check()?;
        near.retain(|&sender| self.may_link_into(subtree, senders, sender));
        let [left, right] = match subtree.children() {
            Some(children) if subtree.leaves().len() > MAX_SERIAL_LEAVES => children,
            _ => return Ok(vec![work(subtree, &near)]),
        };
        let (left, right) = parallel::join(
            || self.descend(left, senders, near.clone(), control, work),
            || self.descend(right, senders, near.clone(), control, work),
        );
        Ok(left?.into_iter().chain(right?).collect())
    }

    /// Calls `visit` with each leaf's number, its coordinates, and the indices into `near` of the senders that may link
    /// into it.
    #[inline(always)]
    fn each_leaf(
        &self,
        root: Subtree,
        senders: &Senders,
        near: &[u32],
        mut visit: impl FnMut(usize, &[LeafColumn], &[u32]),
    ) {
        let mut stack = vec![(root, (0..near.len() as u32).collect::<Vec<u32>>())];
        vectorized!(simd::best(), {
            while let Some((subtree, mut active)) = stack.pop() {
                let Some([left, right]) = subtree.children() else {
                    visit(subtree.leaves().start, self.tree.leaf(subtree).0, &active);
                    continue;
                };
                if subtree.leaves().len() >= MIN_PRUNED_LEAVES {
                    active.retain(|&index| self.may_link_into(subtree, senders, near[index as usize]));
                }
                stack.extend([(right, active.clone()), (left, active)]);
            }
        });
    }

    #[inline(always)]
    fn may_link_into(&self, subtree: Subtree, senders: &Senders, sender: u32) -> bool {
        self.tree.box_distance2(subtree, senders.point(sender)) <= senders.kth_distance2[sender as usize] * RADIUS_SLACK
    }
}
