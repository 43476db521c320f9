//! What some senders would give to every point within their reach, without storing an edge.
//!
//! The receivers sit in a k-d tree. The list of senders is thinned on the way down, and each leaf
//! meets those that are left in dense arithmetic.

use crate::cloud::{Matrix, Sites, Subset};
use crate::control::Control;
use crate::error::Result;
use crate::graph::Kernel;
use crate::index::{KdTree, NONE, Node};
use crate::linalg::leaf::{self, LEAF, LeafColumn};
use crate::linalg::masks::doubles_at_most;
use crate::memory::{Held, Lease};
use crate::simd::{self, vectorized};

/// Subtrees with at most this many leaves run on one thread.
const SERIAL_LEAVES: usize = 64;

pub struct Senders<'a> {
    points: Subset<'a>,
    coordinates: Vec<f64>,
    kth_distance2: Vec<f64>,
    /// Whether each sends to its own place.
    keeps: Vec<bool>,
    kernel: Kernel,
    _memory: Lease,
}

impl<'a> Senders<'a> {
    pub fn new(
        points: Subset<'a>,
        kth_distance2: Vec<f64>,
        keeps: Vec<bool>,
        kernel: Kernel,
        control: &Control,
    ) -> Result<Self> {
        let _memory = control.lease(points.len() * (8 * points.columns() + 64))?;
        let mut coordinates = Vec::with_capacity(points.len() * points.columns());
        coordinates.extend(points.rows.iter().flat_map(|&row| points.matrix.row(row)));
        Ok(Self { points, coordinates, kth_distance2, keeps, kernel, _memory })
    }

    #[inline(always)]
    fn at(&self, sender: u32) -> &[f64] {
        &self.coordinates[self.points.matrix.span(sender)]
    }

    /// The weight from a sender to each point of a leaf; `None` if it reaches none.
    #[inline(always)]
    fn weights(&self, sender: u32, columns: &[LeafColumn]) -> Option<LeafColumn> {
        let (mut weights, kth_distance2) =
            (leaf::distances2(columns, self.at(sender)), self.kth_distance2[sender as usize]);
        // The last neighbour lies exactly at the reach, and must stay inside after rounding.
        let limit = kth_distance2 * (1.0 + 1e-12);
        if doubles_at_most(simd::best(), &weights, limit).is_empty() {
            return None;
        }
        let inverse = if kth_distance2 > 0.0 { kth_distance2.recip().min(f64::MAX) } else { 0.0 };
        let floor = if self.keeps[sender as usize] { -1.0 } else { 0.0 };
        let flat = self.kernel == Kernel::Uniform;
        for weight in &mut weights {
            let (inside, smooth) = ((*weight <= limit) & (*weight > floor), leaf::gaussian(*weight * inverse));
            *weight = if !inside {
                0.0
            } else if flat {
                1.0
            } else {
                smooth
            };
        }
        Some(weights)
    }
}

pub struct Receivers {
    tree: KdTree,
    /// By the tree's order.
    copies: Held<Vec<LeafColumn>>,
}

impl Receivers {
    pub fn new(matrix: &Matrix, sites: &Sites, control: &Control) -> Result<Self> {
        let tree = KdTree::new(sites.within(matrix), control)?;
        let lanes = |leaf: &[u32]| {
            std::array::from_fn(|lane| leaf.get(lane).map_or(0.0, |&site| f64::from(sites.copies[site as usize])))
        };
        Ok(Self {
            copies: control.lease(8 * sites.len())?.holding(tree.order().chunks(LEAF).map(lanes).collect()),
            tree,
        })
    }

    /// Each sender's degree, and for each site the least squared reach of a sender that reaches it.
    pub fn survey(&self, senders: &Senders, control: &Control) -> Result<(Vec<f64>, Vec<f64>)> {
        let _memory = control.lease(24 * self.tree.order().len())?;
        let all = (0..senders.kth_distance2.len() as u32).collect();
        let parts = self.descend(self.tree.root(), senders, all, control, &|node, near| {
            let mut sums = vec![0.0; near.len()];
            let mut reaches = Vec::new();
            self.each_leaf(
                node,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, present| {
                    let (copies, mut least) = (self.copies[leaf], [f64::INFINITY; LEAF]);
                    for &at in present {
                        let sender = near[at as usize];
                        let Some(mut weights) = senders.weights(sender, columns) else { continue };
                        let kth_distance2 = senders.kth_distance2[sender as usize];
                        for lane in 0..LEAF {
                            least[lane] = if (weights[lane] > 0.0) & (kth_distance2 < least[lane]) {
                                kth_distance2
                            } else {
                                least[lane]
                            };
                            weights[lane] *= copies[lane];
                        }
                        sums[at as usize] += leaf::total(weights);
                    }
                    reaches.extend(least);
                },
            );
            (near.iter().copied().zip(sums).collect::<Vec<_>>(), reaches)
        })?;
        let mut degrees = vec![0.0; senders.kth_distance2.len()];
        parts.iter().flat_map(|part| &part.0).for_each(|&(sender, sum)| degrees[sender as usize] += sum);
        let mut kth_distance2 = vec![0.0; self.tree.order().len()];
        self.tree
            .order()
            .iter()
            .zip(parts.iter().flat_map(|part| &part.1))
            .for_each(|(&site, &reach)| kth_distance2[site as usize] = reach);
        Ok((degrees, kth_distance2))
    }

    /// Adds to each of `inflows`, site by site, the weight from each sender times the sender's
    /// entry in the matching `rates`. If `wanted` is given, other sites may be left out.
    pub fn spread(
        &self,
        senders: &Senders,
        rates: &[Vec<f64>],
        wanted: Option<&[bool]>,
        inflows: &mut [Vec<f64>],
        control: &Control,
    ) -> Result<()> {
        let active = (0..senders.kth_distance2.len() as u32)
            .filter(|&sender| rates.iter().any(|rates| rates[sender as usize] > 0.0));
        let inflows = parking_lot::Mutex::new(inflows);
        self.descend(self.tree.root(), senders, active.collect(), control, &|node, near| {
            if near.is_empty() {
                return;
            }
            let mut done = Vec::new();
            self.each_leaf(
                node,
                senders,
                near,
                #[inline(always)]
                |leaf, columns, present| {
                    let sites = self.tree.points_of_leaf(leaf);
                    if wanted.is_some_and(|wanted| !sites.iter().any(|&site| site != NONE && wanted[site as usize])) {
                        return;
                    }
                    let mut sums = vec![[0.0; LEAF]; rates.len()];
                    for sender in present.iter().map(|&at| near[at as usize]) {
                        let Some(weights) = senders.weights(sender, columns) else { continue };
                        for (sums, rate) in sums
                            .iter_mut()
                            .zip(rates.iter().map(|rates| rates[sender as usize]))
                            .filter(|pair| pair.1 > 0.0)
                        {
                            *sums = std::array::from_fn(
                                #[inline(always)]
                                |lane| sums[lane] + rate * weights[lane],
                            );
                        }
                    }
                    done.push((sites, sums));
                },
            );
            let mut inflows = inflows.lock();
            for (sites, sums) in done {
                for (inflows, sums) in inflows.iter_mut().zip(sums) {
                    sites
                        .iter()
                        .zip(sums)
                        .filter(|pair| *pair.0 != NONE)
                        .for_each(|(&site, sum)| inflows[site as usize] += sum);
                }
            }
        })?;
        Ok(())
    }

    /// Runs `work` on each small subtree, in order, with the senders that may reach it.
    fn descend<T: Send>(
        &self,
        node: Node,
        senders: &Senders,
        mut near: Vec<u32>,
        control: &Control,
        work: &(impl Fn(Node, &[u32]) -> T + Sync),
    ) -> Result<Vec<T>> {
        control.check()?;
        near.retain(|&sender| self.may_reach(node, senders, sender));
        let Some([left, right]) = node.children().filter(|_| node.leaves().len() > SERIAL_LEAVES) else {
            return Ok(vec![work(node, &near)]);
        };
        let (left, right) = rayon::join(
            || self.descend(left, senders, near.clone(), control, work),
            || self.descend(right, senders, near.clone(), control, work),
        );
        Ok(left?.into_iter().chain(right?).collect())
    }

    /// Gives `visit` each leaf's number and columns, and the places in `near` of the senders that
    /// may reach it.
    #[inline(always)]
    fn each_leaf(
        &self,
        root: Node,
        senders: &Senders,
        near: &[u32],
        mut visit: impl FnMut(usize, &[LeafColumn], &[u32]),
    ) {
        let mut stack = vec![(root, (0..near.len() as u32).collect::<Vec<u32>>())];
        vectorized!(simd::best(), {
            while let Some((node, mut present)) = stack.pop() {
                let Some([left, right]) = node.children() else {
                    visit(node.leaves().start, self.tree.leaf(node).0, &present);
                    continue;
                };
                // Lower down, testing a box costs about as much as it saves.
                if node.leaves().len() >= 4 {
                    present.retain(|&at| self.may_reach(node, senders, near[at as usize]));
                }
                stack.extend([(right, present.clone()), (left, present)]);
            }
        });
    }

    #[inline(always)]
    fn may_reach(&self, node: Node, senders: &Senders, sender: u32) -> bool {
        self.tree.gap2(node, senders.at(sender)) <= senders.kth_distance2[sender as usize] * (1.0 + 1e-12)
    }
}
