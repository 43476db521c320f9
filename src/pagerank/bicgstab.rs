//! Solves for the correction to an iterate, by BiCGSTAB with Gauss-Seidel as its preconditioner.

use bytemuck::{Zeroable, cast_slice, cast_slice_mut};

use super::lanes::{GROUP, Group, Lanes, Real};
use super::tiles::Tiles;
use crate::prelude::*;

/// The L1 norm that a residual is scaled to. Squares then neither overflow nor underflow in `f32`.
const NORM: f64 = (1 << 30) as f64;
/// With weights in `f32`, a correction leaves about this share of its own size as a residual.
const FLOOR: f64 = f32::EPSILON as f64 / 2.0;

/// Scratch vectors, reused from one component to the next.
pub struct Bicgstab<const L: usize, T>([Buffer<Group<L, T>>; 7]);

/// The residual of `x` is `stepped − x`, the change that one step of the walk makes.
pub struct Residual<'a, const L: usize> {
    pub stepped: &'a [Lanes<L>],
    /// The L1 norm of the residual, and the norm that the correction should bring it down to.
    pub norm: Lanes<L>,
    pub goal: Lanes<L>,
}

impl<const L: usize, T: Real> Bicgstab<L, T> {
    pub fn new(control: &Control) -> Self {
        Self(std::array::from_fn(|_| Buffer::new(control)))
    }

    /// Moves `x` toward the solution, within 0 to 1, in about `most` sweeps at most. It may fail to improve `x`.
    /// Returns the number of sweeps.
    pub fn correct(
        &mut self,
        matrix: &Tiles,
        x: &mut [Lanes<L>],
        residual: Residual<L>,
        most: usize,
        control: &Control,
    ) -> Result<usize> {
        let Residual { stepped, norm, goal } = residual;
        let scale = norm.combine(goal, |norm, goal| if norm > goal { NORM / norm } else { 0.0 });
        self.0.iter_mut().try_for_each(|vector| vector.resize(x.len().div_ceil(GROUP), Zeroable::zeroed()))?;
        matrix.chunks.update(
            cast_slice_mut(&mut self.0[0]),
            #[inline(always)]
            |offset, right_side: &mut [Lanes<L, T>]| {
                right_side.iter_mut().skip(x.len() - offset).for_each(|spare| *spare = Lanes::zeroed());
                for ((right_side, &new), &old) in right_side.iter_mut().zip(&stepped[offset..]).zip(&x[offset..]) {
                    *right_side = ((new - old) * scale).map(T::rounded).flushed();
                }
            },
        );
        let sweeps = self.solve(matrix, goal * scale, most, control)?;
        let correction: &[Lanes<L, T>] = cast_slice(&self.0[0]);
        let unit = norm / Lanes::splat(NORM);
        matrix.chunks.update(
            x,
            #[inline(always)]
            |offset, x| {
                for (x, correction) in x.iter_mut().zip(&correction[offset..]) {
                    // NaN becomes zero too.
                    *x = (*x + correction.map(T::into) * unit).map(|x| if x > 0.0 { x.min(1.0) } else { 0.0 });
                }
            },
        );
        Ok(sweeps)
    }

    /// Turns the first vector, `r`, into the `x` of `x = matrix x + r`.
    fn solve(&mut self, matrix: &Tiles, mut goal: Lanes<L>, most: usize, control: &Control) -> Result<usize> {
        let [x, residual, shadow, direction, image, probe, imports] = self.0.each_mut().map(|vector| &mut vector[..]);
        let chunks = matrix.chunks.in_groups();
        let wanted = goal;

        // The system is solved as A = I − (a sweep without supply), whose right side is a sweep from zero.
        let [mut rho, mut error] = chunks.each(
            [&mut *x, &mut *residual, &mut *shadow, &mut *direction, &mut *imports],
            #[inline(always)]
            |offset, [x, residual, shadow, direction, imports]| {
                residual.fill(Group::zeroed());
                matrix.tiles[offset / chunks.size].sweep::<L, T>(cast_slice(x), cast_slice_mut(residual));
                x.fill(Group::zeroed());
                imports.fill(Group::zeroed());
                shadow.copy_from_slice(residual);
                direction.copy_from_slice(residual);
                let mut sums = [Group::zeroed(); 2];
                for &value in &*residual {
                    sums = [sums[0] + value * value, sums[1] + abs(value)];
                }
                sums.map(total)
            },
        );
        let mut sweeps = 1;
        while sweeps < most {
            control.check()?;
            // A lane that is done, or has broken down, takes steps of zero.
            let active = error.combine(goal, |error, goal| f64::from(error > goal));
            let ratio = |top: Lanes<L>, bottom: Lanes<L>| {
                (active * top / bottom).map(|ratio| if (ratio as f32).is_finite() { ratio } else { 0.0 })
            };
            let alpha = ratio(rho, apply(matrix, direction, shadow, imports, image)[0]);
            let along = broadcast(alpha);
            chunks.update(
                residual,
                #[inline(always)]
                |offset, residual| {
                    for (residual, &image) in residual.iter_mut().zip(&image[offset..]) {
                        *residual = *residual - along * image;
                    }
                },
            );
            let [overlap, length2] = apply(matrix, residual, residual, imports, probe);
            let omega = ratio(overlap, length2);
            let smoothing = broadcast(omega);
            let [next_rho, next_error, size] = chunks.each(
                [&mut *x, &mut *residual],
                #[inline(always)]
                |offset, [x, residual]| {
                    let mut sums = [Group::zeroed(); 3];
                    let others = direction[offset..].iter().zip(&probe[offset..]).zip(&shadow[offset..]);
                    for ((x, residual), ((&direction, &probe), &shadow)) in x.iter_mut().zip(residual).zip(others) {
                        *x = *x + (along * direction + smoothing * *residual);
                        *residual = *residual - smoothing * probe;
                        sums = [sums[0] + *residual * shadow, sums[1] + abs(*residual), sums[2] + abs(*x)];
                    }
                    sums.map(total)
                },
            );
            sweeps += 2;
            let beta = ratio(next_rho * alpha, rho * omega);
            rho = next_rho;
            error = next_error;
            goal = wanted.combine(size * Lanes::splat(FLOOR), f64::max);
            if error.combine(beta, |error, beta| if beta == 0.0 { 0.0 } else { error }).all_at_most(goal) {
                break;
            }
            let kept = broadcast(beta);
            chunks.update(
                direction,
                #[inline(always)]
                |offset, direction| {
                    let others = residual[offset..].iter().zip(&image[offset..]);
                    for (direction, (&residual, &image)) in direction.iter_mut().zip(others) {
                        *direction = residual + kept * (*direction - smoothing * image);
                    }
                },
            );
        }
        // The residual of this system is what one more sweep would add.
        chunks.update(
            x,
            #[inline(always)]
            |offset, x| x.iter_mut().zip(&residual[offset..]).for_each(|(x, &residual)| *x = *x + residual),
        );
        Ok(sweeps)
    }
}

/// Writes A `from` into `to`, and returns its products with `against` and with itself.
/// Chunks see each other's old values.
fn apply<const L: usize, T: Real>(
    matrix: &Tiles,
    from: &[Group<L, T>],
    against: &[Group<L, T>],
    imports: &mut [Group<L, T>],
    to: &mut [Group<L, T>],
) -> [Lanes<L>; 2] {
    let chunks = matrix.chunks.in_groups();
    chunks.each(
        [to, imports],
        #[inline(always)]
        |offset, [to, imports]| {
            let tile = &matrix.tiles[offset / chunks.size];
            let own = &from[offset..][..to.len()];
            tile.import::<L, T>(cast_slice(from), cast_slice_mut(imports));
            to.copy_from_slice(own);
            tile.sweep::<L, T>(cast_slice(imports), cast_slice_mut(to));
            let mut sums = [Group::zeroed(); 2];
            for ((to, &from), &against) in to.iter_mut().zip(own).zip(&against[offset..]) {
                *to = from - *to;
                sums = [sums[0] + *to * against, sums[1] + *to * *to];
            }
            sums.map(total)
        },
    )
}

/// The same factors for every node of a group.
fn broadcast<const L: usize, T: Real>(factors: Lanes<L>) -> Group<L, T> {
    Lanes::splat(factors.map(T::rounded))
}

#[inline(always)]
fn abs<const L: usize, T: Real>(mut group: Group<L, T>) -> Group<L, T> {
    for node in &mut group.0 {
        *node = node.map(T::abs);
    }
    group
}

/// If this is inlined, the compiler splits the vector sums that feed it into scalars.
#[inline(never)]
fn total<const L: usize, T: Real>(group: Group<L, T>) -> Lanes<L> {
    group.0.into_iter().fold(Lanes::ZERO, |sum, node| sum + node.map(T::into))
}
