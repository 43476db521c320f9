//! Chooses a search algorithm for a cloud, and falls back to the next if one gives up. New algorithms are listed here.

use super::clumps::find_clumps;
use super::descent::{Descent, LARGE_K};
use super::exact::{exact_knn, has_few_columns};
use super::exact_search::{Flat, TreeSearch};
use super::hnsw::Hnsw;
use super::islands::Islands;
use super::ivf::Ivf;
use super::neighbors::{Found, Neighbors};
use super::search::{Index, Search};
use super::task::SearchTask;
use super::update::InheritedLists;
use crate::prelude::*;

/// The caller's choice of algorithm.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum SearchChoice {
    #[default]
    Auto,
    Hnsw,
    Exact,
}

/// For fewer points, an exact search takes about as long as tuning an approximate one.
const MIN_POINTS_FOR_DESCENT: usize = 2049;
const MIN_POINTS_FOR_IVF: usize = 8192;
/// From this size on, looking for islands costs a few percent of a search, so it comes first. A smaller cloud is split only
/// if its codes are too coarse.
const MIN_POINTS_FOR_ISLANDS_FIRST: usize = 1 << 18;
/// Above [`LARGE_K`], quantisation saves time only if the points have at least this many columns.
const MIN_COLUMNS_FOR_LARGE_K: usize = 192;
/// A k-d tree is never used for more columns than this.
const MAX_COLUMNS_FOR_TREE: usize = 128;
/// Up to this intrinsic dimension, a k-d tree is faster than the approximate algorithms.
const MAX_DIMENSION_FOR_TREE: f64 = 3.5;

const ISLANDS: Islands = Islands { search_part: |task, k| all_neighbors(task, k, SearchChoice::Auto) };

/// Lists the algorithms to try, in order. `fallback` is an exact one, which never gives up.
fn algorithms_to_try(
    task: &mut SearchTask,
    k: usize,
    choice: SearchChoice,
    fallback: &'static dyn Search,
) -> Result<Vec<&'static dyn Search>> {
    // Measuring a recall above 0.99 needs a larger sample, so approximate search then needs more points to be
    // worthwhile: effective size = n · min(1, (1 − recall) / 0.01).
    let effective_size = (task.points.len() as f64 * (100.0 * (1.0 - task.recall) + 1e-9).min(1.0)) as usize;
    let suits_codes = k <= LARGE_K || task.points.columns() >= MIN_COLUMNS_FOR_LARGE_K;
    Ok(match choice {
        _ if task.points.matrix.is_sparse() => vec![&Flat],
        SearchChoice::Hnsw => vec![&Hnsw],
        _ if suits_tree(task, choice)? => vec![&TreeSearch],
        SearchChoice::Auto
            if effective_size >= MIN_POINTS_FOR_ISLANDS_FIRST && suits_codes && task.inherited.is_none() =>
        {
            vec![&ISLANDS, &Descent, &Ivf, fallback]
        }
        SearchChoice::Auto if effective_size >= MIN_POINTS_FOR_IVF && suits_codes => {
            vec![&Descent, &ISLANDS, &Ivf, fallback]
        }
        SearchChoice::Auto if effective_size >= MIN_POINTS_FOR_IVF => vec![&Ivf, fallback],
        SearchChoice::Auto if effective_size >= MIN_POINTS_FOR_DESCENT && k <= LARGE_K => vec![&Descent, fallback],
        _ => vec![fallback],
    })
}

/// Whether a k-d tree is the fastest algorithm. It beats brute force if there are at least 2^(d + 9) points, where d is
/// the intrinsic dimension.
fn suits_tree(task: &mut SearchTask, choice: SearchChoice) -> Result<bool> {
    let is_too_wide = task.points.columns() > MAX_COLUMNS_FOR_TREE || task.points.matrix.is_sparse();
    if has_few_columns(task.points) || task.is_sampled_in_full() || is_too_wide {
        return Ok(has_few_columns(task.points));
    }
    let max_dimension =
        if choice == SearchChoice::Exact { (task.points.len() as f64).log2() - 9.0 } else { MAX_DIMENSION_FOR_TREE };
    Ok(task.dimension_ignoring_near_copies()? <= max_dimension)
}

/// Finds the `k` nearest neighbours of every point, or all other points if there are fewer than `k`.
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
    task.inherited = task.inherited.filter(InheritedLists::suits_warm_start);
    if choice == SearchChoice::Auto
        && points.len() >= MIN_POINTS_FOR_IVF
        && !points.matrix.is_sparse()
        && !suits_tree(&mut task, choice)?
        && let Some(clumps) = find_clumps(points, task.validation_sample(k)?, k, control)?
    {
        return search_clumps_separately(task, &clumps, k);
    }
    for search in algorithms_to_try(&mut task, k, choice, &Flat)? {
        let found = match search.all_neighbors(&mut task, k) {
            // The remaining algorithms need no memory for codes or candidate lists, so they may still fit.
            Err(error) if error.code == Code::TooLarge && search.needs_codes() => None,
            found => found?,
        };
        if let Some(neighbors) = found {
            let recall = if search.name() == Flat.name() { 1.0 } else { task.measured_recall };
            return Ok(Found { neighbors, search: search.name().into(), recall });
        }
    }
    if choice == SearchChoice::Hnsw {
        return all_neighbors(task, k, SearchChoice::Auto);
    }
    refuse!(Internal, "every search gave up")
}

/// Searches each clump as a separate cloud, and merges the results. The last list of `clumps` holds the points that are
/// in no clump.
fn search_clumps_separately(task: SearchTask, clumps: &Lists, k: usize) -> Result<Found> {
    let SearchTask { points, recall, control, .. } = task;
    control.begin(Step::Search, points.len())?;
    let unclumped = clumps.get(clumps.len() - 1);
    // The unclumped points are searched together with one representative of each clump. A point that has a
    // representative among its neighbours may have more neighbours in that clump, and is searched again below.
    let representatives = (0..clumps.len() - 1).map(|clump| clumps.get(clump)[0]);
    let mut with_representatives = unclumped.iter().copied().chain(representatives).collect_in(control)?;
    with_representatives.sort_unstable();
    let members = |list: usize| if list + 1 < clumps.len() { clumps.get(list) } else { &with_representatives[..] };
    let search = |list: usize| {
        let rows = members(list).iter().map(|&point| points.row_of(point)).collect_in(control)?;
        let quiet = &control.quiet();
        let found = all_neighbors(SearchTask::new(points.with_rows(&rows), recall, quiet), k, SearchChoice::Auto)?;
        control.advance(clumps.get(list).len())?;
        Ok(found)
    };
    let parts: Vec<Found> = (0..clumps.len()).into_par_iter().with_max_len(1).map(search).par_try_collect()?;

    let mut neighbors = Neighbors::empty(points.len(), k, control)?.with_locality(&clumps.items, control)?;
    // The unclumped points are written first, so that each representative's list is overwritten by the one from its
    // clump.
    for (list, part) in parts.iter().enumerate().rev() {
        for (index, &point) in members(list).iter().enumerate() {
            let pairs = part.neighbors.pairs(index);
            neighbors.set(point as usize, pairs.map(|(distance2, other)| (distance2, members(list)[other as usize])));
        }
    }
    let is_near_clump = |&point: &u32| {
        let others = neighbors.points_of(point as usize);
        others.len() < k || others.iter().any(|other| unclumped.binary_search(other).is_err())
    };
    let near_clumps = unclumped.iter().copied().filter(is_near_clump).collect_in(control)?;
    if !near_clumps.is_empty() {
        let exact = exact_knn(points.with_rows(&points.rows_of(&near_clumps)), points, k, &control.quiet())?;
        neighbors.fill_from(near_clumps.iter().copied(), &exact);
    }
    let mut missed = 0.0;
    for (list, part) in parts.iter().enumerate() {
        missed += (1.0 - part.recall) * clumps.get(list).len() as f64;
    }
    let search = if parts.iter().all(|part| part.search == Flat.name()) { Flat.name() } else { Descent.name() };
    Ok(Found { neighbors, search: search.into(), recall: 1.0 - missed / points.len() as f64 })
}

/// Builds an index that finds a new point's `k` nearest neighbours among the task's points, and its reverse neighbours.
/// `radii2` holds each point's squared radius.
pub fn index_for_new_points(
    mut task: SearchTask,
    k: usize,
    radii2: &[f64],
    choice: SearchChoice,
) -> Result<Box<dyn Index>> {
    // An HNSW index takes too much memory to keep.
    let choice = if choice == SearchChoice::Hnsw { SearchChoice::Auto } else { choice };
    // A flat index is scanned in full for every query, so a tree is preferred whenever it beats brute force.
    let exact: &dyn Search = if suits_tree(&mut task, SearchChoice::Exact)? { &TreeSearch } else { &Flat };
    for search in algorithms_to_try(&mut task, k, choice, exact)? {
        if let Some(index) = search.index(&mut task, k, radii2)? {
            return Ok(index);
        }
    }
    refuse!(Internal, "no search has an index")
}
