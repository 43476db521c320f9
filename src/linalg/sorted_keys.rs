//! Insertion into a short sorted list, without the branches that a search would mispredict.
//!
//! Each slot gets the median of the new key, its own key and the key before it.

use crate::util::simd::Arch;

/// A list has a multiple of this many keys.
pub const KEYS_PER_LINE: usize = 8;
/// No key is greater than this. Up to here, keys order as the `f64` with the same bits do.
pub const GREATEST_KEY: u64 = (f32::MAX.to_bits() as u64) << 32 | u32::MAX as u64;

/// Drops the last key to make room. Does nothing if `key` is there already, whatever its lowest bit.
#[inline(always)]
pub fn insert(arch: Arch, keys: &mut [u64], key: u64) {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => insert_avx512(simd, keys, key),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => insert_avx2(simd, keys, key),
        _ => insert_plain(keys, key),
    }
}

#[inline(always)]
fn insert_plain(keys: &mut [u64], key: u64) {
    let at = keys.partition_point(|&other| other >> 1 < key >> 1);
    if keys.get(at).is_some_and(|other| other >> 1 != key >> 1) {
        keys.copy_within(at..keys.len() - 1, at + 1);
        keys[at] = key;
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn insert_avx512(pulp::x86::V4 { avx512f: f, .. }: pulp::x86::V4, keys: &mut [u64], key: u64) {
    let runs = keys.as_chunks_mut::<8>().0;
    let new = f._mm512_set1_epi64(key as i64);
    let marked = f._mm512_set1_epi64(key as i64 | 1);
    let mut present = 0;
    for &run in &*runs {
        present |= f._mm512_cmpeq_epi64_mask(f._mm512_or_si512(pulp::cast(run), f._mm512_set1_epi64(1)), marked);
    }
    let mut before = f._mm512_setzero_si512();
    for run in runs.iter_mut().filter(|_| present == 0) {
        let own = pulp::cast(*run);
        *run = pulp::cast(f._mm512_max_epu64(f._mm512_alignr_epi64::<7>(own, before), f._mm512_min_epu64(own, new)));
        before = own;
    }
}

/// AVX2 has a minimum and a maximum only for floats.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn insert_avx2(pulp::x86::V3 { avx, avx2, .. }: pulp::x86::V3, keys: &mut [u64], key: u64) {
    let runs = keys.as_chunks_mut::<4>().0;
    let marked = avx._mm256_set1_epi64x(key as i64 | 1);
    let mut present = avx._mm256_setzero_si256();
    for &run in &*runs {
        let equal = avx2._mm256_cmpeq_epi64(avx2._mm256_or_si256(pulp::cast(run), avx._mm256_set1_epi64x(1)), marked);
        present = avx2._mm256_or_si256(present, equal);
    }
    if avx._mm256_movemask_pd(pulp::cast(present)) != 0 {
        return;
    }
    let new = avx._mm256_set1_pd(f64::from_bits(key));
    let mut before = avx._mm256_setzero_pd();
    for run in runs {
        let own = pulp::cast(*run);
        let shifted = avx._mm256_shuffle_pd::<0b0101>(avx._mm256_permute2f128_pd::<0x21>(before, own), own);
        *run = pulp::cast(avx._mm256_max_pd(shifted, avx._mm256_min_pd(own, new)));
        before = own;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_instruction_set_keeps_the_least_keys_as_they_first_came() {
        let mut random = fastrand::Rng::with_seed(15);
        for arch in crate::util::simd::available() {
            for length in [KEYS_PER_LINE, 3 * KEYS_PER_LINE] {
                let mut keys = vec![GREATEST_KEY; length];
                let mut seen = BTreeMap::new();
                for _ in 0..300 {
                    let key = u64::from(f32::from(random.u8(..20)).to_bits()) << 32 | random.u64(..12);
                    insert(arch, &mut keys, key);
                    seen.entry(key >> 1).or_insert(key);
                    let least = seen.values().copied().chain(std::iter::repeat(GREATEST_KEY));
                    assert!(keys.iter().copied().eq(least.take(length)), "{arch:?}");
                }
            }
        }
    }
}
