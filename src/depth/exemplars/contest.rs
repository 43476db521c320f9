//! Picks among each group's candidates by a sample of all classes.

use rayon::prelude::*;

use crate::cloud::{Labels, Space};
use crate::control::Control;
use crate::error::Result;
use crate::linalg::frame::{Frame, FramedRows};
use crate::linalg::kmeans::{distances2, nearest};
use crate::sampling::draw;

const JUDGES: usize = 6144;
/// With fewer judges for each group, their verdict is noise.
const LEAST_JUDGES_PER_GROUP: usize = 4;

/// Moves each group's winner to its front. A group is a class and its candidates.
pub fn hold(groups: &mut [(usize, &mut Vec<u32>)], space: &Space, labels: &Labels, control: &Control) -> Result<()> {
    let (points, width) = (space.distinct(), space.matrix.columns());
    let mut judges = points.rows_of(&draw(points.len(), JUDGES.min(points.len()), 13));
    judges.retain(|&row| labels.class_of(row).is_some());
    if judges.len() < LEAST_JUDGES_PER_GROUP * groups.len() {
        return Ok(());
    }
    let candidates: usize = groups.iter().map(|group| group.1.len()).sum();
    let _memory = control.lease(4 * (2 * judges.len() * width + judges.len() * candidates))?;
    let (frame, classes) = (Frame::fit(points), judges.iter().map(|&row| labels.class_of(row)).collect::<Vec<_>>());
    let framed = |rows: &[u32]| FramedRows::new(points.with_rows(rows), &frame).values;
    let (judged, all_rows) =
        (framed(&judges), groups.iter().flat_map(|group| group.1.iter().copied()).collect::<Vec<_>>());
    // Candidate by candidate, the squared distance to each judge.
    let of_batch = |rows: &[u32]| control.check().map(|()| distances2(&framed(rows), &judged, width));
    let batches: Vec<Vec<f32>> = all_rows.par_chunks(512).map(of_batch).collect::<Result<_>>()?;
    let mut lists = batches.iter().flat_map(|batch| batch.chunks(judges.len()));
    let mut lists: Vec<Vec<&[f32]>> = groups.iter().map(|group| lists.by_ref().take(group.1.len()).collect()).collect();

    let closest = |lists: &[Vec<&[f32]>], judge: usize, without: usize| {
        let own =
            |(group, lists): (usize, &Vec<&[f32]>)| if group == without { f32::INFINITY } else { lists[0][judge] };
        nearest(&lists.iter().enumerate().map(own).collect::<Vec<_>>())
    };
    let mut best: Vec<(usize, f32)> =
        (0..judges.len()).into_par_iter().map(|judge| closest(&lists, judge, usize::MAX)).collect();
    for group in 0..groups.len() {
        control.check()?;
        best.iter_mut()
            .enumerate()
            .filter(|(_, best)| best.0 == group)
            .for_each(|(judge, best)| *best = closest(&lists, judge, group));
        let gain = |distances2: &[f32]| -> i32 {
            let drawn =
                distances2.iter().zip(&best).zip(&classes).filter(|((distance2, best), _)| **distance2 < best.1);
            drawn
                .map(|((_, best), &class)| {
                    i32::from(class == Some(groups[group].0)) - i32::from(class == Some(groups[best.0].0))
                })
                .sum()
        };
        // A candidate farther from its mean must do clearly better.
        let merit = |at: usize| 2 * gain(lists[group][at]) - if at > 0 { 3 } else { 0 };
        let winner = (0..lists[group].len()).rev().max_by_key(|&at| merit(at)).unwrap_or(0);
        lists[group].swap(0, winner);
        groups[group].1.swap(0, winner);
        best.iter_mut()
            .zip(lists[group][0])
            .filter(|(best, distance2)| **distance2 < best.1)
            .for_each(|(best, &distance2)| *best = (group, distance2));
    }
    Ok(())
}
