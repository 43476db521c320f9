//! How far out a point lies in its class: the inverse of density that the teleport is made from. Vectors and tables
//! each have their own measure.

use super::space::Coordinates;
use crate::graph::Nodes;
use crate::linalg::Subset;
use crate::model::options::PAPER_K;
use crate::prelude::*;

const BATCH: usize = 256;

/// All values are logarithms.
pub trait Remoteness: Send + Sync {
    fn of_new(&self, queries: Queries) -> Result<Buffer<f64>>;

    /// By the distance from the bulk alone, for a batch of scaled points whose neighbours in the class are unknown.
    fn of_non_members(&self, points: Subset, control: &Control) -> Result<Vec<f64>>;

    /// How far above the median a point must be to stand out from the class, if the measure itself can tell.
    fn outlier_gap(&self) -> Option<f64> {
        None
    }
}

/// A point's nearest nodes, as pairs of squared distance and node, and the number of its other copies.
pub struct Nearest {
    pub links: Vec<(f64, u32)>,
    pub copies: u32,
}

/// Some points, whose remoteness among a class's `nodes` is to be measured. They may be those very nodes.
#[derive(Clone, Copy)]
pub struct Queries<'a> {
    pub coordinates: Coordinates<'a>,
    pub rows: &'a [u32],
    /// By index in `rows`.
    pub nearest_of: &'a (dyn Fn(usize) -> Nearest + Sync),
    pub stored: Coordinates<'a>,
    pub nodes: &'a Nodes,
    pub control: &'a Control,
}

impl Queries<'_> {
    /// Gives `measure` batches of rows with their nearest nodes, and collects a result for each row.
    pub fn in_batches<T: Clone + Default + Send>(
        &self,
        measure: impl Fn(&[u32], &[Nearest], &mut [T]) -> Result<()> + Sync,
    ) -> Result<Buffer<T>> {
        let mut results = Buffer::filled(T::default(), self.rows.len(), self.control)?;
        let batches = results.par_chunks_mut(BATCH).zip(self.rows.par_chunks(BATCH));
        batches.enumerate().try_for_each(|(batch, (results, rows))| {
            let nearest: Vec<Nearest> = (batch * BATCH..).take(rows.len()).map(self.nearest_of).collect();
            measure(rows, &nearest, results).and_then(|()| self.control.check())
        })?;
        Ok(results)
    }

    /// A row for each member of the class, in the order of their nodes.
    pub fn members(&self) -> Result<Buffer<u32>> {
        let nodes = self.nodes.rows.iter().zip(&self.nodes.copies);
        nodes.flat_map(|(&row, &copies)| std::iter::repeat_n(row, copies as usize)).collect_in(self.control)
    }
}

impl Nearest {
    /// The mean distance to the [`PAPER_K`] nearest points, of which the first are the point's own copies.
    pub fn spacing(&self, nodes: &Nodes) -> f64 {
        let has_copies = nodes.len() < nodes.of_row.len();
        let mut taken = PAPER_K.min(self.copies as usize);
        let mut sum = 0.0;
        for &(distance2, node) in &self.links {
            let multiplicity = (PAPER_K - taken).min(if has_copies { nodes.copies[node as usize] as usize } else { 1 });
            taken += multiplicity;
            sum += multiplicity as f64 * distance2.sqrt();
        }
        sum / taken.max(1) as f64
    }

    /// The link to the nearest other point, unless that is a copy.
    pub fn first(&self) -> Option<(f64, u32)> {
        self.links.first().copied().filter(|_| self.copies == 0)
    }
}
