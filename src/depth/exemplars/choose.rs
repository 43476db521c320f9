//! Each ranking's exemplars, and the points that they cover.

use foldhash::HashMap;
use rayon::prelude::*;

use super::{contest, groups};
use crate::cloud::Cloud;
use crate::control::Control;
use crate::depth::order::{Ranked, Ranking};
use crate::error::Result;
use crate::index::exact_among;

/// So large a share of a ranking, from the bottom, is never an exemplar. Wrong labels gather there.
const SHALLOW_SHARE: f64 = 0.1;
const CANDIDATES: usize = 6;

pub struct Exemplar {
    pub point: Ranked,
    /// The ranking's points that have no nearer exemplar, itself among them.
    pub covers: usize,
}

/// Up to `count` for each of `rankings`, which list all their points. Deepest first.
pub fn exemplars(cloud: &Cloud, rankings: &[Ranking], count: usize, control: &Control) -> Result<Vec<Vec<Exemplar>>> {
    let (space, control) = (cloud.points()?, &control.quiet());
    let (all, _memory) = (space.distinct(), control.lease(64 * cloud.len())?);
    let site = |point: &Ranked| space.sites.of_row[point.row as usize];
    // Under `scope` all, a class's ranking also lists the points of others.
    let members = |ranking: &'_ Ranking| -> Vec<Ranked> {
        ranking
            .points
            .iter()
            .filter(|point| ranking.class.is_none_or(|class| cloud.labels.class_of(point.row) == Some(class)))
            .copied()
            .collect()
    };
    let candidates = |ranking: &Ranking| {
        let (members, mut seen) = (members(ranking), HashMap::default());
        let deep = members.len() - (SHALLOW_SHARE * members.len() as f64) as usize;
        for (at, point) in members.iter().enumerate() {
            if at < deep || seen.len() < count {
                seen.entry(site(point)).or_insert(point.row);
            }
        }
        // By site, so that the order of the rows does not count.
        let mut rows: Vec<u32> = seen.into_values().collect();
        rows.sort_unstable_by_key(|&row| space.sites.of_row[row as usize]);
        if count == 0 {
            Ok(Vec::new())
        } else {
            groups::candidates(all.with_rows(&rows), count.min(rows.len()), CANDIDATES, control)
        }
    };
    let mut candidates: Vec<Vec<Vec<u32>>> =
        rankings.par_iter().with_max_len(1).map(candidates).collect::<Result<_>>()?;
    if rankings.len() > 1 && count > 0 {
        let classes = candidates
            .iter_mut()
            .zip(rankings)
            .flat_map(|(groups, ranking)| groups.iter_mut().map(|group| (ranking.class.unwrap_or(0), group)));
        contest::hold(&mut classes.collect::<Vec<_>>(), space, &cloud.labels, control)?;
    }
    let covered = |(ranking, groups): (&Ranking, Vec<Vec<u32>>)| {
        let (members, chosen) = (members(ranking), groups.iter().map(|group| group[0]).collect::<Vec<_>>());
        let mut covers: HashMap<u32, usize> = chosen.iter().map(|&row| (row, 1)).collect();
        let others: Vec<u32> = members.iter().map(|point| point.row).filter(|row| !covers.contains_key(row)).collect();
        if !others.is_empty() && !chosen.is_empty() {
            for &nearest in &exact_among(all.with_rows(&others), all.with_rows(&chosen), 1, control)?.points {
                chosen.get(nearest as usize).into_iter().for_each(|&row| *covers.entry(row).or_default() += 1);
            }
        }
        Ok(members.into_iter().filter_map(|point| Some(Exemplar { point, covers: *covers.get(&point.row)? })).collect())
    };
    rankings.par_iter().zip(candidates).map(covered).collect()
}
