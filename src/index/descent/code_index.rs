//! An inverted file of codes, which finds nearly all neighbours of new points.

use super::candidates::Candidates;
use super::codes::{Codes, Encoder};
use super::tuning::Tuning;
use crate::index::neighbors::Neighborhood;
use crate::index::search::Index;
use crate::index::task::SearchTask;
use crate::index::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::byte_kmeans::Centres;
use crate::linalg::byte_panel::BytePanel;
use crate::linalg::panel::{STRIP, each_within_radius, in_strips};
use crate::prelude::*;
use crate::util::sampling::sufficient;
use crate::util::simd;

pub struct CodeIndex {
    radii2: Buffer<f64>,
    encoder: Encoder,
    centres: Centres,
    cells: Vec<CodeCell>,
    /// The number of cells that a query is compared with.
    probes: usize,
    /// The number of candidates beyond k that are reranked by exact distance.
    spare: usize,
}

struct CodeCell {
    points: Buffer<u32>,
    panel: BytePanel,
    /// The squared distance in codes up to which each point may have a query within its radius.
    radii2: Buffer<[f32; STRIP]>,
}

impl CodeIndex {
    pub fn new(task: &SearchTask, encoder: Encoder, codes: &Codes, tuning: &Tuning, radii2: &[f64]) -> Result<Self> {
        let control = task.control;
        let matrix = &codes.matrix;
        let all = (0..matrix.len() as u32).collect_in(control)?;
        let centres = Centres::train(matrix, all.len().isqrt(), control)?;
        let own_cells = centres.nearest(matrix, &all, 1, control)?;

        // A true neighbour is found if the probes extend to the rank of its cell.
        let ranked = centres.nearest(matrix, &tuning.queries, centres.count, control)?;
        let ranks = tuning.truths.iter().zip(ranked.chunks(centres.count)).flat_map(|(truth, ranked)| {
            let rank = |&point: &u32| ranked.iter().position(|&cell| cell == own_cells[point as usize]).unwrap_or(0);
            truth.iter().map(move |point| 1.0 + rank(point) as f32)
        });
        let probes = (sufficient(ranks.collect(), 0.3 * (1.0 - task.recall)) as usize).max(3).min(centres.count);

        let radius2 = |&point: &u32| {
            // Rounding adds a sixth for each column to a squared distance, and noise in proportion to its root.
            let steps = radii2[point as usize].sqrt() * encoder.scale;
            if steps > 0.0 { (steps * (steps + 4.0) + matrix.columns() as f64 / 5.0).min(1e9) as f32 } else { -1.0 }
        };
        let members = Lists::grouped(centres.count, own_cells.iter().copied().zip(0..), control)?;
        let cell = |cell: usize| {
            let points = Buffer::copied(members.get(cell), control)?;
            let radii2 = in_strips(&points, radius2).collect_in(control)?;
            Ok(CodeCell { panel: BytePanel::new(matrix, &points, control)?, radii2, points })
        };
        let cells = (0..centres.count).into_par_iter().map(cell).collect::<Result<_>>()?;
        tracing::debug!(cells = centres.count, probes, "indexed codes");
        Ok(Self {
            radii2: Buffer::copied(radii2, control)?,
            encoder,
            centres,
            cells,
            probes,
            spare: tuning.shortlist - tuning.truths[0].len(),
        })
    }
}

impl Index for CodeIndex {
    fn search(&self, points: Subset, queries: Subset, k: usize, control: &Control) -> Result<Vec<Neighborhood>> {
        let arch = simd::best();
        let codes = self.encoder.encode(queries, control)?.matrix;
        let all: Vec<u32> = (0..queries.len() as u32).collect();
        let probed = self.centres.nearest(&codes, &all, self.probes, control)?;
        let lists = Candidates::new(all.len(), k + self.spare.max(k / 4), control)?;
        let mut reverse = vec![Vec::new(); all.len()];
        let mut scratch = Vec::new();
        // Nearest cells come first: what they hold sets a limit that few of the other cells' points pass.
        for probes in [0..1, 1..self.probes] {
            let visits = probed.iter().enumerate().filter(|(at, _)| probes.contains(&(at % self.probes)));
            let visits = visits.map(|(at, &cell)| (cell, (at / self.probes) as u32));
            let visitors = Lists::grouped(self.cells.len(), visits, control)?;
            for (cell, rows) in self.cells.iter().zip((0..visitors.len()).map(|cell| visitors.get(cell))) {
                control.check()?;
                cell.panel.distances(
                    arch,
                    &codes,
                    rows,
                    cell.points.len(),
                    &mut scratch,
                    #[inline(always)]
                    |at, distances| {
                        lists.offer_row(arch, rows[at], u32::MAX, distances, &cell.points);
                        let reverse = &mut reverse[rows[at] as usize];
                        each_within_radius(arch, distances, &cell.radii2, 0.0, |own| reverse.push(cell.points[own]));
                    },
                );
            }
        }
        let neighborhood = |(query, reverse): (u32, Vec<u32>)| {
            let mut reranker = Reranker::new(queries.matrix, queries.row_of(query), points, k);
            reranker.rerank(arch, lists.first(query, lists.length).iter().copied());
            reranker.neighborhood(reverse, &self.radii2)
        };
        Ok(all.into_iter().zip(reverse).map(neighborhood).collect())
    }
}
