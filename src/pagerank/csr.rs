//! A step of the walk on the transition matrix as it is stored, in full precision.

use std::ops::Range;

use super::chunks::Chunks;
use super::lanes::Lanes;
use crate::graph::Transitions;

impl Transitions {
    pub fn edge_count(&self, positions: Range<usize>) -> usize {
        self.starts[positions.end] - self.starts[positions.start]
    }

    /// How `lanes` solves share out the rows of `positions`.
    pub fn chunks(&self, positions: Range<usize>, lanes: usize) -> Chunks {
        Chunks::new(positions.len(), self.edge_count(positions), lanes)
    }

    /// What `position` gets from the positions before `end`.
    #[inline(always)]
    pub fn inflow_before<const L: usize>(&self, end: usize, position: usize, values: &[Lanes<L>]) -> Lanes<L> {
        let edges = self.edges(position).take_while(|&edge| (self.sources[edge] as usize) < end);
        edges.fold(Lanes::ZERO, |sum, edge| {
            sum + Lanes::splat(self.probabilities[edge]) * values[self.sources[edge] as usize]
        })
    }

    /// What `position` gets when all of `values` takes a step.
    #[inline(always)]
    pub fn inflow<const L: usize>(&self, position: usize, values: &[Lanes<L>]) -> Lanes<L> {
        let mut sources = &self.sources[self.edges(position)];
        let mut probabilities = &self.probabilities[self.edges(position)];
        let mut sum = Lanes::ZERO;
        // In a long row a single running sum would wait on itself.
        if sources.len() >= 32 {
            let (source_fours, probability_fours);
            (source_fours, sources) = sources.as_chunks::<4>();
            (probability_fours, probabilities) = probabilities.as_chunks::<4>();
            for (sources, probabilities) in source_fours.iter().zip(probability_fours) {
                let term = |at: usize| Lanes::splat(probabilities[at]) * values[sources[at] as usize];
                sum = sum + ((term(0) + term(1)) + (term(2) + term(3)));
            }
        }
        for (&source, &probability) in sources.iter().zip(probabilities) {
            sum = sum + Lanes::splat(probability) * values[source as usize];
        }
        sum
    }
}
