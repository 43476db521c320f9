//! Approximate search with a hierarchical navigable small world graph (HNSW; Malkov and Yashunin, 2018). This is the
//! only module that uses `hnsw_rs`.

use std::sync::Arc;

use hnsw_rs::prelude::{Distance, Point};
use parking_lot::Mutex;

use super::descent::DescentRun;
use super::exact::brute_force;
use super::neighbors::Neighbors;
use super::search::Search;
use super::task::SearchTask;
use super::top_k::Reranker;
use crate::linalg::Subset;
use crate::linalg::bisect::bisect_to_length;
use crate::linalg::distance::distance2;
use crate::prelude::*;
use crate::util::simd;

/// The paper's M and efConstruction.
#[derive(Clone, Copy)]
struct Effort {
    max_connections: usize,
    ef_construction: usize,
}

/// Both efforts are small, because refining the lists afterwards is much cheaper than building a better index. An index that
/// is not searched, and only starts NN-descent, needs even less.
const FOR_SEARCH: Effort = Effort { max_connections: 5, ef_construction: 10 };
const FOR_DESCENT: Effort = Effort { max_connections: 3, ef_construction: 4 };
const MAX_LAYERS: usize = 16;
/// The number of k-means cells that each point probes besides.
const PROBES: usize = 6;
/// This many points are inserted on one thread, because the first insertions would race for the entry point.
const SERIAL_INSERTIONS: usize = 256;
/// One in this many points is inserted before the rest, to form a skeleton of the whole cloud.
const SKELETON_STRIDE: u32 = 6;
/// The size of the groups of nearby points that are compared by brute force.
const GROUP_SIZE: usize = 2048;
/// With a larger ef (the size of the dynamic candidate list), searching the index costs more than an exact search.
const MAX_EF: usize = 600;
/// The memory that `hnsw_rs` allocates for a point and its links.
const BYTES_PER_POINT: usize = 2400;

pub struct Hnsw;

impl Search for Hnsw {
    fn name(&self) -> &'static str {
        "hnsw"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        if let Some(run) = DescentRun::new(task, k)?
            && let Some(found) = search_codes(run, task)?
        {
            return Ok(Some(found));
        }
        search_points(task, k)
    }
}

/// Builds the index on quantised codes, and uses its bottom layer as the initial graph of NN-descent.
fn search_codes(mut run: DescentRun, task: &mut SearchTask) -> Result<Option<Neighbors>> {
    task.control.begin(Step::Route, 1)?;
    // `hnsw_rs` prunes links by distance alone, and sometimes links a point only to far ones. Probing each point's
    // nearest cells makes up for that.
    run.probe(PROBES, task)?;
    let distance = |a, b| run.graph.codes.distance2(a, b) as f32;
    let graph = HnswGraph::new(&distance, &run.order, FOR_DESCENT, task.control)?;
    let links = graph.bottom_layer(task.control)?;
    // Freeing the index takes one thread as long as the offers take.
    let offer_batch = |links: &Buffer<(u32, u32)>| links.iter().for_each(|&(point, other)| run.offer(point, other));
    parallel::join(|| drop(graph), || links.par_iter().par_for_each(offer_batch));
    drop(links);
    run.finish(task)
}

/// Builds the index on the points themselves, for clouds that quantise badly. Returns `None` if the search misses the
/// target recall even at the maximum ef.
fn search_points(task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
    let SearchTask { points, control, .. } = *task;
    let distance = |a, b| order_preserving_distance(points, a, b);
    let order = locality_order(points, control)?;
    let graph = HnswGraph::new(&distance, &order, FOR_SEARCH, control)?;

    // `hnsw_rs` prunes links by distance alone, so its search can end in a different cluster from the query's. To make
    // up for that, each list starts with the nearest points in the query's group.
    let mut found = Neighbors::empty(points.len(), k, control)?.with_locality(&order, control)?;
    for mut group in order.chunks(GROUP_SIZE).map(<[u32]>::to_vec) {
        // Ties are broken by index, so the group must be in the order of its points.
        group.sort_unstable();
        let rows = points.rows_of(&group);
        let nearest = brute_force(points.with_rows(&rows), points.with_rows(&rows), k, &control.quiet())?;
        for (index, &point) in group.iter().enumerate() {
            found
                .set(point as usize, nearest.pairs(index).map(|(distance2, other)| (distance2, group[other as usize])));
        }
    }
    let mut ef = 2 * k.max(10);
    while !task.accept(&mut found)? {
        if ef > MAX_EF.max(2 * k) {
            return Ok(None);
        }
        graph.improve(&mut found, points, ef, control)?;
        ef *= 3;
    }
    Ok(Some(found))
}

/// An `f32` that orders pairs as their exact distances do, which is all that the index needs. It is made of the top
/// bits of the `f64`, and so is finite at any scale of the data.
fn order_preserving_distance(points: Subset, a: u32, b: u32) -> f32 {
    let distance2 = distance2(simd::best(), points.matrix, points.row_of(a), points.matrix, points.row_of(b));
    f32::from_bits((distance2.to_bits() >> 33) as u32)
}

/// The index stores each point as a vector that holds only its number, and gets distances from this function.
struct DistanceByPoint<'a>(&'a (dyn Fn(u32, u32) -> f32 + Sync));

impl Distance<u32> for DistanceByPoint<'_> {
    fn eval(&self, a: &[u32], b: &[u32]) -> f32 {
        let Self(distance) = self;
        distance(a[0], b[0])
    }
}

struct HnswGraph<'a> {
    hnsw: hnsw_rs::hnsw::Hnsw<'a, u32, DistanceByPoint<'a>>,
    /// The points in an order that keeps nearby ones together.
    order: &'a [u32],
    _memory: Lease,
}

impl<'a> HnswGraph<'a> {
    fn new(
        distance: &'a (dyn Fn(u32, u32) -> f32 + Sync),
        order: &'a [u32],
        effort: Effort,
        control: &Control,
    ) -> Result<Self> {
        let _memory = control.lease(order.len() * BYTES_PER_POINT)?;
        control.begin(Step::Index, order.len())?;
        let mut hnsw = hnsw_rs::hnsw::Hnsw::new(
            effort.max_connections,
            order.len(),
            MAX_LAYERS,
            effort.ef_construction,
            DistanceByPoint(distance),
        );
        hnsw.set_keeping_pruned(true);
        let insert = |&point: &u32| {
            hnsw.insert_slice((&[point], point as usize));
            control.advance(1)
        };
        // The skeleton is inserted first, in random order, and connects the whole cloud. The rest follows in locality
        // order, because the index is pointer-heavy and slow when it misses the cache.
        let (mut skeleton, rest): (Vec<u32>, Vec<u32>) = order.iter().partition(|&&point| point % SKELETON_STRIDE == 0);
        fastrand::Rng::with_seed(0).shuffle(&mut skeleton);
        let (prefix, skeleton) = skeleton.split_at(SERIAL_INSERTIONS.min(skeleton.len()));
        prefix.iter().try_for_each(insert)?;
        skeleton.par_iter().par_try_for_each(insert)?;
        rest.par_iter().par_try_for_each(insert)?;
        hnsw.set_searching_mode(true);
        Ok(Self { hnsw, order, _memory })
    }

    /// The links of layer 0, as batches of `(source, target)` pairs of points.
    fn bottom_layer(&self, control: &Control) -> Result<Vec<Buffer<(u32, u32)>>> {
        const BATCH_SIZE: usize = 1024;
        let links_of_batch = |points: &[Arc<Point<u32>>]| {
            let mut links = Buffer::new(control);
            for point in points {
                let source = point.get_origin_id() as u32;
                let targets = point.get_neighborhood_id().swap_remove(0).into_iter().map(|link| link.d_id as u32);
                links.extend(targets.filter(|&target| target != source).map(|target| (source, target)))?;
            }
            control.check()?;
            Ok(links)
        };
        let points = self.hnsw.get_point_indexation().into_iter().collect_in(control)?;
        points.par_chunks(BATCH_SIZE).map(links_of_batch).par_try_collect()
    }

    /// Searches the index for every point with the given `ef`, and merges the results into `lists`.
    fn improve(&self, lists: &mut Neighbors, points: Subset, ef: usize, control: &Control) -> Result<()> {
        control.begin(Step::Search, points.len())?;
        let k = lists.k;
        let lists = Mutex::new(lists);
        self.order.par_iter().par_try_for_each(|&query| {
            let mut candidates = lists.lock().points_of(query as usize).to_vec();
            candidates.extend(self.hnsw.search(&[query], k + 1, ef).iter().map(|found| found.d_id as u32));
            candidates.sort_unstable();
            candidates.dedup();
            let mut reranker = Reranker::new(points.matrix, points.row_of(query), points, k);
            reranker.rerank(simd::best(), candidates.into_iter());
            lists.lock().set(query as usize, reranker.nearest.take());
            control.advance(1)
        })
    }
}

/// Orders the points so that nearby ones are together.
fn locality_order(points: Subset, control: &Control) -> Result<Buffer<u32>> {
    let mut point_of_row = Buffer::filled(0, points.matrix.rows(), control)?;
    for (&row, point) in points.rows.iter().zip(0..) {
        point_of_row[row as usize] = point;
    }
    let mut rows = Buffer::copied(points.rows, control)?;
    bisect_to_length(points.matrix, &mut rows, 16, control)?;
    rows.iter().map(|&row| point_of_row[row as usize]).collect_in(control)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Nodes;
    use crate::index::tests::{matrix_of, normal, true_neighbors};

    /// Later stages would repair even a useless index, so the index is tested without them.
    #[test]
    fn the_index_alone_links_and_finds_most_true_neighbours() {
        let mut random = fastrand::Rng::with_seed(11);
        let control = Control::default();
        let matrix = matrix_of(3000, 6, |_, _| normal(&mut random));
        let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
        let points = nodes.within(&matrix);
        let distance = |a, b| order_preserving_distance(points, a, b);
        let order = locality_order(points, &control).unwrap();
        let graph = HnswGraph::new(&distance, &order, FOR_SEARCH, &control).unwrap();
        let links = graph.bottom_layer(&control).unwrap();
        let mut searched = Neighbors::empty(3000, 5, &control).unwrap();
        graph.improve(&mut searched, points, 40, &control).unwrap();
        let mut linked = 0;
        let mut found = 0;
        for node in (0..3000).step_by(15) {
            for (_, neighbor) in true_neighbors(&matrix, &nodes, node, 5) {
                linked += usize::from(links.iter().any(|batch| batch.contains(&(node as u32, neighbor))));
                found += usize::from(searched.points_of(node).contains(&neighbor));
            }
        }
        // `hnsw_rs` assigns layers with an unseeded generator, so runs differ by several percent.
        assert!(linked > 600 && found > 800, "of 1000, {linked} are linked and {found} found");
    }
}
