//! Declares the options of a ranking, and reads them into [`RankOptions`].

use strum::VariantNames;

use super::body::{Body, TELEPORT};
use super::duplicates::{DUPLICATE_COLUMNS, DUPLICATE_DISTANCE, DUPLICATES};
use super::feedback::read_feedback;
use super::large_value::{LargeValue, members};
use super::params::{COUNT, FlagOrCount, Kind, Parameter, Params, parameters};
use crate::dataset::{Feedback, GivenTeleport, Order, Plan, RankOptions};
use crate::model::{ClusterCount, ClusterOptions, Scope, Weighting};
use crate::prelude::*;
use crate::read::json;
use crate::table::{Ids, Labels, Name, drop_skipped, without_nulls};

parameters! {
    group SOLVER;
    TELEPORT_PROBABILITY "teleport_probability" Kind::Number { min: 1e-4, max: 1.0 }, "The probability that the random walk restarts at each step. Default: 0.8 with density weighting and no `teleport`, otherwise 0.05.";
    TOLERANCE "tolerance" Kind::Number { min: 1e-16, max: 1.0 }, "The maximum L1 error of each score vector. Default: 1e-8.";
}

parameters! {
    group RANKING;
    WEIGHTING "weighting" Kind::Choice(Weighting::VARIANTS), "The restart distribution of the random walk: `density` favours points in dense regions, and `uniform` weights all points equally. Default: density, unless `k`, `radius`, `neighbors` or a `teleport` of weights or ids is given.";
    SCOPE "scope" Kind::Choice(Scope::VARIANTS), "Whether a label's ranking lists only the points with that label, or all points. Default: members.";
    TOP "top" COUNT, "List the N deepest (most typical) points of each ranking.";
    OFFSET "offset" COUNT, "Skip the N deepest points before listing the `top` points. Default: 0.";
    BOTTOM "bottom" COUNT, "List the N most outlying points of each ranking.";
    MIN_OUTLYINGNESS "min_outlyingness" Kind::Number { min: 0.0, max: f64::MAX }, "List only the points whose `outlyingness` is at least this threshold.";
    CONTAMINATION "contamination" Kind::Number { min: 0.0, max: 0.5 }, "The fraction of each ranking to flag as outliers. Default: flag the points with an `outlyingness` of 5 or more.";
    EXPLAIN "explain" Kind::Flag, "Include `reasons` for outliers, for the `bottom` points and for scored points. Default: false.";
    CLUSTERS "clusters" Kind::FlagOrCount, "Cluster unlabelled points and rank each cluster. Give true to choose the number of clusters automatically, or N for about N clusters. They are labelled 0, 1, … by decreasing size. Default: false.";
    MIN_CLUSTER_SIZE "min_cluster_size" Kind::Integer { min: 1 }, "With `clusters`, the minimum number of rows in a cluster. Smaller groups join their neighbours. Default: chosen from the data.";
    PROPAGATE "propagate" Kind::Flag, "Give every unlabelled point a `suggested_label` and a `confidence`, and rank it in that class. Default: false.";
    LABEL_NEXT "label_next" COUNT, "Also list the N unlabelled points whose labels would help most. It needs no labels to start from.";
    REVIEW "review" COUNT, "Also list the N points without `feedback` that are likeliest to be outliers.";
    SUSPECTS "suspects" COUNT, "Also list the N points whose label is most likely wrong, most suspect first.";
    EXEMPLARS "exemplars" COUNT, "Also list N typical points per ranking that together represent the whole ranking.";
    VECTORS "vectors" COUNT, "Include the `vector` of the N points at each end of a ranking, and of the first N exemplars and suspects of each label. Default: 0.";
    PROJECTION "projection" Kind::Flag, "Also return two coordinates for every point, for plotting. Default: false.";
    LAYOUT "layout" Kind::Flag, "Add `x` and `y` to every point, from a layout of the neighbour graph that separates clusters. Points with up to three dimensions keep their coordinates, after any scaling. Default: false.";
    ORDER "order" Kind::Choice(Order::VARIANTS), "The order of the output rows. `input` returns one row per input row, so that the output can be joined to the input. Default: rank.";
    DROP_OUTLIERS "drop_outliers" Kind::Flag, "With `order` input, leave the rows that are flagged as outliers out of the table, the scan or `rows`. Default: false.";
    DROP_IDS "drop_ids" Kind::Ids, "With `order` input, leave the rows with these ids out of the table or `rows`. They are still ranked.";
    ESCAPE_FORMULAS "escape_formulas" Kind::Flag, "In CSV output, escape text that a spreadsheet would run as a formula. If false, text is written verbatim. Default: true.";
}

/// Reads the options, the teleport distribution and the feedback of a ranking. `stored` is the dataset's existing
/// feedback.
pub fn read_plan(
    body: &mut Body,
    ids: &Ids,
    labels: &Labels,
    default_weighting: Weighting,
    stored: &Feedback,
) -> Result<Plan> {
    let options = read_rank_options(&mut body.params)?;
    let mut teleport = read_teleport(body)?.or(body.rows.teleport.take().map(GivenTeleport::Weights));
    if let Some(GivenTeleport::Weights(weights)) = &mut teleport {
        drop_skipped(weights, body.rows.skipped());
    }
    let mut plan = Plan::new(ids, labels, default_weighting, teleport, options, body.control)?;
    plan.drop_ids = read_drop_ids(body, plan.options.order)?;
    for digest in &mut body.rows.digests {
        digest.drop_skipped(body.rows.reading.as_ref().map_or(&[], |reading| &reading.skipped));
    }
    plan.digests = std::mem::take(&mut body.rows.digests);
    plan.has_guessed_labels = body.rows.has_guessed_labels;
    let plan = plan.with_unreadable(std::mem::take(&mut body.rows.unreadable));
    plan.with_feedback(stored, read_feedback(body)?, ids, body.control)
}

/// Returns the ids in ascending order.
pub fn read_drop_ids(body: &mut Body, order: Order) -> Result<Buffer<Name>> {
    if order != Order::Input {
        body.params.forbid(&[DROP_IDS], "needs `order` input")?;
    }
    let control = body.control;
    let read = |value: LargeValue| without_nulls(value.names(true, None, control)?, "an id cannot be null", control);
    let mut ids = body.large(&DROP_IDS, read)?.unwrap_or_default();
    ids.sort_unstable();
    Ok(ids)
}

pub fn read_rank_options(params: &mut Params) -> Result<RankOptions> {
    Ok(RankOptions {
        weighting: params.choice(&WEIGHTING)?,
        teleport_probability: params.number(&TELEPORT_PROBABILITY)?,
        tolerance: params.number(&TOLERANCE)?,
        min_outlyingness: params.number(&MIN_OUTLYINGNESS)?,
        contamination: params.number(&CONTAMINATION)?,
        explain: params.flag(&EXPLAIN)?.unwrap_or(false),
        scope: params.choice(&SCOPE)?.unwrap_or_default(),
        top: params.integer(&TOP)?,
        offset: params.integer(&OFFSET)?.unwrap_or(0),
        order: params.choice(&ORDER)?.unwrap_or_default(),
        drop_outliers: params.flag(&DROP_OUTLIERS)?.unwrap_or(false),
        bottom: params.integer(&BOTTOM)?,
        suspects: params.integer(&SUSPECTS)?,
        vectors: params.integer(&VECTORS)?.unwrap_or(0),
        layout: params.flag(&LAYOUT)?.unwrap_or(false),
        exemplars: params.integer(&EXEMPLARS)?,
        duplicates: params.integer(&DUPLICATES)?,
        duplicate_distance: params.number(&DUPLICATE_DISTANCE)?,
        duplicate_columns: params.text(&DUPLICATE_COLUMNS)?,
        projection: params.flag(&PROJECTION)?.unwrap_or(false),
        clusters: read_clusters(params)?,
        review: params.integer(&REVIEW)?,
        propagate: params.flag(&PROPAGATE)?.unwrap_or(false),
        label_next: params.integer(&LABEL_NEXT)?,
    })
}

pub fn read_clusters(params: &mut Params) -> Result<Option<ClusterOptions>> {
    let count = match params.flag_or_count(&CLUSTERS)? {
        None | Some(FlagOrCount::Off) => {
            params.forbid(&[MIN_CLUSTER_SIZE], "needs `clusters`")?;
            return Ok(None);
        }
        Some(FlagOrCount::On) => ClusterCount::Found,
        Some(FlagOrCount::Count(count)) => ClusterCount::About(count),
    };
    Ok(Some(ClusterOptions { count, min_size: params.integer(&MIN_CLUSTER_SIZE)? }))
}

/// Returns whether text in CSV output is written verbatim, without escaping formulas.
pub fn read_verbatim_text(params: &mut Params) -> Result<bool> {
    Ok(params.flag(&ESCAPE_FORMULAS)? == Some(false))
}

fn read_teleport(body: &mut Body) -> Result<Option<GivenTeleport>> {
    let control = body.control;
    body.large(&TELEPORT, |value| match value {
        LargeValue::Json(text) if text.trim_start().starts_with('{') => {
            match members(text, ["ids", "weights", "label"], control)? {
                [Some(ids), weights, None] => {
                    let ids = without_nulls(json::names(ids, control)?, "an id cannot be null", control)?;
                    let weights = weights.map(|text| LargeValue::Json(text).vector(control)).transpose()?;
                    Ok(GivenTeleport::Ids { ids, weights })
                }
                [None, None, Some(label)] if let Some(label) = json::name(label)? => Ok(GivenTeleport::Label(label)),
                _ => refuse!(InvalidData, "an object needs either `ids`, with optional `weights`, or `label`"),
            }
        }
        value => value.vector(control).map(GivenTeleport::Weights),
    })
}
