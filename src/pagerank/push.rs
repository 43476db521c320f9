//! The personalised PageRank from every node to one small set of targets, by the reverse push of Andersen and
//! others (2007). It touches only the nodes whose walkers come near the set.

use std::collections::VecDeque;

use crate::graph::Transitions;
use crate::prelude::*;

/// Scratch space, which is clean again after each use. Nodes are given as positions.
pub struct ReversePush {
    /// Each node's estimate, and the residual that it has yet to push.
    amounts: Buffer<[f64; 2]>,
    touched: Buffer<u32>,
    queue: VecDeque<u32>,
}

impl ReversePush {
    pub fn new(walk: &Transitions, control: &Control) -> Result<Self> {
        let amounts = Buffer::zeroed(walk.len(), control)?;
        Ok(Self { amounts, touched: Buffer::new(control), queue: VecDeque::new() })
    }

    /// For each node, its personalised PageRank summed over the weighted `targets`, too low by at most `error`.
    /// Nodes with a sum of 0 are left out.
    pub fn run(
        &mut self,
        walk: &Transitions,
        mut targets: impl Iterator<Item = (u32, f64)>,
        alpha: f64,
        error: f64,
        control: &Control,
    ) -> Result<Buffer<(u32, f64)>> {
        targets.try_for_each(|(position, weight)| self.add(position, weight, error))?;
        while let Some(position) = self.queue.pop_front() {
            control.check()?;
            let [estimate, residual] = self.amounts[position as usize];
            self.amounts[position as usize] = [estimate + alpha * residual, 0.0];
            let edges = walk.edges(position as usize);
            for (&source, probability) in walk.sources()[edges.clone()].iter().zip(&walk.probabilities()[edges]) {
                self.add(source, (1.0 - alpha) * probability * residual, error)?;
            }
        }
        let take = |&position: &u32| {
            let [estimate, residual] = std::mem::take(&mut self.amounts[position as usize]);
            (position, estimate + alpha * residual)
        };
        let amounts = self.touched.iter().map(take).filter(|amount| amount.1 > 0.0).collect_in(control);
        self.touched.truncate(0);
        amounts
    }

    #[inline(always)]
    fn add(&mut self, position: u32, amount: f64, error: f64) -> Result<()> {
        let [estimate, residual] = &mut self.amounts[position as usize];
        if *estimate + *residual == 0.0 {
            self.touched.push(position)?;
        }
        if *residual <= error && *residual + amount > error {
            self.queue.push_back(position);
        }
        *residual += amount;
        Ok(())
    }
}
