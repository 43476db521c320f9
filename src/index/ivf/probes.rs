//! The cells that each point probes, its own first.
//!
//! Scoring every point against every centre grows faster than the cloud. Where cells lie well
//! apart there is a shortcut to the same probes: a few columns guess a point's cell, and the
//! triangle inequality rules out all centres but those next to the guess.

use rayon::prelude::*;

use super::quantizer::{BATCH, Quantizer};
use super::sketch::Sketch;
use crate::control::Control;
use crate::error::Result;
use crate::index::recall::GroundTruth;
use crate::linalg::panel::{dot, each_at_most, least};
use crate::lists::Lists;
use crate::memory::Held;

const GUESSING_COLUMNS: usize = 16;
/// The shortcut tries this many centres one by one before it gives up.
const MOST_TRIED: usize = 32;

pub fn choose(
    centres: &Quantizer,
    sketch: &Sketch,
    sample: &GroundTruth,
    margin: f32,
    control: &Control,
) -> Result<Held<Lists>> {
    let width = sketch.width();
    let shortcut = (width >= 4 * GUESSING_COLUMNS).then(|| Shortcut::new(centres, width, margin)).filter(|shortcut| {
        let probes = shortcut.probes(&sketch.load_all(&sample.queries).0);
        2 * (0..probes.len()).filter(|&query| !probes.get(query).is_empty()).count() > probes.len()
    });
    tracing::debug!(shortcut = shortcut.is_some(), "planned cells");
    Lists::collect(sketch.points.len(), 8 * BATCH, control, |points, probes| {
        let _memory = control.lease(8 * points.len() * width + 4 * BATCH * centres.len())?;
        let rows = sketch.load_all(&points.clone().map(|point| point as u32).collect::<Vec<_>>()).0;
        *probes = match &shortcut {
            Some(shortcut) => shortcut.all_probes(&rows),
            None => by_all_centres(centres, &rows, width, margin),
        };
        control.advance(points.len())
    })
}

fn by_all_centres(centres: &Quantizer, rows: &[f32], width: usize, margin: f32) -> Lists {
    let mut probes = Lists::default();
    centres.score(
        rows,
        width,
        #[inline(always)]
        |scores, length2| {
            let (home, nearest) = least(scores);
            probes.items.push(home as u32);
            each_at_most(scores, nearest + margin * centres.unit(home, nearest, length2), |cell, _| {
                if cell != home {
                    probes.items.push(cell as u32);
                }
            });
            probes.end_list();
        },
    );
    probes
}

struct Shortcut<'a> {
    centres: &'a Quantizer,
    width: usize,
    margin: f32,
    /// The centres in the guessing columns alone.
    thin: Quantizer,
    /// For each centre the nearest centres with their distances, nearest first.
    around: Vec<Vec<(f32, u32)>>,
    lengths2: Vec<f32>,
}

impl<'a> Shortcut<'a> {
    fn new(centres: &'a Quantizer, width: usize, margin: f32) -> Self {
        let around_each = |rows: &[f32]| {
            let mut around = Vec::new();
            centres.score(rows, width, |scores, length2| {
                let distance = |(score, cell): (&f32, u32)| ((score + length2).max(0.0).sqrt(), cell);
                let mut all: Vec<(f32, u32)> = scores.iter().zip(0..centres.len() as u32).map(distance).collect();
                let kept = MOST_TRIED.min(all.len());
                all.select_nth_unstable_by(kept - 1, |a, b| a.0.total_cmp(&b.0));
                all[..kept].sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
                around.push(all[..kept].to_vec());
            });
            around
        };
        Self {
            centres,
            width,
            margin,
            thin: Quantizer::of(&guessing_columns(&centres.values, width), GUESSING_COLUMNS),
            around: centres.values.par_chunks(BATCH * width).flat_map_iter(around_each).collect(),
            lengths2: centres.values.chunks_exact(width).map(|centre| dot(centre, centre)).collect(),
        }
    }

    /// Goes the long way where the shortcut gives up.
    fn all_probes(&self, rows: &[f32]) -> Lists {
        let short = self.probes(rows);
        let left = rows.chunks_exact(self.width).enumerate().filter(|(row, _)| short.get(*row).is_empty());
        let left: Vec<&[f32]> = left.map(|(_, values)| values).collect();
        let long = by_all_centres(self.centres, &left.concat(), self.width, self.margin);
        let (mut probes, mut long) = (Lists::default(), (0..long.len()).map(|row| long.get(row)));
        for route in (0..short.len()).map(|row| short.get(row)) {
            probes.items.extend(if route.is_empty() { long.next().unwrap_or_default() } else { route });
            probes.end_list();
        }
        probes
    }

    /// A list is empty where the shortcut gives up.
    fn probes(&self, rows: &[f32]) -> Lists {
        let (mut probes, mut tried, mut whole) = (Lists::default(), Vec::new(), rows.chunks_exact(self.width));
        self.thin.score(
            &guessing_columns(rows, self.width),
            GUESSING_COLUMNS,
            #[inline(always)]
            |scores, _| {
                let row = whole.next().unwrap_or_default();
                if let Some((home, limit)) = self.try_around(least(scores).0, row, &mut tried) {
                    probes.items.push(home);
                    let others = tried.iter().filter(|&&(score, cell)| score <= limit && cell != home);
                    probes.items.extend(others.map(|other| other.1));
                }
                probes.end_list();
            },
        );
        probes
    }

    /// Scores the centres around `guess` into `tried`, until no other can be among the probes. Returns
    /// the row's own cell, and the highest score that its probes allow.
    #[inline(always)]
    fn try_around(&self, guess: usize, row: &[f32], tried: &mut Vec<(f32, u32)>) -> Option<(u32, f32)> {
        let length2 = dot(row, row);
        let distance = |score: f32| (score + length2).max(0.0).sqrt();
        let from_guess = distance(self.score(row, guess));
        let (mut home, mut nearest, mut limit) = (0, f32::INFINITY, f32::INFINITY);
        tried.clear();
        for &(apart, cell) in &self.around[guess] {
            if apart - from_guess > distance(limit) {
                return Some((home, limit));
            }
            let score = self.score(row, cell as usize);
            tried.push((score, cell));
            if score < nearest {
                (home, nearest) = (cell, score);
                limit = nearest + self.margin * self.centres.unit(home as usize, nearest, length2);
            }
        }
        None
    }

    #[inline(always)]
    fn score(&self, row: &[f32], cell: usize) -> f32 {
        self.lengths2[cell] - 2.0 * dot(row, &self.centres.values[cell * self.width..][..self.width])
    }
}

fn guessing_columns(rows: &[f32], width: usize) -> Vec<f32> {
    let picked =
        |row: &[f32]| -> [f32; GUESSING_COLUMNS] { std::array::from_fn(|at| row[at * width / GUESSING_COLUMNS]) };
    rows.chunks_exact(width).map(picked).collect::<Vec<_>>().into_flattened()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cloud::Sites;
    use crate::index::fixtures::{matrix_of, normal};
    use crate::index::neighbors::Neighbors;

    #[test]
    fn the_shortcut_finds_the_routes_that_all_centres_give() {
        let (mut random, control) = (fastrand::Rng::with_seed(8), Control::default());
        let places: Vec<f64> = (0..30 * 64).map(|_| normal(&mut random)).collect();
        // Every tenth point lies between the clusters, where the shortcut has to give up.
        let matrix = matrix_of(3000, 64, |row, column| match row % 10 {
            0 => 0.5 * normal(&mut random),
            _ => places[row / 100 * 64 + column] + 0.2 * normal(&mut random),
        });
        let sites = Sites::merge_copies(&matrix, &control).unwrap();
        let unused = GroundTruth { queries: Vec::new(), neighbors: Neighbors::empty(0, 1, &control).unwrap() }.into();
        let sketch = Sketch::new(sites.within(&matrix), &unused, &control).unwrap();
        let centres = Quantizer::train(&sketch, &control).unwrap();
        let rows = sketch.load_all(&(0..3000).collect::<Vec<_>>()).0;
        for margin in [0.0, 0.1, 0.5] {
            let shortcut = Shortcut::new(&centres, 64, margin);
            let (short, tried) = (shortcut.all_probes(&rows), shortcut.probes(&rows));
            let given_up = (0..3000).filter(|&row| tried.get(row).is_empty()).count();
            assert!((1..1500).contains(&given_up), "{given_up}");
            // The two round differently, so a cell right on the margin may go either way.
            let [narrow, wide] =
                [margin - 1e-4, margin + 1e-4].map(|margin| by_all_centres(&centres, &rows, 64, margin));
            for row in 0..3000 {
                let within = |a: &Lists, b: &Lists| a.get(row).iter().all(|cell| b.get(row).contains(cell));
                assert!(short.get(row)[0] == wide.get(row)[0] && within(&narrow, &short) && within(&short, &wide));
            }
        }
    }
}
