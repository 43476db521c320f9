//! Where walkers from every node end up, for one small set of ends: the reverse push of Andersen and
//! others (2007). It touches only the nodes whose walkers come near the set.

use std::collections::VecDeque;

use crate::graph::Transitions;
use crate::prelude::*;

/// Scratch space, which is clean again after each use. Nodes go by their positions.
pub struct ReversePush {
    /// What is settled at each node, and what it has yet to pass on.
    amounts: Buffer<[f64; 2]>,
    touched: Buffer<u32>,
    queue: VecDeque<u32>,
}

impl ReversePush {
    pub fn new(walk: &Transitions, control: &Control) -> Result<Self> {
        Ok(Self {
            amounts: Buffer::zeroed(walk.len(), control)?,
            touched: Buffer::new(control),
            queue: VecDeque::new(),
        })
    }

    /// For each node, its own PageRank summed over the `ends` with their weights, too low by at most `error`.
    /// Nodes with none are left out.
    pub fn run(
        &mut self,
        walk: &Transitions,
        mut ends: impl Iterator<Item = (u32, f64)>,
        alpha: f64,
        error: f64,
        control: &Control,
    ) -> Result<Buffer<(u32, f64)>> {
        ends.try_for_each(|(position, weight)| self.add(position, weight, error))?;
        while let Some(position) = self.queue.pop_front() {
            control.check()?;
            let [settled, waiting] = self.amounts[position as usize];
            self.amounts[position as usize] = [settled + alpha * waiting, 0.0];
            let edges = walk.edges(position as usize);
            for (&source, probability) in walk.sources[edges.clone()].iter().zip(&walk.probabilities[edges]) {
                self.add(source, (1.0 - alpha) * probability * waiting, error)?;
            }
        }
        let take = |&position: &u32| {
            let [settled, waiting] = std::mem::take(&mut self.amounts[position as usize]);
            (position, settled + alpha * waiting)
        };
        let amounts = self.touched.iter().map(take).filter(|amount| amount.1 > 0.0).collect_in(control);
        self.touched.truncate(0);
        amounts
    }

    #[inline(always)]
    fn add(&mut self, position: u32, amount: f64, error: f64) -> Result<()> {
        let [settled, waiting] = &mut self.amounts[position as usize];
        if *settled + *waiting == 0.0 {
            self.touched.push(position)?;
        }
        if *waiting <= error && *waiting + amount > error {
            self.queue.push_back(position);
        }
        *waiting += amount;
        Ok(())
    }
}
