//! A few deep points that together stand for a ranking. Its deepest points would not: they are near-copies
//! of each other.
//!
//! K-means splits the ranking's deeper points into groups, and those nearest each group's mean are its
//! candidates. Among several classes, the candidate wins that draws most points of its own class and fewest of others.

use foldhash::HashMap;

use crate::graph::Nodes;
use crate::index::exact_among;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::Centroids;
use crate::linalg::{Matrix, Subset, kmeans};
use crate::model::{Ranked, Ranking};
use crate::prelude::*;
use crate::sampling::draw;
use crate::table::Labels;

/// This share at the bottom of a ranking gives no exemplars, since wrong labels gather there.
const SHALLOW_SHARE: f64 = 0.1;
const CANDIDATES: usize = 6;

pub struct Exemplar {
    pub point: Ranked,
    /// The number of the ranking's points that have no nearer exemplar, itself among them.
    pub covers: usize,
}

/// Up to `count` exemplars for each of `rankings`, which list all their points. Deepest first.
pub fn exemplars(
    (matrix, nodes): (&Matrix, &Nodes),
    labels: &Labels,
    rankings: &[Ranking],
    count: usize,
    control: &Control,
) -> Result<Vec<Vec<Exemplar>>> {
    if count == 0 {
        return Ok(rankings.iter().map(|_| Vec::new()).collect());
    }
    let control = &control.quiet();
    // Under `scope` all, a class's ranking also lists the points of other classes.
    let members = |ranking: &Ranking| {
        let is_member = |point: &Ranked| ranking.class.is_none_or(|class| labels.class_of(point.row) == Some(class));
        ranking.points.iter().copied().filter(is_member).collect_in(control)
    };
    let clusters_of = |ranking: &Ranking| {
        let rows = deep_rows(&members(ranking)?, nodes, count, control)?;
        clusters(Subset { matrix, rows: &rows }, ranking.class, count.min(rows.len()), control)
    };
    let mut clusters: Vec<Vec<Cluster>> =
        rankings.par_iter().with_max_len(1).map(clusters_of).collect::<Result<_>>()?;
    if rankings.len() > 1 {
        choose_by_validation(
            &mut clusters.iter_mut().flatten().collect::<Vec<_>>(),
            nodes.within(matrix),
            labels,
            control,
        )?;
    }
    let with_covers = |(ranking, clusters): (&Ranking, Vec<Cluster>)| {
        let members = members(ranking)?;
        let chosen: Vec<u32> = clusters.iter().map(|cluster| cluster.candidates[0]).collect();
        let mut covers: HashMap<u32, usize> = chosen.iter().map(|&row| (row, 1)).collect();
        let others =
            members.iter().map(|point| point.row).filter(|row| !covers.contains_key(row)).collect_in(control)?;
        if !others.is_empty() && !chosen.is_empty() {
            let nearest = exact_among(Subset { matrix, rows: &others }, Subset { matrix, rows: &chosen }, 1, control)?;
            for &row in nearest.points.iter().filter_map(|&nearest| chosen.get(nearest as usize)) {
                *covers.entry(row).or_default() += 1;
            }
        }
        Ok(members.iter().filter_map(|&point| Some(Exemplar { point, covers: *covers.get(&point.row)? })).collect())
    };
    rankings.par_iter().zip(clusters).map(with_covers).collect()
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

struct Cluster {
    class: Option<usize>,
    /// Rows, of which the first is the exemplar so far.
    candidates: Vec<u32>,
}

const LLOYD_ROUNDS: usize = 8;
const TRAINING_ROWS_PER_CLUSTER: usize = 100;
const MOST_TRAINING_ROWS: usize = 20_000;

/// `count` k-means clusters, each with the rows nearest its mean, nearest first. `points` has at least `count`.
fn clusters(points: Subset, class: Option<usize>, count: usize, control: &Control) -> Result<Vec<Cluster>> {
    if count == points.len() {
        return Ok(points.rows.iter().map(|&row| Cluster { class, candidates: vec![row] }).collect());
    }
    let frame = Frame::fit(points);
    let framed = |rows: &[u32]| FramedRows::new(points.with_rows(rows), &frame, control).map(|framed| framed.values);
    let size = (TRAINING_ROWS_PER_CLUSTER * count).min(MOST_TRAINING_ROWS).max(2 * count);
    let training = framed(&points.rows_of(&draw(points.len(), size, 11)))?;
    let mut means = kmeans::seed_one_by_one(&training, points.columns(), count, control)?;
    kmeans::lloyd(&training, points.columns(), &mut means, LLOYD_ROUNDS, control)?;

    let centroids = Centroids::new(&means, points.columns(), control)?;
    let mut clusters: Vec<_> = (0..count).map(|_| Buffer::new(control)).collect();
    for rows in points.rows.chunks(512) {
        for (&(cluster, distance2), &row) in centroids.assign(&framed(rows)?, control)?.iter().zip(rows) {
            clusters[cluster].push((distance2, row))?;
        }
    }
    clusters.iter_mut().for_each(|members| members.sort_by(|a, b| a.0.total_cmp(&b.0)));
    // A cluster that came out empty takes the farthest point of the largest.
    while let Some(empty) = clusters.iter().position(|members| members.is_empty())
        && let Some(largest) = clusters.iter_mut().max_by_key(|members| members.len())
        && let Some(&farthest) = largest.last()
    {
        largest.truncate(largest.len() - 1);
        clusters[empty].push(farthest)?;
    }
    let nearest = |members: &[(f32, u32)]| {
        members.iter().take(CANDIDATES.min(members.len().div_ceil(8))).map(|member| member.1).collect()
    };
    Ok(clusters.iter().map(|members| Cluster { class, candidates: nearest(members) }).collect())
}

const VALIDATION_POINTS: usize = 6144;
/// With fewer validation points for each cluster, the choice among its candidates would be noise.
const LEAST_VALIDATION_POINTS_PER_CLUSTER: usize = 4;

/// Moves to the front of each cluster the candidate with which a nearest-exemplar classifier is most accurate on a
/// sample of the cloud. Clusters choose one after another, each given the others' exemplars so far.
fn choose_by_validation(
    clusters: &mut [&mut Cluster],
    points: Subset,
    labels: &Labels,
    control: &Control,
) -> Result<()> {
    let mut sample = points.rows_of(&draw(points.len(), VALIDATION_POINTS, 13));
    sample.retain(|&row| labels.class_of(row).is_some());
    if sample.len() < LEAST_VALIDATION_POINTS_PER_CLUSTER * clusters.len() {
        return Ok(());
    }
    let frame = Frame::fit(points);
    let framed = |rows: &[u32]| FramedRows::new(points.with_rows(rows), &frame, control).map(|framed| framed.values);
    let all_candidates: Vec<u32> = clusters.iter().flat_map(|cluster| &cluster.candidates).copied().collect();
    let packed_sample = Centroids::new(&framed(&sample)?, points.columns(), control)?;
    let distances2 = packed_sample.distances2(&framed(&all_candidates)?, control)?;
    // By cluster and then by candidate: the squared distances from the sample.
    let mut lists = distances2.chunks(sample.len());
    let mut lists: Vec<Vec<&[f32]>> =
        clusters.iter().map(|cluster| lists.by_ref().take(cluster.candidates.len()).collect()).collect();

    let nearest_other = |lists: &[Vec<&[f32]>], point: usize, excluded: usize| {
        let others = lists.iter().map(|lists| lists[0][point]).enumerate().filter(|&(cluster, _)| cluster != excluded);
        others.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f32::INFINITY))
    };
    // For each sample point, the cluster of its nearest exemplar, and their squared distance.
    let mut nearest: Vec<_> =
        (0..sample.len()).into_par_iter().map(|point| nearest_other(&lists, point, usize::MAX)).collect();
    for cluster in 0..clusters.len() {
        control.check()?;
        for (point, nearest) in nearest.iter_mut().enumerate().filter(|(_, nearest)| nearest.0 == cluster) {
            *nearest = nearest_other(&lists, point, cluster);
        }
        let is_right =
            |point: usize, cluster: usize| i32::from(labels.class_of(sample[point]) == clusters[cluster].class);
        let gain = |distances2: &[f32]| -> i32 {
            let taken_over = (0..sample.len()).filter(|&point| distances2[point] < nearest[point].1);
            taken_over.map(|point| is_right(point, cluster) - is_right(point, nearest[point].0)).sum()
        };
        // A candidate that is farther from its mean must do clearly better.
        let merit = |at: usize| 2 * gain(lists[cluster][at]) - if at > 0 { 3 } else { 0 };
        let winner = (0..lists[cluster].len()).rev().max_by_key(|&at| merit(at)).unwrap_or(0);
        lists[cluster].swap(0, winner);
        clusters[cluster].candidates.swap(0, winner);
        for (nearest, &distance2) in nearest.iter_mut().zip(lists[cluster][0]) {
            *nearest = if distance2 < nearest.1 { (cluster, distance2) } else { *nearest };
        }
    }
    Ok(())
}
