//! The options that determine how features are transformed.

use super::sphere;
use crate::index::Geometry;
use crate::prelude::*;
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
    /// The distance in kilometres along the Earth's surface. A point is a latitude and a longitude, in degrees.
    Haversine,
}

impl Metric {
    /// Converts a Euclidean distance in the metric space to the distance that the caller asked for.
    pub(crate) fn reported_distance(self, euclidean: f64) -> f64 {
        if self == Self::Haversine { sphere::arc_of_chord(euclidean) } else { euclidean }
    }

    /// The inverse of [`Self::reported_distance`].
    pub(crate) fn euclidean_distance(self, reported: f64) -> f64 {
        if self == Self::Haversine { sphere::chord_of_arc(reported) } else { reported }
    }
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

impl TransformOptions<'_> {
    /// Refuses the options that do not apply to places, or to sparse points.
    pub(super) fn check(&self, is_sparse: bool) -> Result<()> {
        let is_haversine = self.metric == Metric::Haversine;
        let scaling = [("standardize", self.standardize), ("scale", self.scale == Scale::Columns)];
        let dense_only = [("radius", self.geometry.is_some()), ("metric", is_haversine)];
        if is_sparse && let Some((name, _)) = scaling.iter().chain(&dense_only).find(|(_, is_given)| *is_given) {
            refuse!(
                [name],
                "this `{name}` needs every coordinate, and the points are sparse; leave it out, or send a dense array"
            );
        }
        let is_flat =
            |geometry: &Geometry| geometry.drift.is_some() || geometry.shape.is_some() || geometry.period.is_some();
        if is_haversine && (scaling.iter().any(|(_, is_given)| *is_given) || self.geometry.is_some_and(is_flat)) {
            refuse!(
                ["metric"],
                "`metric` haversine takes degrees as they are, so it cannot be combined with `standardize`, `scale` columns, `drift`, `shape` or `period`"
            );
        }
        Ok(())
    }
}
