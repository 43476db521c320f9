//! The options of a ranking. A new one is declared and read here, into [`RankOptions`].

use strum::VariantNames;

use super::body::{Body, TELEPORT};
use super::large_value::{LargeValue, members};
use super::params::{COUNT, Kind, Parameter, Params, parameters};
use crate::dataset::{GivenTeleport, Order, Plan, RankOptions};
use crate::model::{Scope, Weighting};
use crate::prelude::*;
use crate::read::json;
use crate::table::{Ids, Labels, drop_skipped, without_nulls};

parameters! {
    TELEPORT_PROBABILITY "teleport_probability" Kind::Number { least: 1e-4, most: 1.0 }, "The chance that a walker restarts at each step. Default: 0.8 under density weighting with no given teleport, else 0.05.";
    TOLERANCE "tolerance" Kind::Number { least: 1e-16, most: 1.0 }, "Bound on the L1 error of each score vector. Default: 1e-8.";
    WEIGHTING "weighting" Kind::Choice(Weighting::VARIANTS), "Where walkers restart: mostly where the points are dense, or evenly as in the paper. Default: density, unless `k`, `radius`, `neighbors` or a `teleport` of weights or ids is given.";
    MIN_OUTLYINGNESS "min_outlyingness" Kind::Number { least: 0.0, most: f64::MAX }, "List only the points whose `outlyingness` is at least this.";
    SCOPE "scope" Kind::Choice(Scope::VARIANTS), "Whether a label's ranking lists its members or all points. Default: members.";
    TOP "top" COUNT, "List only so many of the deepest points of each ranking.";
    OFFSET "offset" COUNT, "With `top`: skip so many of the deepest points first. Default: 0.";
    BOTTOM "bottom" COUNT, "List only so many of the most outlying points of each ranking.";
    SUSPECTS "suspects" COUNT, "Also list so many points whose label looks wrong, most suspect first.";
    VECTORS "vectors" COUNT, "Give so many points at each end of a ranking, and so many exemplars and suspects of each label, their `vector`. Default: 0.";
    PROJECTION "projection" Kind::Flag, "Also return two coordinates for every point, to plot it by. Default: false.";
    LAYOUT "layout" Kind::Flag, "Give every point `x` and `y` from a layout of the neighbour graph, in which clusters stand apart. Up to three columns are their own layout, after any scaling. Default: false.";
    EXEMPLARS "exemplars" COUNT, "Also give each ranking so many deep points that together cover it.";
    DUPLICATES "duplicates" COUNT, "Also list up to so many groups of copies and near-copies, tightest first.";
    DUPLICATE_DISTANCE "duplicate_distance" Kind::Number { least: 0.0, most: f64::MAX }, "What counts as a near-copy. Default: a small fraction of the usual distance between neighbours.";
    ORDER "order" Kind::Choice(Order::VARIANTS), "`input` gives one row for each row of the input, to put beside it. Default: rank.";
    ESCAPE_FORMULAS "escape_formulas" Kind::Flag, "Whether CSV keeps a spreadsheet from running ids and labels as formulas; false gives them exactly. Default: true.";
    LABEL "label" Kind::Text, "Only this class.";
}

pub const SOLVER: &[Parameter] = &[TELEPORT_PROBABILITY, TOLERANCE];
pub const RANKING: &[Parameter] = &[
    TELEPORT,
    WEIGHTING,
    SCOPE,
    TOP,
    OFFSET,
    BOTTOM,
    MIN_OUTLYINGNESS,
    SUSPECTS,
    EXEMPLARS,
    DUPLICATES,
    DUPLICATE_DISTANCE,
    VECTORS,
    PROJECTION,
    LAYOUT,
    ORDER,
    ESCAPE_FORMULAS,
];

/// `usual` is the weighting that the cloud gets by default.
pub fn read_plan(body: &mut Body, ids: &Ids, labels: &Labels, usual: Weighting, control: &Control) -> Result<Plan> {
    let options = read_rank_options(&mut body.params)?;
    let mut teleport = read_teleport(body, control)?.or(body.rows.teleport.take().map(GivenTeleport::Weights));
    if let Some(GivenTeleport::Weights(weights)) = &mut teleport {
        drop_skipped(weights, body.rows.skipped());
    }
    Plan::new(ids, labels, usual, teleport, options, control)
}

pub fn read_rank_options(params: &mut Params) -> Result<RankOptions> {
    Ok(RankOptions {
        weighting: params.choice(&WEIGHTING)?,
        teleport_probability: params.number(&TELEPORT_PROBABILITY)?,
        tolerance: params.number(&TOLERANCE)?,
        min_outlyingness: params.number(&MIN_OUTLYINGNESS)?,
        scope: params.choice(&SCOPE)?.unwrap_or_default(),
        top: params.integer(&TOP)?,
        offset: params.integer(&OFFSET)?.unwrap_or(0),
        order: params.choice(&ORDER)?.unwrap_or_default(),
        bottom: params.integer(&BOTTOM)?,
        suspects: params.integer(&SUSPECTS)?,
        vectors: params.integer(&VECTORS)?.unwrap_or(0),
        layout: params.flag(&LAYOUT)?.unwrap_or(false),
        exemplars: params.integer(&EXEMPLARS)?,
        duplicates: params.integer(&DUPLICATES)?,
        duplicate_distance: params.number(&DUPLICATE_DISTANCE)?,
        projection: params.flag(&PROJECTION)?.unwrap_or(false),
    })
}

/// Whether CSV is to have ids and labels as they are, and not made safe for spreadsheets.
pub fn read_exact_names(params: &mut Params) -> Result<bool> {
    Ok(params.flag(&ESCAPE_FORMULAS)? == Some(false))
}

fn read_teleport(body: &mut Body, control: &Control) -> Result<Option<GivenTeleport>> {
    body.large(&TELEPORT, control, |value| match value {
        LargeValue::Json(text) if text.trim_start().starts_with('{') => {
            match members(text, ["ids", "weights", "label"], control)? {
                [Some(ids), weights, None] => {
                    let ids = without_nulls(json::names(ids, control)?, "an id cannot be null", control)?;
                    let weights = weights.map(|text| json::tensor(text, control)?.into_vector(control)).transpose()?;
                    Ok(GivenTeleport::Ids { ids, weights })
                }
                [None, None, Some(label)] if let Some(label) = json::name(label)? => Ok(GivenTeleport::Label(label)),
                _ => refuse!(InvalidData, "an object needs either `ids`, with optional `weights`, or `label`"),
            }
        }
        value => value.tensor(control)?.into_vector(control).map(GivenTeleport::Weights),
    })
}
