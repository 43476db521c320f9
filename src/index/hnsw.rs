//! Approximate search on `hnsw_rs`, which no other module sees.

use hnsw_rs::prelude::Distance;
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

/// M and efConstruction are small, because refining lists is far cheaper than building a better index.
const LINKS: usize = 5;
const EF_CONSTRUCTION: usize = 10;
const MAX_LAYERS: usize = 16;
/// The first insertions race for the entry point, so they run on one thread.
const SERIAL_PREFIX: usize = 256;
/// Every sixth point goes in before the rest.
const SCAFFOLD_EVERY: u32 = 6;
/// The size of the groups of nearby points that are compared by brute force.
const REGION: usize = 2048;
/// Past this ef a search of the index costs more than an exact one.
const MAX_EF: usize = 600;
/// What `hnsw_rs` allocates for a point and its links.
const BYTES_PER_POINT: usize = 2400;

pub struct Hnsw;

impl Search for Hnsw {
    fn name(&self) -> &'static str {
        "hnsw"
    }

    fn all_neighbors(&self, task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
        if let Some(found) = DescentRun::new(task, k)?.map(|run| on_codes(run, task)).transpose()?.flatten() {
            return Ok(Some(found));
        }
        on_points(task, k)
    }
}

/// The index is built on the codes, and its lowest layer is the graph that NN-descent starts from.
fn on_codes(mut run: DescentRun, task: &mut SearchTask) -> Result<Option<Neighbors>> {
    task.control.begin(Step::Route, 1)?;
    // `hnsw_rs` trims links by distance alone, and sometimes leaves a point far from its own region.
    run.probe(1, task)?;
    let distance = |a, b| run.graph.codes.distance2(a, b) as f32;
    let links = Layers::new(&distance, &run.order, task.control)?.lowest_layer(task.control)?;
    links.par_iter().for_each(|&(point, other)| run.offer(point, other));
    drop(links);
    run.finish(task)
}

/// For clouds that codes do not suit. `None` if the widest search falls short of the recall.
fn on_points(task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
    let SearchTask { points, control, .. } = *task;
    let distance = |a, b| true_distance(points, a, b);
    let order = near_together(points, control)?;
    let layers = Layers::new(&distance, &order, control)?;

    // `hnsw_rs` trims links by distance alone, so its search can end in another cluster than the query's. Starting
    // from the nearest points of the query's own region makes up for that.
    let mut found = Neighbors::empty(points.len(), k, control)?.with_locality(&order, control)?;
    for mut region in order.chunks(REGION).map(<[u32]>::to_vec) {
        // In the order of their numbers, which is how ties are broken.
        region.sort_unstable();
        let rows = points.rows_of(&region);
        let nearest = brute_force(points.with_rows(&rows), points.with_rows(&rows), k, &control.quiet())?;
        for (at, &point) in region.iter().enumerate() {
            found.set(point as usize, nearest.pairs(at).map(|(distance2, other)| (distance2, region[other as usize])));
        }
    }
    let mut ef = 2 * k.max(10);
    while !task.accept(&mut found)? {
        if ef > MAX_EF.max(2 * k) {
            return Ok(None);
        }
        layers.improve(&mut found, points, ef, control)?;
        ef *= 3;
    }
    Ok(Some(found))
}

/// The index only compares distances. The top bits of an f64 keep their order as an f32 that is
/// always finite, at any scale of the data.
fn true_distance(points: Subset, a: u32, b: u32) -> f32 {
    let distance2 = distance2(simd::best(), points.matrix, points.row_of(a), points.matrix, points.row_of(b));
    f32::from_bits((distance2.to_bits() >> 33) as u32)
}

/// The index holds only point numbers, and asks this for their distances.
struct ByNumber<'a>(&'a (dyn Fn(u32, u32) -> f32 + Sync));

impl Distance<u32> for ByNumber<'_> {
    fn eval(&self, a: &[u32], b: &[u32]) -> f32 {
        self.0(a[0], b[0])
    }
}

struct Layers<'a> {
    hnsw: hnsw_rs::hnsw::Hnsw<'a, u32, ByNumber<'a>>,
    /// The points with near ones near each other.
    order: &'a [u32],
    _memory: Lease,
}

impl<'a> Layers<'a> {
    fn new(distance: &'a (dyn Fn(u32, u32) -> f32 + Sync), order: &'a [u32], control: &Control) -> Result<Self> {
        let _memory = control.lease(order.len() * BYTES_PER_POINT)?;
        control.begin(Step::Index, order.len())?;
        let mut hnsw = hnsw_rs::hnsw::Hnsw::new(LINKS, order.len(), MAX_LAYERS, EF_CONSTRUCTION, ByNumber(distance));
        hnsw.set_keeping_pruned(true);
        let insert = |&point: &u32| {
            hnsw.insert_slice((&[point], point as usize));
            control.advance(1)
        };
        // A sample of the whole cloud goes in first and ties it together. The rest follows region
        // by region, because the index is a web of pointers and slow outside the cache.
        let (mut scaffold, rest): (Vec<u32>, Vec<u32>) = order.iter().partition(|&&point| point % SCAFFOLD_EVERY == 0);
        fastrand::Rng::with_seed(0).shuffle(&mut scaffold);
        let (prefix, scaffold) = scaffold.split_at(SERIAL_PREFIX.min(scaffold.len()));
        prefix.iter().try_for_each(insert)?;
        scaffold.par_iter().try_for_each(insert)?;
        rest.par_iter().try_for_each(insert)?;
        hnsw.set_searching_mode(true);
        Ok(Self { hnsw, order, _memory })
    }

    /// Its links, as pairs of points.
    fn lowest_layer(&self, control: &Control) -> Result<Buffer<(u32, u32)>> {
        let mut links = Buffer::new(control);
        for point in self.hnsw.get_point_indexation() {
            let own = point.get_origin_id() as u32;
            let pairs = point.get_neighborhood_id().swap_remove(0).into_iter().map(|link| (own, link.d_id as u32));
            links.extend(pairs.filter(|&(own, other)| own != other))?;
            control.check()?;
        }
        Ok(links)
    }

    /// Improves `lists` by a search that keeps `ef` candidates on its way.
    fn improve(&self, lists: &mut Neighbors, points: Subset, ef: usize, control: &Control) -> Result<()> {
        control.begin(Step::Search, points.len())?;
        let k = lists.k;
        let lists = Mutex::new(lists);
        self.order.par_iter().try_for_each(|&query| {
            let mut candidates = lists.lock().of(query as usize).0.to_vec();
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

fn near_together(points: Subset, control: &Control) -> Result<Buffer<u32>> {
    let mut point_of_row = Buffer::filled(0, points.matrix.rows(), control)?;
    points.rows.iter().zip(0..).for_each(|(&row, point)| point_of_row[row as usize] = point);
    let mut rows = Buffer::copied(points.rows, control)?;
    bisect_to_length(points.matrix, &mut rows, 16, control)?;
    rows.iter().map(|&row| point_of_row[row as usize]).collect_in(control)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Nodes;
    use crate::index::tests::{matrix_of, normal, true_neighbors};

    /// The later stages repair even a useless index, so it is tested before them.
    #[test]
    fn the_index_alone_links_and_finds_most_true_neighbours() {
        let mut random = fastrand::Rng::with_seed(11);
        let control = Control::default();
        let matrix = matrix_of(3000, 6, |_, _| normal(&mut random));
        let nodes = Nodes::merge_copies(&matrix, &control).unwrap();
        let points = nodes.within(&matrix);
        let distance = |a, b| true_distance(points, a, b);
        let order = near_together(points, &control).unwrap();
        let layers = Layers::new(&distance, &order, &control).unwrap();
        let links = layers.lowest_layer(&control).unwrap();
        let mut searched = Neighbors::empty(3000, 5, &control).unwrap();
        layers.improve(&mut searched, points, 40, &control).unwrap();
        let mut linked = 0;
        let mut found = 0;
        for node in (0..3000).step_by(15) {
            for (_, neighbor) in true_neighbors(&matrix, &nodes, node, 5) {
                linked += usize::from(links.contains(&(node as u32, neighbor)));
                found += usize::from(searched.of(node).0.contains(&neighbor));
            }
        }
        // The library draws its layers unseeded, so runs differ by several percent.
        assert!(linked > 600 && found > 800, "of 1000, {linked} are linked and {found} found");
    }
}
