//! A cloud, and the options of its nearest-neighbour graph.

use std::sync::Arc;

use strum::VariantNames;

use super::data::{DISTANCES, IDS, INDICES, LABELS, NEIGHBORS, POINTS};
use super::fields::Fields;
use super::geometry::{RADIUS, read_geometry};
use super::neighbors::read_neighbors;
use super::parameter::{Kind, Parameter, parameters};
use super::points::{RowNames, read_points, read_row_names};
use crate::cloud::{Labels, Metric, spellings};
use crate::depth::{GraphOptions, Input, Source};
use crate::error::{Result, Warning};
use crate::graph::Kernel;
use crate::index::SearchChoice;
use crate::read::meter::Meter;

parameters! {
    K "k" Kind::Integer { least: 1 }, "Neighbours per point; giving it selects the paper's method. Default: 10, or under uniform weighting chosen from the data.";
    METRIC "metric" Kind::Choice(Metric::VARIANTS), "`cosine` scales every vector to length 1 first. Default: euclidean.";
    STANDARDIZE "standardize" Kind::Flag, "Scale each column to unit variance first. Default: false.";
    KERNEL "kernel" Kind::Choice(Kernel::VARIANTS), "How an edge's weight falls with its length. Default: gaussian.";
    SEARCH "search" Kind::Choice(SearchChoice::VARIANTS), "How neighbours are found; `auto` is the fastest way to reach `recall`. Default: auto.";
    RECALL "recall" Kind::Number { least: 0.01, most: 1.0 }, "The share of true neighbours that an approximate search must find. Default: 0.99.";
}

pub const CLOUD: &[Parameter] = &[POINTS, NEIGHBORS, INDICES, DISTANCES, IDS, LABELS];
pub const NEAREST: &[Parameter] = &[K, METRIC, STANDARDIZE, KERNEL, SEARCH, RECALL];

pub fn read_input(fields: &mut Fields, meter: Meter) -> Result<Input> {
    let source = source(fields, meter)?;
    let count = source.matrix().rows();
    let RowNames { ids, labels, .. } = read_row_names(fields, count, meter)?;
    let labels = labels.map(|labels| Labels::new(&labels));
    let mut warnings = std::mem::take(&mut fields.warnings);
    if labels.as_ref().is_some_and(|labels| labels.class_count() == 0) {
        warnings.push(Warning::new("no_labels", "every label is null, so the points are ranked as if there were none"));
    }
    let labels = labels.unwrap_or_default();
    meter.limits.check_classes(labels.class_count())?;
    warnings.extend(spellings::similar(&labels));
    if count > 2 && labels.class_count() == count {
        let message = "every label is different, so each point is a class of its own; they may be meant as `ids`";
        warnings.push(Warning::new("distinct_labels", message));
    }

    let geometry = read_geometry(fields, source.matrix(), meter)?.map(Arc::new);
    if geometry.is_some() {
        fields.forbid(&[K], "cannot be combined with `radius`; a graph has one or the other")?;
    }
    let defaults = GraphOptions::default();
    let options = GraphOptions {
        k: fields.integer(&K)?,
        metric: fields.choice(&METRIC)?.unwrap_or_default(),
        standardize: fields.flag(&STANDARDIZE)?.unwrap_or_default(),
        kernel: fields.choice(&KERNEL)?.unwrap_or_default(),
        search: fields.choice(&SEARCH)?.unwrap_or_default(),
        recall: fields.number(&RECALL)?.unwrap_or(defaults.recall),
        geometry,
    };
    meter.limits.check_k(options.k.unwrap_or(0).min(count - 1))?;
    let shape = fields.reading.as_ref().map(|reading| Arc::new(reading.shape.clone())).unwrap_or_default();
    Ok(Input { source, ids, labels, shape, options, warnings })
}

fn source(fields: &mut Fields, meter: Meter) -> Result<Source> {
    let Some(neighbors) = read_neighbors(fields, meter)? else { return read_points(fields, meter).map(Source::Points) };
    fields.forbid(
        &[POINTS, METRIC, STANDARDIZE, SEARCH, RECALL, RADIUS],
        "cannot be combined with `neighbors`, which already are the result of a search",
    )?;
    Ok(neighbors)
}
