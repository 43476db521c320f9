//! Scores into a ranking.

use std::cmp::Ordering;

use rayon::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ranked {
    pub row: u32,
    /// From 1.
    pub rank: u32,
    pub score: f64,
    pub depth: f64,
    /// Under density weighting.
    pub outlyingness: Option<f64>,
}

/// A new point's place among the stored ones.
pub struct Scored {
    pub class: Option<usize>,
    pub score: f64,
    pub depth: f64,
    pub outlyingness: Option<f64>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ranking {
    pub class: Option<usize>,
    pub size: usize,
    pub median: Ranked,
    pub points: Vec<Ranked>,
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub score: f64,
    /// Among equal scores, the smaller is deeper.
    pub tie_breaker: f64,
    pub row: u32,
}

impl Entry {
    /// Drops the last few bits, far below `precision`, so that rounding cannot part points that
    /// the method makes equal.
    pub fn new(row: u32, score: f64, tie_breaker: f64, precision: f64) -> Self {
        let spare_bits = ((precision / f64::EPSILON / 64.0) as u64).clamp(1, 1 << 12).ilog2();
        let round = |value: f64, bits: u32| f64::from_bits((value.to_bits() + (1 << bits >> 1)) >> bits << bits);
        Self { row, score: round(score, spare_bits), tie_breaker: round(tie_breaker, 12) }
    }

    /// `Less` is deeper.
    pub fn compare_depth(&self, other: &Self) -> Ordering {
        other.score.total_cmp(&self.score).then(self.tie_breaker.total_cmp(&other.tie_breaker))
    }

    fn compare(&self, other: &Self) -> Ordering {
        self.compare_depth(other).then(self.row.cmp(&other.row))
    }
}

/// How many of `size` points are listed from the top and from the bottom.
pub fn listed(size: usize, top: Option<usize>, bottom: Option<usize>) -> (usize, usize) {
    match (top.unwrap_or(0), bottom.unwrap_or(0)) {
        (first, last) if first.saturating_add(last) < size && (top.is_some() || bottom.is_some()) => (first, last),
        _ => (size, 0),
    }
}

/// Ranks at least one entry, sorting only what is listed.
pub fn order(class: Option<usize>, mut entries: Vec<Entry>, (top, bottom): (Option<usize>, Option<usize>)) -> Ranking {
    let size = entries.len();
    let (top, bottom) = listed(size, top, bottom);
    if bottom > 0 {
        entries.select_nth_unstable_by(size - bottom, Entry::compare);
    }
    let (upper, lower) = entries.split_at_mut(size - bottom);
    if top < upper.len() {
        // With `top` 0 this still brings the median to the front.
        upper.select_nth_unstable_by(top, Entry::compare);
    }
    upper[..top].par_sort_unstable_by(Entry::compare);
    lower.par_sort_unstable_by(Entry::compare);

    let mut points = Vec::with_capacity(top + bottom);
    let mut list = |sorted: &[Entry], first: usize, mut deeper: usize| {
        for (at, entry) in sorted.iter().enumerate() {
            if at > 0 && sorted[at - 1].compare_depth(entry).is_lt() {
                deeper = first + at;
            }
            points.push(Ranked {
                row: entry.row,
                rank: (first + at + 1) as u32,
                score: entry.score,
                depth: (size - deeper) as f64 / size as f64,
                outlyingness: None,
            });
        }
    };
    list(&upper[..top], 0, 0);
    if let Some(first) = lower.first() {
        list(lower, upper.len(), upper.iter().filter(|entry| entry.compare_depth(first).is_lt()).count());
    }
    let median = Ranked { row: upper[0].row, rank: 1, score: upper[0].score, depth: 1.0, outlyingness: None };
    Ranking { class, size, median, points }
}
