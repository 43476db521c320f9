//! Neighbour lists from the caller's own search.

use crate::cloud::Matrix;
use crate::control::Control;
use crate::error::{Result, refuse};
use crate::index::Neighbors;
use crate::sampling::median;

/// Checks the lists, sorts them, and drops each row's own index and `-1` padding.
pub fn from_lists(indices: &Matrix, distances: &Matrix, control: &Control) -> Result<Neighbors> {
    let (count, width) = (indices.rows(), indices.columns());
    if (distances.rows(), distances.columns()) != (count, width) {
        let (rows, columns) = (distances.rows(), distances.columns());
        refuse!(
            InvalidData,
            "`neighbors`: `indices` is {count}×{width} but `distances` is {rows}×{columns}; they must match"
        );
    }
    let _memory = control.lease(count * (16 * width + 48))?;
    let mut lists = Vec::with_capacity(count);
    for row in 0..count as u32 {
        let mut list: Vec<(f64, u32)> = Vec::with_capacity(width);
        for column in 0..width {
            let (index, distance) = (indices.get(row, column), distances.get(row, column));
            let place = || format!("row {row}, column {column}");
            if index == -1.0 || index == f64::from(row) {
                continue;
            } else if index < 0.0 || index >= count as f64 || index.fract() != 0.0 {
                refuse!(
                    InvalidData,
                    "`neighbors.indices`: {} is {index}; it must be a row number below {count}, or -1",
                    place()
                );
            } else if distance < -ROUNDING {
                refuse!(InvalidData, "`neighbors.distances`: {} is {distance}; a distance cannot be negative", place());
            }
            list.push((if distance > 0.0 { distance } else { 0.0 }, index as u32));
        }
        list.sort_unstable_by_key(|link| link.1);
        if let Some(pair) = list.windows(2).find(|pair| pair[0].1 == pair[1].1) {
            refuse!(InvalidData, "`neighbors.indices`: row {row} lists {} twice", pair[0].1);
        }
        list.sort_by(|a, b| a.0.total_cmp(&b.0));
        lists.push(list);
    }

    // Only ratios of distances count, and in a typical unit their squares stay in range.
    let mut reaches: Vec<f64> =
        lists.iter().filter_map(|list| Some(list.last()?.0)).filter(|&reach| reach > 0.0).collect();
    let unit = median(&mut reaches).map_or(1.0, |reach| reach.log2().floor().min(1023.0).exp2());
    let mut neighbors = Neighbors::empty(count, lists.iter().map(Vec::len).max().unwrap_or(0), control)?;
    for (row, list) in lists.into_iter().enumerate() {
        neighbors.set(row, list.into_iter().map(|(distance, index)| ((distance / unit).min(1e150).powi(2), index)));
    }
    Ok(neighbors)
}

/// Searches in `f32` report cosine distances of copies this far below zero.
const ROUNDING: f64 = 1e-5;
