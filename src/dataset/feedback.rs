//! The caller's verdicts on rows. They are keyed by id, so each follows its row through changes and into slices.

use rpds::RedBlackTreeMapSync;

use crate::model::Verdict;
use crate::prelude::*;
use crate::table::{Ids, Name};

/// A persistent map, so a copy costs nothing.
pub type Feedback = RedBlackTreeMapSync<Name, Verdict>;

/// The judged rows in ascending order. Verdicts on ids that no row has are left out.
pub fn by_row(feedback: &Feedback, ids: &Ids, control: &Control) -> Result<Buffer<(u32, Verdict)>> {
    let judged = feedback.keys().cloned().collect_deep_in(control)?;
    let rows = ids.rows_of(&judged, control)?;
    // The search also matches `7` with `"7"`, but a verdict is stored under the exact id of its row.
    let exact_rows = rows.iter().zip(&judged).map(|(row, id)| row.filter(|&row| *ids.of_row(row) == *id));
    sorted_by_row(feedback, exact_rows, control)
}

/// `rows` has the row of each judged id, if there is one.
pub(super) fn sorted_by_row(
    feedback: &Feedback,
    rows: impl Iterator<Item = Option<u32>>,
    control: &Control,
) -> Result<Buffer<(u32, Verdict)>> {
    let verdicts = rows.zip(feedback.values()).filter_map(|(row, &verdict)| Some((row?, verdict)));
    let mut verdicts = verdicts.collect_in(control)?;
    verdicts.sort_unstable();
    Ok(verdicts)
}

/// Verdicts as a request gives them. `None` withdraws an earlier one.
pub struct GivenVerdicts {
    pub ids: Buffer<Name>,
    pub verdicts: Buffer<Option<Verdict>>,
}

/// Applies `verdicts` on `ids` to the `earlier` feedback, and also returns how many verdicts changed. `stored_id` maps an
/// index into `ids` to the exact id of that row.
pub fn with_verdicts(
    earlier: &Feedback,
    ids: &[Name],
    verdicts: &[Option<Verdict>],
    stored_id: impl Fn(usize) -> Option<Name>,
) -> Result<(Feedback, usize)> {
    let mut feedback = earlier.clone();
    let mut given = foldhash::HashMap::default();
    for (index, &verdict) in verdicts.iter().enumerate() {
        let Some(id) = stored_id(index) else {
            refuse!(InvalidData, "no point has the id {}, so it cannot be judged", ids[index].quoted());
        };
        if given.insert(id.clone(), verdict).is_some_and(|other| other != verdict) {
            refuse!(InvalidData, "the id {} is in two of the lists; a row has one verdict", id.quoted());
        }
        match verdict {
            Some(verdict) => feedback.insert_mut(id, verdict),
            None => drop(feedback.remove_mut(&id)),
        }
    }
    let changed = given.into_iter().filter(|(id, verdict)| earlier.get(id) != verdict.as_ref()).count();
    Ok((feedback, changed))
}
