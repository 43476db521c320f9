//! The options for building a model's graph, and the summary of the graph that was built.

use std::sync::Arc;

use crate::graph::Kernel;
use crate::index::{Geometry, Index, Neighbors, SearchChoice, SearchTask, index_for_new_points};
use crate::linalg::distance::distance2;
use crate::linalg::{Matrix, Subset};
use crate::prelude::*;
use crate::transform::{Metric, Scale};
use crate::util::simd;

/// The default number of neighbours under density weighting, and the minimum automatic k under uniform weighting. It is
/// the k of the paper's experiments on MNIST and Fashion-MNIST.
pub const PAPER_K: usize = 10;
/// The default for the fraction of the true neighbours that an approximate search must find. It is a round value with
/// no recorded tuning.
const DEFAULT_RECALL: f64 = 0.99;

/// What a response reports about a fitted graph.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub points: usize,
    pub dimensions: Option<usize>,
    pub k: Option<usize>,
    /// The minimum and maximum k, if the classes got different ones.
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
    /// Returns `min(k, available)`, and adds a warning if that is less than `k`. `what` names the things that are
    /// available.
    pub fn reduce_k(&mut self, k: usize, available: usize, what: &str) -> usize {
        if k > available {
            let message = format!("k was reduced from {k} to {available}, the number of {what}");
            self.warnings.push(Warning::new("k_reduced", message));
        }
        k.min(available)
    }

    pub fn record_exact_search(&mut self) {
        self.search = "exact".into();
        self.recall = Some(1.0);
    }

    /// Records the search that was used, with warnings if it was not as requested. `recall` is the mean over all
    /// classes, while `found` may be the result for only one.
    pub fn record_search(&mut self, search: &str, neighbors: &Neighbors, recall: f64, options: &GraphOptions) {
        let target = options.recall;
        self.search = search.into();
        self.recall = Some(recall);
        if options.search == SearchChoice::Hnsw && search != "hnsw" && neighbors.k > 0 {
            let message = format!("`hnsw` at its widest stayed below a recall of {target}, so `{search}` took over");
            self.warnings.push(Warning::new("search_not_used", message));
        }
        // A new search continues until it reaches the target, but an update keeps the stored lists and may fall short.
        if recall < target {
            let message = format!(
                "the search found {recall:.4} of the true neighbours, not the {target} asked for; `search` exact finds all"
            );
            self.warnings.push(Warning::new("recall_not_reached", message));
        }
    }
}

#[derive(Clone)]
pub struct GraphOptions {
    /// The number of neighbours, or `None` to choose it from the data.
    pub k: Option<usize>,
    pub metric: Metric,
    pub scale: Scale,
    pub standardize: bool,
    /// Whether the points sample surfaces, or `None` to decide by their file. It is set by [`Self::with_surface`].
    pub surface: Option<bool>,
    pub kernel: Kernel,
    pub search: SearchChoice,
    pub recall: f64,
    /// If present, a geometric graph is built instead of a kNN graph.
    pub geometry: Option<Arc<Geometry>>,
}

impl GraphOptions {
    /// Sets whether the points sample surfaces. If they do, their coordinates are not scaled.
    pub fn with_surface(self, surface: Option<bool>) -> Result<Self> {
        if surface != Some(true) {
            return Ok(Self { surface, ..self });
        }
        if self.metric != Metric::Euclidean {
            refuse!(["surface", "metric"], "`surface` needs the euclidean `metric`");
        }
        if self.scale == Scale::Columns {
            refuse!(["surface", "scale"], "`surface` takes coordinates as they are, so `scale` cannot be columns");
        }
        Ok(Self { surface, scale: Scale::None, ..self })
    }

    /// Builds an index that finds a new point's `k` nearest among `points`, and its reverse neighbours within the
    /// squared `radii2`.
    pub fn index(&self, points: Subset, k: usize, radii2: &[f64], control: &Control) -> Result<Box<dyn Index>> {
        index_for_new_points(SearchTask::new(points, self.recall, control), k, radii2, self.search)
    }

    /// The radius of a geometric graph, in the caller's unit.
    pub fn reported_radius(&self) -> Option<f64> {
        let radius = self.metric.reported_distance(self.geometry.as_ref()?.radius);
        // Keeping 14 significant digits removes the error of converting kilometres to a chord and back.
        if self.metric == Metric::Haversine { format!("{radius:.13e}").parse().ok() } else { Some(radius) }
    }

    /// Whether copies of a point may have different neighbourhoods.
    pub fn varies_by_point(&self) -> bool {
        self.geometry.as_deref().is_some_and(Geometry::varies_by_point)
    }

    /// Returns the distance between two rows. On a torus, it is the shortest one.
    pub fn distance(&self, matrix: &Matrix, one: u32, other: u32) -> f64 {
        let on_torus = self.geometry.as_ref().and_then(|geometry| geometry.torus_distance(matrix, one, other));
        on_torus.unwrap_or_else(|| distance2(simd::best(), matrix, one, matrix, other).sqrt())
    }

    /// Whether the caller has specified the graph, by `k` or by a radius.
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
            surface: None,
            kernel: Kernel::default(),
            search: SearchChoice::default(),
            recall: DEFAULT_RECALL,
            geometry: None,
        }
    }
}

/// How the teleport distribution weights the points of a class.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Weighting {
    /// In favour of dense regions.
    Density,
    /// Equally, as in the paper.
    Uniform,
}

impl Weighting {
    /// Returns density weighting, unless the caller has specified the graph. That selects the paper's method.
    pub fn default_for(cloud_has_points: bool, options: &GraphOptions) -> Self {
        if cloud_has_points && !options.is_given() { Self::Density } else { Self::Uniform }
    }

    /// Refuses options that need density weighting if the weighting is uniform. `options` has each one's name and
    /// whether it was given.
    pub fn check_density_options(self, options: &[(&'static str, bool)]) -> Result<()> {
        if self == Self::Uniform
            && let Some((name, _)) = options.iter().find(|(_, is_given)| *is_given)
        {
            refuse!([name], "`{name}` needs `weighting` density, and here the weighting is uniform");
        }
        Ok(())
    }
}
