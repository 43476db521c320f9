//! How a model's graph is to be built, and what an answer tells about the one that was.

use std::sync::Arc;

use crate::graph::Kernel;
use crate::index::{Found, Geometry, Index, SearchChoice, SearchTask, index_for_new_points};
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::transform::{Metric, Scale};
use crate::util::simd;

/// The k of the paper, and of density weighting.
pub const PAPER_K: usize = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub points: usize,
    pub dimensions: Option<usize>,
    pub k: Option<usize>,
    /// Present when classes got different k.
    pub k_range: Option<[usize; 2]>,
    pub intrinsic_dimension: Option<f64>,
    pub landmarks: Option<usize>,
    pub radius: Option<f64>,
    pub edges: u64,
    pub search: String,
    pub recall: Option<f64>,
    pub warnings: Vec<Warning>,
}

impl Summary {
    /// Caps `k` at the number of `what` that are `available`, with a warning if that lowers it.
    pub fn reduce_k(&mut self, k: usize, available: usize, what: &str) -> usize {
        if k > available {
            let message = format!("k was reduced from {k} to {available}, the number of {what}");
            self.warnings.push(Warning::new("k_reduced", message));
        }
        k.min(available)
    }

    pub fn note_exact_search(&mut self) {
        self.search = "exact".into();
        self.recall = Some(1.0);
    }

    /// `recall` is the mean over all classes, while `found` may be the result for just one.
    pub fn note_search(&mut self, found: &Found, recall: f64, options: &GraphOptions) {
        let search = &found.search;
        let wanted = options.recall;
        self.search = search.clone();
        self.recall = Some(recall);
        if options.search == SearchChoice::Hnsw && search != "hnsw" && found.neighbors.k > 0 {
            let message = format!("`hnsw` at its widest stayed below a recall of {wanted}, so `{search}` took over");
            self.warnings.push(Warning::new("search_not_used", message));
        }
        // A fresh search goes on until it meets the recall, but an update keeps the lists that were stored.
        if recall < wanted {
            let message = format!(
                "the search found {recall:.4} of the true neighbours, not the {wanted} asked for; `search` exact finds all"
            );
            self.warnings.push(Warning::new("recall_not_reached", message));
        }
    }
}

#[derive(Clone)]
pub struct GraphOptions {
    /// `None` chooses it from the data.
    pub k: Option<usize>,
    pub metric: Metric,
    pub scale: Scale,
    pub standardize: bool,
    pub kernel: Kernel,
    pub search: SearchChoice,
    pub recall: f64,
    /// The geometric graph, instead of nearest neighbours.
    pub geometry: Option<Arc<Geometry>>,
}

impl GraphOptions {
    /// An index for a new point's `k` nearest among `points`, and for its reverse neighbours within `radii2`.
    pub fn index(&self, points: Subset, k: usize, radii2: &[f64], control: &Control) -> Result<Box<dyn Index>> {
        index_for_new_points(SearchTask::new(points, self.recall, control), k, radii2, self.search)
    }

    /// Whether copies of a point may have different neighbourhoods.
    pub fn varies_by_point(&self) -> bool {
        self.geometry.as_deref().is_some_and(Geometry::varies_by_point)
    }

    /// The distance between two rows, by the shortest way if they lie on a torus.
    pub fn distance(&self, matrix: &Matrix, one: u32, other: u32) -> f64 {
        let on_torus = self.geometry.as_ref().and_then(|geometry| geometry.torus_distance(matrix, one, other));
        on_torus.unwrap_or_else(|| distance2(simd::best(), matrix, one, matrix, other).sqrt())
    }

    /// Whether the caller has said which points are linked.
    pub fn is_given(&self) -> bool {
        self.k.is_some() || self.geometry.is_some()
    }
}

impl Default for GraphOptions {
    fn default() -> Self {
        Self {
            k: None,
            metric: Metric::default(),
            scale: Scale::default(),
            standardize: false,
            kernel: Kernel::default(),
            search: SearchChoice::default(),
            recall: 0.99,
            geometry: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Weighting {
    Density,
    Uniform,
}

impl Weighting {
    /// A caller who shapes the graph gets the paper's method.
    pub fn default_for(cloud_has_points: bool, options: &GraphOptions) -> Self {
        if cloud_has_points && !options.is_given() { Self::Density } else { Self::Uniform }
    }

    /// Refuses the first of these options that is given, unless the weighting is density.
    pub fn check_verdict_options(self, options: &[(&str, bool)]) -> Result<()> {
        match options.iter().find(|(_, is_given)| *is_given && self == Self::Uniform) {
            Some((name, _)) => {
                refuse!(InvalidOption, "`{name}` needs `weighting` density, and here the weighting is uniform")
            }
            None => Ok(()),
        }
    }
}
