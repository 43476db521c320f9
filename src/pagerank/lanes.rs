//! SIMD vectors that hold one value for each solve of a block.

use std::ops::{Add, Div, Mul, Sub};

use bytemuck::{Pod, Zeroable};

/// `L` numbers that are operated on elementwise. Each lane belongs to one solve.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lanes<const L: usize, T = f64>(pub [T; L]);

/// A floating-point type that the solver can iterate in.
pub trait Real: Pod + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> {
    /// `(x + FLUSH_OFFSET) − FLUSH_OFFSET` is either zero or far too large to be subnormal.
    const FLUSH_OFFSET: Self;

    fn rounded(value: f64) -> Self;
}

impl Real for f32 {
    const FLUSH_OFFSET: Self = 1e-12;

    #[inline(always)]
    fn rounded(value: f64) -> Self {
        value as Self
    }
}

impl Real for f64 {
    const FLUSH_OFFSET: Self = 1e-100;

    #[inline(always)]
    fn rounded(value: f64) -> Self {
        value
    }
}

impl<const L: usize, T: Copy> Lanes<L, T> {
    #[inline(always)]
    pub fn splat(value: T) -> Self {
        Self([value; L])
    }

    #[inline(always)]
    pub fn combine(mut self, other: Self, operation: impl Fn(T, T) -> T) -> Self {
        for lane in 0..L {
            self.0[lane] = operation(self.0[lane], other.0[lane]);
        }
        self
    }

    #[inline(always)]
    pub fn map<U: Pod>(self, operation: impl Fn(T) -> U) -> Lanes<L, U> {
        let mut mapped = Lanes::<L, U>::zeroed();
        for lane in 0..L {
            mapped.0[lane] = operation(self.0[lane]);
        }
        mapped
    }
}

impl<const L: usize, T: Real> Lanes<L, T> {
    /// Flushes tiny values to zero, since subnormal numbers are slow. This is harmless in a vector whose norm is about
    /// 1.
    #[inline(always)]
    pub fn flushed(self) -> Self {
        self + Self::splat(T::FLUSH_OFFSET) - Self::splat(T::FLUSH_OFFSET)
    }
}

impl<const L: usize> Lanes<L, f32> {
    #[inline(always)]
    pub fn widened(self) -> Lanes<L> {
        self.map(f64::from)
    }
}

impl<const L: usize> Lanes<L> {
    pub const ZERO: Self = Self([0.0; L]);

    #[inline(always)]
    pub fn narrowed(self) -> Lanes<L, f32> {
        self.map(f32::rounded).flushed()
    }

    /// Adds a correction to scores and clamps them to [0, 1]. A correction that is NaN is ignored.
    #[inline(always)]
    pub fn corrected(self, correction: Self) -> Self {
        self.combine(self + correction, |old, new| if new.is_nan() { old } else { new.clamp(0.0, 1.0) })
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.map(f64::abs)
    }

    pub fn all_at_most(self, limits: Self) -> bool {
        self.0.iter().zip(limits.0).all(|(&value, limit)| value <= limit)
    }
}

macro_rules! lanewise {
    ($($trait:ident $method:ident),+) => {$(
        impl<const L: usize, T: Copy + $trait<Output = T>> $trait for Lanes<L, T> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.combine(other, T::$method)
            }
        }
    )+};
}
lanewise!(Add add, Sub sub, Mul mul, Div div);
