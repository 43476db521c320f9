//! Places on the Earth. A latitude and a longitude become a point on a sphere in three dimensions.
//!
//! The straight line between two such points, the *chord*, grows with their distance along the surface, the *arc*. So a
//! Euclidean search finds the true neighbours, and only reported distances are converted.
//!
//! ```text
//! chord = 2 R sin(arc / 2 R)
//! ```

use std::f64::consts::FRAC_PI_2;

use crate::linalg::{Matrix, Values};
use crate::prelude::*;
use crate::table::{ColumnRoles, FeatureKind, MISSING_VALUE_ADVICE};

/// R: the Earth's mean radius in kilometres, as the IUGG defines it.
const EARTH_RADIUS: f64 = 6371.0088;
/// Longitudes run from −180 to 180, or from 0 to 360.
const MAX_LONGITUDE: f64 = 360.0;
const LATITUDE_WORDS: [&str; 2] = ["lat", "latitude"];
const LONGITUDE_WORDS: [&str; 4] = ["lon", "lng", "long", "longitude"];

pub fn arc_of_chord(chord: f64) -> f64 {
    2.0 * EARTH_RADIUS * (chord / (2.0 * EARTH_RADIUS)).min(1.0).asin()
}

pub fn chord_of_arc(arc: f64) -> f64 {
    2.0 * EARTH_RADIUS * (arc / (2.0 * EARTH_RADIUS)).min(FRAC_PI_2).sin()
}

/// The first column of the feature matrix whose name has one of the `words`, as `pickup_lat` and `decimalLatitude` do.
fn column_named(columns: &ColumnRoles, words: &[&str]) -> Option<usize> {
    let has_word = |name: &str| {
        let name = name.to_lowercase();
        let is_word = |part: &str| words.contains(&part) || words.last().is_some_and(|full| part.ends_with(full));
        name.split(|character: char| !character.is_alphabetic()).any(is_word)
    };
    let mut column = 0;
    for (name, width) in &columns.features {
        if *width == 1 && has_word(name) {
            return Some(column);
        }
        column += width;
    }
    None
}

/// The columns of the latitude and of the longitude. The latitude is first, unless a name says otherwise.
pub fn latitude_and_longitude(columns: &ColumnRoles) -> [usize; 2] {
    match (column_named(columns, &LATITUDE_WORDS), column_named(columns, &LONGITUDE_WORDS)) {
        (Some(1), _) | (None, Some(0)) => [1, 0],
        _ => [0, 1],
    }
}

/// Maps each row of `degrees` to its point on the sphere.
pub fn embed(degrees: &Matrix, columns: &ColumnRoles, control: &Control) -> Result<Matrix> {
    let has_other_kinds = columns.kinds.iter().any(|kind| matches!(kind, FeatureKind::Category | FeatureKind::Date(_)));
    if degrees.columns() != 2 || has_other_kinds {
        refuse!(
            ["metric", "columns"],
            "`metric` haversine needs two columns of numbers, the latitude and the longitude in degrees, and these points have {} columns{}; name the two in `columns`",
            degrees.columns(),
            if has_other_kinds { ", with text or dates" } else { "" }
        );
    }
    let [latitude_column, longitude_column] = latitude_and_longitude(columns);
    let mut values = Buffer::with_capacity(3 * degrees.rows(), control)?;
    for row in 0..degrees.rows() as u32 {
        let latitude = degrees.get(row, latitude_column);
        let longitude = degrees.get(row, longitude_column);
        if !(latitude.abs() <= 90.0 && longitude.abs() <= MAX_LONGITUDE) {
            return Err(no_such_place(control.input_row(row as usize), latitude, longitude));
        }
        // Every longitude at a pole, and 180 and −180, must give exactly the same point.
        let distance_from_axis = if latitude.abs() == 90.0 { 0.0 } else { EARTH_RADIUS * latitude.to_radians().cos() };
        let (sine, cosine) = longitude.rem_euclid(360.0).to_radians().sin_cos();
        values.extend([
            distance_from_axis * cosine,
            distance_from_axis * sine,
            EARTH_RADIUS * latitude.to_radians().sin(),
        ])?;
    }
    Matrix::new(Values::Double(values.into()), 3)
}

fn no_such_place(row: usize, latitude: f64, longitude: f64) -> Error {
    if !latitude.is_finite() || !longitude.is_finite() {
        let detail = format!("row {row} lacks its latitude or its longitude; {MISSING_VALUE_ADVICE}");
        return Code::InvalidData.because(detail).suggesting(SKIP_MISSING);
    }
    Code::InvalidData.because(if latitude.abs() > 90.0 {
        format!("row {row} has the latitude {latitude}, which is beyond ±90; the latitude comes first, unless the columns' names say otherwise")
    } else {
        format!("row {row} has the longitude {longitude}, which is beyond ±{MAX_LONGITUDE}; it must be in degrees")
    })
}

/// Warns if a table has latitudes and longitudes that lie on both sides of the date line. They do if the widest gap between
/// their longitudes is not the one where the numbers wrap around.
pub fn date_line_warning(features: &Matrix, columns: &ColumnRoles) -> Option<Warning> {
    column_named(columns, &LATITUDE_WORDS)?;
    let column = column_named(columns, &LONGITUDE_WORDS).filter(|&column| column < features.columns())?;
    let mut has_degree = [false; 361];
    for longitude in (0..features.rows() as u32).map(|row| features.get(row, column)).filter(|value| value.is_finite())
    {
        if longitude.abs() > 180.0 {
            return None;
        }
        has_degree[(longitude + 180.0) as usize] = true;
    }
    let degrees: Vec<usize> = (0..has_degree.len()).filter(|&degree| has_degree[degree]).collect();
    let widest_gap = degrees.windows(2).map(|pair| pair[1] - pair[0]).max()?;
    let gap_at_date_line = 360 - (degrees[degrees.len() - 1] - degrees[0]);
    let message = format!(
        "the longitudes in {} lie on both sides of the date line, so near places count as far apart; set `metric` to haversine, with only the latitude and the longitude in `columns`",
        quoted(&columns.name_of(column))
    );
    (widest_gap > gap_at_date_line).then(|| Warning::new("date_line", message))
}
