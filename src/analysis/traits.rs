//! The numbers of each pooled row that the test of drift adds up. They are centred, and scaled so that a sum over a random
//! subset of `size` rows has a standard deviation of about 1.

use crate::index::exact_among;
use crate::linalg::distance::distance2;
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset, Values, write_rows};
use crate::prelude::*;
use crate::util::sampling::{draw, normal_quantile, quantile_of};
use crate::util::simd;

/// Only the commonest levels of a category are tested.
const MAX_LEVELS: usize = 32;
/// A column's spread changes less often than its middle, and so takes more to count.
const SPREAD_WEIGHT: f32 = 0.85;
const KERNEL_CENTRES: usize = 128;
const KERNEL_AXES: usize = 32;
/// Isolation is measured from the nearest of so many rows.
const LANDMARKS: usize = 1024;

/// Four for each row, since four are added as fast as one.
pub type Traits = Buffer<[f32; 4]>;

/// For a number: its normal score, its rank, its squared score and whether it is missing. For a category: its levels.
pub fn column_traits(
    features: &Matrix,
    column: usize,
    is_category: bool,
    size: usize,
    control: &Control,
) -> Result<Vec<Traits>> {
    let cell =
        |row: u32| Some(features.get(row, column) + 0.0).filter(|value| value.is_finite()).unwrap_or(f64::INFINITY);
    let cells = (0..features.rows() as u32).map(cell).collect_in(control)?;
    if is_category {
        let mut sorted = Buffer::copied(&cells, control)?;
        sorted.sort_unstable_by(f64::total_cmp);
        let mut levels = sorted.chunk_by(PartialEq::eq).map(|same| (same.len(), same[0])).collect_in(control)?;
        levels.sort_by_key(|&(count, _)| std::cmp::Reverse(count));
        let of_four = |levels: &[(usize, f64)]| {
            let is_level =
                |cell: &f64| std::array::from_fn(|at| levels.get(at).is_some_and(|level| level.1 == *cell).into());
            Ok(standardized(cells.iter().map(is_level).collect_in(control)?, size, |_, _| 1.0))
        };
        return levels[..levels.len().min(MAX_LEVELS)].chunks(4).map(of_four).collect();
    }
    let of_share = |share: &Option<f64>| {
        let score = share.map_or(0.0, normal_quantile) as f32;
        [score, share.unwrap_or(0.5) as f32, share.map_or(1.0, |_| score * score), share.is_none().into()]
    };
    let traits = shares_below(&cells, control)?.iter().map(of_share).collect_in(control)?;
    Ok(vec![standardized(traits, size, |at, _| if at == 2 { SPREAD_WEIGHT } else { 1.0 })])
}

/// The principal axes of the rows' Gaussian similarities to some centres. MMD would weigh each by its deviation. Here the
/// lesser ones count for more, since a kind of row that has come or gone often shows only there.
pub fn kernel_traits(points: &Matrix, size: usize, control: &Control) -> Result<Vec<Traits>> {
    let centres = draw(points.rows(), KERNEL_CENTRES.min(points.rows()), 1);
    let arch = simd::best();
    let to_centres = |row: u32| centres.iter().map(move |&centre| distance2(arch, points, row, points, centre));
    let between = centres.iter().flat_map(|&centre| to_centres(centre)).filter(|&distance2| distance2 > 0.0);
    let Some(width) = quantile_of(between, 0.5, control)? else { return Ok(Vec::new()) };
    let write = |row: u32, out: &mut [f64]| {
        out.iter_mut().zip(to_centres(row)).for_each(|(out, distance2)| *out = (-distance2 / width).exp());
    };
    let similarities = write_rows(points.rows(), centres.len(), |value| value as f32, write, control)?;
    let matrix = &Matrix::new(Values::Single(similarities.into()), centres.len())?;
    let all = (0..points.rows() as u32).collect_in(control)?;
    let sample = draw(points.rows(), points.rows().min(2048), 2);
    let projection = Projection::fit(Subset { matrix, rows: &sample }, KERNEL_AXES.min(centres.len()), control)?;
    let coordinates = projection.apply(Subset { matrix, rows: &all }, control)?;
    let axes = coordinates.len() / all.len();
    let of_four = |first: usize| {
        let four = |row: &[f32]| std::array::from_fn(|at| row.get(first + at).copied().unwrap_or(0.0));
        Ok(standardized(coordinates.chunks(axes).map(four).collect_in(control)?, size, |_, variance| {
            variance.powf(0.18) as f32
        }))
    };
    (0..axes).step_by(4).map(of_four).collect()
}

/// One trait: how surprisingly far a row is from its three nearest landmarks.
pub fn isolation_traits(matrix: &Matrix, size: usize, control: &Control) -> Result<Traits> {
    let all = (0..matrix.rows() as u32).collect_in(control)?;
    let landmarks = draw(all.len(), LANDMARKS.min(all.len()), 3);
    let k = 3.min(landmarks.len() - 1);
    let lists = exact_among(Subset { matrix, rows: &all }, Subset { matrix, rows: &landmarks }, k, &control.quiet())?;
    let spacing = |row: usize| lists.pairs(row).map(|(distance2, _)| distance2.sqrt()).sum::<f64>();
    let shares = shares_below(&(0..all.len()).map(spacing).collect_in(control)?, control)?;
    let surprise = |share: &Option<f64>| [-(1.0 - share.unwrap_or(0.5)).ln() as f32, 0.0, 0.0, 0.0];
    Ok(standardized(shares.iter().map(surprise).collect_in(control)?, size, |_, _| 1.0))
}

/// Each finite value's rank among those, as a share between 0 and 1. Ties get their middle rank.
fn shares_below(values: &[f64], control: &Control) -> Result<Buffer<Option<f64>>> {
    let mut order =
        values.iter().copied().zip(0..).filter(|(value, _): &(f64, usize)| value.is_finite()).collect_in(control)?;
    order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut shares = Buffer::filled(None, values.len(), control)?;
    let mut below = 0;
    for ties in order.chunk_by(|a, b| a.0 == b.0) {
        let share = (below as f64 + (ties.len() + 1) as f64 / 2.0) / (order.len() + 1) as f64;
        ties.iter().for_each(|&(_, row)| shares[row] = Some(share));
        below += ties.len();
    }
    Ok(shares)
}

/// `weight` is given a trait's index and its variance.
fn standardized(mut traits: Traits, size: usize, weight: impl Fn(usize, f64) -> f32) -> Traits {
    let count = traits.len() as f64;
    for at in 0..4 {
        let values = || traits.iter().map(|row| f64::from(row[at]));
        let mean = values().sum::<f64>() / count;
        let squares = || values().map(|value| (value - mean).powi(2));
        let variance = squares().sum::<f64>() / count;
        // With the largest square added, a single row of a rare level is never a large sum.
        let deviation = (size as f64 * (1.0 - size as f64 / count) * variance + squares().fold(0.0, f64::max)).sqrt();
        let factor = if deviation > 1e-9 { f64::from(weight(at, variance)) / deviation } else { 0.0 };
        traits.iter_mut().for_each(|row| row[at] = ((f64::from(row[at]) - mean) * factor) as f32);
    }
    traits
}
