//! Approximate search on `hnsw_rs`, which no other module sees.

use hnsw_rs::prelude::{Distance, Hnsw};
use rayon::prelude::*;

use super::kernels::distance::distance2;
use super::lists::Neighbors;
use super::refine::{best_of, refine};
use super::{arrange, blocks};
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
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

/// The index holds only point numbers, and asks this for their distances.
struct ByNumber<'a>(Subset<'a>);

impl Distance<u32> for ByNumber<'_> {
    fn eval(&self, a: &[u32], b: &[u32]) -> f32 {
        let Self(points) = self;
        let distance2 = distance2(simd::best(), points.matrix, points.row_of(a[0]), points.matrix, points.row_of(b[0]));
        // The index only compares distances. The top bits of an f64 keep their order as an f32
        // that is always finite, at any scale of the data.
        f32::from_bits((distance2.to_bits() >> 33) as u32)
    }
}

pub struct Index<'a> {
    hnsw: Hnsw<'a, u32, ByNumber<'a>>,
    points: Subset<'a>,
    /// The points with near ones near each other.
    order: Vec<u32>,
}

impl<'a> Index<'a> {
    pub fn new(points: Subset<'a>, control: &Control) -> Result<Self> {
        control.begin(Step::Index, points.len())?;
        let mut hnsw = Hnsw::new(LINKS, points.len(), MOST_LAYERS, BUILD_BREADTH, ByNumber(points));
        hnsw.set_keeping_pruned(true);
        let insert = |&point: &u32| {
            hnsw.insert_slice((&[point], point as usize));
            control.advance(1)
        };
        // A sample of the whole cloud goes in first and ties it together. The rest follows region
        // by region, because the index is a web of pointers and slow outside the cache.
        let order = arranged(points, 16);
        let (mut scaffold, rest): (Vec<u32>, Vec<u32>) = order.iter().partition(|&&point| point % SCAFFOLD_EVERY == 0);
        fastrand::Rng::with_seed(0).shuffle(&mut scaffold);
        let (prefix, scaffold) = scaffold.split_at(SERIAL_PREFIX.min(scaffold.len()));
        prefix.iter().try_for_each(insert)?;
        scaffold.par_iter().try_for_each(insert)?;
        rest.par_iter().try_for_each(insert)?;
        hnsw.set_searching_mode(true);
        Ok(Self { hnsw, points, order })
    }

    /// Lists of `length` from each point's links on the lowest layer, which the search that
    /// inserted it found. That search sometimes ends far from its point, since `hnsw_rs` trims links
    /// by distance alone; so the nearest points of its own region are candidates too.
    pub fn links(&self, length: usize, control: &Control) -> Result<Neighbors> {
        let mut links = vec![Vec::new(); self.points.len()];
        for point in self.hnsw.get_point_indexation() {
            control.check()?;
            links[point.get_origin_id()].extend(point.get_neighborhood_id()[0].iter().map(|link| link.d_id as u32));
        }
        let in_region = |region: &[u32]| {
            let rows = self.points.rows_of(region);
            blocks::search(self.points.with_rows(&rows), self.points.with_rows(&rows), length, &control.quiet())
        };
        let regions: Vec<Neighbors> = self.order.par_chunks(REGION).map(in_region).collect::<Result<_>>()?;
        for (region, nearest) in self.order.chunks(REGION).zip(regions) {
            for (at, &point) in region.iter().enumerate() {
                links[point as usize].extend(nearest.of(at).0.iter().map(|&other| region[other as usize]));
            }
        }
        best_of(self.points, &self.order, length, |query| links[query as usize].clone(), control)
    }

    /// Improves `lists` by a search that keeps `breadth` candidates on its way (the paper's ef).
    pub fn search(&self, lists: &Neighbors, breadth: usize, control: &Control) -> Result<Neighbors> {
        let candidates = |query: u32| {
            let found = self.hnsw.search(&[query], lists.k + 1, breadth);
            found.iter().map(|found| found.d_id as u32).chain(lists.of(query as usize).0.iter().copied()).collect()
        };
        best_of(self.points, &self.order, lists.k, candidates, control)
    }

    pub fn refine(&self, lists: &Neighbors, before: Option<&Neighbors>, control: &Control) -> Result<Neighbors> {
        refine(self.points, &self.order, lists, before, control)
    }
}

fn arranged(points: Subset, run: usize) -> Vec<u32> {
    let mut point_of_row = vec![0; points.matrix.rows()];
    points.rows.iter().zip(0..).for_each(|(&row, point)| point_of_row[row as usize] = point);
    let mut rows = points.rows.to_vec();
    arrange(points.matrix, &mut rows, run);
    rows.into_iter().map(|row| point_of_row[row as usize]).collect()
}
