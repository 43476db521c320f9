//! K-means on codes.

use super::byte_panel::{BytePanel, CodeMatrix};
use super::panel::{each_at_most, least, limit_passing};
use crate::prelude::*;
use crate::util::sampling::draw;
use crate::util::simd::{self, vectorized};

const TRAINING_ROWS_PER_CENTRE: usize = 24;
const ROUNDS: usize = 2;
const BATCH: usize = 512;

pub struct Centres {
    panel: BytePanel,
    pub count: usize,
}

impl Centres {
    /// At most `count` centres, from a few rounds of Lloyd's method on a sample of the codes.
    pub fn train(codes: &CodeMatrix, count: usize, control: &Control) -> Result<Self> {
        let first = draw(codes.len(), count, 0);
        let training = draw(codes.len(), count * TRAINING_ROWS_PER_CENTRE, 0);
        let mut centres = Self { panel: BytePanel::new(codes, &first, control)?, count: first.len() };
        for _ in 0..ROUNDS {
            let nearest = centres.nearest(codes, &training, 1, control)?;
            let members =
                Lists::grouped(centres.count, nearest.iter().copied().zip(training.iter().copied()), control)?;
            let cells: Vec<&[u32]> =
                (0..members.len()).map(|cell| members.get(cell)).filter(|rows| !rows.is_empty()).collect();
            let means = CodeMatrix::new(cells.len(), codes.columns(), control, |first, out| {
                out.zip(&cells[first..]).for_each(|(out, rows)| write_mean(codes, rows, out));
            })?;
            let all: Vec<u32> = (0..cells.len() as u32).collect();
            centres = Self { panel: BytePanel::new(&means, &all, control)?, count: cells.len() };
        }
        Ok(centres)
    }

    /// Gives `consume` the index of each of `rows`, and its squared distances from all centres, padded with infinity.
    #[inline(always)]
    pub fn each_distances2(&self, codes: &CodeMatrix, rows: &[u32], consume: impl FnMut(usize, &[f32])) {
        self.panel.distances(simd::best(), codes, rows, self.count, &mut Vec::new(), consume);
    }

    /// For each of `rows` its `probes` nearest centres, nearest first. `probes` must not exceed their number.
    pub fn nearest(&self, codes: &CodeMatrix, rows: &[u32], probes: usize, control: &Control) -> Result<Buffer<u32>> {
        self.nearest_within(codes, rows, probes, f32::MAX, control)
    }

    /// Like [`Self::nearest`], but a centre over `ratio` times as far, squared, as the nearest is replaced by that one.
    pub fn nearest_within(
        &self,
        codes: &CodeMatrix,
        rows: &[u32],
        probes: usize,
        ratio: f32,
        control: &Control,
    ) -> Result<Buffer<u32>> {
        let mut nearest = Buffer::filled(0, rows.len() * probes, control)?;
        nearest.par_chunks_mut(BATCH * probes).zip(rows.par_chunks(BATCH)).try_for_each(|(nearest, rows)| {
            let mut keys = Vec::new();
            self.each_distances2(
                codes,
                rows,
                #[inline(always)]
                |at, distances| pick_least(distances, ratio, &mut keys, &mut nearest[at * probes..][..probes]),
            );
            control.check()
        })?;
        Ok(nearest)
    }
}

#[inline(always)]
fn pick_least(distances: &[f32], ratio: f32, keys: &mut Vec<u64>, picked: &mut [u32]) {
    if let [only] = picked {
        *only = least(distances).0 as u32;
        return;
    }
    let limit = limit_passing(distances, picked.len());
    keys.clear();
    each_at_most(distances, limit, |centre, distance2| keys.push(u64::from(distance2.to_bits()) << 32 | centre as u64));
    keys.sort_unstable();
    let distance2 = |key: u64| f32::from_bits((key >> 32) as u32);
    for (picked, &key) in picked.iter_mut().zip(&*keys) {
        *picked = if distance2(key) > ratio * (distance2(keys[0]) + 1.0) { keys[0] } else { key } as u32;
    }
}

fn write_mean(codes: &CodeMatrix, rows: &[u32], out: &mut [u8]) {
    let mut sums = vec![0u32; out.len()];
    let share = (rows.len() as f32).recip();
    vectorized!(simd::best(), {
        for &row in rows {
            sums.iter_mut().zip(codes.row(row)).for_each(|(sum, &code)| *sum = sum.wrapping_add(code.into()));
        }
    });
    out.iter_mut().zip(sums).for_each(|(out, sum)| *out = (sum as f32 * share + 0.5) as u8);
}
