//! Neighbour lists from the caller's own search.

use crate::index::{Neighbors, nearer_first};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::util::sampling::quantile_of;

/// Checks the lists, sorts them, and drops each row's own index, `-1` padding and all but the `most` nearest.
/// Without `indices`, a row has its distance to every point.
pub fn from_lists(indices: Option<&Matrix>, distances: &Matrix, most: usize, control: &Control) -> Result<Neighbors> {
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
        let mut to_itself = None;
        let mut list: Vec<(f64, u32)> = Vec::with_capacity(width);
        for column in 0..width {
            let index = indices.map_or(column as f64, |indices| indices.get(row, column));
            let distance = distances.get(row, column);
            if index == f64::from(row) {
                to_itself = Some(distance);
                continue;
            } else if index == -1.0 {
                continue;
            } else if index < 0.0 || index >= count as f64 || index.fract() != 0.0 {
                refuse!(
                    InvalidData,
                    "`neighbors.indices`: row {row}, column {column} is {index}; it must be a row number below {count}, or -1"
                );
            } else if distance < -ROUNDING {
                refuse!(
                    InvalidData,
                    "`neighbors.distances`: row {row}, column {column} is {distance}; a distance cannot be negative: {IF_SIMILARITIES}"
                );
            }
            list.push((if distance > 0.0 { distance } else { 0.0 }, index as u32));
        }
        evidence.add(&list, to_itself, indices.is_some());
        list.sort_unstable_by_key(|link| link.1);
        if let Some(pair) = list.windows(2).find(|pair| pair[0].1 == pair[1].1) {
            refuse!(InvalidData, "`neighbors.indices`: row {row} lists {} twice", pair[0].1);
        }
        if list.len() > most {
            list.select_nth_unstable_by(most, nearer_first);
            list = list[..most].to_vec();
        }
        list.sort_unstable_by(nearer_first);
        lists.push_deep(list)?;
    }
    evidence.check()?;

    // Only ratios of distances count, and in a typical unit their squares stay in range.
    let radii = lists.iter().filter_map(|list| Some(list.last()?.0)).filter(|&radius| radius > 0.0);
    let unit = quantile_of(radii, 0.5, control)?.map_or(1.0, |radius| radius.log2().floor().min(1023.0).exp2());
    let mut neighbors = Neighbors::empty(count, lists.iter().map(Vec::len).max().unwrap_or(0), control)?;
    for (row, list) in lists.iter().enumerate() {
        neighbors.set(row, list.iter().map(|&(distance, index)| ((distance / unit).min(1e150).powi(2), index)));
    }
    Ok(neighbors)
}

/// Searches in `f32` report cosine distances of copies this far below zero.
const ROUNDING: f64 = 1e-5;

const IF_SIMILARITIES: &str = "similarities must be turned into distances, for cosines s by sqrt(2 - 2s)";

/// Detects similarities that were sent as distances. They fall along a ranked list, and are greatest from a point to
/// itself.
#[derive(Default)]
struct SimilarityEvidence {
    informative_rows: usize,
    similarity_rows: usize,
}

impl SimilarityEvidence {
    fn add(&mut self, list: &[(f64, u32)], to_itself: Option<f64>, is_ranked: bool) {
        let is_own_greatest =
            to_itself.filter(|&own| own > 0.0).map(|own| list.iter().all(|link| link.0 <= own * (1.0 + ROUNDING)));
        let can_tell = is_ranked && to_itself != Some(0.0) && list.iter().any(|link| link.0 != list[0].0);
        let falls = can_tell.then(|| list.is_sorted_by(|a, b| a.0 >= b.0));
        // An inner product with a longer vector may exceed a point's own, so either sign is enough.
        if let Some(are_similarities) = is_own_greatest.filter(|_| !list.is_empty()).max(falls) {
            self.informative_rows += 1;
            self.similarity_rows += usize::from(are_similarities);
        }
    }

    fn check(&self) -> Result<()> {
        if self.informative_rows > 2 && 10 * self.similarity_rows > 9 * self.informative_rows {
            refuse!(
                InvalidData,
                "`neighbors.distances` fall along their rows, or are greatest from a point to itself, so they look like similarities; {IF_SIMILARITIES}"
            );
        }
        Ok(())
    }
}
