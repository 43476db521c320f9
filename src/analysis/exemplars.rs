//! Selects a few deep points that together represent a ranking. Its deepest points would not, because they are nearly
//! identical.
//!
//! K-means splits the ranking's deeper points into groups, and the points nearest each group's mean are its candidates.
//! With several classes, the winner is the candidate that attracts the most points of its class and the fewest of
//! others.

use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};

use crate::graph::Nodes;
use crate::index::exact_knn;
use crate::linalg::kmeans::Centroids;
use crate::linalg::pca::Projection;
use crate::linalg::{Matrix, Subset, kmeans};
use crate::model::{Ranked, Ranking};
use crate::prelude::*;
use crate::table::Labels;
use crate::util::sampling::draw;

/// This fraction at the bottom of a ranking gives no exemplars, because mislabelled points gather there.
const EXCLUDED_FRACTION: f64 = 0.1;
/// A group of n points has `min(MAX_CANDIDATES, ⌈n / MEMBERS_PER_CANDIDATE⌉)` candidates.
const MAX_CANDIDATES: usize = 6;
const MEMBERS_PER_CANDIDATE: usize = 8;

/// The number of iterations of k-means.
const LLOYD_ROUNDS: usize = 8;
/// K-means is trained on this many rows for each group, up to [`MAX_TRAINING_ROWS`] but at least two for each.
const TRAINING_ROWS_PER_GROUP: usize = 100;
const MAX_TRAINING_ROWS: usize = 20_000;
const TRAINING_SEED: u64 = 11;
/// Rows are assigned to their groups in batches of this length.
const ASSIGNMENT_BATCH_LEN: usize = 512;

/// The size of the sample on which candidates are compared.
const VALIDATION_POINTS: usize = 6144;
const VALIDATION_SEED: u64 = 13;
/// With fewer validation points for each group, the choice among its candidates would be noise.
const MIN_VALIDATION_POINTS_PER_GROUP: usize = 4;
/// A candidate replaces the one nearest the mean only if it classifies at least this many more points correctly.
const MIN_IMPROVEMENT: i32 = 2;

pub struct Exemplar {
    pub point: Ranked,
    /// The number of the ranking's points whose nearest exemplar this is, including itself.
    pub covers: usize,
}

pub struct Exemplars {
    /// The exemplars of each ranking, deepest first.
    pub by_ranking: Vec<Vec<Exemplar>>,
    /// For each row, the row of its nearest exemplar.
    pub of_row: Buffer<Option<u32>>,
}

/// What is known of the clusters of a cloud that came without labels.
#[derive(Clone, Copy, Default)]
pub struct ExemplarClusters<'a> {
    /// Divides a single ranking into at most as many parts as it gets exemplars. Each topic then gets one, however
    /// small or outlying it is.
    pub topics: Option<&'a Labels>,
    /// For each node, whether it is in the core of its cluster. Others are exemplars only if the core is too small.
    pub is_in_core: Option<&'a [bool]>,
}

/// Selects up to `count` exemplars for each of `rankings`, which must list all their points.
pub fn exemplars(
    (matrix, nodes): (&Matrix, &Nodes),
    labels: &Labels,
    ExemplarClusters { topics, is_in_core }: ExemplarClusters,
    rankings: &[Ranking],
    count: usize,
    control: &Control,
) -> Result<Exemplars> {
    let mut of_row = Buffer::filled(None, nodes.of_row.len(), control)?;
    if count == 0 {
        return Ok(Exemplars { by_ranking: rankings.iter().map(|_| Vec::new()).collect(), of_row });
    }
    let control = &control.quiet();
    // Under `scope` all, a class's ranking also lists the points of other classes.
    let members = |ranking: &Ranking| {
        let is_member = |point: &Ranked| ranking.class.is_none_or(|class| labels.class_of(point.row) == Some(class));
        ranking.points.iter().copied().filter(is_member).collect_in(control)
    };
    let groups_among = |members: &[Ranked], class, count: usize| {
        let mut rows = deep_rows(members, nodes, count, control)?;
        let is_candidate = |row: &u32| is_in_core.is_none_or(|is_in_core| is_in_core[nodes.node_of(*row)]);
        if rows.iter().copied().filter(is_candidate).count() >= count {
            rows.retain(is_candidate);
        }
        groups(Subset { matrix, rows: &rows }, class, count.min(rows.len()), control)
    };
    let groups_of = |ranking: &Ranking| {
        let mut members = members(ranking)?;
        let Some(topics) = topics else { return groups_among(&members, ranking.class, count) };
        members.sort_by_key(|point| topics.class_of(point.row));
        let by_topic: Vec<_> = members.chunk_by(|a, b| topics.class_of(a.row) == topics.class_of(b.row)).collect();
        let of_topic = |(members, count): (&&[Ranked], usize)| groups_among(members, None, count);
        let groups = by_topic.par_iter().zip(apportion(count, topics, nodes)).map(of_topic);
        Ok(groups.par_try_collect()?.into_iter().flatten().collect())
    };
    let mut groups: Vec<Vec<CandidateGroup>> = rankings.par_iter().with_max_len(1).map(groups_of).par_try_collect()?;
    if rankings.len() > 1 {
        choose_by_validation(
            &mut groups.iter_mut().flatten().collect::<Vec<_>>(),
            nodes.within(matrix),
            labels,
            control,
        )?;
    }
    let mut by_ranking = Vec::new();
    for (ranking, groups) in rankings.iter().zip(groups) {
        let members = members(ranking)?;
        let rows = members.iter().map(|point| point.row).collect_in(control)?;
        let chosen: Vec<u32> = groups.iter().map(|group| group.candidates[0]).collect();
        let nearest = nearest_of(Subset { matrix, rows: &rows }, &chosen, control)?;
        let mut covers: HashMap<u32, usize> = HashMap::default();
        for (&row, &exemplar) in rows.iter().zip(&nearest) {
            of_row[row as usize] = Some(exemplar);
            *covers.entry(exemplar).or_default() += 1;
        }
        let exemplar = |&point: &Ranked| Some(Exemplar { point, covers: *covers.get(&point.row)? });
        by_ranking.push(members.iter().filter_map(exemplar).collect());
    }
    Ok(Exemplars { by_ranking, of_row })
}

/// For each of `points`, returns the nearest of the `chosen` rows, which are a subset of them. A chosen row maps to
/// itself.
fn nearest_of(points: Subset, chosen: &[u32], control: &Control) -> Result<Buffer<u32>> {
    let mut nearest = Buffer::copied(points.rows, control)?;
    let is_chosen: HashSet<u32> = chosen.iter().copied().collect();
    let others = points.rows.iter().copied().filter(|row| !is_chosen.contains(row)).collect_in(control)?;
    if !others.is_empty() {
        let found = exact_knn(points.with_rows(&others), points.with_rows(chosen), 1, control)?;
        let slots = nearest.iter_mut().filter(|row| !is_chosen.contains(row));
        for (row, &index) in slots.zip(&found.points) {
            *row = chosen[(index as usize).min(chosen.len() - 1)];
        }
    }
    Ok(nearest)
}

/// Divides `count` exemplars among the topics. Each gets one, and each further one goes to the topic with the most
/// distinct points per exemplar so far.
fn apportion(count: usize, topics: &Labels, nodes: &Nodes) -> Vec<usize> {
    let mut sizes = vec![0usize; topics.class_count()];
    for topic in nodes.rows.iter().filter_map(|&row| topics.class_of(row)) {
        sizes[topic] += 1;
    }
    let mut counts = vec![1; sizes.len()];
    let mut queue: BinaryHeap<_> = sizes.iter().map(|size| size - 1).zip(0..sizes.len()).collect();
    for _ in sizes.len()..count.min(nodes.len()) {
        let Some((_, topic)) = queue.pop() else { break };
        counts[topic] += 1;
        queue.push(((sizes[topic] - 1) / counts[topic], topic));
    }
    counts
}

/// Returns one row for each distinct point among the deeper `members`, and at least `min_count` rows if possible. They
/// are sorted by node, so the result does not depend on the order of the input.
fn deep_rows(members: &[Ranked], nodes: &Nodes, min_count: usize, control: &Control) -> Result<Buffer<u32>> {
    let mut first_ranks =
        members.iter().map(|point| nodes.of_row[point.row as usize]).zip(0usize..).collect_in(control)?;
    first_ranks.sort_unstable();
    let mut previous = None;
    first_ranks.retain(|&(node, _)| previous.replace(node) != Some(node));
    let mut ranks = first_ranks.iter().map(|&(_, rank)| rank).collect_in(control)?;
    let mut needed = 0;
    if let Some(last) = min_count.min(ranks.len()).checked_sub(1) {
        let (_, &mut last_rank, _) = ranks.select_nth_unstable(last);
        needed = last_rank + 1;
    }
    let rank_limit = needed.max(members.len() - (EXCLUDED_FRACTION * members.len() as f64) as usize);
    first_ranks.iter().filter(|&&(_, rank)| rank < rank_limit).map(|&(_, rank)| members[rank].row).collect_in(control)
}

struct CandidateGroup {
    class: Option<usize>,
    /// The candidate rows. The first is the current exemplar.
    candidates: Vec<u32>,
}

/// Splits `points` into `count` groups by k-means. Each group's candidates are the rows nearest its mean, nearest
/// first. There must be at least `count` points.
fn groups(points: Subset, class: Option<usize>, count: usize, control: &Control) -> Result<Vec<CandidateGroup>> {
    if count == points.len() {
        return Ok(points.rows.iter().map(|&row| CandidateGroup { class, candidates: vec![row] }).collect());
    }
    let projection = Projection::to_dense(points, control)?;
    let framed = |rows: &[u32]| projection.apply(points.with_rows(rows), control);
    let size = (TRAINING_ROWS_PER_GROUP * count).min(MAX_TRAINING_ROWS).max(2 * count);
    let training = framed(&points.rows_of(&draw(points.len(), size, TRAINING_SEED)))?;
    let mut means = kmeans::greedy_kmeans_plus_plus(&training, projection.width, count, control)?;
    kmeans::lloyd(&training, projection.width, &mut means, LLOYD_ROUNDS, control)?;

    let centroids = Centroids::new(&means, projection.width, control)?;
    let mut groups: Vec<_> = (0..count).map(|_| Buffer::new(control)).collect();
    for rows in points.rows.chunks(ASSIGNMENT_BATCH_LEN) {
        for (&(group, distance2), &row) in centroids.assign(&framed(rows)?, control)?.iter().zip(rows) {
            groups[group].push((distance2, row))?;
        }
    }
    for members in &mut groups {
        members.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    }
    // An empty group takes the farthest point of the largest group.
    while let Some(empty) = groups.iter().position(|members| members.is_empty())
        && let Some(largest) = groups.iter_mut().max_by_key(|members| members.len())
        && let Some(&farthest) = largest.last()
    {
        largest.truncate(largest.len() - 1);
        groups[empty].push(farthest)?;
    }
    let nearest = |members: &[(f32, u32)]| {
        let count = MAX_CANDIDATES.min(members.len().div_ceil(MEMBERS_PER_CANDIDATE));
        members.iter().take(count).map(|&(_, row)| row).collect()
    };
    Ok(groups.iter().map(|members| CandidateGroup { class, candidates: nearest(members) }).collect())
}

/// A validation point's nearest exemplar.
#[derive(Clone, Copy)]
struct NearestExemplar {
    group: usize,
    distance2: f32,
}

/// Moves to the front of each group the candidate that makes a nearest-exemplar classifier most accurate on a sample of
/// the cloud. The groups choose in turn, each given the current exemplars of the others.
fn choose_by_validation(
    groups: &mut [&mut CandidateGroup],
    points: Subset,
    labels: &Labels,
    control: &Control,
) -> Result<()> {
    let mut sample = points.rows_of(&draw(points.len(), VALIDATION_POINTS, VALIDATION_SEED));
    sample.retain(|&row| labels.class_of(row).is_some());
    if sample.len() < MIN_VALIDATION_POINTS_PER_GROUP * groups.len() {
        return Ok(());
    }
    let projection = Projection::to_dense(points, control)?;
    let framed = |rows: &[u32]| projection.apply(points.with_rows(rows), control);
    let all_candidates: Vec<u32> = groups.iter().flat_map(|group| &group.candidates).copied().collect();
    let packed_sample = Centroids::new(&framed(&sample)?, projection.width, control)?;
    let distances2 = packed_sample.distances2(&framed(&all_candidates)?, control)?;
    // `lists[group][candidate][point]` is the squared distance from a candidate to a sample point.
    let mut lists = distances2.chunks(sample.len());
    let mut lists: Vec<Vec<&[f32]>> =
        groups.iter().map(|group| lists.by_ref().take(group.candidates.len()).collect()).collect();

    let nearest_other = |lists: &[Vec<&[f32]>], point: usize, excluded: usize| {
        let others = lists.iter().map(|lists| lists[0][point]).enumerate().filter(|&(group, _)| group != excluded);
        let (group, distance2) = others.min_by(|(_, a), (_, b)| a.total_cmp(b)).unwrap_or((0, f32::INFINITY));
        NearestExemplar { group, distance2 }
    };
    let mut nearest: Vec<_> =
        (0..sample.len()).into_par_iter().map(|point| nearest_other(&lists, point, usize::MAX)).par_collect();
    for group in 0..groups.len() {
        control.check()?;
        for (point, nearest) in nearest.iter_mut().enumerate().filter(|(_, nearest)| nearest.group == group) {
            *nearest = nearest_other(&lists, point, group);
        }
        let is_right = |point: usize, group: usize| i32::from(labels.class_of(sample[point]) == groups[group].class);
        // The net number of sample points that become correctly classified when a candidate is added.
        let gain = |distances2: &[f32]| -> i32 {
            let taken_over = (0..sample.len()).filter(|&point| distances2[point] < nearest[point].distance2);
            taken_over.map(|point| is_right(point, group) - is_right(point, nearest[point].group)).sum()
        };
        let mut winner = 0;
        let mut gain_to_beat = gain(lists[group][0]) + MIN_IMPROVEMENT - 1;
        for (candidate, distances2) in lists[group].iter().enumerate().skip(1) {
            let candidate_gain = gain(distances2);
            if candidate_gain > gain_to_beat {
                winner = candidate;
                gain_to_beat = candidate_gain;
            }
        }
        lists[group].swap(0, winner);
        groups[group].candidates.swap(0, winner);
        for (nearest, &distance2) in nearest.iter_mut().zip(lists[group][0]) {
            if distance2 < nearest.distance2 {
                *nearest = NearestExemplar { group, distance2 };
            }
        }
    }
    Ok(())
}
