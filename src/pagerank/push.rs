//! Where walkers from every node end up, for one small set of ends: the reverse push of Andersen and
//! others (2007). It touches only the nodes whose walkers come near the set.

use std::collections::VecDeque;

use super::csr::Csr;
use crate::control::Control;
use crate::error::Result;
use crate::graph::Transitions;
use crate::memory::Lease;

/// Scratch space, which is clean again after each use. Nodes go by their positions.
pub struct ReversePush {
    /// What is settled at each node, and what it has yet to pass on.
    amounts: Vec<[f64; 2]>,
    touched: Vec<u32>,
    queue: VecDeque<u32>,
    _memory: Lease,
}

impl ReversePush {
    pub fn new(walk: &Transitions, control: &Control) -> Result<Self> {
        let _memory = control.lease(48 * walk.len())?;
        Ok(Self { amounts: vec![[0.0; 2]; walk.len()], touched: Vec::new(), queue: VecDeque::new(), _memory })
    }

    /// For each node, its own PageRank summed over the `ends` with their weights, too low by at most `error`.
    /// Nodes with none are left out.
    pub fn run(
        &mut self,
        walk: &Transitions,
        ends: impl Iterator<Item = (u32, f64)>,
        alpha: f64,
        error: f64,
        control: &Control,
    ) -> Result<Vec<(u32, f64)>> {
        let csr = Csr::of(walk);
        ends.for_each(|(position, weight)| self.add(position, weight, error));
        while let Some(position) = self.queue.pop_front() {
            control.check()?;
            let [settled, waiting] = self.amounts[position as usize];
            self.amounts[position as usize] = [settled + alpha * waiting, 0.0];
            let edges = csr.edges(position as usize);
            for (&source, probability) in csr.sources[edges.clone()].iter().zip(&csr.probabilities[edges]) {
                self.add(source, (1.0 - alpha) * probability * waiting, error);
            }
        }
        let take = |position: u32| {
            let [settled, waiting] = std::mem::take(&mut self.amounts[position as usize]);
            (position, settled + alpha * waiting)
        };
        Ok(self.touched.drain(..).map(take).filter(|amount| amount.1 > 0.0).collect())
    }

    #[inline(always)]
    fn add(&mut self, position: u32, amount: f64, error: f64) {
        let [settled, waiting] = &mut self.amounts[position as usize];
        if *settled + *waiting == 0.0 {
            self.touched.push(position);
        }
        if *waiting <= error && *waiting + amount > error {
            self.queue.push_back(position);
        }
        *waiting += amount;
    }
}
