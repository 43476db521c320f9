//! An inverted file (IVF) on `f32` coordinates. It is the fallback where quantised codes are too coarse, or k is too
//! large for NN-descent.
//!
//! A coarse quantiser assigns each point to the k-means cell with the nearest centroid, its *home cell*. Where Faiss
//! probes a fixed number of cells, a point here probes every cell with
//!
//! `(d²(point, centroid) − d²(point, home centroid)) / (d²(point, home centroid) + home variance) ≤ margin`,
//!
//! so border points and outliers probe many cells, and other points few. The margin is tuned on a sample with exact
//! neighbours.

use parking_lot::Mutex;

use super::neighbors::Neighbors;
use super::search::Search;
use super::shortlist::{QueryBatch, pack};
use super::task::{GroundTruth, SearchTask};
use crate::linalg::bisect::bisect_to_length;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::Centroids;
use crate::linalg::panel::{Panel, argmin, each_at_most};
use crate::linalg::{Matrix, Subset, Values, kmeans};
use crate::prelude::*;
use crate::util::sampling::{draw, quantile_of, upper_quantile};

/// The first attempt aims at this fraction of the allowed miss rate, which leaves room for sampling error. It is low,
/// because a second attempt repeats the whole scan.
const SAFETY_FACTOR: f64 = 0.5;
/// Each further attempt multiplies the target miss rate by this.
const RETRY_FACTOR: f64 = 0.25;
const MAX_ATTEMPTS: i32 = 3;
const TRAINING_POINTS_PER_CELL: usize = 24;
const KMEANS_ITERATIONS: usize = 3;
/// The cost of comparing a pair of points in scattered cells, relative to the long blocks of brute force.
const SCATTER_COST: f64 = 1.5;
const BATCH_SIZE: usize = 512;

pub struct Ivf;

impl Search for Ivf {
    fn name(&self) -> &'static str {
        "cells"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let sample = task.tuning_ground_truth(k)?;
        let control = task.control;
        let quantizer = CoarseQuantizer::train(task.points, control)?;
        for attempt in 0..MAX_ATTEMPTS {
            let miss_rate = SAFETY_FACTOR * (1.0 - task.recall) * RETRY_FACTOR.powi(attempt);
            let margin = quantizer.margin_for(&sample, miss_rate, control)?;
            if SCATTER_COST * quantizer.scanned_fraction(&sample.queries, margin, control)? >= 1.0 {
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

/// The k-means cells of the inverted file.
struct CoarseQuantizer<'a> {
    points: Subset<'a>,
    frame: Frame,
    centroids: Centroids,
    /// The fraction of the training points in each cell.
    cell_fractions: Vec<f64>,
    /// The mean squared distance of each cell's training points from its centroid.
    variances: Vec<f32>,
}

impl<'a> CoarseQuantizer<'a> {
    fn train(points: Subset<'a>, control: &Control) -> Result<Self> {
        control.begin(Step::Index, 1)?;
        let frame = Frame::fit(points);
        // About 2√n cells balance the cost of choosing a point's cells against the cost of scanning them.
        let count = 2 * points.len().isqrt();
        let rows = points.rows_of(&draw(points.len(), count * TRAINING_POINTS_PER_CELL, 4));
        let FramedRows { values: training, width, .. } = FramedRows::new(points.with_rows(&rows), &frame, control)?;
        let mut means = kmeans::seed_in_passes(&training, width, count, control)?;
        kmeans::lloyd(&training, width, &mut means, KMEANS_ITERATIONS, control)?;

        // Nearby cells get nearby numbers, so that a batch of queries probes few distinct cells.
        let means = Matrix::new(Values::Single(means.into()), width)?;
        let mut order: Vec<u32> = (0..means.rows() as u32).collect();
        bisect_to_length(&means, &mut order, 1, control)?;
        let means = order.iter().flat_map(|&cell| means.row(cell)).map(|value| value as f32).collect_in(control)?;
        let centroids = Centroids::new(&means, width, control)?;

        let nearest = centroids.assign(&training, control)?;
        // Fitting a mean uses up one degree of freedom, so each cell's sum starts with the median squared distance.
        let distances2 = nearest.iter().map(|&(_, distance2)| distance2.into());
        let median_distance2 = quantile_of(distances2, 0.5, control)?.unwrap_or(0.0);
        let mut sums = vec![median_distance2 as f32; centroids.len()];
        let mut sizes = vec![0.0f32; centroids.len()];
        for &(cell, distance2) in &nearest {
            sums[cell] += distance2;
            sizes[cell] += 1.0;
        }
        let cell_fractions = sizes.iter().map(|&size| f64::from(size) / nearest.len() as f64).collect();
        let variances = sums.iter().zip(sizes).map(|(sum, size)| sum / size.max(1.0)).collect();
        Ok(Self { points, frame, centroids, cell_fractions, variances })
    }

    /// For each point, calls `consume` with its home cell and, for every cell, the minimum margin at which the point
    /// probes that cell.
    #[inline(always)]
    fn for_each_margins(
        &self,
        points: &[u32],
        control: &Control,
        mut consume: impl FnMut(usize, &[f32]),
    ) -> Result<()> {
        let rows = FramedRows::new(self.points.with_rows(&self.points.rows_of(points)), &self.frame, control)?;
        let mut margins = Vec::new();
        self.centroids.each_distances2(
            &rows.values,
            #[inline(always)]
            |row, distances2| {
                let (home_cell, nearest) = argmin(distances2);
                // The denominator is kept above the rounding error of the distances.
                let unit = (nearest + self.variances[home_cell]).max(1e-5 * rows.norms2[row]).max(1e-30);
                margins.resize(distances2.len(), 0.0);
                margins
                    .iter_mut()
                    .zip(distances2)
                    .for_each(|(margin, distance2)| *margin = (distance2 - nearest) * unit.recip());
                consume(home_cell, &margins);
            },
        );
        control.check()
    }

    /// The minimum margin at which at most the fraction `miss_rate` of the sample's true neighbours lie in unprobed
    /// cells.
    fn margin_for(&self, sample: &GroundTruth, miss_rate: f64, control: &Control) -> Result<f32> {
        let required_margins = |(index, &query): (usize, &u32)| {
            let mut cells = Vec::new();
            let mut required = Vec::new();
            self.for_each_margins(sample.neighbors.points_of(index), control, |home_cell, _| cells.push(home_cell))?;
            self.for_each_margins(&[query], control, |_, margins| {
                required.extend(cells.iter().map(|&cell| margins[cell]))
            })?;
            Ok(required)
        };
        let required: Vec<Vec<f32>> = sample.queries.par_iter().enumerate().map(required_margins).par_try_collect()?;
        Ok(upper_quantile(required.concat(), miss_rate) * (1.0 + 1e-5))
    }

    /// The mean fraction of all points that one of `queries` is compared with.
    fn scanned_fraction(&self, queries: &[u32], margin: f32, control: &Control) -> Result<f64> {
        let mut sum = 0.0;
        self.for_each_margins(queries, control, |_, margins| {
            each_at_most(margins, margin, |cell, _| sum += self.cell_fractions[cell])
        })?;
        Ok(sum / queries.len() as f64)
    }

    /// Lists the cells that each point probes, starting with its home cell.
    fn probes(&self, margin: f32, control: &Control) -> Result<Lists> {
        control.begin(Step::Route, self.points.len())?;
        Lists::collect(self.points.len(), BATCH_SIZE, control, |points, probes| {
            let points: Vec<u32> = points.map(|point| point as u32).collect();
            let mut lists = Vec::new();
            self.for_each_margins(
                &points,
                control,
                #[inline(always)]
                |home_cell, margins| {
                    let mut cells = vec![home_cell as u32];
                    each_at_most(margins, margin, |cell, _| {
                        if cell != home_cell {
                            cells.push(cell as u32);
                        }
                    });
                    lists.push(cells);
                },
            )?;
            for cells in lists {
                probes.push(cells)?;
            }
            control.advance(points.len())
        })
    }

    /// Finds each point's `k` nearest neighbours among the members of the cells that it probes.
    fn scan(&self, probes: &Lists, k: usize, control: &Control) -> Result<Neighbors> {
        let points = self.points;
        control.begin(Step::Search, points.len())?;
        let count = self.centroids.len();
        let members =
            Lists::grouped(count, (0..points.len()).map(|point| (probes.get(point)[0], point as u32)), control)?;
        let found = Mutex::new(Neighbors::empty(points.len(), k, control)?);
        members.items.par_chunks(BATCH_SIZE).par_try_for_each(|queries| {
            let rows = points.rows_of(queries);
            // A frame that is centred on the batch lets `f32` resolve neighbours even in a cluster far from the others.
            let frame = &Frame::fit(points.with_rows(&rows));
            let mut batch = QueryBatch::new(points.with_rows(&rows), points, frame, k, control)?;
            let mut panel = Panel::empty(control);
            // Home cells are scanned first. Their points set a distance limit that few points of other cells pass.
            for is_home in [true, false] {
                let cell_queries = queries.iter().zip(0..).flat_map(|(&query, index)| {
                    let (home, others) = probes.get(query as usize).split_at(1);
                    let cells = if is_home { home } else { others };
                    cells.iter().map(move |&cell| (cell, index))
                });
                let queries_by_cell = Lists::grouped(count, cell_queries, control)?;
                for cell in (0..count).filter(|&cell| !queries_by_cell.get(cell).is_empty()) {
                    pack(&mut panel, points, members.get(cell), frame)?;
                    batch.scan(queries_by_cell.get(cell), &panel, members.get(cell), |_, _| {});
                    control.check()?;
                }
            }
            batch.finish(queries.iter().copied(), &found);
            control.advance(queries.len())
        })?;
        found.into_inner().with_locality(&members.items, control)
    }
}
