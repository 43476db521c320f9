//! Reads a cloud, and the options for its neighbour graph, from a request.

use std::sync::Arc;

use strum::VariantNames;

use super::body::{Body, DISTANCES, IDS, INDICES, LABELS, NEIGHBORS, POINTS, RowNames, finite};
use super::neighbors::read_neighbors;
use super::params::{Kind, Parameter, Params, VECTOR, parameters};
use crate::dataset::{Input, Source};
use crate::graph::Kernel;
use crate::index::{Geometry, PointField, SearchChoice};
use crate::linalg::Matrix;
use crate::model::GraphOptions;
use crate::prelude::*;
use crate::table::{Labels, Tensor, similar_labels};
use crate::transform::{Metric, Scale};

parameters! {
    group NEAREST;
    K "k" Kind::Integer { min: 1 }, "The number of neighbours of each point. Giving it makes uniform weighting the default. Default: 10, or under uniform weighting chosen from the data.";
    METRIC "metric" Kind::Choice(Metric::VARIANTS), "The distance between points. `cosine` scales every vector to length 1 first. `haversine` takes a latitude and a longitude in degrees, and gives kilometres. Default: euclidean.";
    SCALE "scale" Kind::Choice(Scale::VARIANTS), "`columns` scales each column separately, and applies a logarithm to a skewed one. `none` uses the numbers unchanged. `auto` is `none` for embeddings, pixels and scans, under cosine, and for plain numbers under uniform weighting. Default: auto.";
    STANDARDIZE "standardize" Kind::Flag, "Scale each column to unit variance first. Under density weighting this ranks as `scale` columns does. Default: false.";
    SURFACE "surface" Kind::Flag, "Whether the points sample surfaces, as those of a 3D scan do. Outliers are then the points that lie off a surface, and not those far from the centre. Default: true for the coordinates of a PLY, LAS or LAZ file, unless `k` or `radius` is given.";
    KERNEL "kernel" Kind::Choice(Kernel::VARIANTS), "How an edge's weight decays with its length. Default: gaussian.";
    SEARCH "search" Kind::Choice(SearchChoice::VARIANTS), "How neighbours are found; `auto` picks the fastest search that achieves `recall`. Default: auto.";
    RECALL "recall" Kind::Number { min: 0.01, max: 1.0 }, "The fraction of true neighbours that an approximate search must find. Default: 0.99.";
}

parameters! {
    group GEOMETRY;
    RADIUS "radius" Kind::Number { min: 1e-140, max: 1e140 }, "Link each point to all points within this distance, instead of to k.";
    DRIFT "drift" Kind::Array { min: 1, max: 2 }, "With `radius`: shifts the centre of each neighbourhood. One vector, or one per point.";
    SHAPE "shape" Kind::Array { min: 2, max: 3 }, "With `radius`: a d×d matrix of full rank, or one per point, that multiplies the offset between two points before its length is measured.";
    PERIOD "period" VECTOR, "With `radius`: the d side lengths of a torus on which the points lie.";
}

pub const CLOUD: &[Parameter] = &[POINTS, NEIGHBORS, INDICES, DISTANCES, IDS, LABELS];

pub fn read_input(body: &mut Body) -> Result<Input> {
    if body.params.has(&RADIUS) {
        body.params.forbid(&[K], "cannot be combined with `radius`; a graph has one or the other")?;
    }
    let (source, mut options) = match read_neighbors(body)? {
        Some(neighbors) => {
            let reason = "cannot be combined with `neighbors`, which already are the result of a search";
            if body.has_points() {
                refuse!(InvalidOption, "`points` {reason}");
            }
            body.params.forbid(&[METRIC, SCALE, STANDARDIZE, SURFACE, SEARCH, RECALL, RADIUS], reason)?;
            (neighbors, read_graph_options(&mut body.params)?)
        }
        None => {
            let options = read_graph_options(&mut body.params)?;
            (Source::Features(body.features(&options)?), options)
        }
    };
    let count = source.matrix().rows();
    let RowNames { ids, labels: given, .. } = body.row_names(count)?;
    let labels = Labels::new(given.iter().flatten().map(Option::as_ref), body.control)?;
    let mut warnings = std::mem::take(&mut body.rows.warnings);
    if given.is_some() && labels.class_count() == 0 {
        warnings.push(Warning::new("no_labels", "every label is null, so the points are ranked as if there were none"));
    }
    body.control.limits.check_classes(labels.class_count())?;
    warnings.extend(similar_labels(labels.names()));
    if count > 2 && labels.class_count() == count {
        let message = "every label is different, so each point is a class of its own; they may be meant as `ids`";
        warnings.push(Warning::new("distinct_labels", message));
    }

    if let Some(geometry) = read_geometry(body, source.matrix())? {
        options.geometry =
            Some(Arc::new(Geometry { radius: options.metric.euclidean_distance(geometry.radius), ..geometry }));
    }
    body.control.limits.check_k(options.k.unwrap_or(0).min(count - 1))?;
    Ok(Input { source, ids, labels, options, warnings })
}

pub fn read_graph_options(params: &mut Params) -> Result<GraphOptions> {
    let options = GraphOptions {
        k: params.integer(&K)?,
        metric: params.choice(&METRIC)?.unwrap_or_default(),
        scale: params.choice(&SCALE)?.unwrap_or_default(),
        standardize: params.flag(&STANDARDIZE)?.unwrap_or_default(),
        kernel: params.choice(&KERNEL)?.unwrap_or_default(),
        search: params.choice(&SEARCH)?.unwrap_or_default(),
        recall: params.number(&RECALL)?.unwrap_or(GraphOptions::default().recall),
        surface: None,
        geometry: None,
    };
    options.with_surface(params.flag(&SURFACE)?)
}

/// Reads the options of a radius graph. Returns `None` for a k-nearest-neighbour graph.
pub fn read_geometry(body: &mut Body, points: &Matrix) -> Result<Option<Geometry>> {
    let Some(radius) = body.params.number(&RADIUS)? else {
        body.params.forbid(&[DRIFT, SHAPE, PERIOD], "needs `radius`")?;
        return Ok(None);
    };
    let width = points.columns();
    let period = body.numbers(&PERIOD, width, "columns")?.map(|sides| sides.to_vec());
    if let Some(side) = period.iter().flatten().find(|side| !(1e-140..=1e140).contains(*side)) {
        refuse!(InvalidOption, "`period` has the side {side:?}; sides must be from 1e-140 to 1e140");
    }
    let drift = point_field(body, &DRIFT, points.rows(), &[width])?;
    let shape = point_field(body, &SHAPE, points.rows(), &[width, width])?;
    Ok(Some(Geometry { radius, drift, shape, period }))
}

/// Reads either a single value of the given `shape`, or one such value for each of `count` points.
fn point_field(body: &mut Body, parameter: &Parameter, count: usize, shape: &[usize]) -> Result<Option<PointField>> {
    let Some(Tensor { shape: given, values }) = body.tensor(parameter)? else { return Ok(None) };
    let per_point_shape = [&[count], shape].concat();
    if given != shape && given != [&[1], shape].concat() && given != per_point_shape {
        let name = parameter.name;
        refuse!(
            InvalidData,
            "`{name}` has the shape {given:?}; it must be {shape:?}, or {per_point_shape:?} for one a point"
        );
    }
    let values = finite(parameter, values.into_doubles(body.control)?)?;
    Ok(Some(PointField { per_point: given == per_point_shape && count > 1, values }))
}
