//! Compares each point with the points of the cells that it probes.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::inverted_lists::InvertedLists;
use super::sketch::Sketch;
use crate::control::Control;
use crate::error::Result;
use crate::index::neighbors::Neighbors;
use crate::index::recall::GroundTruth;
use crate::index::shortlist::{Rule, Shortlist};
use crate::index::sq8::Sq8;
use crate::index::top_k::Reranker;
use crate::lists::Lists;
use crate::sampling::sufficient;
use crate::simd;

/// Numbers per batch of queries, which stays in the second-level cache.
const BATCH_VALUES: usize = 192 << 10;

pub struct Scan<'a> {
    sketch: &'a Sketch<'a>,
    probes: &'a Lists,
    lists: InvertedLists<'a>,
}

impl<'a> Scan<'a> {
    pub fn new(sketch: &'a Sketch, probes: &'a Lists, count: usize) -> Self {
        Self { sketch, lists: InvertedLists::new(sketch, probes, count), probes }
    }

    /// How many of a query's best-scored candidates hold enough of the sample's neighbours.
    pub fn shortlist_length(&self, sample: &GroundTruth, misses: f64, control: &Control) -> Result<usize> {
        let ranks = |(index, &query): (usize, &u32)| {
            control.check()?;
            let (row, truth) = (self.sketch.load_all(&[query]).0, sample.neighbors.of(index).0);
            let (mut all, mut wanted) = (Vec::new(), Vec::new());
            for cell in self.probes.get(query as usize).iter().map(|&cell| cell as usize) {
                self.lists.visit(cell, 0, control)?.score(simd::best(), &[&row], |_, scores: &[f32]| {
                    all.extend_from_slice(scores);
                    wanted.extend(
                        self.lists
                            .members
                            .get(cell)
                            .iter()
                            .zip(scores)
                            .filter(|pair| truth.contains(pair.0))
                            .map(|pair| *pair.1),
                    );
                });
            }
            // Neighbours in other cells are the probing's loss, not the shortlist's.
            wanted.resize(truth.len(), f32::MIN);
            Ok(wanted.into_iter().map(|wanted| all.iter().filter(|&&score| score <= wanted).count() as f32).collect())
        };
        let ranks: Vec<Vec<f32>> = sample.queries.par_iter().enumerate().map(ranks).collect::<Result<_>>()?;
        Ok((sufficient(ranks.concat(), misses) as usize).max(sample.neighbors.k + 1))
    }

    /// `shortlist` is the length to verify, where scores are not lower bounds.
    pub fn scan<'s>(&'s self, k: usize, shortlist: Option<usize>, control: &Control) -> Result<Neighbors> {
        let Self { sketch, probes, lists } = self;
        let members = &lists.members;
        let sq8 = shortlist.map(|_| Sq8::new(sketch.points, &sketch.frame, control)).transpose()?.flatten();
        let (points, width, cells) = (sketch.points, sketch.width(), members.len());
        let found = Mutex::new(Neighbors::empty(points.len(), k, control)?);
        members.items.par_chunks((BATCH_VALUES / width).clamp(256, 1536)).try_for_each(|queries| {
            let arch = simd::best();
            let visits: usize = queries.iter().map(|&query| probes.get(query as usize).len()).sum();
            let per_query = 4 * width + Shortlist::bytes(k, usize::MAX) + 16 * shortlist.unwrap_or(0);
            let _memory = control.lease(queries.len() * per_query + 4 * visits)?;
            let (values, bases) = sketch.load_all(queries);
            let start = |(&query, base)| {
                let reranker = Reranker::new(points.matrix, points.row_of(query), points, k);
                Shortlist::new(reranker, k, shortlist.map_or(Rule::Bound { frame: &sketch.frame, base }, Rule::Best))
            };
            let mut shortlists: Vec<Shortlist> = queries.iter().zip(bases).map(start).collect();

            // Own cells come first: what they hold sets a limit that few of the others' points pass.
            for own_cell in [true, false] {
                let probed = |query: u32| {
                    let (own, others) = probes.get(query as usize).split_at(1);
                    if own_cell { own } else { others }
                };
                let visits =
                    queries.iter().zip(0..).flat_map(|(&query, at)| probed(query).iter().map(move |&cell| (cell, at)));
                let visitors = Lists::grouped(cells, visits);
                for cell in (0..cells).filter(|&cell| !visitors.get(cell).is_empty()) {
                    control.check()?;
                    let (visitors, members) = (visitors.get(cell), members.get(cell));
                    let rows: Vec<&[f32]> =
                        visitors.iter().map(|&at| &values[at as usize * width..][..width]).collect();
                    lists.visit(cell, rows.len(), control)?.score(
                        arch,
                        &rows,
                        #[inline(always)]
                        |row: usize, scores: &[f32]| {
                            shortlists[visitors[row] as usize].offer(arch, scores, members);
                        },
                    );
                }
            }

            let finish = |(shortlist, &query): (&mut Shortlist<'s>, &u32)| {
                if let Some(sq8) = &sq8 {
                    shortlist.rescore(arch, &sketch.frame, |points| sq8.lower_bounds(arch, query, points));
                }
                shortlist.finish(arch)
            };
            let nearest: Vec<_> = shortlists.iter_mut().zip(queries).map(finish).collect();
            let mut found = found.lock();
            queries.iter().zip(nearest).for_each(|(&query, list)| found.set(query as usize, list));
            control.advance(queries.len())
        })?;
        Ok(found.into_inner().with_locality(&members.items))
    }
}
