//! The fast approximate search. Points are sorted into k-means cells, and each is compared, by
//! dense products on a short sketch, with the points of the cells near it. The sample sets how
//! near is near enough, so nothing here is tuned to a kind of data.

mod centres;
mod panels;
mod routes;
mod scan;
mod sketch;

use centres::Centres;
use scan::Cells;
use sketch::Sketch;
pub use sketch::choose_axes;

use super::lists::Neighbors;
use super::sample::Sample;
use crate::cloud::Subset;
use crate::control::{Control, Step};
use crate::error::Result;

/// What a pair costs beyond its product, counted in columns.
const PAIR_OVERHEAD: f64 = 8.0;
/// How much more a pair costs in scattered cells than in the long blocks of exact search.
const SCATTER_COST: f64 = 1.5;

/// Finds all but about the share `misses` of the neighbours; `None` if exact search is as fast.
pub fn search(points: Subset, sample: &Sample, misses: f64, control: &Control) -> Result<Option<Neighbors>> {
    control.begin(Step::Index, points.len())?;
    let sketch = Sketch::new(points, sample, control)?;
    // A projection loses neighbours too, and its losses add to the routing's.
    let misses = if sketch.is_projected() { misses / 2.0 } else { misses };
    let centres = Centres::train(&sketch, control)?;
    let (stretch, share) = centres.calibrate(&sketch, sample, misses);

    let pairs = share * points.len() as f64 + centres.len() as f64;
    let cost = SCATTER_COST * pairs * (sketch.width() as f64 + PAIR_OVERHEAD);
    let exact_cost = points.len() as f64 * (points.columns() as f64 + PAIR_OVERHEAD);
    tracing::debug!(width = sketch.width(), cells = centres.len(), stretch, pairs, "planned cells");
    if cost >= exact_cost {
        return Ok(None);
    }
    control.begin(Step::Route, points.len())?;
    let routes = routes::route(&centres, &sketch, sample, stretch, control)?;
    control.begin(Step::Search, points.len())?;
    let cells = Cells::new(&sketch, routes, centres.len());
    let shortlist = sketch.is_projected().then(|| cells.shortlist_length(sample, misses));
    tracing::debug!(shortlist, "planned cells");
    cells.scan(sample.truth.k, shortlist, control).map(Some)
}

/// The least value that at most the share `misses` of `needs` exceed.
fn sufficient(mut needs: Vec<f32>, misses: f64) -> f32 {
    let at = needs.len() - 1 - (needs.len() as f64 * misses) as usize;
    *needs.select_nth_unstable_by(at, f32::total_cmp).1
}
