//! Solves one component: Gauss-Seidel sweeps, accelerated by BiCGSTAB.
//!
//! BiCGSTAB is usually several times faster but promises nothing; sweeps always converge. So a
//! sweep checks every round, and a solve that a round made worse goes on from where it was.

use super::component::Component;
use super::lanes::Lanes;
use crate::control::Control;
use crate::error::Result;

/// Scratch vectors, reused from one component to the next.
pub struct Workspace<const L: usize>([Vec<Lanes<L>>; 6]);

impl<const L: usize> Default for Workspace<L> {
    fn default() -> Self {
        Self(Default::default())
    }
}

/// A change this small, relative to the solution, is rounding.
const ROUNDING: f64 = f64::EPSILON;
/// BiCGSTAB's own residual drifts from the true one, so it aims a little below the limit.
const AIM: f64 = 0.95;

/// Improves `x` until its residual is at most `target` times its sum, or as far as rounding
/// allows. Leaves no negative value, and returns the number of sweeps.
pub fn solve<const L: usize>(
    component: &Component,
    supply: &[Lanes<L>],
    x: &mut [Lanes<L>],
    target: f64,
    workspace: &mut Workspace<L>,
    control: &Control,
) -> Result<usize> {
    let [best, residual, scratch @ ..] = workspace.0.each_mut().map(|vector| {
        if vector.len() < x.len() {
            *vector = bytemuck::zeroed_vec(x.len());
        }
        &mut vector[..x.len()]
    });
    let [direction, image, probe, swept] = scratch;
    let chunks = component.chunks;
    // About what BiCGSTAB needs for all sixteen digits when it goes well.
    let round = (20.0 / (1.0 - component.follow).sqrt()) as usize;
    let (mut sweeps, mut plain_sweeps_due, mut setbacks) = (0, 0, 0);
    let mut least_error = Lanes::splat(f64::INFINITY);
    loop {
        control.check()?;
        let [error, sum] = component.sweep(
            x,
            Some(supply),
            swept,
            #[inline(always)]
            |offset, swept| {
                let pairs = swept.iter().zip(&x[offset..]);
                pairs.fold([Lanes::ZERO; 2], |[error, sum], (&new, &old)| [error + (new - old).abs(), sum + new])
            },
        );
        sweeps += 1;
        let limit = sum * Lanes::splat(target.max(ROUNDING)) + Lanes::splat(1e-290);
        if error.all_at_most(limit) {
            x.copy_from_slice(swept);
            return Ok(sweeps);
        }
        if plain_sweeps_due > 0 {
            plain_sweeps_due -= 1;
            x.copy_from_slice(swept);
            continue;
        }

        let improved: [bool; L] =
            std::array::from_fn(|lane| error.0[lane] <= (least_error.0[lane] / 2.0).max(limit.0[lane]));
        let better: [bool; L] = std::array::from_fn(|lane| error.0[lane] < least_error.0[lane]);
        least_error = least_error.combine(error, f64::min);
        for ((best, residual), (&new, &old)) in best.iter_mut().zip(&mut *residual).zip(swept.iter().zip(&*x)) {
            *best = Lanes(std::array::from_fn(|lane| if better[lane] { new.0[lane] } else { best.0[lane] }));
            *residual = new - old;
        }
        if improved.contains(&false) {
            x.copy_from_slice(best);
            setbacks += 1;
            if setbacks > 2 && least_error.all_at_most(limit + sum * Lanes::splat(64.0 * ROUNDING)) {
                return Ok(sweeps);
            }
            (plain_sweeps_due, least_error) = (round << setbacks.min(8), Lanes::splat(f64::INFINITY));
            continue;
        }

        // BiCGSTAB on A = I − (a sweep without supply), with the first residual as its shadow.
        let shadow = &mut *swept;
        shadow.copy_from_slice(residual);
        direction.copy_from_slice(residual);
        let apply = |from: &[Lanes<L>], against: &[Lanes<L>], to: &mut [Lanes<L>]| {
            component.sweep(
                from,
                None,
                to,
                #[inline(always)]
                |offset, to| {
                    let mut sums = [Lanes::ZERO; 2];
                    for ((to, &from), &against) in to.iter_mut().zip(&from[offset..]).zip(&against[offset..]) {
                        *to = from - *to;
                        sums = [sums[0] + *to * against, sums[1] + *to * *to];
                    }
                    sums
                },
            )
        };
        let mut rho = shadow.iter().fold(Lanes::ZERO, |sum, &value| sum + value * value);
        let mut error = error;
        for _ in 0..round {
            control.check()?;
            // A lane that is done, or has broken down, takes steps of zero.
            let active = error.combine(limit, |error, limit| f64::from(error > AIM * limit));
            let ratio = |top: Lanes<L>, bottom: Lanes<L>| {
                (active * top / bottom).combine(active, |ratio, _| if ratio.is_finite() { ratio } else { 0.0 })
            };
            let alpha = ratio(rho, apply(direction, shadow, image)[0]);
            chunks.each(
                [&mut *residual],
                #[inline(always)]
                |offset, [residual]| {
                    residual
                        .iter_mut()
                        .zip(&image[offset..])
                        .for_each(|(residual, &image)| *residual = *residual - alpha * image);
                    []
                },
            );
            let [overlap, length2] = apply(residual, residual, probe);
            let omega = ratio(overlap, length2);
            let [next_rho, next_error] = chunks.each(
                [&mut *x, &mut *residual],
                #[inline(always)]
                |offset, [x, residual]| {
                    let mut sums = [Lanes::ZERO; 2];
                    let others = direction[offset..].iter().zip(&probe[offset..]).zip(&shadow[offset..]);
                    for ((x, residual), ((&direction, &probe), &shadow)) in x.iter_mut().zip(residual).zip(others) {
                        *x = *x + alpha * direction + omega * *residual;
                        *residual = *residual - omega * probe;
                        sums = [sums[0] + *residual * shadow, sums[1] + residual.abs()];
                    }
                    sums
                },
            );
            sweeps += 2;
            let beta = ratio(next_rho * alpha, rho * omega);
            (rho, error) = (next_rho, next_error);
            if (error * beta.combine(beta, |beta, _| f64::from(beta != 0.0))).all_at_most(limit * Lanes::splat(AIM)) {
                break;
            }
            chunks.each(
                [&mut *direction],
                #[inline(always)]
                |offset, [direction]| {
                    for ((direction, &residual), &image) in
                        direction.iter_mut().zip(&residual[offset..]).zip(&image[offset..])
                    {
                        *direction = residual + beta * (*direction - omega * image);
                    }
                    []
                },
            );
        }
        x.iter_mut().for_each(|value| *value = value.positive_part().combine(*value, |value, _| value.min(1.0)));
    }
}
