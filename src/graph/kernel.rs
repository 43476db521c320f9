//! How an edge's weight falls with its length.

use std::f64::consts::PI;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Kernel {
    #[default]
    Gaussian,
    Uniform,
}

impl Kernel {
    /// The weight of an edge whose squared length is the share `t2` of its source's squared radius.
    #[inline(always)]
    pub fn weight(self, t2: f64) -> f64 {
        match self {
            Self::Gaussian => (-4.0 * t2).exp(),
            Self::Uniform => 1.0,
        }
    }

    /// The weight of an edge in a kNN graph. If the source's k-th distance is 0, every weight is 1.
    #[inline(always)]
    pub fn weight_within(self, distance2: f64, kth_distance2: f64) -> f64 {
        self.weight(if kth_distance2 > 0.0 { distance2 / kth_distance2 } else { 0.0 })
    }
}

/// The logarithm of the kernel's integral over the unit ball, by which the paper divides weights.
pub fn log_kernel_integral(kernel: Kernel, dimensions: usize) -> f64 {
    // The ball's volume grows by 2π/d with every two dimensions.
    let first = if dimensions % 2 == 1 { 2f64.ln() } else { 0.0 };
    let log_ball = first + (2..=dimensions).rev().step_by(2).map(|d| (2.0 * PI / d as f64).ln()).sum::<f64>();
    match kernel {
        Kernel::Uniform => log_ball,
        // The series of the lower incomplete gamma function at 4.
        Kernel::Gaussian => {
            let terms = (1..60).scan(1.0, |term, j| {
                *term *= 4.0 / (dimensions as f64 / 2.0 + f64::from(j));
                Some(*term)
            });
            log_ball - 4.0 + terms.sum::<f64>().ln_1p()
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
