//! K-means cells, and the points that probe them. Each distance serves both of its points, so a pair is
//! found if either end probes the other's cell.

use super::candidates::{CodeGraph, Offered, Workspace, block_length};
use super::tuning::Tuning;
use crate::linalg::byte_kmeans::Centres;
use crate::linalg::byte_panel::CodeMatrix;
use crate::linalg::panel::{STRIP, each_at_most};
use crate::prelude::*;
use crate::util::sampling::{draw, sufficient};

pub struct ProbedCells {
    centres: Centres,
    pub members: Lists,
    /// About how many others each point has been compared with.
    pub pairs: f64,
    /// The cell that each point is a member of.
    own_cells: Buffer<u32>,
    /// The mean squared distance of each cell's points from its centre, padded to whole strips.
    spreads: Vec<f32>,
    /// Each point's squared k-th distance when the wider probes began.
    kth_distances2: Buffer<f32>,
    /// The wider probes have covered the cells up to this unlikelihood.
    probed_to: f32,
}

impl ProbedCells {
    /// Compares each point with the members of its `probes` nearest cells.
    pub fn new(graph: &CodeGraph, probes: usize, tuning: &Tuning, control: &Control) -> Result<Self> {
        let codes = &graph.codes;
        // This many cells balance the cost of finding a point's own against that of scanning them.
        let count = 2 * codes.len().isqrt();
        let all = (0..codes.len() as u32).collect_in(control)?;
        let centres = Centres::train(codes, count, control)?;
        let probes = probes.min(centres.count);
        let ratio = farthest_useful(&centres, codes, tuning, control)?;
        let nearest = centres.nearest_within(codes, &all, probes, ratio, control)?;
        let own_cells = nearest.iter().step_by(probes).copied().collect_in(control)?;
        let members = Lists::grouped(centres.count, own_cells.iter().copied().zip(0..), control)?;
        let pairs = (probes * all.len()) as f64 / centres.count as f64;
        let kth_distances2 = Buffer::default();
        let cells =
            Self { centres, members, pairs, own_cells, spreads: Vec::new(), kth_distances2, probed_to: f32::MIN };

        // Own cells come first: what they hold sets a limit that few of the others' points pass.
        cells.scan(graph, &cells.members, Offered::ToRows, control)?;
        let visits = nearest.chunks(probes).zip(0..).flat_map(|(probed, point)| {
            let others = probed.iter().filter(|&&cell| cell != probed[0]);
            others.map(move |&cell| (cell, point))
        });
        cells.scan(graph, &Lists::grouped(cells.members.len(), visits, control)?, Offered::BothWays, control)?;
        Ok(cells)
    }

    /// Compares the members of each cell with its `visitors`.
    fn scan(&self, graph: &CodeGraph, visitors: &Lists, offered: Offered, control: &Control) -> Result<()> {
        (0..self.members.len()).into_par_iter().with_max_len(4).try_for_each(|cell| {
            let blocks = self.members.get(cell).chunks(block_length(&graph.codes));
            for columns in blocks.filter(|_| !visitors.get(cell).is_empty()) {
                let work = &mut Workspace::new(&graph.codes, columns, control)?;
                for rows in visitors.get(cell).chunks(4096) {
                    graph.lists.offer(rows, rows, columns, offered, work);
                    control.check()?;
                }
            }
            control.advance(self.members.get(cell).len())
        })
    }

    /// Probes the likeliest cells left, until a point has had about `pairs` comparisons on average. They go to
    /// the points that need them: an outlier's neighbours lie in many more cells than others' do.
    pub fn probe_wider(&mut self, graph: &CodeGraph, k: usize, pairs: f64, control: &Control) -> Result<()> {
        let CodeGraph { codes, lists } = graph;
        if self.kth_distances2.is_empty() {
            let kth_distance2 = |point| lists.distance2(point, k - 1);
            self.kth_distances2 = (0..codes.len() as u32).into_par_iter().map(kth_distance2).par_collect_in(control)?;
            self.spreads = (0..self.members.len()).into_par_iter().map(|cell| self.spread(codes, cell)).collect();
            self.spreads.resize(self.members.len().next_multiple_of(STRIP), 1.0);
        }
        let sample = draw(codes.len(), 256, 10);
        let mut sampled = Vec::new();
        let keep = |_, values: &[f32]| sampled.extend(values.iter().copied().zip(0..self.members.len()));
        self.each_unlikelihood(codes, &sample, keep);
        sampled.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = pairs * sample.len() as f64;
        let is_last = |&&(_, cell): &&(f32, usize)| {
            left -= self.members.get(cell).len() as f64;
            left <= 0.0
        };
        let from = self.probed_to;
        let to = sampled.iter().find(is_last).map_or(f32::MAX, |last| last.0);
        self.probed_to = to;
        self.pairs = pairs;

        let probes = Lists::collect(codes.len(), 1024, control, |points, probes| {
            let points: Vec<u32> = points.map(|point| point as u32).collect();
            let mut cells = Vec::new();
            let mut outcome = Ok(());
            self.each_unlikelihood(
                codes,
                &points,
                #[inline(always)]
                |point, values| {
                    let own_cell = self.own_cells[point as usize] as usize;
                    let keep = |cell, value| cells.extend((value > from && cell != own_cell).then_some(cell as u32));
                    each_at_most(values, to, keep);
                    outcome = outcome.clone().and(probes.push(cells.drain(..)));
                },
            );
            outcome
        })?;
        let visitors = Lists::grouped(self.members.len(), probes.pairs().map(|(point, cell)| (cell, point)), control)?;
        self.scan(graph, &visitors, Offered::BothWays, control)
    }

    fn spread(&self, codes: &CodeMatrix, cell: usize) -> f32 {
        // Two points of a cell are twice as far apart, squared, as one is from its middle.
        let pairs = self.members.get(cell).windows(2).take(64);
        let halves: Vec<f32> = pairs.map(|pair| codes.distance2(pair[0], pair[1]) as f32 / 2.0).collect();
        (halves.iter().sum::<f32>() / halves.len().max(1) as f32).max(1.0)
    }

    /// Gives `consume` each point's *unlikelihood* of a neighbour in each cell: the z-score, up to a common factor, by
    /// which its squared distances to the members exceed its squared k-th distance. It is squared and keeps its sign.
    #[inline(always)]
    fn each_unlikelihood(&self, codes: &CodeMatrix, points: &[u32], mut consume: impl FnMut(u32, &[f32])) {
        let mut values = vec![0.0; self.spreads.len()];
        self.centres.each_distances2(
            codes,
            points,
            #[inline(always)]
            |at, distances2| {
                let kth_distance2 = self.kth_distances2[points[at] as usize].min(1e9);
                for ((value, &distance2), spread) in values.iter_mut().zip(distances2).zip(&self.spreads) {
                    let excess = distance2 + spread / 2.0 - kth_distance2;
                    // The padding is infinite, and stays so.
                    *value = excess * excess.abs() / ((distance2.min(1e9) + 1.0) * spread);
                }
                consume(points[at], &values);
            },
        );
    }
}

/// Nearly all neighbours of a point are in cells whose centre is at most this many times as far, squared, as its own
/// centre. Where clusters lie well apart, that rules out most of the nearest cells.
fn farthest_useful(centres: &Centres, codes: &CodeMatrix, tuning: &Tuning, control: &Control) -> Result<f32> {
    let Tuning { queries, truths, .. } = tuning;
    let own_cells = centres.nearest(codes, &truths.concat(), 1, control)?;
    let mut ratios = Vec::new();
    centres.each_distances2(codes, queries, |at, distances2| {
        let own = distances2.iter().copied().fold(f32::MAX, f32::min) + 1.0;
        let cells = &own_cells[ratios.len()..][..truths[at].len()];
        ratios.extend(cells.iter().map(|&cell| distances2[cell as usize] / own));
    });
    Ok(sufficient(ratios, 0.002))
}
