//! Selects the SIMD instruction set at run time, so that one binary is fast on every processor.

use std::sync::LazyLock;

pub use pulp::Arch;

/// Returns the widest instruction set that this processor supports. `DEPTHRANK_SIMD=avx2` limits it to AVX2.
#[inline]
pub fn best() -> Arch {
    static BEST: LazyLock<Arch> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        if std::env::var_os("DEPTHRANK_SIMD").is_some_and(|widest| widest == "avx2") {
            return pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3);
        }
        Arch::new()
    });
    *BEST
}

/// Returns every instruction set that this processor supports, starting with the scalar one.
#[cfg(test)]
pub fn available() -> Vec<Arch> {
    let mut found = vec![Arch::Scalar];
    #[cfg(target_arch = "x86_64")]
    found.extend(pulp::x86::V3::try_new().map(Arch::V3));
    found.push(best());
    found
}

/// Asks the processor to start loading an address. It need not be valid.
#[inline(always)]
#[allow(unsafe_code, reason = "there is no safe prefetch")]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither reads nor faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Runs `work` with the instruction set `arch`. The bound must be `FnOnce`, because other closures are called through a
/// shim that is not inlined.
#[inline(always)]
pub fn run<T>(arch: Arch, work: impl FnOnce() -> T) -> T {
    arch.dispatch(work)
}

/// Runs `work` with vectors of at most 256 bits. A loop of scattered loads gains nothing from wider
/// ones, and on some processors they slow the clock.
#[inline(always)]
pub fn run_narrow<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = pulp::x86::V3::try_new() {
        return avx2.vectorize(work);
    }
    work()
}

/// Compiles `$body` once per instruction set and runs the one for `$arch`. Only code that is
/// inlined into it benefits, so what it calls must be `#[inline(always)]`.
macro_rules! vectorized {
    ($arch:expr, $body:expr) => {
        $crate::util::simd::run(
            $arch,
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use vectorized;
