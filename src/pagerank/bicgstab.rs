//! Computes the correction to an iterate by BiCGSTAB (van der Vorst, 1992), preconditioned with Gauss-Seidel.

use std::ops::Range;

use super::lanes::Lanes;
use super::system::{LinearSystem, Residual, Window};
use crate::prelude::*;
use crate::util::simd;

/// A step size of at least this magnitude, or NaN, means that the method has broken down.
const BREAKDOWN_THRESHOLD: f64 = 1e100;

/// The solver's scratch vectors, which are reused from one component to the next.
pub struct Bicgstab<'a, const L: usize> {
    system: LinearSystem<'a>,
    /// The six vectors of BiCGSTAB, and the result of a sweep. They are indexed from the component's first position.
    vectors: [Buffer<Lanes<L>>; 7],
}

impl<'a, const L: usize> Bicgstab<'a, L> {
    pub fn new(system: LinearSystem<'a>) -> Self {
        Self { system, vectors: std::array::from_fn(|_| Buffer::new(system.control)) }
    }

    /// Moves `x`, the values at `positions`, toward the solution, and clamps them to [0, 1]. It stops after about
    /// `max_sweeps` sweeps, and may fail to improve `x`. Returns the number of sweeps.
    pub fn correct(
        &mut self,
        positions: Range<usize>,
        x: &mut [Lanes<L>],
        residual: Residual<L>,
        max_sweeps: usize,
    ) -> Result<usize> {
        let scale = residual.scale();
        let Residual { stepped, norm, goal } = residual;
        for vector in &mut self.vectors {
            vector.resize(x.len(), Lanes::ZERO)?;
        }
        for ((right_side, &new), &old) in self.vectors[0].iter_mut().zip(stepped).zip(&*x) {
            *right_side = (new - old) * scale;
        }
        let sweeps = simd::run_narrow(
            #[inline(always)]
            || self.solve(positions.start, goal * scale, max_sweeps),
        )?;
        for (x, &correction) in x.iter_mut().zip(&self.vectors[0]) {
            *x = x.corrected(correction * norm);
        }
        Ok(sweeps)
    }

    /// Solves `x = (1 − α) Pᵀ x + r` on the component that starts at position `first`. The first scratch vector holds
    /// `r` on entry, and `x` on return.
    #[inline(always)]
    fn solve(&mut self, first: usize, goal: Lanes<L>, max_sweeps: usize) -> Result<usize> {
        let system = self.system;
        let [x, residual, shadow, direction, a_direction, a_residual, swept] =
            self.vectors.each_mut().map(|vector| &mut vector[..]);

        // The preconditioned system is A x = b. Here A = I − G, G is a sweep with a zero right-hand side, and b is a
        // sweep from zero with the right-hand side r.
        swept.fill(Lanes::ZERO);
        sweep(system, first, |row| x[row], swept);
        residual.copy_from_slice(swept);
        x.fill(Lanes::ZERO);
        shadow.copy_from_slice(residual);
        direction.copy_from_slice(residual);
        let mut rho = dot(residual, shadow);
        let mut error = Lanes::splat(f64::INFINITY);
        let mut sweeps = 1;
        while sweeps < max_sweeps {
            system.control.check()?;
            // A lane that has converged or broken down gets a step size of zero.
            let active = error.combine(goal, |error, goal| f64::from(error > goal));
            let ratio = |numerator: Lanes<L>, denominator: Lanes<L>| {
                (active * numerator / denominator)
                    .map(|ratio| if ratio.abs() < BREAKDOWN_THRESHOLD { ratio } else { 0.0 })
            };
            let alpha = ratio(rho, apply(system, first, direction, shadow, swept, a_direction)[0]);
            for (residual, &a_direction) in residual.iter_mut().zip(&*a_direction) {
                *residual = *residual - alpha * a_direction;
            }
            let [overlap, length2] = apply(system, first, residual, residual, swept, a_residual);
            let omega = ratio(overlap, length2);
            let mut x_norm = Lanes::ZERO;
            error = Lanes::ZERO;
            for (((x, residual), &direction), &a_residual) in
                x.iter_mut().zip(&mut *residual).zip(&*direction).zip(&*a_residual)
            {
                *x = *x + alpha * direction + omega * *residual;
                *residual = *residual - omega * a_residual;
                error = error + residual.abs();
                x_norm = x_norm + x.abs();
            }
            sweeps += 2;
            let next_rho = dot(residual, shadow);
            let beta = ratio(next_rho * alpha, rho * omega);
            rho = next_rho;
            let attainable = goal.combine(x_norm * Lanes::splat(f64::EPSILON), f64::max);
            if error.combine(beta, |error, beta| if beta == 0.0 { 0.0 } else { error }).all_at_most(attainable) {
                break;
            }
            for ((direction, &residual), &a_direction) in direction.iter_mut().zip(&*residual).zip(&*a_direction) {
                *direction = residual + beta * (*direction - omega * a_direction);
            }
        }
        // The preconditioned residual is exactly what one more sweep would add, so adding it is a free sweep.
        for (x, &residual) in x.iter_mut().zip(&*residual) {
            *x = *x + residual;
        }
        Ok(sweeps)
    }
}

/// Computes `to = A · from`, and returns the dot products `[to · other, to · to]`.
#[inline(always)]
fn apply<const L: usize>(
    system: LinearSystem,
    first: usize,
    from: &[Lanes<L>],
    other: &[Lanes<L>],
    swept: &mut [Lanes<L>],
    to: &mut [Lanes<L>],
) -> [Lanes<L>; 2] {
    swept.copy_from_slice(from);
    sweep(system, first, |_| Lanes::ZERO, swept);
    let mut products = [Lanes::ZERO; 2];
    for (((to, &from), &swept), &other) in to.iter_mut().zip(from).zip(&*swept).zip(other) {
        *to = from - swept;
        products = [products[0] + *to * other, products[1] + *to * *to];
    }
    products
}

/// Runs one Gauss-Seidel sweep over the `values` at the positions from `first` on. `right_side` is indexed like them.
#[inline(always)]
fn sweep<const L: usize>(
    system: LinearSystem,
    first: usize,
    right_side: impl Fn(usize) -> Lanes<L>,
    values: &mut [Lanes<L>],
) {
    let damping = Lanes::splat(1.0 - system.options.alpha);
    for row in 0..values.len() {
        let inflow = system.walk.inflow_over(system.walk.edges(first + row), Window { first, values });
        values[row] = (right_side(row) + damping * inflow).flushed();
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
