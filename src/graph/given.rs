//! Neighbour lists that the caller computed and sent in place of points.

use crate::index::{Neighbors, nearer_first};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// Searches in `f32` can report the cosine distance between identical points this far below zero.
const ROUNDING_TOLERANCE: f64 = 1e-5;
/// Distances are capped at this multiple of the typical k-th distance, so that their squares are finite.
const MAX_RELATIVE_DISTANCE: f64 = 1e150;
/// The largest `e` for which 2^e is a finite `f64`.
const MAX_EXPONENT: f64 = 1023.0;

const SIMILARITY_HINT: &str = "similarities must be turned into distances, for cosines s by sqrt(2 - 2s)";

/// Validates and sorts the lists. Each row keeps its `max_neighbors` nearest entries, without its own index and without
/// `-1` padding. If there are no `indices`, `distances` is the full matrix of pairwise distances.
pub fn from_lists(
    indices: Option<&Matrix>,
    distances: &Matrix,
    max_neighbors: usize,
    control: &Control,
) -> Result<Neighbors> {
    let count = distances.rows();
    let width = distances.columns();
    let shape = indices.map(|indices| (indices.rows(), indices.columns()));
    if let Some((rows, columns)) = shape.filter(|&shape| shape != (count, width)) {
        refuse!(
            InvalidData,
            "`neighbors`: `indices` is {rows}×{columns} but `distances` is {count}×{width}; they must match"
        );
    }
    let mut lists = Buffer::with_capacity(count, control)?;
    let mut evidence = SimilarityEvidence::default();
    for row in 0..count as u32 {
        control.check()?;
        let mut self_distance = None;
        let mut list: Vec<(f64, u32)> = Vec::with_capacity(width);
        for column in 0..width {
            let index = indices.map_or(column as f64, |indices| indices.get(row, column));
            let distance = distances.get(row, column);
            if index == f64::from(row) {
                self_distance = Some(distance);
                continue;
            } else if index == -1.0 {
                continue;
            } else if index < 0.0 || index >= count as f64 || index.fract() != 0.0 {
                refuse!(
                    InvalidData,
                    "`neighbors.indices`: row {row}, column {column} is {index}; it must be a row number below {count}, or -1"
                );
            } else if distance < -ROUNDING_TOLERANCE {
                refuse!(
                    InvalidData,
                    "`neighbors.distances`: row {row}, column {column} is {distance}; a distance cannot be negative: {SIMILARITY_HINT}"
                );
            }
            list.push((if distance > 0.0 { distance } else { 0.0 }, index as u32));
        }
        evidence.add(&list, self_distance, if indices.is_some() { ListOrder::ByRank } else { ListOrder::ByRow });
        list.sort_unstable_by_key(|&(_, index)| index);
        for (&(_, index), &(_, next_index)) in list.iter().zip(list.iter().skip(1)) {
            if index == next_index {
                refuse!(InvalidData, "`neighbors.indices`: row {row} lists {index} twice");
            }
        }
        if list.len() > max_neighbors {
            list.select_nth_unstable_by(max_neighbors, nearer_first);
            list = list[..max_neighbors].to_vec();
        }
        list.sort_unstable_by(nearer_first);
        lists.push_deep(list)?;
    }
    evidence.check()?;

    // Only ratios of distances matter. Dividing by a power of two near the median k-th distance is exact, and keeps the
    // squares in range.
    let radii = lists.iter().filter_map(|list| list.last()).map(|&(radius, _)| radius);
    let median_radius = quantile_of(radii.filter(|&radius| radius > 0.0), 0.5, control)?;
    let unit = median_radius.map_or(1.0, |radius| radius.log2().floor().min(MAX_EXPONENT).exp2());
    let scaled_square = |distance: f64| (distance / unit).min(MAX_RELATIVE_DISTANCE).powi(2);
    let mut neighbors = Neighbors::empty(count, lists.iter().map(Vec::len).max().unwrap_or(0), control)?;
    for (row, list) in lists.iter().enumerate() {
        neighbors.set(row, list.iter().map(|&(distance, index)| (scaled_square(distance), index)));
    }
    Ok(neighbors)
}

/// The order in which the caller sent the entries of a list.
#[derive(PartialEq)]
enum ListOrder {
    /// Best match first, as a search returns them.
    ByRank,
    /// By row number, as in a full distance matrix.
    ByRow,
}

/// Detects similarities that were sent as distances. Similarities decrease along a ranked list, and are largest between
/// a point and itself.
#[derive(Default)]
struct SimilarityEvidence {
    /// The rows that show whether their values are distances or similarities.
    informative_rows: usize,
    /// The informative rows that look like similarities.
    similarity_rows: usize,
}

impl SimilarityEvidence {
    fn add(&mut self, list: &[(f64, u32)], self_distance: Option<f64>, order: ListOrder) {
        let Some(&(first, _)) = list.first() else { return };
        let values = || list.iter().map(|&(value, _)| value);
        let mut is_informative = false;
        // An inner product with a longer vector can exceed that of a point with itself, so either test is enough.
        let mut looks_like_similarities = false;
        if let Some(self_distance) = self_distance
            && self_distance > 0.0
        {
            is_informative = true;
            looks_like_similarities |= values().all(|value| value <= self_distance * (1.0 + ROUNDING_TOLERANCE));
        }
        if order == ListOrder::ByRank && self_distance != Some(0.0) && values().any(|value| value != first) {
            is_informative = true;
            looks_like_similarities |= values().is_sorted_by(|a, b| a >= b);
        }
        self.informative_rows += usize::from(is_informative);
        self.similarity_rows += usize::from(looks_like_similarities);
    }

    /// Refuses the lists if at least three rows are informative, and over 90% of those look like similarities.
    fn check(&self) -> Result<()> {
        if self.informative_rows >= 3 && 10 * self.similarity_rows > 9 * self.informative_rows {
            refuse!(
                InvalidData,
                "`neighbors.distances` fall along their rows, or are greatest from a point to itself, so they look like similarities; {SIMILARITY_HINT}"
            );
        }
        Ok(())
    }
}
