//! A cloud, and the options of its nearest-neighbour graph.

use std::sync::Arc;

use strum::VariantNames;

use super::data::{DISTANCES, IDS, INDICES, LABELS, NEIGHBORS, POINTS, ids, matrix, points};
use super::fields::{Bulk, Fields, members};
use super::geometry::{RADIUS, read_geometry};
use super::parameter::{Kind, Parameter, parameters};
use crate::cloud::{Labels, Metric, Values};
use crate::depth::{GraphOptions, Input, Source};
use crate::error::{Result, Warning, refuse};
use crate::graph::Kernel;
use crate::index::SearchChoice;
use crate::read::json;
use crate::read::meter::{Meter, Tensor};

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
    let ids = ids(fields, count, meter)?;
    let labels = fields.names(&LABELS, count, meter)?.map(|labels| Labels::new(&labels));
    let mut warnings = std::mem::take(&mut fields.warnings);
    if labels.as_ref().is_some_and(|labels| labels.class_count() == 0) {
        warnings.push(Warning::new("no_labels", "every label is null, so the points are ranked as if there were none"));
    }
    let labels = labels.unwrap_or_default();
    meter.limits.check_classes(labels.class_count())?;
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
    let columns = std::mem::take(&mut fields.columns);
    Ok(Input { source, ids, labels, columns, options, warnings })
}

fn source(fields: &mut Fields, meter: Meter) -> Result<Source> {
    let Some([indices, mut distances]) = neighbors(fields, meter)? else {
        return points(fields, meter).map(Source::Points);
    };
    fields.forbid(
        &[POINTS, METRIC, STANDARDIZE, SEARCH, RECALL, RADIUS],
        "cannot be combined with `neighbors`, which already are the result of a search",
    )?;
    let indices = matrix(indices, "neighbors.indices", meter)?;
    if distances.values.len() == indices.values().len() {
        // Searches pad short rows with an infinite distance.
        meter.control.reserve(size_of::<f64>() * distances.values.len())?;
        let mut values = distances.values.into_doubles();
        for (at, distance) in values.iter_mut().enumerate().filter(|(_, distance)| !distance.is_finite()) {
            if indices.get((at / indices.columns()) as u32, at % indices.columns()) == -1.0 {
                *distance = 0.0;
            }
        }
        distances.values = Values::Double(values);
    }
    Ok(Source::Neighbors { indices, distances: matrix(distances, "neighbors.distances", meter)? })
}

/// The indices and the distances.
fn neighbors(fields: &mut Fields, meter: Meter) -> Result<Option<[Tensor; 2]>> {
    let together = fields.bulk(&NEIGHBORS, meter, |bulk| match bulk {
        Bulk::Json(text)
            if let [Some(indices), Some(distances)] = members(text, [INDICES.name, DISTANCES.name], meter)? =>
        {
            let read = |text, name| json::tensor(text, meter).map_err(|error| error.within(name));
            Ok([read(indices, "`indices`")?, read(distances, "`distances`")?])
        }
        _ => refuse!(InvalidData, "an object with `indices` and `distances` is needed"),
    })?;
    match (together, fields.tensor(&INDICES, meter)?, fields.tensor(&DISTANCES, meter)?) {
        (together, None, None) => Ok(together),
        (None, Some(indices), Some(distances)) => Ok(Some([indices, distances])),
        _ => refuse!(InvalidData, "send either `neighbors`, or both `indices` and `distances`"),
    }
}
