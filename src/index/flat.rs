//! Exact search that compares every pair, for any kind of cloud.

use rayon::prelude::*;

use super::brute_force;
use super::ivf::choose_axes;
use super::neighbors::Neighbors;
use super::recall::GroundTruth;
use super::search::{Around, Index, Search};
use super::shortlist::{Rule, Shortlist};
use super::task::SearchTask;
use super::top_k::Reranker;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::linalg::distance::distance2;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::masks::singles_at_most;
use crate::linalg::panel::{Panel, STRIP, dot};
use crate::linalg::pca::{panel_of, products};
use crate::memory::Lease;
use crate::sampling::draw;
use crate::simd;

const BLOCK: usize = 512;

pub struct Flat;

impl Search for Flat {
    fn name(&self) -> &'static str {
        "exact"
    }

    fn bytes(&self, _: Subset, _: usize) -> usize {
        0
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        task.control.begin(Step::Search, task.points.len())?;
        brute_force::search(task.points, task.points, k, task.control).map(Some)
    }

    fn index(&self, task: &mut SearchTask, _k: usize, kth_distances2: &[f64]) -> Result<Option<Box<dyn Index>>> {
        let (points, control) = (task.points, task.control);
        Ok(Some(Box::new(FlatIndex::new(points, kth_distances2, control)?)))
    }
}

struct FlatIndex {
    frame: Frame,
    /// Principal axes and their number. A projection only shortens distances, so it gives bounds.
    axes: Option<(Panel, usize)>,
    blocks: Vec<Block>,
    _memory: Lease,
}

struct Block {
    points: Vec<u32>,
    panel: Panel,
    /// The points' squared reaches in the frame, padded like scores.
    kth_distances2: Vec<[f32; STRIP]>,
}

impl FlatIndex {
    fn new(points: Subset, kth_distance2: &[f64], control: &Control) -> Result<Self> {
        let sample = |queries: Vec<u32>| {
            Ok(GroundTruth {
                neighbors: brute_force::search(points.with_rows(&points.rows_of(&queries)), points, 10, control)?,
                queries,
            })
        };
        let axes = choose_axes(points, || sample(draw(points.len(), 128, 0)).map(Into::into), control)?;
        let axes = axes.map(|axes| (panel_of(&axes, points.columns()), axes.len() / points.columns()));
        let width = axes.as_ref().map_or(points.columns(), |axes| axes.1);
        let _memory = control
            .lease(4 * ((points.len() + STRIP) * (width + 3) + width * axes.iter().count() * points.columns()))?;
        let mut flat = Self { frame: Frame::fit(points), axes, blocks: Vec::new(), _memory };
        let block = |(index, rows): (usize, &[u32])| {
            let _memory = control.lease(8 * rows.len() * points.columns())?;
            let (loaded, first) = (flat.load(points.with_rows(rows)), index * BLOCK);
            let panel = Panel::new(rows.len(), loaded.width, |at, out| {
                out.copy_from_slice(&loaded.values[at * loaded.width..][..loaded.width]);
                loaded.bases[at]
            });
            let in_frame = |kth_distances2: &[f64]| {
                std::array::from_fn(|lane| {
                    kth_distances2
                        .get(lane)
                        .map_or(0.0, |&kth_distance2| (flat.frame.squared(kth_distance2) as f32).next_up())
                })
            };
            let kth_distances2 = kth_distance2[first..][..rows.len()].chunks(STRIP).map(in_frame).collect();
            control.check().map(|()| Block {
                points: (first as u32..).take(rows.len()).collect(),
                panel,
                kth_distances2,
            })
        };
        flat.blocks = points.rows.par_chunks(BLOCK).enumerate().map(block).collect::<Result<_>>()?;
        Ok(flat)
    }

    fn load(&self, points: Subset) -> FramedRows {
        let whole = FramedRows::new(points, &self.frame);
        let Some((axes, width)) = &self.axes else { return whole };
        let values = products(&whole.values, whole.width, axes, *width);
        // The projection rounds in proportion to the whole length, not to its own.
        let margin = 4.0 * (1.0 - self.frame.rounding_discount());
        let bases = values
            .chunks_exact(*width)
            .zip(whole.bases)
            .map(|(shadow, length2)| dot(shadow, shadow) - margin * length2)
            .collect();
        FramedRows { values, width: *width, bases }
    }
}

impl Index for FlatIndex {
    fn around(
        &self,
        points: Subset,
        kth_distance2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Around>> {
        let (arch, loaded) = (simd::best(), self.load(queries));
        let start = |(&row, &base)| {
            Shortlist::new(Reranker::new(queries.matrix, row, points, k), k, Rule::Bound { frame: &self.frame, base })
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
                    for (strip, (scores, kth_distances2)) in
                        scores.as_chunks::<STRIP>().0.iter().zip(&block.kth_distances2).enumerate()
                    {
                        let mut excess = *scores;
                        excess
                            .iter_mut()
                            .zip(kth_distances2)
                            .for_each(|(excess, kth_distance2)| *excess -= kth_distance2);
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
                            if distance2 <= kth_distance2[point as usize] {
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
