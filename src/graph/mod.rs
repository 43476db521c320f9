//! Neighbourhoods into the transition matrix of a random walk.

mod components;
mod geometric;
mod given;
mod knn;
mod locality;
mod two_way;
mod walk;

pub use geometric::{geometric, log_kernel_integral};
pub use given::from_lists;
pub use knn::{Knn, knn};
pub use two_way::two_way;
pub use walk::Walk;

use crate::cloud::Sites;

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Kernel {
    #[default]
    Gaussian,
    Uniform,
}

impl Kernel {
    /// The weight of an edge whose squared length is the share `t2` of its source's squared reach.
    #[inline(always)]
    pub fn weight(self, t2: f64) -> f64 {
        match self {
            Self::Gaussian => (-4.0 * t2).exp(),
            Self::Uniform => 1.0,
        }
    }

    /// With no reach at all, every weight is 1.
    #[inline(always)]
    pub fn weight_within(self, distance2: f64, reach2: f64) -> f64 {
        self.weight(if reach2 > 0.0 { distance2 / reach2 } else { 0.0 })
    }
}

/// A walk among the sites of a cloud.
pub struct Graph {
    pub walk: Walk,
    pub sites: Sites,
    /// Breaks ties of score, smaller first: each site's squared `d_k`, or on a geometric graph the
    /// inverse of its degree.
    pub reach2: Vec<f64>,
    /// Counted between points, not between sites.
    pub edges: u64,
}
