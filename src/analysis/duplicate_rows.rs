//! Decides which rows of a table are duplicates, among those whose features are equal or close.
//!
//! Rows must have the same text in every column that is no key. If they then differ in a key or slightly in a number, they are
//! duplicates only if [chance](super::coincidence) does not explain their agreement.

use super::coincidence::{COINCIDENCE_SAMPLE_SIZE, CoincidenceModel};
use super::duplicates::DuplicateGroup;
use crate::model::PointSet;
use crate::prelude::*;
use crate::table::comparable_value;
use crate::util::sampling::evenly_spaced;

/// Rows that were entered again rarely come in threes. If at least this fraction of the distinct rows does, and at least
/// [`MIN_TRIPLES`] do, the table has few possible rows and equal ones are normal.
const MAX_TRIPLE_FRACTION: f64 = 0.01;
const MIN_TRIPLES: usize = 5;
/// An estimate of the temporary memory for each row of a group.
const BYTES_PER_ROW: usize = 64;

/// What tells the rows of a table apart, besides the distance between their features.
pub struct RowComparison {
    /// For each row, a hash of the cells that duplicates must share.
    pub cells: Buffer<u64>,
    /// For each row, a hash of the keys that have repeated values. `None` if there is no such key.
    pub repeating_keys: Option<Buffer<u64>>,
    pub has_keys: bool,
    /// False if the caller has defined what a duplicate is.
    pub tests_chance: bool,
}

impl RowComparison {
    /// Splits each of the `groups` into those of its rows that are duplicates.
    pub fn refine(
        &self,
        groups: &[DuplicateGroup],
        points: &PointSet,
        control: &Control,
    ) -> Result<Buffer<DuplicateGroup>> {
        let node = |row: u32| points.nodes.node_of(row);
        let content = |&row: &u32| (self.cells[row as usize], node(row));
        let _memory = control.lease(BYTES_PER_ROW * groups.iter().map(|group| group.rows.len()).sum::<usize>())?;
        let by_content = |group: &DuplicateGroup| {
            let mut rows = group.rows.clone();
            rows.sort_by_key(content);
            rows
        };
        let sorted: Vec<Vec<u32>> = groups.iter().map(by_content).collect();
        let mut all = (0..self.cells.len() as u32).collect_in(control)?;
        all.par_sort_unstable_by_key(content);
        let copies = all.chunk_by(|a, b| content(a) == content(b));
        let distinct = copies.clone().map(|copies| copies[0]).collect_in(control)?;
        let triples = copies.filter(|copies| copies.len() >= 3).count();
        let repeats_by_nature = triples >= MIN_TRIPLES && triples as f64 >= MAX_TRIPLE_FRACTION * distinct.len() as f64;

        // The shared cells count as one more column.
        let features = points.features();
        let cell = |row: u32, column: usize| {
            let value =
                if column < features.columns() { features.get(row, column) } else { self.cells[row as usize] as f64 };
            comparable_value(value)
        };
        let mut model = None;
        if self.tests_chance && !groups.is_empty() {
            let rows = evenly_spaced(distinct.len(), COINCIDENCE_SAMPLE_SIZE).map(|index| distinct[index]);
            model =
                Some(CoincidenceModel::fit(rows.collect(), [features.rows(), features.columns() + 1], cell, control)?);
        }
        let is_coincidence = |a: u32, b: u32| {
            let is_copy = |row: u32| [a, b].iter().any(|other| content(&row) == content(other));
            model.as_ref().is_some_and(|model| {
                repeats_by_nature || model.explains(|column| [cell(a, column), cell(b, column)], is_copy)
            })
        };

        let split = |(rows, group): (&Vec<u32>, &DuplicateGroup)| {
            let mut found = Vec::new();
            for rows in
                rows.chunk_by(|&a, &b| self.cells[a as usize] == self.cells[b as usize]).filter(|rows| rows.len() > 1)
            {
                control.check()?;
                let copies = rows.chunk_by(|&a, &b| node(a) == node(b));
                let mut parts: Vec<Vec<u32>> =
                    copies.flat_map(|copies| self.split_copies(copies, is_coincidence)).collect();
                // Near-copies join the largest part.
                parts.sort_by_key(|part| std::cmp::Reverse(part.len()));
                let leader = parts[0][0];
                let mut main = DuplicateGroup { rows: Vec::new(), distance: 0.0 };
                for part in parts {
                    let is_near_copy = || {
                        node(part[0]) != node(leader)
                            && (self.share_key(leader, part[0]) || !is_coincidence(leader, part[0]))
                    };
                    if part[0] == leader {
                        main.rows = part;
                    } else if is_near_copy() {
                        main.rows.extend(part);
                        main.distance = group.distance;
                    } else {
                        found.push(DuplicateGroup { rows: part, distance: 0.0 });
                    }
                }
                main.rows.sort_unstable();
                found.push(main);
            }
            found.retain(|group| group.rows.len() > 1);
            Ok(found)
        };
        let refined: Vec<Vec<DuplicateGroup>> = sorted.par_iter().zip(groups).map(split).par_try_collect()?;
        refined.into_iter().flatten().collect_deep_in(control)
    }

    /// Splits rows that differ at most in their keys into the parts that are duplicates.
    fn split_copies(&self, copies: &[u32], is_coincidence: impl Fn(u32, u32) -> bool) -> Vec<Vec<u32>> {
        if !self.has_keys || copies.len() == 1 || !is_coincidence(copies[0], copies[1]) {
            return vec![copies.to_vec()];
        }
        let mut rows = copies.to_vec();
        rows.sort_by_key(|&row| self.repeating_keys.as_ref().map(|keys| keys[row as usize]));
        rows.chunk_by(|&a, &b| self.share_key(a, b)).map(<[u32]>::to_vec).collect()
    }

    fn share_key(&self, a: u32, b: u32) -> bool {
        self.repeating_keys.as_ref().is_some_and(|keys| keys[a as usize] == keys[b as usize])
    }
}
