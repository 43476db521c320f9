//! Every point's score for a teleport, on any model.

use parking_lot::Mutex;

use super::models::{Inflows, Model, Solves};
use super::order::Entry;
use super::start::Start;
use crate::control::Control;
use crate::error::Result;
use crate::pagerank::Convergence;

pub struct Scores<'a> {
    pub start: &'a Start,
    pub inflows: &'a Inflows<'a>,
    model: &'a dyn Model,
    solves: &'a Solves<'a>,
    /// By row, for [`Start::Rows`].
    shares: Vec<f64>,
}

impl Scores<'_> {
    pub fn entry(&self, row: u32) -> Entry {
        let ((sites, kth_distances2), Solves { cloud, options, .. }) = (self.model.sites(), self.solves);
        let site = sites.of_row[row as usize];
        let share = match *self.start {
            Start::Everywhere => 1.0 / cloud.len() as f64,
            Start::Class(class) => {
                f64::from(cloud.labels.class_of(row) == Some(class)) / cloud.labels.members(class).len() as f64
            }
            Start::Rows(_) => self.shares[row as usize],
        };
        let score = self.inflows.restart * share + (self.inflows.to_each_copy)(site);
        Entry::new(row, score, kth_distances2[site as usize], options.alpha * options.tolerance)
    }
}

/// What `consume` makes of the scores of each of `solves`, in their order.
pub fn for_each<T: Send>(
    model: &dyn Model,
    solves: &Solves,
    control: &Control,
    consume: impl Fn(&Scores) -> Result<T> + Sync,
) -> Result<(Vec<T>, Convergence)> {
    let results = Mutex::new(Vec::new());
    let report = model.solve(solves, control, &|solve, inflows| {
        control.check()?;
        let (start, mut shares, mut memory) = (&solves.starts[solve], Vec::new(), control.lease(0)?);
        if let Start::Rows(rows) = start {
            memory.grow(8 * solves.cloud.len() + size_of_val(&rows[..]))?;
            shares.resize(solves.cloud.len(), 0.0);
            rows.iter().for_each(|&(row, share)| shares[row as usize] += share);
        }
        let result = consume(&Scores { start, inflows, model, solves, shares })?;
        results.lock().push((solve, result));
        Ok(())
    })?;
    let mut results = results.into_inner();
    results.sort_unstable_by_key(|result| result.0);
    Ok((results.into_iter().map(|result| result.1).collect(), report))
}
