//! Approximate search on `hnsw_rs`, which no other module sees.

use hnsw_rs::prelude::Distance;
use rayon::prelude::*;

use super::brute_force;
use super::descent::DescentRun;
use super::exact_descent::{best_of, refine};
use super::neighbors::Neighbors;
use super::search::Search;
use super::task::SearchTask;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::linalg::bisect::bisect;
use crate::linalg::distance::distance2;
use crate::simd;

/// The paper of Malkov and Yashunin calls these M and efConstruction. They are small because
/// refining lists is far cheaper than building a better index.
const LINKS: usize = 8;
const BUILD_BREADTH: usize = 32;
const MOST_LAYERS: usize = 16;
/// The first insertions race for the entry point, so they run on one thread.
const SERIAL_PREFIX: usize = 256;
const SCAFFOLD_EVERY: u32 = 6;
const REGION: usize = 1024;

/// In multiples of a list's length. Past this a walk through the index costs more than an exact search.
const WIDEST: usize = 27;

pub struct Hnsw;

impl Search for Hnsw {
    fn name(&self) -> &'static str {
        "hnsw"
    }

    /// What `hnsw_rs` allocates for a point and its links, and the candidates taken from those.
    fn bytes(&self, points: Subset, k: usize) -> usize {
        points.len() * (2400 + 16 * list_length(k))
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
    let distance = |a, b| run.codes.matrix.distance2(a, b) as f32;
    let links = Layers::new(&distance, run.order.clone(), task.control)?.lowest_layer(task.control)?;
    links.par_iter().zip(0..links.len() as u32).for_each(|(links, point)| {
        links.iter().filter(|&&other| other != point).for_each(|&other| run.offer(point, other));
    });
    drop(links);
    run.finish(task)
}

/// `None` if the widest walk falls short, as it does where no links lead from one cluster to the next.
fn on_points(task: &mut SearchTask, k: usize) -> Result<Option<Neighbors>> {
    let (points, control, sample) = (task.points, task.control, task.tuning_truth(k)?);
    let distance = |a, b| true_distance(points, a, b);
    let layers = Layers::new(&distance, arranged(points, 16), control)?;
    let mut lists = layers.links(points, list_length(k).min(points.len() - 1), control)?;
    let (mut breadth, mut misses, mut before) = (lists.k, 1.0, None);
    loop {
        let refined = refine(points, &layers.order, &lists, before.as_ref(), control)?;
        before = Some(std::mem::replace(&mut lists, refined));
        let mut found = lists.shortened(k, control)?;
        task.complete(&mut found)?;
        // Aiming well below the allowed misses leaves room for the error of the sample.
        let now = 1.0 - sample.recall_of(&found);
        if now <= 0.7 * (1.0 - task.recall) && task.accept(&mut found)? {
            return Ok(Some(found));
        }
        // Refining goes on while it pays; then a wider search of the index brings new leads.
        if now >= 0.75 * std::mem::replace(&mut misses, now) {
            if breadth >= (WIDEST * lists.k).min(points.len()) {
                return Ok(task.accept(&mut found)?.then_some(found));
            }
            breadth *= 3;
            lists = layers.search(points, &lists, breadth, control)?;
        }
    }
}

/// The index only compares distances. The top bits of an f64 keep their order as an f32 that is
/// always finite, at any scale of the data.
fn true_distance(points: Subset, a: u32, b: u32) -> f32 {
    let distance2 = distance2(simd::best(), points.matrix, points.row_of(a), points.matrix, points.row_of(b));
    f32::from_bits((distance2.to_bits() >> 33) as u32)
}

/// Longer lists than are wanted give the refinement more to go by.
fn list_length(k: usize) -> usize {
    (2 * k).max(20)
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
    order: Vec<u32>,
}

impl<'a> Layers<'a> {
    fn new(distance: &'a (dyn Fn(u32, u32) -> f32 + Sync), order: Vec<u32>, control: &Control) -> Result<Self> {
        control.begin(Step::Index, order.len())?;
        let mut hnsw = hnsw_rs::hnsw::Hnsw::new(LINKS, order.len(), MOST_LAYERS, BUILD_BREADTH, ByNumber(distance));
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
        Ok(Self { hnsw, order })
    }

    fn lowest_layer(&self, control: &Control) -> Result<Vec<Vec<u32>>> {
        let mut links = vec![Vec::new(); self.order.len()];
        for point in self.hnsw.get_point_indexation() {
            control.check()?;
            links[point.get_origin_id()].extend(point.get_neighborhood_id()[0].iter().map(|link| link.d_id as u32));
        }
        Ok(links)
    }

    /// Lists of `length` from each point's links on the lowest layer, which the search that
    /// inserted it found. That search sometimes ends far from its point, since `hnsw_rs` trims links
    /// by distance alone; so the nearest points of its own region are candidates too.
    fn links(&self, points: Subset, length: usize, control: &Control) -> Result<Neighbors> {
        let mut links = self.lowest_layer(control)?;
        let in_region = |region: &[u32]| {
            let rows = points.rows_of(region);
            brute_force::search(points.with_rows(&rows), points.with_rows(&rows), length, &control.quiet())
        };
        let regions: Vec<Neighbors> = self.order.par_chunks(REGION).map(in_region).collect::<Result<_>>()?;
        for (region, nearest) in self.order.chunks(REGION).zip(regions) {
            for (at, &point) in region.iter().enumerate() {
                links[point as usize].extend(nearest.of(at).0.iter().map(|&other| region[other as usize]));
            }
        }
        best_of(points, &self.order, length, |query| links[query as usize].clone(), control)
    }

    /// Improves `lists` by a search that keeps `breadth` candidates on its way (the paper's ef).
    fn search(&self, points: Subset, lists: &Neighbors, breadth: usize, control: &Control) -> Result<Neighbors> {
        let candidates = |query: u32| {
            let found = self.hnsw.search(&[query], lists.k + 1, breadth);
            found.iter().map(|found| found.d_id as u32).chain(lists.of(query as usize).0.iter().copied()).collect()
        };
        best_of(points, &self.order, lists.k, candidates, control)
    }
}

fn arranged(points: Subset, run: usize) -> Vec<u32> {
    let mut point_of_row = vec![0; points.matrix.rows()];
    points.rows.iter().zip(0..).for_each(|(&row, point)| point_of_row[row as usize] = point);
    let mut rows = points.rows.to_vec();
    bisect(points.matrix, &mut rows, run);
    rows.into_iter().map(|row| point_of_row[row as usize]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cloud::Sites;
    use crate::index::fixtures::{brute_force, matrix_of, normal};

    /// The later stages repair even a useless index, so it is tested before them.
    #[test]
    fn the_index_alone_links_and_finds_most_true_neighbours() {
        let (mut random, control) = (fastrand::Rng::with_seed(11), Control::default());
        let matrix = matrix_of(3000, 6, |_, _| normal(&mut random));
        let sites = Sites::merge_copies(&matrix, &control).unwrap();
        let points = sites.within(&matrix);
        let distance = |a, b| true_distance(points, a, b);
        let layers = Layers::new(&distance, arranged(points, 16), &control).unwrap();
        let links = layers.lowest_layer(&control).unwrap();
        let searched = layers.search(points, &Neighbors::empty(3000, 5, &control).unwrap(), 40, &control).unwrap();
        let (mut linked, mut found) = (0, 0);
        for site in (0..3000).step_by(15) {
            for (_, neighbor) in brute_force(&matrix, &sites, site, 5) {
                linked += usize::from(links[site].contains(&neighbor));
                found += usize::from(searched.of(site).0.contains(&neighbor));
            }
        }
        assert!(linked > 700 && found > 900, "of 1000, {linked} are linked and {found} found");
    }
}
