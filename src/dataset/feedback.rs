//! The caller's verdicts on rows. They go by id, so each follows its row through changes and into slices.

use rpds::RedBlackTreeMapSync;

use crate::model::Verdict;
use crate::prelude::*;
use crate::table::{Ids, Name};

/// A persistent map, so a copy costs nothing.
pub type Feedback = RedBlackTreeMapSync<Name, Verdict>;

/// The judged rows in rising order. Verdicts on ids that no row has are left out.
pub fn by_row(feedback: &Feedback, ids: &Ids, control: &Control) -> Result<Buffer<(u32, Verdict)>> {
    let judged = feedback.keys().cloned().collect_deep_in(control)?;
    let rows = ids.rows_of(&judged, control)?;
    // The search also takes `7` for `"7"`, but verdicts are kept under their rows' own ids.
    let own_rows = rows.iter().zip(&judged).map(|(row, id)| row.filter(|&row| *ids.of_row(row) == *id));
    sorted_by_row(feedback, own_rows, control)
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

/// Verdicts as a request gives them. `None` takes an earlier one back.
pub struct GivenVerdicts {
    pub ids: Buffer<Name>,
    pub verdicts: Buffer<Option<Verdict>>,
}

/// The `earlier` feedback after some `verdicts` on `ids`, and how many it changed. `own_id` gives the id at an index as its
/// row spells it.
pub fn with_verdicts(
    earlier: &Feedback,
    ids: &[Name],
    verdicts: &[Option<Verdict>],
    own_id: impl Fn(usize) -> Option<Name>,
) -> Result<(Feedback, usize)> {
    let mut feedback = earlier.clone();
    let mut given = foldhash::HashMap::default();
    for (at, &verdict) in verdicts.iter().enumerate() {
        let Some(id) = own_id(at) else {
            refuse!(InvalidData, "no point has the id {}, so it cannot be judged", ids[at].quoted());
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
