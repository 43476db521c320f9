//! Pools a batch with a sample of a dataset's rows, for the drift test.

use super::fitted::Dataset;
use crate::analysis::{Drift, Pool, drift};
use crate::linalg::Matrix;
use crate::prelude::*;
use crate::table::Labels;
use crate::transform::TableEncoding;
use crate::util::sampling::draw;

/// The maximum sample size of the batch.
const MAX_BATCH_SAMPLE: usize = 2000;
/// The sample of the stored rows has about this many cells, within the two bounds on its rows.
const STORED_SAMPLE_CELLS: usize = 4_000_000;
const MIN_STORED_SAMPLE: usize = 2000;
const MAX_STORED_SAMPLE: usize = 10_000;

impl Dataset {
    /// Tests whether a batch of new `features` comes from the distribution of the stored rows.
    pub(super) fn drift(&self, features: &Matrix, control: &Control) -> Result<Drift> {
        let points = self.cloud.points()?;
        let (stored, batch) = if points.is_encoded() {
            (points.features(), &points.to_feature_space(features, control)?)
        } else {
            (&points.matrix, &points.transform_new(features.try_clone(control)?, control)?)
        };
        let stored_size = (STORED_SAMPLE_CELLS / stored.columns()).clamp(MIN_STORED_SAMPLE, MAX_STORED_SAMPLE);
        let mut rows = sample(batch, MAX_BATCH_SAMPLE);
        let batch_rows = rows.len();
        rows.extend(sample(stored, stored_size));
        let features = &Matrix::gathered(&rows, control)?;
        let kinds = &points.transform.kinds(stored.columns());

        // The dataset's encoding was fitted on the stored rows alone, which would bias the test against the batch.
        let mut scaled = None;
        let mut whitened = None;
        if let Some(stored_encoding) = points.transform.encoding() {
            let is_scaled = stored_encoding.is_scaled;
            let encoding = TableEncoding::fit(features, kinds, &Labels::default(), is_scaled, control)?;
            let scaled = scaled.insert(encoding.encode(features, control)?);
            if is_scaled {
                whitened = Some(encoding.whiten(scaled, control)?);
            }
        }
        let scaled = scaled.as_ref().unwrap_or(features);
        let whitened = whitened.as_ref().unwrap_or(scaled);
        drift(&Pool { batch_rows, features, kinds, scaled, whitened }, control)
    }
}

fn sample(matrix: &Matrix, max_size: usize) -> Vec<(&Matrix, u32)> {
    draw(matrix.rows(), max_size.min(matrix.rows()), 0).into_iter().map(|row| (matrix, row)).collect()
}
