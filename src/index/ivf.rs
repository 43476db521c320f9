//! IVF, an inverted file on `f32`: the fallback where byte codes are too coarse, or k is too large for NN-descent.
//!
//! Points are sorted into k-means cells. Each is compared with the points of every cell whose centroid is within a
//! margin of its nearest one, so border points and outliers probe many cells, and others few. A sample with true
//! neighbours sets the margin.

use parking_lot::Mutex;

use super::neighbors::Neighbors;
use super::search::Search;
use super::shortlist::{QueryBatch, pack};
use super::task::{GroundTruth, SearchTask};
use crate::linalg::bisect::bisect_to_length;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::Centroids;
use crate::linalg::panel::{Panel, each_at_most, least};
use crate::linalg::{Matrix, Subset, Values, kmeans};
use crate::prelude::*;
use crate::util::sampling::{draw, quantile_of, sufficient};

/// Each further attempt allows a quarter of the misses of the one before.
const ATTEMPTS: i32 = 3;
const TRAINING_POINTS_PER_CELL: usize = 24;
const LLOYD_ROUNDS: usize = 3;
/// How much more a pair of points costs in scattered cells than in the long blocks of exact search.
const SCATTER_COST: f64 = 1.5;
const BATCH: usize = 512;

pub struct Ivf;

impl Search for Ivf {
    fn name(&self) -> &'static str {
        "cells"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let sample = task.tuning_truth(k)?;
        let control = task.control;
        let quantizer = CoarseQuantizer::train(task.points, control)?;
        for attempt in 0..ATTEMPTS {
            // Aiming well below the allowed misses leaves room for the error of the sample.
            let margin = quantizer.margin_for(&sample, 0.7 * (1.0 - task.recall) * 0.25f64.powi(attempt), control)?;
            if SCATTER_COST * quantizer.scanned_share(&sample.queries, margin, control)? >= 1.0 {
                break;
            }
            let mut found = quantizer.scan(&quantizer.probes(margin, control)?, k, control)?;
            if task.accept(&mut found)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

struct CoarseQuantizer<'a> {
    points: Subset<'a>,
    frame: Frame,
    centroids: Centroids,
    /// The share of the points in each cell, and their mean squared distance from its centroid.
    shares: Vec<f64>,
    variances: Vec<f32>,
}

impl<'a> CoarseQuantizer<'a> {
    fn train(points: Subset<'a>, control: &Control) -> Result<Self> {
        control.begin(Step::Index, 1)?;
        let frame = Frame::fit(points);
        // This count balances the cost of finding a point's cells against that of scanning them.
        let count = 2 * points.len().isqrt();
        let rows = points.rows_of(&draw(points.len(), count * TRAINING_POINTS_PER_CELL, 4));
        let FramedRows { values: training, width, .. } = FramedRows::new(points.with_rows(&rows), &frame, control)?;
        let mut means = kmeans::seed_in_passes(&training, width, count, control)?;
        kmeans::lloyd(&training, width, &mut means, LLOYD_ROUNDS, control)?;

        // With near cells numbered together, a batch of queries probes few different ones.
        let means = Matrix::new(Values::Single(means.into()), width)?;
        let mut order: Vec<u32> = (0..means.rows() as u32).collect();
        bisect_to_length(&means, &mut order, 1, control)?;
        let means = order.iter().flat_map(|&cell| means.row(cell)).map(|value| value as f32).collect_in(control)?;
        let centroids = Centroids::new(&means, width, control)?;

        let nearest = centroids.assign(&training, control)?;
        // Fitting a mean uses up one point, so each cell's sum starts with the median point's term.
        let typical = quantile_of(nearest.iter().map(|pair| pair.1.into()), 0.5, control)?.unwrap_or(0.0);
        let mut sums = vec![typical as f32; centroids.len()];
        let mut sizes = vec![0.0f32; centroids.len()];
        for &(cell, distance2) in &nearest {
            sums[cell] += distance2;
            sizes[cell] += 1.0;
        }
        let shares = sizes.iter().map(|&size| f64::from(size) / nearest.len() as f64).collect();
        let variances = sums.iter().zip(sizes).map(|(sum, size)| sum / size.max(1.0)).collect();
        Ok(Self { points, frame, centroids, shares, variances })
    }

    /// Gives `consume` each point's own cell, and for every cell the least margin at which the point probes it.
    #[inline(always)]
    fn each_margins(&self, points: &[u32], control: &Control, mut consume: impl FnMut(usize, &[f32])) -> Result<()> {
        let rows = FramedRows::new(self.points.with_rows(&self.points.rows_of(points)), &self.frame, control)?;
        let mut margins = Vec::new();
        self.centroids.each_distances2(
            &rows.values,
            #[inline(always)]
            |row, distances2| {
                let (own_cell, nearest) = least(distances2);
                // The unit of the margin is never less than what rounding can hide.
                let unit = (nearest + self.variances[own_cell]).max(1e-5 * rows.bases[row]).max(1e-30);
                margins.resize(distances2.len(), 0.0);
                margins
                    .iter_mut()
                    .zip(distances2)
                    .for_each(|(margin, distance2)| *margin = (distance2 - nearest) * unit.recip());
                consume(own_cell, &margins);
            },
        );
        control.check()
    }

    /// The least margin at which only the share `misses` of the sample's neighbours lie in cells that are not probed.
    fn margin_for(&self, sample: &GroundTruth, misses: f64, control: &Control) -> Result<f32> {
        let needs = |(index, &query): (usize, &u32)| {
            let mut cells = Vec::new();
            let mut needs = Vec::new();
            self.each_margins(sample.neighbors.of(index).0, control, |own_cell, _| cells.push(own_cell))?;
            self.each_margins(&[query], control, |_, margins| needs.extend(cells.iter().map(|&cell| margins[cell])))?;
            Ok(needs)
        };
        let needs: Vec<Vec<f32>> = sample.queries.par_iter().enumerate().map(needs).collect::<Result<_>>()?;
        Ok(sufficient(needs.concat(), misses) * (1.0 + 1e-5))
    }

    /// The share of all points that one of `queries` is compared with, on average.
    fn scanned_share(&self, queries: &[u32], margin: f32, control: &Control) -> Result<f64> {
        let mut sum = 0.0;
        self.each_margins(queries, control, |_, margins| {
            each_at_most(margins, margin, |cell, _| sum += self.shares[cell])
        })?;
        Ok(sum / queries.len() as f64)
    }

    /// The cells that each point probes, its own first.
    fn probes(&self, margin: f32, control: &Control) -> Result<Lists> {
        control.begin(Step::Route, self.points.len())?;
        Lists::collect(self.points.len(), BATCH, control, |points, probes| {
            let points: Vec<u32> = points.map(|point| point as u32).collect();
            let mut lists = Vec::new();
            self.each_margins(
                &points,
                control,
                #[inline(always)]
                |own_cell, margins| {
                    let mut cells = vec![own_cell as u32];
                    each_at_most(margins, margin, |cell, _| cells.extend((cell != own_cell).then_some(cell as u32)));
                    lists.push(cells);
                },
            )?;
            lists.into_iter().try_for_each(|cells| probes.push(cells))?;
            control.advance(points.len())
        })
    }

    fn scan(&self, probes: &Lists, k: usize, control: &Control) -> Result<Neighbors> {
        let points = self.points;
        control.begin(Step::Search, points.len())?;
        let count = self.centroids.len();
        let members =
            Lists::grouped(count, (0..points.len()).map(|point| (probes.get(point)[0], point as u32)), control)?;
        let found = Mutex::new(Neighbors::empty(points.len(), k, control)?);
        members.items.par_chunks(BATCH).try_for_each(|queries| {
            let rows = points.rows_of(queries);
            // Centred on the batch, `f32` tells its neighbours apart even in a cluster far from the others.
            let frame = &Frame::fit(points.with_rows(&rows));
            let mut batch = QueryBatch::new(points.with_rows(&rows), points, frame, k, control)?;
            let mut panel = Panel::empty(control);
            // Own cells come first: what they hold sets a limit that few of the other cells' points pass.
            for is_own in [true, false] {
                let visits = queries.iter().zip(0..).flat_map(|(&query, index)| {
                    let (own, others) = probes.get(query as usize).split_at(1);
                    if is_own { own } else { others }.iter().map(move |&cell| (cell, index))
                });
                let visitors = Lists::grouped(count, visits, control)?;
                for cell in (0..count).filter(|&cell| !visitors.get(cell).is_empty()) {
                    pack(&mut panel, points, members.get(cell), frame)?;
                    batch.scan(visitors.get(cell), &panel, members.get(cell), |_, _| {});
                    control.check()?;
                }
            }
            batch.finish(queries.iter().copied(), &found);
            control.advance(queries.len())
        })?;
        found.into_inner().with_locality(&members.items, control)
    }
}
