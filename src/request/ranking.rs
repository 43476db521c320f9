//! The options of a ranking. A new one is declared and read here, into [`RankOptions`].

use strum::VariantNames;

use super::cloud::read_input;
use super::data::TELEPORT;
use super::fields::{Bulk, Fields, members, vector};
use super::parameter::{COUNT, Kind, Parameter, parameters};
use super::points::take_skipped;
use crate::cloud::{Ids, Labels, Name};
use crate::depth::{GivenTeleport, Input, Order, Plan, RankOptions, Scope, Weighting};
use crate::error::{Code, Result, refuse};
use crate::pagerank::SolverOptions;
use crate::read::json;
use crate::read::meter::Meter;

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

/// A cloud, and its rankings.
pub fn read_ranking(fields: &mut Fields, meter: Meter) -> Result<(Input, Plan)> {
    let input = read_input(fields, meter)?;
    read_plan(fields, &input.ids, &input.labels, Weighting::of_input(&input), meter).map(|plan| (input, plan))
}

pub fn read_plan(fields: &mut Fields, ids: &Ids, labels: &Labels, usual: Weighting, meter: Meter) -> Result<Plan> {
    let options = RankOptions {
        weighting: fields.choice(&WEIGHTING)?,
        teleport_probability: fields.number(&TELEPORT_PROBABILITY)?,
        tolerance: fields.number(&TOLERANCE)?,
        min_outlyingness: fields.number(&MIN_OUTLYINGNESS)?,
        scope: fields.choice(&SCOPE)?.unwrap_or_default(),
        // Only `medians` takes a `label`, and it lists one point unless asked for more.
        top: fields.integer(&TOP)?.or(fields.accepts(&LABEL).then_some(1)),
        offset: fields.integer(&OFFSET)?.unwrap_or(0),
        order: fields.choice(&ORDER)?.unwrap_or_default(),
        bottom: fields.integer(&BOTTOM)?,
        suspects: fields.integer(&SUSPECTS)?,
        vectors: fields.integer(&VECTORS)?.unwrap_or(0),
        layout: fields.flag(&LAYOUT)?.unwrap_or(false),
        exemplars: fields.integer(&EXEMPLARS)?,
        duplicates: fields.integer(&DUPLICATES)?,
        duplicate_distance: fields.number(&DUPLICATE_DISTANCE)?,
        projection: fields.flag(&PROJECTION)?.unwrap_or(false),
    };
    let class = fields.text(&LABEL)?.map(|label| labels.find(&Name::Text(label.into()))).transpose()?;
    let mut teleport = teleport(fields, meter)?.or(class.map(|class| GivenTeleport::Label(labels.name(class).clone())));
    if let (Some(GivenTeleport::Weights(weights)), Some(reading)) = (&mut teleport, &fields.reading) {
        take_skipped(weights, &reading.skipped);
    }
    let plan = Plan::new(ids, labels, usual, teleport, options)?;
    meter.limits.check_answer(plan.listed(ids.len(), labels))?;
    Ok(plan)
}

pub fn read_escape_formulas(fields: &mut Fields) -> Result<bool> {
    Ok(fields.flag(&ESCAPE_FORMULAS)?.unwrap_or(true))
}

pub fn read_solver_options(fields: &mut Fields) -> Result<SolverOptions> {
    let defaults = SolverOptions::default();
    let alpha = fields.number(&TELEPORT_PROBABILITY)?.unwrap_or(defaults.alpha);
    Ok(SolverOptions { alpha, tolerance: fields.number(&TOLERANCE)?.unwrap_or(defaults.tolerance) })
}

fn teleport(fields: &mut Fields, meter: Meter) -> Result<Option<GivenTeleport>> {
    fields.bulk(&TELEPORT, meter, |bulk| match bulk {
        Bulk::Json(text) if text.trim_start().starts_with('{') => {
            let weights = |text| vector(json::tensor(text, meter)?);
            match members(text, ["ids", "weights", "label"], meter)? {
                [Some(ids), weights_text, None] => {
                    let ids = json::names(ids, meter)?
                        .into_iter()
                        .collect::<Option<_>>()
                        .ok_or_else(|| Code::InvalidData.because("an id cannot be null"))?;
                    Ok(GivenTeleport::Ids { ids, weights: weights_text.map(weights).transpose()? })
                }
                [None, None, Some(label)] if let Some(label) = json::name(label)? => Ok(GivenTeleport::Label(label)),
                _ => refuse!(InvalidData, "an object needs either `ids`, with optional `weights`, or `label`"),
            }
        }
        bulk => vector(bulk.tensor(meter)?).map(GivenTeleport::Weights),
    })
}
