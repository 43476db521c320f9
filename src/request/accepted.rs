//! The fields that each route takes.

use super::cloud::{CLOUD, KERNEL, NEAREST};
use super::data::{DISTANCES, IDS, INDICES, LABELS, POINTS};
use super::equation::{INITIAL, SOURCE, STEPS};
use super::geometry::GEOMETRY;
use super::parameter::{Accepted, Parameter};
use super::ranking::{
    ESCAPE_FORMULAS, EXEMPLARS, LABEL, MIN_OUTLYINGNESS, OFFSET, ORDER, RANKING, SOLVER, TOP, WEIGHTING,
};
use super::table_options::{COLUMNS, DIALECT, FOR_TABLES, MISSING, OTHER_CELLS, ROLES};

pub const RANK: Accepted = Accepted(&[CLOUD, NEAREST, GEOMETRY, SOLVER, RANKING, FOR_TABLES]);
pub const SOLVE: Accepted = Accepted(&[&[POINTS, SOURCE, INITIAL, STEPS, KERNEL], GEOMETRY, SOLVER, DIALECT]);
pub const PREVIEW: Accepted = Accepted(&[FOR_TABLES, &[OTHER_CELLS]]);
pub const PUT: Accepted = Accepted(&[CLOUD, NEAREST, GEOMETRY, ROLES, DIALECT, &[MISSING]]);
pub const RANK_STORED: Accepted = Accepted(&[SOLVER, RANKING]);
pub const MEDIANS: Accepted = Accepted(&[&[TOP, OFFSET, EXEMPLARS, LABEL, WEIGHTING, ESCAPE_FORMULAS]]);
pub const SCORE: Accepted = Accepted(&[
    &[POINTS, IDS, LABELS, WEIGHTING, MIN_OUTLYINGNESS, ORDER, ESCAPE_FORMULAS],
    ROLES,
    DIALECT,
    &[MISSING],
]);
pub const ADD: Accepted = Accepted(&[&[POINTS, IDS, LABELS], ROLES, DIALECT, &[MISSING]]);
pub const REMOVE: Accepted = Accepted(&[&[IDS]]);
pub const NOTHING: Accepted = Accepted(&[]);

pub fn is_for_tables(parameter: &Parameter) -> bool {
    FOR_TABLES.iter().any(|other| other.name == parameter.name)
}

/// Whether it has no use in a JSON body.
pub fn is_for_files(parameter: &Parameter) -> bool {
    is_for_tables(parameter) && ![MISSING.name, COLUMNS.name].contains(&parameter.name)
        || [INDICES.name, DISTANCES.name].contains(&parameter.name)
}
