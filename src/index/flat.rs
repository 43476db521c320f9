//! Exact search from new points into a stored cloud, in both directions: their nearest stored
//! points, and the stored points that have them within reach.

use rayon::prelude::*;

use super::blocks::{self, Loaded};
use super::cells::choose_axes;
use super::frame::Frame;
use super::kernels::distance::distance2;
use super::kernels::masks::singles_at_most;
use super::kernels::panel::{Panel, STRIP, dot};
use super::lists::Verifier;
use super::projection::{panel_of, products};
use super::sample::{Sample, draw};
use super::shortlist::{Rule, Shortlist};
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::simd;

const BLOCK: usize = 512;

pub struct Probe {
    frame: Frame,
    /// Principal axes and their number. A projection only shortens distances, so it gives bounds.
    axes: Option<(Panel, usize)>,
    blocks: Vec<Block>,
}

struct Block {
    points: Vec<u32>,
    panel: Panel,
    /// The points' squared reaches in the frame, padded like scores.
    reaches2: Vec<[f32; STRIP]>,
}

/// Stored points with their squared distances from a new one.
pub struct Around {
    /// Nearest first.
    pub nearest: Vec<(f64, u32)>,
    pub reaching: Vec<(f64, u32)>,
}

impl Probe {
    pub fn new(points: Subset, reach2: &[f64], control: &Control) -> Result<Self> {
        let sample = |queries: Vec<u32>| {
            Ok(Sample {
                truth: blocks::search(points.with_rows(&points.rows_of(&queries)), points, 10, control)?,
                queries,
            })
        };
        let axes = choose_axes(points, || sample(draw(points.len(), 128, 0)), control)?;
        let axes = axes.map(|axes| (panel_of(&axes, points.columns()), axes.len() / points.columns()));
        let mut probe = Self { frame: Frame::fit(points), axes, blocks: Vec::new() };
        let block = |(index, rows): (usize, &[u32])| {
            let (loaded, first) = (probe.load(points.with_rows(rows)), index * BLOCK);
            let panel = Panel::new(rows.len(), loaded.width, |at, out| {
                out.copy_from_slice(&loaded.values[at * loaded.width..][..loaded.width]);
                loaded.bases[at]
            });
            let in_frame = |reaches2: &[f64]| {
                std::array::from_fn(|lane| {
                    reaches2.get(lane).map_or(0.0, |&reach2| (probe.frame.squared(reach2) as f32).next_up())
                })
            };
            let reaches2 = reach2[first..][..rows.len()].chunks(STRIP).map(in_frame).collect();
            control.check().map(|()| Block { points: (first as u32..).take(rows.len()).collect(), panel, reaches2 })
        };
        probe.blocks = points.rows.par_chunks(BLOCK).enumerate().map(block).collect::<Result<_>>()?;
        Ok(probe)
    }

    fn load(&self, points: Subset) -> Loaded {
        let whole = Loaded::new(points, &self.frame);
        let Some((axes, width)) = &self.axes else { return whole };
        let values = products(&whole.values, whole.width, axes, *width);
        // The projection rounds in proportion to the whole length, not to its own.
        let margin = 4.0 * (1.0 - self.frame.rounding_discount());
        let bases = values
            .chunks_exact(*width)
            .zip(whole.bases)
            .map(|(shadow, length2)| dot(shadow, shadow) - margin * length2)
            .collect();
        Loaded { values, width: *width, bases }
    }

    /// What lies around each of a batch of `queries`. `points` and `reach2` are those of [`Self::new`].
    pub fn around(
        &self,
        points: Subset,
        reach2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Around>> {
        let (arch, loaded) = (simd::best(), self.load(queries));
        let start = |(&row, &base)| {
            Shortlist::new(Verifier::new(queries.matrix, row, points, k), k, Rule::Bound { frame: &self.frame, base })
        };
        let mut shortlists: Vec<Shortlist> = queries.rows.iter().zip(&loaded.bases).map(start).collect();
        let mut reaching = vec![Vec::new(); queries.len()];
        for block in &self.blocks {
            control.check()?;
            block.panel.score(
                arch,
                &loaded.rows(),
                #[inline(always)]
                |query, scores| {
                    shortlists[query].offer(arch, scores, &block.points);
                    for (strip, (scores, reaches2)) in
                        scores.as_chunks::<STRIP>().0.iter().zip(&block.reaches2).enumerate()
                    {
                        let mut excess = *scores;
                        excess.iter_mut().zip(reaches2).for_each(|(excess, reach2)| *excess -= reach2);
                        for point in singles_at_most(arch, &excess, -loaded.bases[query])
                            .map(|lane| block.points[strip * STRIP + lane])
                        {
                            let distance2 = distance2(
                                arch,
                                queries.matrix,
                                queries.rows[query],
                                points.matrix,
                                points.row_of(point),
                            );
                            if distance2 <= reach2[point as usize] {
                                reaching[query].push((distance2, point));
                            }
                        }
                    }
                },
            );
        }
        Ok(shortlists
            .iter_mut()
            .zip(reaching)
            .map(|(shortlist, reaching)| Around { nearest: shortlist.finish(arch).collect(), reaching })
            .collect())
    }
}
