//! Compares each point with the points of the cells on its route.

use parking_lot::Mutex;
use rayon::prelude::*;

use super::panels::Panels;
use super::sketch::Sketch;
use super::sufficient;
use crate::control::Control;
use crate::error::Result;
use crate::lists::Lists;
use crate::neighbors::lists::{Neighbors, Verifier};
use crate::neighbors::sample::Sample;
use crate::neighbors::screen::Screen;
use crate::neighbors::shortlist::{Rule, Shortlist};
use crate::simd;

/// Numbers per batch of queries, which stays in the second-level cache.
const BATCH_VALUES: usize = 192 << 10;

pub struct Cells<'a> {
    sketch: &'a Sketch<'a>,
    routes: Lists,
    panels: Panels<'a>,
}

impl<'a> Cells<'a> {
    pub fn new(sketch: &'a Sketch, routes: Lists, count: usize) -> Self {
        Self { sketch, panels: Panels::new(sketch, &routes, count), routes }
    }

    /// How many of a query's best-scored candidates hold enough of the sample's neighbours.
    pub fn shortlist_length(&self, sample: &Sample, misses: f64) -> usize {
        let ranks = |(index, &query): (usize, &u32)| {
            let (row, truth) = (self.sketch.load_all(&[query]).0, sample.truth.of(index).0);
            let (mut all, mut wanted) = (Vec::new(), Vec::new());
            for cell in self.routes.get(query as usize).iter().map(|&cell| cell as usize) {
                self.panels.visit(cell, 0).score(simd::best(), &[&row], |_, scores: &[f32]| {
                    all.extend_from_slice(scores);
                    wanted.extend(
                        self.panels
                            .members
                            .get(cell)
                            .iter()
                            .zip(scores)
                            .filter(|pair| truth.contains(pair.0))
                            .map(|pair| *pair.1),
                    );
                });
            }
            // Neighbours off the route are the routing's loss, not the shortlist's.
            wanted.resize(truth.len(), f32::MIN);
            wanted.into_iter().map(move |wanted| all.iter().filter(|&&score| score <= wanted).count() as f32)
        };
        let needed = sufficient(sample.queries.par_iter().enumerate().flat_map_iter(ranks).collect(), misses);
        (needed as usize).max(sample.truth.k + 1)
    }

    /// `shortlist` is the length to verify, where scores are not lower bounds.
    pub fn scan<'s>(&'s self, k: usize, shortlist: Option<usize>, control: &Control) -> Result<Neighbors> {
        let Self { sketch, routes, panels } = self;
        let members = &panels.members;
        let screen = shortlist.map(|_| Screen::new(sketch.points, &sketch.frame, control)).transpose()?.flatten();
        let (points, width, cells) = (sketch.points, sketch.width(), members.len());
        let found = Mutex::new(Neighbors::empty(points.len(), k));
        members.items.par_chunks((BATCH_VALUES / width).clamp(256, 1536)).try_for_each(|queries| {
            let arch = simd::best();
            let (values, bases) = sketch.load_all(queries);
            let start = |(&query, base)| {
                let verifier = Verifier::new(points.matrix, points.row_of(query), points, k);
                Shortlist::new(verifier, k, shortlist.map_or(Rule::Bound { frame: &sketch.frame, base }, Rule::Best))
            };
            let mut shortlists: Vec<Shortlist> = queries.iter().zip(bases).map(start).collect();

            // Own cells come first: what they hold sets a limit that few of the others' points pass.
            for own_cell in [true, false] {
                let route = |query: u32| {
                    let (own, others) = routes.get(query as usize).split_at(1);
                    if own_cell { own } else { others }
                };
                let visits =
                    queries.iter().zip(0..).flat_map(|(&query, at)| route(query).iter().map(move |&cell| (cell, at)));
                let visitors = Lists::grouped(cells, visits);
                for cell in (0..cells).filter(|&cell| !visitors.get(cell).is_empty()) {
                    control.check()?;
                    let (visitors, members) = (visitors.get(cell), members.get(cell));
                    let rows: Vec<&[f32]> =
                        visitors.iter().map(|&at| &values[at as usize * width..][..width]).collect();
                    panels.visit(cell, rows.len()).score(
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
                if let Some(screen) = &screen {
                    shortlist.rescore(arch, &sketch.frame, |points| screen.lower_bounds(arch, query, points));
                }
                shortlist.finish(arch)
            };
            let lists: Vec<_> = shortlists.iter_mut().zip(queries).map(finish).collect();
            let mut found = found.lock();
            queries.iter().zip(lists).for_each(|(&query, list)| found.set(query as usize, list));
            control.advance(queries.len())
        })?;
        Ok(Neighbors { locality: Some(members.items.clone()), ..found.into_inner() })
    }
}
