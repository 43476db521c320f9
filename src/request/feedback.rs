//! Reads verdicts: as the option `feedback` of a ranking, or as the fields of a change.

use super::body::Body;
use super::large_value::{LargeValue, members};
use super::params::{Kind, Parameter, parameters};
use crate::dataset::GivenVerdicts;
use crate::model::Verdict;
use crate::prelude::*;
use crate::read::json;
use crate::table::Names;

parameters! {
    FEEDBACK "feedback" Kind::Feedback, "Rows that you have judged: {\"outliers\": [ids], \"inliers\": [ids]}. Each verdict also moves the rows like its own.";
}

parameters! {
    group VERDICTS;
    OUTLIERS "outliers" Kind::Ids, "The ids of rows that you have judged to be outliers.";
    INLIERS "inliers" Kind::Ids, "The ids of rows that you have judged to be fine.";
    FORGET "forget" Kind::Ids, "The ids of rows whose stored verdicts are taken back.";
}

/// What each of [`VERDICTS`] says of its ids.
const MEANINGS: [Option<Verdict>; 3] = [Some(Verdict::Outlier), Some(Verdict::Inlier), None];

pub fn read_feedback(body: &mut Body) -> Result<Option<GivenVerdicts>> {
    let control = body.control;
    body.large(&FEEDBACK, |value| match value {
        LargeValue::Json(text) if text.trim_start().starts_with('{') => {
            let lists = members(text, [OUTLIERS.name, INLIERS.name, FORGET.name], control)?;
            gather(lists.into_iter().map(|list| list.map(|text| json::names(text, control)).transpose()), control)
        }
        _ => refuse!(InvalidData, "an object with `outliers`, `inliers` or both is needed"),
    })
}

pub fn read_verdicts(body: &mut Body) -> Result<GivenVerdicts> {
    if !VERDICTS.iter().any(|list| body.params.has(list)) {
        refuse!(InvalidData, "`outliers`, `inliers` or `forget` is needed, as a list of ids");
    }
    let control = body.control;
    gather(VERDICTS.iter().map(|list| body.names(list, None)), control)
}

/// `lists` are in the order of [`VERDICTS`].
fn gather(lists: impl Iterator<Item = Result<Option<Names>>>, control: &Control) -> Result<GivenVerdicts> {
    let mut given = GivenVerdicts { ids: Buffer::new(control), verdicts: Buffer::new(control) };
    for (list, verdict) in lists.zip(MEANINGS) {
        for id in list?.iter().flatten() {
            given.ids.push_deep(id.clone().ok_or_else(|| Code::InvalidData.because("an id cannot be null"))?)?;
            given.verdicts.push(verdict)?;
        }
    }
    Ok(given)
}
