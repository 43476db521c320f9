//! Short `f32` stand-ins for the points: their projections on the leading principal axes, where
//! that pays, and otherwise the whole points.

use rayon::prelude::*;

use crate::cloud::{Subset, median};
use crate::control::Control;
use crate::error::Result;
use crate::neighbors::blocks::Loaded;
use crate::neighbors::frame::Frame;
use crate::neighbors::kernels::panel::{Panel, STRIP, dot};
use crate::neighbors::kernels::prefetch_row;
use crate::neighbors::projection::{panel_of, principal_axes, products};
use crate::neighbors::sample::Sample;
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
}

impl<'a> Sketch<'a> {
    pub fn new(points: Subset<'a>, sample: &Sample, control: &Control) -> Result<Self> {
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
        let Some(Projected { width, values, biases }) = &self.projected else {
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
    pub fn panel(&self, points: &[u32]) -> Panel {
        let ((values, biases), width) = (self.load_all(points), self.width());
        Panel::new(points.len(), width, |at, out| {
            out.copy_from_slice(&values[at * width..][..width]);
            if self.is_projected() {
                out[width - 1] *= LEFT_OUT_COSINE;
            }
            biases[at]
        })
    }

    fn project(&self, axes: &[f32], control: &Control) -> Result<Projected> {
        const BATCH: usize = 48;
        let (len, columns) = (self.points.len(), self.points.columns());
        let (panel, width) = (panel_of(axes, columns), axes.len() / columns + 1);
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
        Ok(Projected { width, values, biases })
    }
}

/// The fewest principal axes that show enough, if that is at most a third of the columns.
pub fn choose_axes(
    points: Subset,
    sample: impl FnOnce() -> Result<Sample>,
    control: &Control,
) -> Result<Option<Vec<f32>>> {
    let (columns, frame) = (points.columns(), Frame::fit(points));
    let most = (columns / 3).min(192) / STRIP * STRIP;
    if columns < NARROWEST_PROJECTED || points.len() < 8 * most {
        return Ok(None);
    }
    // The axes need only be orthonormal and roughly right: the sample measures what they are worth.
    let mut axes = principal_axes(points, &frame, most, 2, control)?;

    let Sample { queries, truth } = sample()?;
    let last_neighbors: Vec<u32> = (0..queries.len()).filter_map(|index| truth.of(index).0.last().copied()).collect();
    let [mut steps, ends] =
        [queries, last_neighbors].map(|ends| Loaded::new(points.with_rows(&points.rows_of(&ends)), &frame).values);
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
