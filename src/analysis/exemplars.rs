//! A few deep points that together stand for a ranking. Its deepest points would not: they are near-copies
//! of each other.
//!
//! K-means splits the ranking's deeper points into groups, and those nearest each group's mean are its
//! candidates. Among several classes, the candidate wins that draws most points of its own class and fewest of others.

use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};

use crate::graph::Nodes;
use crate::index::exact_among;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::Centroids;
use crate::linalg::{Matrix, Subset, kmeans};
use crate::model::{Ranked, Ranking};
use crate::prelude::*;
use crate::table::Labels;
use crate::util::sampling::draw;

/// This share at the bottom of a ranking gives no exemplars, since wrong labels gather there.
const SHALLOW_SHARE: f64 = 0.1;
const CANDIDATES: usize = 6;

pub struct Exemplar {
    pub point: Ranked,
    /// The number of the ranking's points that have no nearer exemplar, itself among them.
    pub covers: usize,
}

pub struct Exemplars {
    /// Deepest first.
    pub by_ranking: Vec<Vec<Exemplar>>,
    /// For each row, that of the exemplar which covers it.
    pub of_row: Buffer<Option<u32>>,
}

/// Up to `count` exemplars for each of `rankings`, which list all their points. A single ranking may have up to `count`
/// `topics`, each of which then gets an exemplar, however small and shallow it is.
pub fn exemplars(
    (matrix, nodes): (&Matrix, &Nodes),
    labels: &Labels,
    topics: Option<&Labels>,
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
        let rows = deep_rows(members, nodes, count, control)?;
        groups(Subset { matrix, rows: &rows }, class, count.min(rows.len()), control)
    };
    let groups_of = |ranking: &Ranking| {
        let mut members = members(ranking)?;
        let Some(topics) = topics else { return groups_among(&members, ranking.class, count) };
        members.sort_by_key(|point| topics.class_of(point.row));
        let by_topic: Vec<_> = members.chunk_by(|a, b| topics.class_of(a.row) == topics.class_of(b.row)).collect();
        let of_topic = |(members, count): (&&[Ranked], usize)| groups_among(members, None, count);
        let groups = by_topic.par_iter().zip(apportion(count, topics, nodes)).map(of_topic);
        Ok(groups.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    };
    let mut groups: Vec<Vec<CandidateGroup>> =
        rankings.par_iter().with_max_len(1).map(groups_of).collect::<Result<_>>()?;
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

/// For each of `points`, the nearest of the `chosen` rows among them, which may be its own.
fn nearest_of(points: Subset, chosen: &[u32], control: &Control) -> Result<Buffer<u32>> {
    let mut nearest = Buffer::copied(points.rows, control)?;
    let is_chosen: HashSet<u32> = chosen.iter().copied().collect();
    let others = points.rows.iter().copied().filter(|row| !is_chosen.contains(row)).collect_in(control)?;
    if !others.is_empty() {
        let found = exact_among(points.with_rows(&others), points.with_rows(chosen), 1, control)?;
        let slots = nearest.iter_mut().filter(|row| !is_chosen.contains(row));
        slots.zip(&found.points).for_each(|(row, &at)| *row = chosen[(at as usize).min(chosen.len() - 1)]);
    }
    Ok(nearest)
}

/// One exemplar for each topic, and each further one to the topic that has most distinct points for each so far.
fn apportion(count: usize, topics: &Labels, nodes: &Nodes) -> Vec<usize> {
    let mut sizes = vec![0usize; topics.class_count()];
    nodes.rows.iter().filter_map(|&row| topics.class_of(row)).for_each(|topic| sizes[topic] += 1);
    let mut counts = vec![1; sizes.len()];
    let mut neediest: BinaryHeap<_> = sizes.iter().map(|size| size - 1).zip(0..sizes.len()).collect();
    for _ in sizes.len()..count.min(nodes.len()) {
        let Some((_, topic)) = neediest.pop() else { break };
        counts[topic] += 1;
        neediest.push(((sizes[topic] - 1) / counts[topic], topic));
    }
    counts
}

/// One row for each distinct point among the deeper `members`, and if possible at least `least` of them. They are in
/// the order of their nodes, so that the order of the rows does not count.
fn deep_rows(members: &[Ranked], nodes: &Nodes, least: usize, control: &Control) -> Result<Buffer<u32>> {
    let mut firsts = members.iter().map(|point| nodes.of_row[point.row as usize]).zip(0usize..).collect_in(control)?;
    firsts.sort_unstable();
    let mut previous = None;
    firsts.retain(|&(node, _)| previous.replace(node) != Some(node));
    let mut ranks = firsts.iter().map(|&(_, rank)| rank).collect_in(control)?;
    let needed = least.min(ranks.len()).checked_sub(1).map_or(0, |last| *ranks.select_nth_unstable(last).1 + 1);
    let deep = needed.max(members.len() - (SHALLOW_SHARE * members.len() as f64) as usize);
    firsts.iter().filter(|&&(_, rank)| rank < deep).map(|&(_, rank)| members[rank].row).collect_in(control)
}

struct CandidateGroup {
    class: Option<usize>,
    /// Rows, of which the first is the exemplar so far.
    candidates: Vec<u32>,
}

const LLOYD_ROUNDS: usize = 8;
const TRAINING_ROWS_PER_GROUP: usize = 100;
const MAX_TRAINING_ROWS: usize = 20_000;

/// `count` k-means groups, each with the rows nearest its mean, nearest first. `points` has at least `count`.
fn groups(points: Subset, class: Option<usize>, count: usize, control: &Control) -> Result<Vec<CandidateGroup>> {
    if count == points.len() {
        return Ok(points.rows.iter().map(|&row| CandidateGroup { class, candidates: vec![row] }).collect());
    }
    let frame = Frame::fit(points);
    let framed = |rows: &[u32]| FramedRows::new(points.with_rows(rows), &frame, control).map(|framed| framed.values);
    let size = (TRAINING_ROWS_PER_GROUP * count).min(MAX_TRAINING_ROWS).max(2 * count);
    let training = framed(&points.rows_of(&draw(points.len(), size, 11)))?;
    let mut means = kmeans::seed_one_by_one(&training, points.columns(), count, control)?;
    kmeans::lloyd(&training, points.columns(), &mut means, LLOYD_ROUNDS, control)?;

    let centroids = Centroids::new(&means, points.columns(), control)?;
    let mut groups: Vec<_> = (0..count).map(|_| Buffer::new(control)).collect();
    for rows in points.rows.chunks(512) {
        for (&(group, distance2), &row) in centroids.assign(&framed(rows)?, control)?.iter().zip(rows) {
            groups[group].push((distance2, row))?;
        }
    }
    groups.iter_mut().for_each(|members| members.sort_by(|a, b| a.0.total_cmp(&b.0)));
    // A group that came out empty takes the farthest point of the largest.
    while let Some(empty) = groups.iter().position(|members| members.is_empty())
        && let Some(largest) = groups.iter_mut().max_by_key(|members| members.len())
        && let Some(&farthest) = largest.last()
    {
        largest.truncate(largest.len() - 1);
        groups[empty].push(farthest)?;
    }
    let nearest = |members: &[(f32, u32)]| {
        members.iter().take(CANDIDATES.min(members.len().div_ceil(8))).map(|member| member.1).collect()
    };
    Ok(groups.iter().map(|members| CandidateGroup { class, candidates: nearest(members) }).collect())
}

const VALIDATION_POINTS: usize = 6144;
/// With fewer validation points for each group, the choice among its candidates would be noise.
const MIN_VALIDATION_POINTS_PER_GROUP: usize = 4;

/// Moves to the front of each group the candidate with which a nearest-exemplar classifier is most accurate on a
/// sample of the cloud. Groups choose one after another, each given the others' exemplars so far.
fn choose_by_validation(
    groups: &mut [&mut CandidateGroup],
    points: Subset,
    labels: &Labels,
    control: &Control,
) -> Result<()> {
    let mut sample = points.rows_of(&draw(points.len(), VALIDATION_POINTS, 13));
    sample.retain(|&row| labels.class_of(row).is_some());
    if sample.len() < MIN_VALIDATION_POINTS_PER_GROUP * groups.len() {
        return Ok(());
    }
    let frame = Frame::fit(points);
    let framed = |rows: &[u32]| FramedRows::new(points.with_rows(rows), &frame, control).map(|framed| framed.values);
    let all_candidates: Vec<u32> = groups.iter().flat_map(|group| &group.candidates).copied().collect();
    let packed_sample = Centroids::new(&framed(&sample)?, points.columns(), control)?;
    let distances2 = packed_sample.distances2(&framed(&all_candidates)?, control)?;
    // By group and then by candidate: the squared distances from the sample.
    let mut lists = distances2.chunks(sample.len());
    let mut lists: Vec<Vec<&[f32]>> =
        groups.iter().map(|group| lists.by_ref().take(group.candidates.len()).collect()).collect();

    let nearest_other = |lists: &[Vec<&[f32]>], point: usize, excluded: usize| {
        let others = lists.iter().map(|lists| lists[0][point]).enumerate().filter(|&(group, _)| group != excluded);
        others.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f32::INFINITY))
    };
    // For each sample point, the group of its nearest exemplar, and their squared distance.
    let mut nearest: Vec<_> =
        (0..sample.len()).into_par_iter().map(|point| nearest_other(&lists, point, usize::MAX)).collect();
    for group in 0..groups.len() {
        control.check()?;
        for (point, nearest) in nearest.iter_mut().enumerate().filter(|(_, nearest)| nearest.0 == group) {
            *nearest = nearest_other(&lists, point, group);
        }
        let is_right = |point: usize, group: usize| i32::from(labels.class_of(sample[point]) == groups[group].class);
        let gain = |distances2: &[f32]| -> i32 {
            let taken_over = (0..sample.len()).filter(|&point| distances2[point] < nearest[point].1);
            taken_over.map(|point| is_right(point, group) - is_right(point, nearest[point].0)).sum()
        };
        // A candidate that is farther from its mean must do clearly better.
        let merit = |at: usize| 2 * gain(lists[group][at]) - if at > 0 { 3 } else { 0 };
        let winner = (0..lists[group].len()).rev().max_by_key(|&at| merit(at)).unwrap_or(0);
        lists[group].swap(0, winner);
        groups[group].candidates.swap(0, winner);
        for (nearest, &distance2) in nearest.iter_mut().zip(lists[group][0]) {
            *nearest = if distance2 < nearest.1 { (group, distance2) } else { *nearest };
        }
    }
    Ok(())
}
