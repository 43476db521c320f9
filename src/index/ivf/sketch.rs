//! Short `f32` stand-ins for the points: their projections on the leading principal axes, where
//! that pays, and otherwise the whole points.

use std::sync::Arc;

use rayon::prelude::*;

use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::index::recall::GroundTruth;
use crate::linalg::distance::prefetch_row;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::panel::{Panel, STRIP, dot};
use crate::linalg::pca::{panel_of, principal_axes, products};
use crate::memory::{Held, Lease};
use crate::sampling::median;
use crate::simd;

/// A projection must show this share of a typical step to a neighbour. With less, too many
/// candidates would need their true distance.
const VISIBLE_SHARE: f64 = 0.55;
/// The typical cosine between what a projection leaves out of two near points.
const LEFT_OUT_COSINE: f32 = 0.2;
/// Narrower clouds are cheaper to multiply whole than to project.
const NARROWEST_PROJECTED: usize = 192;

pub struct Sketch<'a> {
    pub points: Subset<'a>,
    pub frame: Frame,
    /// Absent when the sketch is the whole point, which is then converted on demand.
    projected: Option<Projected>,
}

/// Each point's projection, followed by the length of what that leaves out.
struct Projected {
    width: usize,
    values: Vec<f32>,
    biases: Vec<f32>,
    _memory: Lease,
}

impl<'a> Sketch<'a> {
    pub fn new(points: Subset<'a>, sample: &Arc<GroundTruth>, control: &Control) -> Result<Self> {
        let mut sketch = Self { points, frame: Frame::fit(points), projected: None };
        if let Some(axes) = choose_axes(points, || Ok(sample.clone()), control)? {
            sketch.projected = Some(sketch.project(&axes, control)?);
        }
        Ok(sketch)
    }

    pub fn is_projected(&self) -> bool {
        self.projected.is_some()
    }

    pub fn width(&self) -> usize {
        self.projected.as_ref().map_or(self.points.columns(), |projected| projected.width)
    }

    /// Writes a point's sketch, and returns its bias. Scores of whole points are lower bounds on
    /// distances; those of projections only put candidates in a likely order.
    fn load(&self, point: u32, out: &mut [f32]) -> f32 {
        let Some(Projected { width, values, biases, .. }) = &self.projected else {
            return self.frame.load(self.points.matrix, self.points.row_of(point), out)
                * self.frame.rounding_discount();
        };
        out.copy_from_slice(&values[point as usize * width..][..*width]);
        biases[point as usize]
    }

    /// The sketches of `points` side by side, and what [`Self::load`] returns for each.
    pub fn load_all(&self, points: &[u32]) -> (Vec<f32>, Vec<f32>) {
        let mut values = vec![0.0; points.len() * self.width()];
        let load = |(at, out)| {
            if let Some(&ahead) = points.get(at + 4).filter(|_| !self.is_projected()) {
                prefetch_row(self.points.matrix, self.points.row_of(ahead));
            }
            self.load(points[at], out)
        };
        let bases = values.chunks_exact_mut(self.width()).enumerate().map(load).collect();
        (values, bases)
    }

    /// Packs `points` for queries to be scored against.
    pub fn panel(&self, points: &[u32], control: &Control) -> Result<Held<Panel>> {
        let bytes = 4 * (points.len() + STRIP) * (self.width() + 1);
        let (memory, _unpacked) = (control.lease(bytes)?, control.lease(bytes)?);
        let ((values, biases), width) = (self.load_all(points), self.width());
        Ok(memory.holding(Panel::new(points.len(), width, |at, out| {
            out.copy_from_slice(&values[at * width..][..width]);
            if self.is_projected() {
                out[width - 1] *= LEFT_OUT_COSINE;
            }
            biases[at]
        })))
    }

    fn project(&self, axes: &[f32], control: &Control) -> Result<Projected> {
        const BATCH: usize = 48;
        let (len, columns) = (self.points.len(), self.points.columns());
        let (panel, width) = (panel_of(axes, columns), axes.len() / columns + 1);
        let _memory = control.lease(4 * (len + 2 * columns) * (width + 1))?;
        let (mut values, mut biases) = (vec![0.0; len * width], vec![0.0; len]);
        let batches = values.par_chunks_mut(BATCH * width).zip(biases.par_chunks_mut(BATCH));
        batches.enumerate().try_for_each(|(batch, (values, biases))| {
            let points: Vec<u32> = ((batch * BATCH) as u32..).take(biases.len()).collect();
            let (rows, lengths2) = self.load_all(&points);
            let rows: Vec<&[f32]> = rows.chunks_exact(columns).collect();
            panel.score(simd::best(), &rows, |row: usize, shadow: &[f32]| {
                let (projection, left_out) = values[row * width..][..width].split_at_mut(width - 1);
                projection.copy_from_slice(shadow);
                (left_out[0], biases[row]) = ((lengths2[row] - dot(shadow, shadow)).max(0.0).sqrt(), lengths2[row]);
            });
            control.advance(points.len())
        })?;
        Ok(Projected { width, values, biases, _memory })
    }
}

/// The fewest principal axes that show enough, if that is at most a third of the columns.
pub fn choose_axes(
    points: Subset,
    sample: impl FnOnce() -> Result<Arc<GroundTruth>>,
    control: &Control,
) -> Result<Option<Vec<f32>>> {
    let (columns, frame) = (points.columns(), Frame::fit(points));
    let most = (columns / 3).min(192) / STRIP * STRIP;
    if columns < NARROWEST_PROJECTED || points.len() < 8 * most {
        return Ok(None);
    }
    // The axes need only be orthonormal and roughly right: the sample measures what they are worth.
    let mut axes = principal_axes(points, &frame, most, 2, control)?;

    let sample = sample()?;
    let GroundTruth { queries, neighbors: truth } = &*sample;
    let _memory = control.lease(4 * (2 * queries.len() + 2 * most) * (columns + most))?;
    let last_neighbors: Vec<u32> = (0..queries.len()).filter_map(|index| truth.of(index).0.last().copied()).collect();
    let [mut steps, ends] =
        [queries, &last_neighbors].map(|ends| FramedRows::new(points.with_rows(&points.rows_of(ends)), &frame).values);
    steps.iter_mut().zip(ends).for_each(|(start, end)| *start -= end);
    let shadows = products(&steps, columns, &panel_of(&axes, columns), most);
    let visible = |count: usize| {
        let pairs = steps.chunks_exact(columns).zip(shadows.chunks_exact(most));
        let share =
            |(step, shadow): (&[f32], &[f32])| f64::from(dot(&shadow[..count], &shadow[..count]) / dot(step, step));
        median(&mut pairs.map(share).filter(|share| share.is_finite()).collect::<Vec<_>>()).unwrap_or(0.0)
    };
    Ok((2 * STRIP..=most).step_by(STRIP).find(|&count| visible(count) >= VISIBLE_SHARE).map(|count| {
        axes.truncate(count * columns);
        axes
    }))
}
