//! Branch-free insertion into a short sorted list. A binary search would mispredict most of its branches.
//!
//! Every slot is updated at once, as `keys[i] = max(keys[i − 1], min(keys[i], new))`.

use crate::util::simd::Arch;

/// The number of keys in a cache line. The length of a list must be a multiple of this.
pub const KEYS_PER_LINE: usize = 8;
/// The maximum key. Up to this value, keys have the same order as the `f64` values with the same bits.
pub const MAX_KEY: u64 = (f32::MAX.to_bits() as u64) << 32 | u32::MAX as u64;

/// Inserts `key` and drops the largest. The lowest bit of a key is a flag: nothing changes if `key` is already present,
/// with either value of that bit.
#[inline(always)]
pub fn insert(arch: Arch, keys: &mut [u64], key: u64) {
    match arch {
        #[cfg(target_arch = "x86_64")]
        Arch::V4(simd) => insert_avx512(simd, keys, key),
        #[cfg(target_arch = "x86_64")]
        Arch::V3(simd) => insert_avx2(simd, keys, key),
        _ => insert_scalar(keys, key),
    }
}

#[inline(always)]
fn insert_scalar(keys: &mut [u64], key: u64) {
    let index = keys.partition_point(|&other| other >> 1 < key >> 1);
    if keys.get(index).is_some_and(|other| other >> 1 != key >> 1) {
        keys.copy_within(index..keys.len() - 1, index + 1);
        keys[index] = key;
    }
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn insert_avx512(pulp::x86::V4 { avx512f: f, .. }: pulp::x86::V4, keys: &mut [u64], key: u64) {
    let vectors = keys.as_chunks_mut::<8>().0;
    let new = f._mm512_set1_epi64(key as i64);
    let marked = f._mm512_set1_epi64(key as i64 | 1);
    let mut present = 0;
    for &vector in &*vectors {
        present |= f._mm512_cmpeq_epi64_mask(f._mm512_or_si512(pulp::cast(vector), f._mm512_set1_epi64(1)), marked);
    }
    if present != 0 {
        return;
    }
    let mut previous = f._mm512_setzero_si512();
    for vector in vectors {
        let current = pulp::cast(*vector);
        *vector = pulp::cast(
            f._mm512_max_epu64(f._mm512_alignr_epi64::<7>(current, previous), f._mm512_min_epu64(current, new)),
        );
        previous = current;
    }
}

/// AVX2 has no minimum or maximum for 64-bit integers, so the keys are compared as `f64`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn insert_avx2(pulp::x86::V3 { avx, avx2, .. }: pulp::x86::V3, keys: &mut [u64], key: u64) {
    let vectors = keys.as_chunks_mut::<4>().0;
    let marked = avx._mm256_set1_epi64x(key as i64 | 1);
    let mut present = avx._mm256_setzero_si256();
    for &vector in &*vectors {
        let equal =
            avx2._mm256_cmpeq_epi64(avx2._mm256_or_si256(pulp::cast(vector), avx._mm256_set1_epi64x(1)), marked);
        present = avx2._mm256_or_si256(present, equal);
    }
    if avx._mm256_movemask_pd(pulp::cast(present)) != 0 {
        return;
    }
    let new = avx._mm256_set1_pd(f64::from_bits(key));
    let mut previous = avx._mm256_setzero_pd();
    for vector in vectors {
        let current = pulp::cast(*vector);
        let shifted = avx._mm256_shuffle_pd::<0b0101>(avx._mm256_permute2f128_pd::<0x21>(previous, current), current);
        *vector = pulp::cast(avx._mm256_max_pd(shifted, avx._mm256_min_pd(current, new)));
        previous = current;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn every_instruction_set_keeps_the_smallest_keys_with_their_first_flag() {
        let mut random = fastrand::Rng::with_seed(15);
        for arch in crate::util::simd::available() {
            for length in [KEYS_PER_LINE, 3 * KEYS_PER_LINE] {
                let mut keys = vec![MAX_KEY; length];
                let mut seen = BTreeMap::new();
                for _ in 0..300 {
                    let key = u64::from(f32::from(random.u8(..20)).to_bits()) << 32 | random.u64(..12);
                    insert(arch, &mut keys, key);
                    seen.entry(key >> 1).or_insert(key);
                    let smallest = seen.values().copied().chain(std::iter::repeat(MAX_KEY));
                    assert!(keys.iter().copied().eq(smallest.take(length)), "{arch:?}");
                }
            }
        }
    }
}
