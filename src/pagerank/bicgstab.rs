//! Solves for the correction to an iterate, by BiCGSTAB with Gauss-Seidel as its preconditioner.

use std::ops::Range;

use super::lanes::Lanes;
use super::system::{LinearSystem, Residual};
use crate::prelude::*;
use crate::util::simd;

/// Scratch vectors, reused from one component to the next.
pub struct Bicgstab<'a, const L: usize> {
    system: LinearSystem<'a>,
    /// By position within the component.
    vectors: [Buffer<Lanes<L>>; 6],
    /// By position. It is zero between corrections, so that nothing flows in from other components.
    swept: Buffer<Lanes<L>>,
}

impl<'a, const L: usize> Bicgstab<'a, L> {
    pub fn new(system: LinearSystem<'a>) -> Self {
        Self {
            system,
            vectors: std::array::from_fn(|_| Buffer::new(system.control)),
            swept: Buffer::new(system.control),
        }
    }

    /// Moves `x`, the values at `positions`, toward the solution, within 0 to 1, in about `most` sweeps at most. It may
    /// fail to improve `x`. Returns the number of sweeps.
    pub fn correct(
        &mut self,
        positions: Range<usize>,
        x: &mut [Lanes<L>],
        residual: Residual<L>,
        most: usize,
    ) -> Result<usize> {
        let scale = residual.scale();
        let Residual { stepped, norm, goal } = residual;
        self.vectors.iter_mut().try_for_each(|vector| vector.resize(x.len(), Lanes::ZERO))?;
        self.swept.resize(self.system.walk.len(), Lanes::ZERO)?;
        for ((right_side, &new), &old) in self.vectors[0].iter_mut().zip(stepped).zip(&*x) {
            *right_side = (new - old) * scale;
        }
        let sweeps = simd::run_narrow(
            #[inline(always)]
            || self.solve(positions.start, goal * scale, most),
        )?;
        self.swept[positions].fill(Lanes::ZERO);
        for (x, &correction) in x.iter_mut().zip(&self.vectors[0]) {
            *x = x.corrected(correction * norm);
        }
        Ok(sweeps)
    }

    /// Turns the first vector, `r`, into the `x` of `x = (1 − α) Pᵀ x + r` on the component that starts at `first`.
    #[inline(always)]
    fn solve(&mut self, first: usize, goal: Lanes<L>, most: usize) -> Result<usize> {
        let system = self.system;
        let [x, residual, shadow, direction, image, probe] = self.vectors.each_mut().map(|vector| &mut vector[..]);

        // The system is solved as A = I − (a sweep without supply), whose right side is a sweep from zero.
        let swept = &mut self.swept[..];
        sweep(system, first..first + x.len(), |row| x[row], swept);
        residual.copy_from_slice(&swept[first..][..x.len()]);
        x.fill(Lanes::ZERO);
        shadow.copy_from_slice(residual);
        direction.copy_from_slice(residual);
        let mut rho = dot(residual, shadow);
        let mut error = Lanes::splat(f64::INFINITY);
        let mut sweeps = 1;
        while sweeps < most {
            system.control.check()?;
            // A lane that is done, or has broken down, takes steps of zero.
            let active = error.combine(goal, |error, goal| f64::from(error > goal));
            let ratio = |top: Lanes<L>, bottom: Lanes<L>| {
                (active * top / bottom).map(|ratio| if ratio.abs() < 1e100 { ratio } else { 0.0 })
            };
            let alpha = ratio(rho, apply(system, first, direction, shadow, swept, image)[0]);
            for (residual, &image) in residual.iter_mut().zip(&*image) {
                *residual = *residual - alpha * image;
            }
            let [overlap, length2] = apply(system, first, residual, residual, swept, probe);
            let omega = ratio(overlap, length2);
            let mut size = Lanes::ZERO;
            error = Lanes::ZERO;
            for (((x, residual), &direction), &probe) in x.iter_mut().zip(&mut *residual).zip(&*direction).zip(&*probe)
            {
                *x = *x + alpha * direction + omega * *residual;
                *residual = *residual - omega * probe;
                error = error + residual.abs();
                size = size + x.abs();
            }
            sweeps += 2;
            let next_rho = dot(residual, shadow);
            let beta = ratio(next_rho * alpha, rho * omega);
            rho = next_rho;
            let attainable = goal.combine(size * Lanes::splat(f64::EPSILON), f64::max);
            if error.combine(beta, |error, beta| if beta == 0.0 { 0.0 } else { error }).all_at_most(attainable) {
                break;
            }
            for ((direction, &residual), &image) in direction.iter_mut().zip(&*residual).zip(&*image) {
                *direction = residual + beta * (*direction - omega * image);
            }
        }
        // The residual of this system is what one more sweep would add.
        x.iter_mut().zip(&*residual).for_each(|(x, &residual)| *x = *x + residual);
        Ok(sweeps)
    }
}

/// Writes A `from` into `to`, and returns its products with `against` and with itself.
#[inline(always)]
fn apply<const L: usize>(
    system: LinearSystem,
    first: usize,
    from: &[Lanes<L>],
    against: &[Lanes<L>],
    swept: &mut [Lanes<L>],
    to: &mut [Lanes<L>],
) -> [Lanes<L>; 2] {
    let positions = first..first + from.len();
    swept[positions.clone()].copy_from_slice(from);
    sweep(system, positions.clone(), |_| Lanes::ZERO, swept);
    let mut products = [Lanes::ZERO; 2];
    for (((to, &from), &swept), &against) in to.iter_mut().zip(from).zip(&swept[positions]).zip(against) {
        *to = from - swept;
        products = [products[0] + *to * against, products[1] + *to * *to];
    }
    products
}

/// One Gauss-Seidel sweep over the `values` at `positions`. `supply` takes an offset within those.
#[inline(always)]
fn sweep<const L: usize>(
    system: LinearSystem,
    positions: Range<usize>,
    supply: impl Fn(usize) -> Lanes<L>,
    values: &mut [Lanes<L>],
) {
    let follow = Lanes::splat(1.0 - system.options.alpha);
    for (row, position) in positions.enumerate() {
        values[position] = (supply(row) + follow * system.walk.inflow(position, values)).flushed();
    }
}

#[inline(always)]
fn dot<const L: usize>(a: &[Lanes<L>], b: &[Lanes<L>]) -> Lanes<L> {
    let mut sum = Lanes::ZERO;
    for (&a, &b) in a.iter().zip(b) {
        sum = sum + a * b;
    }
    sum
}
