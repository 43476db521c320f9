//! Splits a cloud of well-separated clusters into *islands*, and searches each as a cloud of its own.
//!
//! An island's points are quantised around its own centre and at its own scale, so their codes are fine enough even if
//! those of the whole cloud are not. Its codes and candidate lists also fit in the cache, and are freed before the next.
//!
//! Coarse codes are enough to find the islands. A point is *tied* between the k-means cells whose centroids are nearly as
//! close as the nearest one, and an island is a connected group of cells with ties between them. A point that is tied
//! between islands, as an outlier is, takes part in the search of each.

use parking_lot::Mutex;

use super::codes::ScalarQuantizer;
use super::neighbors::{Found, Neighbors};
use super::search::Search;
use super::task::SearchTask;
use crate::linalg::Subset;
use crate::linalg::byte_kmeans::{CodeCentroids, TRAINING_ROWS_PER_CENTROID};
use crate::linalg::byte_panel::CodeMatrix;
use crate::linalg::panel::argmin;
use crate::prelude::*;
use crate::util::disjoint_sets::DisjointSets;
use crate::util::sampling::{draw, median};

/// A point is tied between up to this many cells, whose squared distances are within `TIE_RATIO` of the smallest.
const MAX_TIES: usize = 4;
const TIE_RATIO: f32 = 2.0;
/// Two cells are joined if at least this many training points of one are tied with the other.
const MIN_TIES_TO_JOIN: usize = 2;
/// The ties of a point do not join cells if its squared distance to its centroid is this multiple of the cell's median.
const OUTLIER_RATIO: f64 = 4.0;
/// Random seeds miss small clusters. So this fraction of the seeds is drawn from the training points that are farthest from
/// the others, which make up `FAR_FRACTION` of them.
const FAR_SEED_FRACTION: f64 = 0.25;
const FAR_FRACTION: f64 = 0.04;
/// A cell with fewer training points holds only outliers, and is dropped.
const MIN_CELL_SIZE: usize = 3;
/// The cloud is split only if no island has more than this fraction of the points, and if the islands together have at
/// most `MAX_OVERLAP` times as many points as the cloud.
const MAX_ISLAND_FRACTION: f64 = 0.3;
const MAX_OVERLAP: f64 = 1.15;
/// Merging cells may change the islands of this fraction of the training points. It is tried this number of times.
const MAX_REROUTED_FRACTION: f64 = 1e-3;
const MAX_MERGE_ATTEMPTS: usize = 2;
/// The fractions of the allowed miss rate that may be lost between islands, and within them.
const MISS_FRACTION_BETWEEN: f64 = 0.2;
const MISS_FRACTION_WITHIN: f64 = 0.7;
/// The number of points that are quantised at a time.
const BATCH_SIZE: usize = 2048;

pub struct Islands {
    /// Searches one island.
    pub search_part: fn(SearchTask, usize) -> Result<Found>,
}

impl Search for Islands {
    fn name(&self) -> &'static str {
        "cells"
    }

    fn needs_codes(&self) -> bool {
        true
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        let SearchTask { points, control, .. } = *task;
        let Some(router) = Router::train(points, control)? else { return Ok(None) };
        if router.miss_rate(task, k)? > MISS_FRACTION_BETWEEN * (1.0 - task.recall) {
            return Ok(None);
        }
        control.begin(Step::Route, points.len())?;
        let islands_of_point = router.route(points, control)?;
        let pairs = islands_of_point.pairs().map(|(point, island)| (island, point));
        let members = Lists::grouped(router.island_count, pairs, control)?;
        let mut found = self.search_each(task, &members, &islands_of_point, k)?;
        Ok(task.accept(&mut found)?.then_some(found))
    }
}

impl Islands {
    fn search_each(&self, task: &SearchTask, members: &Lists, islands_of_point: &Lists, k: usize) -> Result<Neighbors> {
        let SearchTask { points, control, .. } = *task;
        control.begin(Step::Search, members.items.len())?;
        let recall = 1.0 - MISS_FRACTION_WITHIN * (1.0 - task.recall);
        let found = Mutex::new(Neighbors::empty(points.len(), k, control)?);
        // Returns the points whose first island this is, with nearby ones together.
        let search_island = |island: usize| {
            let members = members.get(island);
            if members.is_empty() {
                return Ok(Buffer::default());
            }
            let rows = members.iter().map(|&point| points.row_of(point)).collect_in(control)?;
            let quiet = &control.quiet();
            let part = (self.search_part)(task.for_part(points.with_rows(&rows), recall, quiet), k)?.neighbors;
            let mut found = found.lock();
            for (index, &point) in members.iter().enumerate() {
                let pairs = part.pairs(index).map(|(distance2, other)| (distance2, members[other as usize]));
                found.merge(point as usize, pairs);
            }
            drop(found);
            control.advance(members.len())?;
            let in_order = |index: usize| members[part.locality.as_ref().map_or(index, |order| order[index] as usize)];
            let is_first_island = |&point: &u32| islands_of_point.get(point as usize)[0] as usize == island;
            (0..members.len()).map(in_order).filter(is_first_island).collect_in(control)
        };
        let orders: Vec<_> = (0..members.len()).into_par_iter().with_max_len(1).map(search_island).par_try_collect()?;
        let mut order = Buffer::with_capacity(points.len(), control)?;
        for island_order in orders {
            order.extend_from_slice(&island_order)?;
        }
        Ok(Neighbors { locality: Some(order), ..found.into_inner() })
    }
}

/// Assigns points to islands.
struct Router {
    quantizer: ScalarQuantizer,
    centroids: CodeCentroids,
    island_of_cell: Vec<u32>,
    island_count: usize,
}

impl Router {
    /// Returns `None` if the cloud does not fall apart into islands.
    fn train(points: Subset, control: &Control) -> Result<Option<Self>> {
        control.begin(Step::Index, 1)?;
        let cell_count = 2 * points.len().isqrt();
        let rows = points.rows_of(&draw(points.len(), cell_count * TRAINING_ROWS_PER_CENTROID, 11));
        let quantizer = ScalarQuantizer::fit(points, control)?;
        let codes = &quantizer.encode(points.with_rows(&rows), control)?.matrix;
        let training: Vec<u32> = (0..rows.len() as u32).collect();
        let seeds = choose_seeds(codes, &training, cell_count, control)?;
        let centroids =
            CodeCentroids::at_rows(codes, &seeds, control)?.refined(codes, &training, MIN_CELL_SIZE, control)?;
        if centroids.count < MAX_TIES {
            return Ok(None);
        }

        let ties = centroids.nearest_within(codes, &training, MAX_TIES, TIE_RATIO, control)?;
        let ties = ties.as_chunks::<MAX_TIES>().0;
        let island_of_cell =
            join_cells(ties, &nearest_distances2(&centroids, codes, &training), centroids.count, control)?;
        let island_count = island_of_cell.iter().max().map_or(0, |&last| last as usize + 1);
        let router = Self { quantizer, centroids, island_of_cell, island_count };
        let mut sizes = vec![0.0; island_count];
        for island in ties.iter().flat_map(|cells| islands_of(cells, &router.island_of_cell)) {
            sizes[island as usize] += 1.0 / ties.len() as f64;
        }
        let largest = sizes.iter().copied().fold(0.0, f64::max);
        let overlap: f64 = sizes.iter().sum();
        tracing::debug!(island_count, largest, overlap, "found islands");
        if largest > MAX_ISLAND_FRACTION || overlap > MAX_OVERLAP {
            return Ok(None);
        }
        router.with_fewer_cells(codes, ties, control).map(Some)
    }

    /// Merges the cells of each convex island into one, which saves most of the time of routing. An island counts as convex
    /// if that does not change the islands of its training points. `ties` has the tied cells of each row of `codes`.
    fn with_fewer_cells(self, codes: &CodeMatrix, ties: &[[u32; MAX_TIES]], control: &Control) -> Result<Self> {
        let all: Vec<u32> = (0..ties.len() as u32).collect();
        let island_of = |cell: u32| self.island_of_cell[cell as usize] as usize;
        let mut last_cells = vec![0; self.island_count];
        for cell in 0..self.centroids.count as u32 {
            last_cells[island_of(cell)] = cell;
        }
        let mut is_convex = vec![true; self.island_count];
        for _ in 0..MAX_MERGE_ATTEMPTS {
            let merged = |cell: u32| if is_convex[island_of(cell)] { last_cells[island_of(cell)] } else { cell };
            let members =
                Lists::grouped(self.centroids.count, ties.iter().map(|cells| merged(cells[0])).zip(0..), control)?;
            let (cells, island_of_cell): (Vec<&[u32]>, Vec<u32>) = (self.island_of_cell.iter().enumerate())
                .map(|(cell, &island)| (members.get(cell), island))
                .filter(|(rows, _)| !rows.is_empty())
                .unzip();
            if cells.len() < MAX_TIES {
                break;
            }
            let centroids = CodeCentroids::at_means(codes, &cells, control)?;
            let new_ties = centroids.nearest_within(codes, &all, MAX_TIES, TIE_RATIO, control)?;
            let mut rerouted = 0;
            for (before, after) in ties.iter().zip(new_ties.as_chunks().0) {
                if !islands_of(before, &self.island_of_cell).eq(islands_of(after, &island_of_cell)) {
                    is_convex[island_of(before[0])] = false;
                    rerouted += 1;
                }
            }
            tracing::debug!(cells = cells.len(), rerouted, "merged the cells of islands");
            if f64::from(rerouted) <= MAX_REROUTED_FRACTION * ties.len() as f64 {
                return Ok(Self { centroids, island_of_cell, ..self });
            }
        }
        Ok(self)
    }

    /// Lists the islands of each point.
    fn route(&self, points: Subset, control: &Control) -> Result<Lists> {
        Lists::collect(points.len(), BATCH_SIZE, control, |batch, islands| {
            let codes = self.quantizer.encode(points.with_rows(&points.rows[batch]), control)?.matrix;
            let all: Vec<u32> = (0..codes.len() as u32).collect();
            let ties = self.centroids.nearest_within(&codes, &all, MAX_TIES, TIE_RATIO, control)?;
            for cells in ties.as_chunks().0 {
                islands.push(islands_of(cells, &self.island_of_cell))?;
            }
            control.advance(all.len())
        })
    }

    /// The fraction of a sample's true neighbours that share no island with their query.
    fn miss_rate(&self, task: &mut SearchTask, k: usize) -> Result<f64> {
        let SearchTask { points, control, .. } = *task;
        let sample = task.validation_sample(k)?;
        let route = |sampled: &[u32]| self.route(points.with_rows(&points.rows_of(sampled)), &control.quiet());
        let of_queries = route(&sample.queries)?;
        let of_neighbors = route(&sample.neighbors.points)?;
        let is_missed =
            |&slot: &usize| !of_neighbors.get(slot).iter().any(|island| of_queries.get(slot / k).contains(island));
        Ok((0..of_neighbors.len()).filter(is_missed).count() as f64 / of_neighbors.len() as f64)
    }
}

/// The distinct islands of a point's tied `cells`, starting with that of the nearest.
fn islands_of(cells: &[u32; MAX_TIES], island_of_cell: &[u32]) -> impl Iterator<Item = u32> {
    let islands = cells.map(|cell| island_of_cell[cell as usize]);
    (0..MAX_TIES).filter(move |&nth| !islands[..nth].contains(&islands[nth])).map(move |nth| islands[nth])
}

/// Chooses about `count` of the `training` rows as seeds for k-means.
fn choose_seeds(codes: &CodeMatrix, training: &[u32], count: usize, control: &Control) -> Result<Vec<u32>> {
    let far_count = (FAR_SEED_FRACTION * count as f64) as usize;
    let mut seeds = draw(training.len(), count - far_count, 0);
    let distances2 = nearest_distances2(&CodeCentroids::at_rows(codes, &seeds, control)?, codes, training);
    let mut farthest = training.to_vec();
    farthest.sort_by(|&a, &b| distances2[b as usize].total_cmp(&distances2[a as usize]));
    farthest.truncate((FAR_FRACTION * training.len() as f64) as usize);
    seeds.extend(draw(farthest.len(), far_count, 1).into_iter().map(|rank| farthest[rank as usize]));
    Ok(seeds)
}

/// The squared distance from each of `rows` to its nearest centroid.
fn nearest_distances2(centroids: &CodeCentroids, codes: &CodeMatrix, rows: &[u32]) -> Vec<f64> {
    let mut nearest = vec![0.0; rows.len()];
    nearest.par_chunks_mut(BATCH_SIZE).zip(rows.par_chunks(BATCH_SIZE)).par_for_each(|(nearest, rows)| {
        centroids.each_distances2(
            codes,
            rows,
            #[inline(always)]
            |index, distances2| nearest[index] = argmin(distances2).1.into(),
        );
    });
    nearest
}

/// Returns the island of each cell. `ties` has the tied cells of each training point, nearest first, and `distances2` its
/// squared distance to the first.
fn join_cells(ties: &[[u32; MAX_TIES]], distances2: &[f64], cell_count: usize, control: &Control) -> Result<Vec<u32>> {
    let members = Lists::grouped(cell_count, ties.iter().map(|cells| cells[0]).zip(0..), control)?;
    let mut sets = DisjointSets::new(cell_count, control)?;
    for cell in 0..cell_count {
        let distance2_of = |&point: &u32| distances2[point as usize];
        let median_distance2 = median(&mut members.get(cell).iter().map(distance2_of).collect::<Vec<_>>());
        let max_distance2 = OUTLIER_RATIO * (median_distance2.unwrap_or(0.0) + 1.0);
        let inliers = members.get(cell).iter().filter(|point| distance2_of(point) <= max_distance2);
        let mut tied: Vec<u32> = inliers.flat_map(|&point| ties[point as usize]).collect();
        tied.sort_unstable();
        for same_cell in tied.chunk_by(|a, b| a == b).filter(|same_cell| same_cell.len() >= MIN_TIES_TO_JOIN) {
            let roots = [cell as u32, same_cell[0]].map(|cell| sets.root(cell));
            sets.unite(roots[0], roots[1]);
        }
    }
    let roots: Vec<u32> = (0..cell_count as u32).map(|cell| sets.root(cell)).collect();
    let mut distinct = roots.clone();
    distinct.sort_unstable();
    distinct.dedup();
    Ok(roots.iter().map(|root| distinct.partition_point(|other| other < root) as u32).collect())
}
