//! Chooses among the searches. A new one is listed here.

use super::clumps::find_clumps;
use super::descent::{Descent, LARGE_K};
use super::exact::{exact_among, few_columns};
use super::exact_search::{Flat, TreeSearch};
use super::hnsw::Hnsw;
use super::ivf::Ivf;
use super::neighbors::{Found, Neighbors};
use super::search::{Index, Search};
use super::task::SearchTask;
use super::update::InheritedLists;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum SearchChoice {
    #[default]
    Auto,
    Hnsw,
    Exact,
}

/// Smaller clouds are searched exactly in about the time that tuning would take.
const MIN_FOR_DESCENT: usize = 2049;
const MIN_FOR_IVF: usize = 8192;
/// With a large k, codes save time only on rows of at least this many columns.
const WIDE: usize = 192;

/// The searches to try, in order. `last_resort` is an exact one, which never gives up.
fn candidates(
    task: &mut SearchTask,
    k: usize,
    choice: SearchChoice,
    last_resort: &'static dyn Search,
) -> Result<Vec<&'static dyn Search>> {
    // A recall above 0.99 needs a larger sample to measure it, so approximate search then pays only for larger clouds.
    let size = (task.points.len() as f64 * (100.0 * (1.0 - task.recall) + 1e-9).min(1.0)) as usize;
    let suits_codes = k <= LARGE_K || task.points.columns() >= WIDE;
    Ok(match choice {
        SearchChoice::Hnsw => vec![&Hnsw],
        _ if suits_tree(task, choice)? => vec![&TreeSearch],
        SearchChoice::Auto if size >= MIN_FOR_IVF && suits_codes => vec![&Descent, &Ivf, last_resort],
        SearchChoice::Auto if size >= MIN_FOR_IVF => vec![&Ivf, last_resort],
        SearchChoice::Auto if size >= MIN_FOR_DESCENT && k <= LARGE_K => vec![&Descent, last_resort],
        _ => vec![last_resort],
    })
}

/// A k-d tree wins when there are many more than 2^d points, for an intrinsic dimension d.
fn suits_tree(task: &mut SearchTask, choice: SearchChoice) -> Result<bool> {
    if few_columns(task.points) || task.samples_all() || task.points.columns() > 128 {
        return Ok(few_columns(task.points));
    }
    let most = if choice == SearchChoice::Exact { (task.points.len() as f64).log2() - 9.0 } else { 3.5 };
    Ok(task.dimension_beyond_near_copies()? <= most)
}

/// Each point's `k` nearest others, or all others if there are fewer.
pub fn all_neighbors(mut task: SearchTask, k: usize, choice: SearchChoice) -> Result<Found> {
    let SearchTask { points, control, .. } = task;
    let k = k.min(points.len() - 1);
    let exact = |neighbors| Ok(Found { neighbors, search: Flat.name().into(), recall: 1.0 });
    if k == 0 {
        return exact(Neighbors::empty(points.len(), 0, control)?);
    }
    if choice != SearchChoice::Hnsw
        && let Some(neighbors) = task.take_complete_sample(k)
    {
        return exact(neighbors);
    }
    if let Some(inherited) = &mut task.inherited
        && let Some(found) = inherited.update(points, k, control)?
    {
        return Ok(found);
    }
    task.inherited = task.inherited.filter(InheritedLists::is_good_guess);
    if choice == SearchChoice::Auto
        && points.len() >= MIN_FOR_IVF
        && !suits_tree(&mut task, choice)?
        && let Some(clumps) = find_clumps(points, task.held_out(k)?, k, control)?
    {
        return clump_by_clump(task, &clumps, k);
    }
    for search in candidates(&mut task, k, choice, &Flat)? {
        let found = match search.all_neighbors(&mut task, k) {
            // The searches after it need no memory for codes or candidates.
            Err(error) if error.code == Code::TooLarge && search.needs_codes() => None,
            found => found?,
        };
        if let Some(neighbors) = found {
            let recall = if search.name() == Flat.name() { 1.0 } else { task.measured };
            return Ok(Found { neighbors, search: search.name().into(), recall });
        }
    }
    if choice == SearchChoice::Hnsw {
        return all_neighbors(task, k, SearchChoice::Auto);
    }
    refuse!(Internal, "every search gave up")
}

/// The last of `clumps` has the points that are in none.
fn clump_by_clump(task: SearchTask, clumps: &Lists, k: usize) -> Result<Found> {
    let SearchTask { points, recall, control, .. } = task;
    control.begin(Step::Search, points.len())?;
    let rest = clumps.get(clumps.len() - 1);
    // One point of each clump stands in for it among the rest, to show whose neighbours may lie in it.
    let stand_ins = (0..clumps.len() - 1).map(|clump| clumps.get(clump)[0]);
    let mut with_stand_ins = rest.iter().copied().chain(stand_ins).collect_in(control)?;
    with_stand_ins.sort_unstable();
    let members = |list: usize| if list + 1 < clumps.len() { clumps.get(list) } else { &with_stand_ins[..] };
    let search = |list: usize| {
        let rows = members(list).iter().map(|&point| points.row_of(point)).collect_in(control)?;
        let quiet = &control.quiet();
        let found = all_neighbors(SearchTask::new(points.with_rows(&rows), recall, quiet), k, SearchChoice::Auto)?;
        control.advance(clumps.get(list).len()).map(|()| found)
    };
    let parts: Vec<Found> = (0..clumps.len()).into_par_iter().with_max_len(1).map(search).collect::<Result<_>>()?;

    let mut neighbors = Neighbors::empty(points.len(), k, control)?.with_locality(&clumps.items, control)?;
    // The rest comes first, so that the stand-ins' lists are replaced.
    for (list, part) in parts.iter().enumerate().rev() {
        for (at, &point) in members(list).iter().enumerate() {
            let links = part.neighbors.pairs(at);
            neighbors.set(point as usize, links.map(|(distance2, other)| (distance2, members(list)[other as usize])));
        }
    }
    let is_near_clump = |&point: &u32| {
        let others = neighbors.of(point as usize).0;
        others.len() < k || others.iter().any(|other| rest.binary_search(other).is_err())
    };
    let near_clumps = rest.iter().copied().filter(is_near_clump).collect_in(control)?;
    if !near_clumps.is_empty() {
        let exact = exact_among(points.with_rows(&points.rows_of(&near_clumps)), points, k, &control.quiet())?;
        neighbors.fill_from(near_clumps.iter().copied(), &exact);
    }
    let missed: f64 =
        parts.iter().enumerate().map(|(list, part)| (1.0 - part.recall) * clumps.get(list).len() as f64).sum();
    let search = if parts.iter().all(|part| part.search == Flat.name()) { Flat.name() } else { Descent.name() };
    Ok(Found { neighbors, search: search.into(), recall: 1.0 - missed / points.len() as f64 })
}

/// An index for a new point's `k` nearest among the task's points, and for its reverse neighbours within `radii2`.
pub fn index_for_new_points(
    mut task: SearchTask,
    k: usize,
    radii2: &[f64],
    choice: SearchChoice,
) -> Result<Box<dyn Index>> {
    // An HNSW index is too large to keep.
    let choice = if choice == SearchChoice::Hnsw { SearchChoice::Auto } else { choice };
    // Each new point would scan all of a flat index, so a tree is taken wherever it prunes at all.
    let exact: &dyn Search = if suits_tree(&mut task, SearchChoice::Exact)? { &TreeSearch } else { &Flat };
    for search in candidates(&mut task, k, choice, exact)? {
        if let Some(index) = search.index(&mut task, k, radii2)? {
            return Ok(index);
        }
    }
    refuse!(Internal, "no search has an index")
}
