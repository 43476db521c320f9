//! What some *senders* would give to every point within their k-th distance, computed without storing an edge.
//!
//! The receiving points sit in a k-d tree. Senders that are too far from a subtree are dropped on the way down, and
//! those that remain are measured against a whole leaf at once.

use parking_lot::Mutex;

use crate::graph::{Kernel, Nodes};
use crate::index::{KdTree, NONE, Subtree};
use crate::linalg::leaf::{LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::linalg::{Matrix, Subset, leaf};
use crate::prelude::*;
use crate::util::simd::{self, vectorized};

/// Subtrees with at most this many leaves run on one thread.
const SERIAL_LEAVES: usize = 64;

pub struct Senders<'a> {
    points: Subset<'a>,
    coordinates: Buffer<f64>,
    kth_distance2: Vec<f64>,
    /// Whether each also sends to the points at distance 0.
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
    fn at(&self, sender: u32) -> &[f64] {
        &self.coordinates[self.points.matrix.span(sender)]
    }

    /// The weight from a sender to each point of a leaf; `None` if all are beyond its k-th distance.
    #[inline(always)]
    fn weights(&self, sender: u32, columns: &[LeafColumn]) -> Option<LeafColumn> {
        let mut weights = leaf::distances2(columns, self.at(sender));
        let kth_distance2 = self.kth_distance2[sender as usize];
        // The last neighbour lies exactly at the k-th distance, and must stay inside after rounding.
        let limit = kth_distance2 * (1.0 + 1e-12);
        if doubles_at_most(simd::best(), &weights, limit).is_empty() {
            return None;
        }
        let inverse = if kth_distance2 > 0.0 { kth_distance2.recip().min(f64::MAX) } else { 0.0 };
        let floor = if self.has_self_loop[sender as usize] { -1.0 } else { 0.0 };
        let flat = self.kernel == Kernel::Uniform;
        for weight in &mut weights {
            let is_inside = (*weight <= limit) & (*weight > floor);
            let gaussian = leaf::gaussian(*weight * inverse);
            let kernel = if flat { 1.0 } else { gaussian };
            *weight = if is_inside { kernel } else { 0.0 };
        }
        Some(weights)
    }
}

pub struct Receivers {
    tree: KdTree,
    /// The copies of each node, leaf by leaf.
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

    /// Each sender's degree, and for each node the least squared k-th distance among the senders that link to it.
    pub fn survey(&self, senders: &Senders, control: &Control) -> Result<(Buffer<f64>, Buffer<f64>)> {
        let count = senders.kth_distance2.len();
        let least_by_node = Mutex::new(Buffer::filled(0.0, self.tree.order().len(), control)?);
        let all = (0..count as u32).collect();
        let parts = self.descend(self.tree.root(), senders, all, control, &|subtree, near| {
            let mut sums: Vec<(u32, f64)> = near.iter().map(|&sender| (sender, 0.0)).collect();
            self.each_leaf(
                subtree,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, present| {
                    let copies = self.copies[leaf];
                    let mut least = [f64::INFINITY; LEAF];
                    for &at in present {
                        let sender = near[at as usize];
                        let Some(mut weights) = senders.weights(sender, columns) else { continue };
                        let own = senders.kth_distance2[sender as usize];
                        for lane in 0..LEAF {
                            least[lane] = if (weights[lane] > 0.0) & (own < least[lane]) { own } else { least[lane] };
                            weights[lane] *= copies[lane];
                        }
                        sums[at as usize].1 += leaf::total(weights);
                    }
                    let mut least_by_node = least_by_node.lock();
                    self.lanes_of(leaf, least).for_each(|(node, least)| least_by_node[node] = least);
                },
            );
            sums
        })?;
        let mut degrees = Buffer::filled(0.0, count, control)?;
        parts.iter().flatten().for_each(|&(sender, sum)| degrees[sender as usize] += sum);
        Ok((degrees, least_by_node.into_inner()))
    }

    /// The nodes of a leaf, each with its entry of `values`.
    fn lanes_of(&self, leaf: usize, values: LeafColumn) -> impl Iterator<Item = (usize, f64)> {
        let nodes = self.tree.points_of_leaf(leaf).iter().take_while(|&&node| node != NONE);
        nodes.map(|&node| node as usize).zip(values)
    }

    /// Adds to each of `inflows`, node by node, the weight from each sender times the sender's
    /// entry in the matching `rates`. If `wanted` is given, other nodes may be left out.
    pub fn spread(
        &self,
        senders: &Senders,
        rates: &[Buffer<f64>],
        wanted: Option<&[bool]>,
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
            let mut done = Vec::new();
            self.each_leaf(
                subtree,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, present| {
                    let nodes = self.tree.points_of_leaf(leaf);
                    if wanted.is_some_and(|wanted| !nodes.iter().any(|&node| node != NONE && wanted[node as usize])) {
                        return;
                    }
                    let mut sums = vec![[0.0; LEAF]; rates.len()];
                    for sender in present.iter().map(|&at| near[at as usize]) {
                        let Some(weights) = senders.weights(sender, columns) else { continue };
                        for (sums, rates) in sums.iter_mut().zip(rates) {
                            let rate = rates[sender as usize];
                            if rate > 0.0 {
                                sums.iter_mut().zip(&weights).for_each(|(sum, weight)| *sum += rate * weight);
                            }
                        }
                    }
                    done.push((leaf, sums));
                },
            );
            let mut inflows = inflows.lock();
            for (leaf, sums) in done {
                for (inflows, sums) in inflows.iter_mut().zip(sums) {
                    self.lanes_of(leaf, sums).for_each(|(node, sum)| inflows[node] += sum);
                }
            }
        })?;
        Ok(())
    }

    /// Runs `work` on each small subtree, in order, with the senders that may link into it.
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
        let Some([left, right]) = subtree.children().filter(|_| subtree.leaves().len() > SERIAL_LEAVES) else {
            return Ok(vec![work(subtree, &near)]);
        };
        let (left, right) = rayon::join(
            || self.descend(left, senders, near.clone(), control, work),
            || self.descend(right, senders, near.clone(), control, work),
        );
        Ok(left?.into_iter().chain(right?).collect())
    }

    /// Gives `visit` each leaf's number and columns, and the indices in `near` of the senders that
    /// may link into it.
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
            while let Some((subtree, mut present)) = stack.pop() {
                let Some([left, right]) = subtree.children() else {
                    visit(subtree.leaves().start, self.tree.leaf(subtree).0, &present);
                    continue;
                };
                // Lower down, testing a box costs about as much as it saves.
                if subtree.leaves().len() >= 4 {
                    present.retain(|&at| self.may_link_into(subtree, senders, near[at as usize]));
                }
                stack.extend([(right, present.clone()), (left, present)]);
            }
        });
    }

    #[inline(always)]
    fn may_link_into(&self, subtree: Subtree, senders: &Senders, sender: u32) -> bool {
        self.tree.gap2(subtree, senders.at(sender)) <= senders.kth_distance2[sender as usize] * (1.0 + 1e-12)
    }
}
