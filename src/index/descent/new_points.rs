//! An inverted file of codes, which finds nearly all neighbours of new points.

use rayon::prelude::*;

use super::candidates::Candidates;
use super::codes::{Codes, Encoder};
use super::tuning::Tuning;
use crate::cloud::Subset;
use crate::control::Control;
use crate::error::Result;
use crate::index::search::{Around, Index};
use crate::index::top_k::Reranker;
use crate::linalg::byte_kmeans::Centres;
use crate::linalg::byte_panel::{BytePanel, CodeMatrix};
use crate::linalg::distance::{distance2, prefetch_row};
use crate::linalg::masks::singles_at_most;
use crate::linalg::panel::STRIP;
use crate::lists::Lists;
use crate::memory::Lease;
use crate::sampling::sufficient;
use crate::simd::{self, vectorized};

pub struct CodeIndex {
    encoder: Encoder,
    centres: Centres,
    cells: Vec<CodeCell>,
    /// The cells that a query looks into, and its candidates beyond k that get their true distance.
    probes: usize,
    spare: usize,
    _memory: Lease,
}

struct CodeCell {
    points: Vec<u32>,
    panel: BytePanel,
    /// The squared distance in codes up to which each point may have a query within its k-th distance.
    reaches2: Vec<[f32; STRIP]>,
}

impl CodeIndex {
    /// It probes enough cells to miss about the share `misses` of the neighbours.
    pub fn new(
        encoder: Encoder,
        codes: &Codes,
        tuning: &Tuning,
        kth_distances2: &[f64],
        misses: f64,
        control: &Control,
    ) -> Result<Self> {
        let (matrix, all) = (&*codes.matrix, (0..codes.matrix.len() as u32).collect::<Vec<_>>());
        let count = all.len().isqrt();
        let _memory =
            control.lease(CodeMatrix::bytes(all.len() + (STRIP + 1) * count, matrix.columns()) + 24 * all.len())?;
        let centres = Centres::train(matrix, &all, count, 0, control)?;
        let homes = centres.nearest(matrix, &all, 1, control)?;

        let queries: Vec<u32> = tuning.queries.iter().map(|query| query.0).collect();
        let ranked = centres.nearest(matrix, &queries, centres.count, control)?;
        let needs = tuning.queries.iter().zip(ranked.chunks(centres.count)).flat_map(|((_, truth), ranked)| {
            truth
                .iter()
                .map(|&point| 1.0 + ranked.iter().position(|&cell| cell == homes[point as usize]).unwrap_or(0) as f32)
        });
        let probes = (sufficient(needs.collect(), misses) as usize).max(3).min(centres.count);

        let reach2 = |&point: &u32| {
            // Rounding adds a sixth for each column to a squared distance, and noise in proportion to its root.
            let steps = kth_distances2[point as usize].sqrt() * encoder.scale;
            if steps > 0.0 { (steps * (steps + 4.0) + matrix.columns() as f64 / 5.0).min(1e9) as f32 } else { -1.0 }
        };
        let members = Lists::grouped(centres.count, homes.into_iter().zip(0..));
        let cell = |cell: usize| {
            let points = members.get(cell).to_vec();
            let strip = |points: &[u32]| std::array::from_fn(|lane| points.get(lane).map_or(0.0, reach2));
            CodeCell {
                panel: BytePanel::new(matrix, &points),
                reaches2: points.chunks(STRIP).map(strip).collect(),
                points,
            }
        };
        let cells = (0..centres.count).into_par_iter().map(cell).collect();
        tracing::debug!(cells = centres.count, probes, "indexed codes");
        Ok(Self { encoder, centres, cells, probes, spare: tuning.shortlist - tuning.queries[0].1.len(), _memory })
    }
}

impl Index for CodeIndex {
    fn around(
        &self,
        points: Subset,
        kth_distances2: &[f64],
        queries: Subset,
        k: usize,
        control: &Control,
    ) -> Result<Vec<Around>> {
        let (arch, codes, all) = (
            simd::best(),
            self.encoder.encode(queries, control)?.matrix,
            (0..queries.len() as u32).collect::<Vec<_>>(),
        );
        let probed = self.centres.nearest(&codes, &all, self.probes, control)?;
        let (lists, mut scratch) = (Candidates::new(all.len(), k + self.spare.max(k / 4), control)?, Vec::new());
        let mut reaching = vec![Vec::new(); all.len()];
        // Nearest cells come first: what they hold sets a limit that few of the others' points pass.
        for probes in [0..1, 1..self.probes] {
            let visits = probed.iter().enumerate().filter(|(at, _)| probes.contains(&(at % self.probes)));
            let visitors =
                Lists::grouped(self.cells.len(), visits.map(|(at, &cell)| (cell, (at / self.probes) as u32)));
            for (cell, rows) in self.cells.iter().zip((0..visitors.len()).map(|cell| visitors.get(cell))) {
                control.check()?;
                vectorized!(
                    arch,
                    cell.panel.distances(
                        arch,
                        &codes,
                        rows,
                        cell.points.len(),
                        &mut scratch,
                        #[inline(always)]
                        |at, distances| {
                            lists.offer_row(arch, rows[at], u32::MAX, distances, &cell.points);
                            for (strip, (&(mut excess), reaches2)) in
                                distances.as_chunks::<STRIP>().0.iter().zip(&cell.reaches2).enumerate()
                            {
                                excess.iter_mut().zip(reaches2).for_each(|(excess, reach2)| *excess -= reach2);
                                let near =
                                    singles_at_most(arch, &excess, 0.0).map(|lane| cell.points[strip * STRIP + lane]);
                                reaching[rows[at] as usize].extend(near);
                            }
                        }
                    )
                );
            }
        }
        let around = |(query, mut near): (u32, Vec<u32>)| {
            let row = queries.row_of(query);
            let mut reranker = Reranker::new(queries.matrix, row, points, k);
            reranker.rerank(arch, lists.first(query, lists.length).iter().copied());
            near.sort_unstable();
            near.iter().for_each(|&point| prefetch_row(points.matrix, points.row_of(point)));
            let measured = near
                .into_iter()
                .map(|point| (distance2(arch, queries.matrix, row, points.matrix, points.row_of(point)), point));
            let reaching = measured.filter(|&(distance2, point)| distance2 <= kth_distances2[point as usize]).collect();
            Around { nearest: reranker.nearest.take().collect(), reaching }
        };
        Ok(all.into_iter().zip(reaching).map(around).collect())
    }
}
