//! The options that determine how features are transformed.

use crate::index::Geometry;
use crate::table::Labels;

/// How the distance between two points is measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Metric {
    /// ‖x − y‖.
    #[default]
    Euclidean,
    /// The Euclidean distance between x / ‖x‖ and y / ‖y‖, which is √(2 − 2 cos θ).
    Cosine,
}

/// Whether each column is scaled separately.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Scale {
    /// Scale the columns of a table, but not the components of a vector.
    #[default]
    Auto,
    /// Scale every column.
    Columns,
    /// Keep the caller's units.
    None,
}

#[derive(Clone, Copy)]
pub struct TransformOptions<'a> {
    pub metric: Metric,
    pub scale: Scale,
    /// Whether to divide each column by its standard deviation.
    pub standardize: bool,
    /// Present if the graph connects the points within a radius, instead of the k nearest.
    pub geometry: Option<&'a Geometry>,
    pub labels: &'a Labels,
    /// False if the points will only be ranked with uniform weighting.
    pub may_use_density_weighting: bool,
}
