//! Several solves side by side.

use std::ops::{Add, Div, Mul, Sub};

use bytemuck::{Pod, Zeroable};

/// One number for each solve of a block.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Lanes<const L: usize, T = f64>(pub [T; L]);

/// A precision to iterate in.
pub trait Real:
    Pod + Send + Sync + From<f32> + Into<f64> + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self>
{
    fn rounded(value: f64) -> Self;
    fn abs(self) -> Self;
}

macro_rules! real {
    ($($type:ty),+) => {$(
        impl Real for $type {
            #[inline(always)]
            fn rounded(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn abs(self) -> Self {
                self.abs()
            }
        }
    )+};
}
real!(f32, f64);

/// Nodes that are worked on at once, so that even a single solve fills a vector register.
pub const GROUP: usize = 8;
pub type Group<const L: usize, T> = Lanes<GROUP, Lanes<L, T>>;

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
    /// Rounds away values whose squares would be subnormal, and so slow.
    #[inline(always)]
    pub fn flushed(self) -> Self {
        let small = Self::splat((1.0 / (1 << 26) as f32).into());
        self + small - small
    }
}

impl<const L: usize> Lanes<L> {
    pub const ZERO: Self = Self([0.0; L]);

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
            fn $method(mut self, other: Self) -> Self {
                for lane in 0..L {
                    self.0[lane] = self.0[lane].$method(other.0[lane]);
                }
                self
            }
        }
    )+};
}
lanewise!(Add add, Sub sub, Mul mul, Div div);
