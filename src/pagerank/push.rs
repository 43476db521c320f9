//! Reverse push (Andersen et al., 2007): the personalised PageRank from every node to one small set of targets. It
//! touches only the nodes whose walkers come near that set.

use std::collections::VecDeque;

use crate::graph::Transitions;
use crate::prelude::*;

/// Scratch space for reverse pushes, which is reset after each run. Nodes are identified by their positions.
pub struct ReversePush {
    /// For each position: its estimate, and the residual that it has not yet pushed.
    states: Buffer<[f64; 2]>,
    touched: Buffer<u32>,
    queue: VecDeque<u32>,
}

impl ReversePush {
    pub fn new(walk: &Transitions, control: &Control) -> Result<Self> {
        let states = Buffer::zeroed(walk.len(), control)?;
        Ok(Self { states, touched: Buffer::new(control), queue: VecDeque::new() })
    }

    /// Returns each position x with `Σ weight · pagerank_x(target)` over the `targets`, where `pagerank_x` restarts at
    /// x. Each sum is an underestimate by at most `max_error`. Positions whose sum is 0 are omitted.
    pub fn run(
        &mut self,
        walk: &Transitions,
        targets: impl Iterator<Item = (u32, f64)>,
        alpha: f64,
        max_error: f64,
        control: &Control,
    ) -> Result<Buffer<(u32, f64)>> {
        for (position, weight) in targets {
            self.add(position, weight, max_error)?;
        }
        while let Some(position) = self.queue.pop_front() {
            control.check()?;
            let [estimate, residual] = self.states[position as usize];
            self.states[position as usize] = [estimate + alpha * residual, 0.0];
            let edges = walk.edges(position as usize);
            for (&source, probability) in walk.sources()[edges.clone()].iter().zip(&walk.probabilities()[edges]) {
                self.add(source, (1.0 - alpha) * probability * residual, max_error)?;
            }
        }
        let take = |&position: &u32| {
            let [estimate, residual] = std::mem::take(&mut self.states[position as usize]);
            (position, estimate + alpha * residual)
        };
        let estimates = self.touched.iter().map(take).filter(|&(_, estimate)| estimate > 0.0).collect_in(control);
        self.touched.truncate(0);
        estimates
    }

    /// Adds to the residual of `position`, and queues it if that now exceeds `max_error`.
    #[inline(always)]
    fn add(&mut self, position: u32, amount: f64, max_error: f64) -> Result<()> {
        let [estimate, residual] = &mut self.states[position as usize];
        if *estimate + *residual == 0.0 {
            self.touched.push(position)?;
        }
        if *residual <= max_error && *residual + amount > max_error {
            self.queue.push_back(position);
        }
        *residual += amount;
        Ok(())
    }
}
