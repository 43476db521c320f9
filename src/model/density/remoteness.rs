//! How far out a point lies in its class: the inverse of density that the teleport is made from. Vectors and tables
//! each have their own measure.

use super::outlyingness::TailModel;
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

    fn tail_model(&self) -> TailModel;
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
    /// The mean distance to the [`PAPER_K`] nearest points.
    pub fn spacing(&self, nodes: &Nodes) -> f64 {
        self.mean(nodes, 0.0, |(distance2, _)| distance2.sqrt())
    }

    /// The mean of a value over the [`PAPER_K`] nearest points. The first are the point's copies, and have its `own`.
    pub fn mean(&self, nodes: &Nodes, own: f64, of_link: impl Fn((f64, u32)) -> f64) -> f64 {
        let has_copies = nodes.len() < nodes.of_row.len();
        let mut taken = PAPER_K.min(self.copies as usize);
        let mut sum = taken as f64 * own;
        for &link in &self.links {
            let copies = if has_copies { nodes.copies[link.1 as usize] as usize } else { 1 };
            let multiplicity = copies.min(PAPER_K - taken);
            taken += multiplicity;
            sum += multiplicity as f64 * of_link(link);
        }
        if taken == 0 { own } else { sum / taken as f64 }
    }

    /// The link to the nearest other point, unless that is a copy.
    pub fn first(&self) -> Option<(f64, u32)> {
        self.links.first().copied().filter(|_| self.copies == 0)
    }
}
