//! Pools a batch with a sample of a dataset's rows, for the drift test.

use super::fitted::Dataset;
use crate::analysis::{Drift, Pool, drift};
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset, Values};
use crate::prelude::*;
use crate::table::{FeatureKind, Labels};
use crate::transform::{Metric, TableEncoding};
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
        let is_haversine = points.transform.metric == Metric::Haversine;
        let (stored, batch) = if points.is_encoded() || is_haversine {
            (points.features(), &points.to_feature_space(features, control)?)
        } else {
            (&points.matrix, &points.transform_new(features.try_clone(control)?, control)?)
        };
        let stored_size =
            (STORED_SAMPLE_CELLS / stored.values_per_row().max(1)).clamp(MIN_STORED_SAMPLE, MAX_STORED_SAMPLE);
        let mut rows = sample(batch, MAX_BATCH_SAMPLE);
        let batch_rows = rows.len();
        rows.extend(sample(stored, stored_size));
        let features = &Matrix::gathered(&rows, control)?;
        if features.is_sparse() {
            return sparse_drift(features, batch_rows, control);
        }
        let kinds = &points.transform.kinds(stored.columns());

        // The dataset's encoding was fitted on the stored rows alone, which would bias the test against the batch.
        let mut scaled =
            if is_haversine { Some(points.transform_new(features.try_clone(control)?, control)?) } else { None };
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

/// A test of each column would take time for all the zeros, so the principal axes of the `pool` stand in for them. No column is
/// named.
fn sparse_drift(pool: &Matrix, batch_rows: usize, control: &Control) -> Result<Drift> {
    let all = Subset { matrix: pool, rows: &(0..pool.rows() as u32).collect_in(control)? };
    let projection = Projection::to_dense(all, control)?;
    let features = &Matrix::new(Values::Single(projection.apply(all, control)?.into()), projection.width)?;
    let kinds = &vec![FeatureKind::Number; projection.width];
    let found = drift(&Pool { batch_rows, features, kinds, scaled: features, whitened: pool }, control)?;
    Ok(Drift { columns: Vec::new(), ..found })
}

fn sample(matrix: &Matrix, max_size: usize) -> Vec<(&Matrix, u32)> {
    draw(matrix.rows(), max_size.min(matrix.rows()), 0).into_iter().map(|row| (matrix, row)).collect()
}
