//! Pools a batch with a sample of a dataset's rows, for the test of drift.

use super::fitted::Dataset;
use crate::analysis::{Drift, Pool, drift};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::Labels;
use crate::transform::TableEncoding;
use crate::util::sampling::draw;

/// A larger batch is stood for by a sample.
const MAX_BATCH_ROWS: usize = 2000;
/// The stored rows are stood for by about so many cells, within [`STORED_ROWS`].
const STORED_CELLS: usize = 4_000_000;
const STORED_ROWS: [usize; 2] = [2000, 10_000];

pub fn drift_from(dataset: &Dataset, features: &Matrix, control: &Control) -> Result<Drift> {
    let points = dataset.cloud.points()?;
    let stored = points.features();
    let batch = &points.to_feature_space(features, control)?;
    let sample = |matrix: &Matrix, most: usize| draw(matrix.rows(), most.min(matrix.rows()), 0).into_iter();
    let batch_rows = sample(batch, MAX_BATCH_ROWS).map(|row| (batch, row));
    let stored_rows = sample(stored, (STORED_CELLS / stored.columns()).clamp(STORED_ROWS[0], STORED_ROWS[1]));
    let rows: Vec<_> = batch_rows.clone().chain(stored_rows.map(|row| (stored, row))).collect();
    let item_bytes = stored.values().item_bytes().max(batch.values().item_bytes());
    let features = &Matrix::gathered(rows.into_iter(), stored.columns(), item_bytes, control)?;
    let kinds = &points.transform.kinds(stored.columns());

    // The dataset's own encoding has seen only the stored rows, and would make any others look a little odd.
    let mut table = None;
    if let Some(own) = points.transform.encoding() {
        let encoding = TableEncoding::fit(features, kinds, &Labels::default(), own.is_scaled, control)?;
        let scaled = encoding.encode(features, control)?;
        table = Some((own.is_scaled.then(|| encoding.whiten(&scaled, control)).transpose()?, scaled));
    }
    let scaled = table.as_ref().map_or(features, |(_, scaled)| scaled);
    let whitened = table.as_ref().and_then(|(whitened, _)| whitened.as_ref()).unwrap_or(scaled);
    drift(&Pool { batch_rows: batch_rows.len(), features, kinds, scaled, whitened }, control)
}
