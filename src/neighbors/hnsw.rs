//! Approximate search on `hnsw_rs`, which no other module sees.

use hnsw_rs::prelude::{Distance, Hnsw};
use rayon::prelude::*;

use super::kernels::distance::distance2;
use super::lists::Neighbors;
use super::refine::{best_of, refine};
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;
use crate::simd;

/// The paper of Malkov and Yashunin calls these M and efConstruction.
const LINKS: usize = 12;
const BUILD_BREADTH: usize = 48;
const MOST_LAYERS: usize = 16;
/// The first insertions race for the entry point, so they run on one thread.
const SERIAL_PREFIX: usize = 256;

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
}

impl<'a> Index<'a> {
    pub fn new(points: Subset<'a>, control: &Control) -> Result<Self> {
        control.begin(Step::Index, points.len())?;
        let mut hnsw = Hnsw::new(LINKS, points.len(), MOST_LAYERS, BUILD_BREADTH, ByNumber(points));
        hnsw.set_keeping_pruned(true);
        // Sites come sorted by their coordinates, which is the worst order to insert them in.
        let mut order: Vec<u32> = (0..points.len() as u32).collect();
        fastrand::Rng::with_seed(0).shuffle(&mut order);
        let insert = |&point: &u32| {
            hnsw.insert_slice((&[point], point as usize));
            control.advance(1)
        };
        let (prefix, rest) = order.split_at(SERIAL_PREFIX.min(order.len()));
        prefix.iter().try_for_each(insert)?;
        rest.par_iter().try_for_each(insert)?;
        hnsw.set_searching_mode(true);
        Ok(Self { hnsw, points })
    }

    /// Searches for all points, keeping `breadth` candidates on the way (the paper's ef).
    pub fn search(&self, k: usize, breadth: usize, control: &Control) -> Result<Neighbors> {
        control.begin(Step::Search, 2 * self.points.len())?;
        // Beyond the query itself and k others, a few more settle ties for the last place.
        let candidates =
            |query: u32| self.hnsw.search(&[query], k + 5, breadth).iter().map(|found| found.d_id as u32).collect();
        refine(self.points, &best_of(self.points, k, candidates, control)?, control)
    }
}
