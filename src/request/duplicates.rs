//! The options for finding duplicates. They decide how a table is read, and not only how it is ranked.

use super::params::{COUNT, Kind, Parameter, parameters};

parameters! {
    group FOR_DUPLICATES;
    DUPLICATES "duplicates" COUNT, "Also list up to N groups of duplicates and near-duplicates, tightest first.";
    DUPLICATE_DISTANCE "duplicate_distance" Kind::Number { min: 0.0, max: f64::MAX }, "The maximum distance between near-duplicates. Default: a small fraction of the typical distance between neighbours.";
    DUPLICATE_COLUMNS "duplicate_columns" Kind::List, "The columns of a table that duplicates must agree in, separated by commas. Default: all but the keys and the labels, free text included.";
}
