//! The requests for a nearest-neighbour graph: of a stored dataset, and of a file on the command line.

use super::body::{Body, Expects, IDS, LABELS, POINTS};
use super::input::{METRIC, RECALL, SCALE, SEARCH, STANDARDIZE, read_input};
use super::params::{Accepted, Kind, Parameter, Params, parameters};
use super::table_options::{CATEGORICAL_COLUMNS, DIALECT, MISSING, ROLES};
use super::upload::RawRequest;
use crate::dataset::{ExportOptions, Input};
use crate::prelude::*;

parameters! {
    group EXPORT;
    NEIGHBOR_COUNT "k" Kind::Integer { min: 1 }, "The number of other points that each point lists. Default: the k that the dataset was stored with, or 10.";
    INCLUDE_SELF "include_self" Kind::Flag, "List each point first as its own neighbour, as scikit-learn's KNeighborsTransformer does. Default: false.";
}

pub const STORED_GRAPH_FIELDS: Accepted = Accepted(&[EXPORT]);

pub fn read_stored_graph(raw: RawRequest, control: &Control) -> Result<ExportOptions> {
    read_export(&mut Body::unpack(raw, Expects::Nothing, control)?.params)
}

fn read_export(params: &mut Params) -> Result<ExportOptions> {
    let include_self = params.flag(&INCLUDE_SELF)?.unwrap_or(false);
    Ok(ExportOptions { k: params.integer(&NEIGHBOR_COUNT)?, include_self })
}

pub struct GraphRequest {
    pub input: Input,
    pub export: ExportOptions,
}

impl GraphRequest {
    const SEARCH: &[Parameter] = &[POINTS, IDS, LABELS, METRIC, SCALE, STANDARDIZE, SEARCH, RECALL];
    pub const FIELDS: Accepted = Accepted(&[EXPORT, Self::SEARCH, ROLES, DIALECT, &[CATEGORICAL_COLUMNS, MISSING]]);

    pub fn read(raw: RawRequest, control: &Control) -> Result<Self> {
        let mut body = Body::unpack(raw, Expects::Cloud, control)?;
        let export = read_export(&mut body.params)?;
        Ok(Self { input: read_input(&mut body)?, export })
    }
}
