//! The kernel Φ, which gives an edge its weight as a function of its length.

use std::f64::consts::PI;

/// The `c` of the Gaussian kernel Φ(t) = exp(−c t²), as in the paper.
const GAUSSIAN_DECAY: f64 = 4.0;
/// The series in [`log_kernel_integral`] has converged to `f64` precision well before this many terms.
const SERIES_TERMS: i32 = 60;

/// The function Φ(t), where t ≤ 1 is an edge's length divided by the radius of its source's neighbourhood.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Kernel {
    /// Φ(t) = exp(−4 t²).
    #[default]
    Gaussian,
    /// Φ(t) = 1.
    Uniform,
}

impl Kernel {
    /// Returns Φ(t), given t².
    #[inline(always)]
    pub fn weight(self, t2: f64) -> f64 {
        match self {
            Self::Gaussian => (-GAUSSIAN_DECAY * t2).exp(),
            Self::Uniform => 1.0,
        }
    }

    /// Returns Φ(distance / k-th distance), the weight of an edge in a kNN graph. It is 1 if the k-th distance is 0.
    #[inline(always)]
    pub fn weight_within(self, distance2: f64, kth_distance2: f64) -> f64 {
        self.weight(if kth_distance2 > 0.0 { distance2 / kth_distance2 } else { 0.0 })
    }
}

/// Returns ln ∫ Φ(|x|) dx over the unit ball. The paper divides edge weights by this integral.
pub fn log_kernel_integral(kernel: Kernel, dimensions: usize) -> f64 {
    // The volume of the unit ball is V(d) = V(d − 2) · 2π/d, with V(0) = 1 and V(1) = 2.
    let log_base = if dimensions % 2 == 1 { 2f64.ln() } else { 0.0 };
    let log_ball_volume = log_base + (2..=dimensions).rev().step_by(2).map(|d| (2.0 * PI / d as f64).ln()).sum::<f64>();
    match kernel {
        Kernel::Uniform => log_ball_volume,
        // By the series of the lower incomplete gamma function, the integral is V(d) e^(−c) (1 + Σⱼ Πᵢ c / (d/2 + i)),
        // where j ≥ 1 and 1 ≤ i ≤ j.
        Kernel::Gaussian => {
            let terms = (1..SERIES_TERMS).scan(1.0, |term, j| {
                *term *= GAUSSIAN_DECAY / (dimensions as f64 / 2.0 + f64::from(j));
                Some(*term)
            });
            log_ball_volume - GAUSSIAN_DECAY + terms.sum::<f64>().ln_1p()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_integrals_match_their_closed_forms() {
        let erf_of_two = 0.995_322_265_018_952_7;
        for (kernel, dimensions, expected) in [
            (Kernel::Uniform, 1, 2.0),
            (Kernel::Uniform, 2, PI),
            (Kernel::Uniform, 3, 4.0 * PI / 3.0),
            (Kernel::Uniform, 4, PI * PI / 2.0),
            (Kernel::Gaussian, 1, PI.sqrt() / 2.0 * erf_of_two),
            (Kernel::Gaussian, 2, PI / 4.0 * (1.0 - (-4f64).exp())),
        ] {
            assert!((log_kernel_integral(kernel, dimensions).exp() / expected - 1.0).abs() < 1e-13);
        }
    }
}
