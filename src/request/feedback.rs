//! Reads feedback, either from the `feedback` option of a ranking or from the body of the feedback route.

use super::body::Body;
use super::large_value::{LargeValue, members};
use super::params::{Kind, Parameter, parameters};
use crate::dataset::GivenVerdicts;
use crate::model::Verdict;
use crate::prelude::*;
use crate::read::json;
use crate::table::Names;

parameters! {
    FEEDBACK "feedback" Kind::Feedback, "Rows that you have reviewed, as {\"outliers\": [ids], \"inliers\": [ids]}. Feedback on a row also affects similar rows.";
}

parameters! {
    group VERDICTS;
    OUTLIERS "outliers" Kind::Ids, "The ids of rows to mark as outliers.";
    INLIERS "inliers" Kind::Ids, "The ids of rows to mark as inliers.";
    FORGET "forget" Kind::Ids, "The ids of rows whose stored feedback is removed.";
}

/// The verdict that each parameter in [`VERDICTS`] assigns to its ids. `None` removes a verdict.
const VERDICT_OF_LIST: [Option<Verdict>; 3] = [Some(Verdict::Outlier), Some(Verdict::Inlier), None];

/// Reads the `feedback` option of a ranking.
pub fn read_feedback(body: &mut Body) -> Result<Option<GivenVerdicts>> {
    let control = body.control;
    body.large(&FEEDBACK, |value| match value {
        LargeValue::Json(text) if text.trim_start().starts_with('{') => {
            let lists = members(text, [OUTLIERS.name, INLIERS.name, FORGET.name], control)?;
            collect_verdicts(
                lists.into_iter().map(|list| list.map(|text| json::names(text, control)).transpose()),
                control,
            )
        }
        _ => refuse!(InvalidData, "an object with `outliers`, `inliers` or both is needed"),
    })
}

/// Reads the top-level `outliers`, `inliers` and `forget` fields of the feedback route.
pub fn read_verdicts(body: &mut Body) -> Result<GivenVerdicts> {
    if !VERDICTS.iter().any(|list| body.params.has(list)) {
        refuse!(InvalidData, "`outliers`, `inliers` or `forget` is needed, as a list of ids");
    }
    let control = body.control;
    collect_verdicts(VERDICTS.iter().map(|list| body.names(list, None)), control)
}

/// Pairs each id with its verdict. `lists` must be in the order of [`VERDICTS`].
fn collect_verdicts(lists: impl Iterator<Item = Result<Option<Names>>>, control: &Control) -> Result<GivenVerdicts> {
    let mut given = GivenVerdicts { ids: Buffer::new(control), verdicts: Buffer::new(control) };
    for (list, verdict) in lists.zip(VERDICT_OF_LIST) {
        for id in list?.iter().flatten() {
            let Some(id) = id else { refuse!(InvalidData, "an id cannot be null") };
            given.ids.push_deep(id.clone())?;
            given.verdicts.push(verdict)?;
        }
    }
    Ok(given)
}
