//! The distance from the bulk, B(x), for sparse points. The cells and the formulas are those of [`super::bulk`]. The means are
//! sparse too, and ‖x − μ‖² is computed as ‖x‖² + ‖μ‖² − 2 x·μ.

use super::bulk::{ALL_CELLS_WEIGHT, OUTLYING_CELL_RATIO, cut_into_cells, near_cell_count};
use crate::linalg::distance::distance2;
use crate::linalg::frame::Frame;
use crate::linalg::sparse_panel::{FramedEntries, SparsePanel};
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::util::sampling::median;
use crate::util::simd;

pub struct SparseBulk {
    frame: Frame,
    /// φ.
    near_fraction: f64,
    /// μ_c.
    means: SparsePanel,
    /// ‖μ_c‖² + V_c, in the frame.
    offsets: Vec<f64>,
}

impl SparseBulk {
    pub fn fit(points: Subset, near_fraction: f64, control: &Control) -> Result<Self> {
        let members = cut_into_cells(points, control)?;
        let cells: Vec<u32> = (0..members.len() as u32).collect();
        let members_of = |cell: u32| points.with_rows(members.get(cell as usize));
        let means = cells.iter().map(|&cell| members_of(cell).mean()).collect_deep_in(control)?;
        let means = &Matrix::gathered(&means.iter().map(|mean| (mean, 0)).collect::<Vec<_>>(), control)?;
        let variance = |&cell: &u32| {
            let Subset { matrix, rows } = members_of(cell);
            rows.iter().map(|&row| distance2(simd::best(), matrix, row, means, cell)).sum::<f64>() / rows.len() as f64
        };
        let variances: Vec<f64> = cells.iter().map(variance).collect();
        let of_cells = |cells: &[u32]| {
            let frame = Frame::fit(points.with_rows(&members.items));
            let offset = |&cell: &u32| {
                f64::from(FramedEntries::new(means, cell, &frame).norm2)
                    + variances[cell as usize] * frame.scale.powi(2)
            };
            let offsets = cells.iter().map(offset).collect();
            let means = SparsePanel::new(Subset { matrix: means, rows: cells }, &frame, control)?;
            Ok(Self { frame, near_fraction, means, offsets })
        };

        let all: Self = of_cells(&cells)?;
        let distances: Vec<f64> =
            cells.iter().map(|&cell| all.measure(means, cell, variances[cell as usize], 0.0)).collect();
        let threshold = OUTLYING_CELL_RATIO * median(&mut distances.clone()).unwrap_or(0.0);
        of_cells(&cells.into_iter().filter(|&cell| distances[cell as usize] <= threshold).collect::<Vec<_>>())
    }

    /// Returns B(x) for each of the `rows` of `matrix`. `floors` has d_min(x) for each.
    pub fn distances(&self, matrix: &Matrix, rows: &[u32], floors: &[f64]) -> Vec<f64> {
        rows.iter().zip(floors).map(|(&row, &floor)| self.measure(matrix, row, 0.0, floor)).collect()
    }

    /// `variance` is V_e if the row is the mean of a cell e, and otherwise 0.
    fn measure(&self, matrix: &Matrix, row: u32, variance: f64, floor: f64) -> f64 {
        let scale = self.frame.scale;
        let point = FramedEntries::new(matrix, row, &self.frame);
        let mut products = Vec::new();
        self.means.multiply(&point.entries, &mut products);
        let to_cell = |(offset, &product): (&f64, &f32)| {
            let in_frame = (f64::from(point.norm2) + offset - 2.0 * f64::from(product)).max(0.0);
            (in_frame / scale / scale + variance).sqrt().max(floor)
        };
        let mut distances: Vec<f64> = self.offsets.iter().zip(&products).map(to_cell).collect();
        let near = near_cell_count(self.near_fraction, distances.len());
        distances.select_nth_unstable_by(near - 1, f64::total_cmp);
        let mean = |distances: &[f64]| distances.iter().sum::<f64>() / distances.len() as f64;
        let weight = f64::from(ALL_CELLS_WEIGHT);
        (mean(&distances[..near]) + weight * mean(&distances)) / (1.0 + weight)
    }
}
