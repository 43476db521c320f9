//! What an answer tells about its graph.

use super::input::GraphOptions;
use crate::error::Warning;
use crate::index::{Found, SearchChoice};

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
    /// `k`, or with a warning the number of `what` that are `available`.
    pub fn reduce_k(&mut self, k: usize, available: usize, what: &str) -> usize {
        if k > available {
            let message = format!("k was reduced from {k} to {available}, the number of {what}");
            self.warnings.push(Warning::new("k_reduced", message));
        }
        k.min(available)
    }

    pub fn note_exact_search(&mut self) {
        (self.search, self.recall) = ("exact".into(), Some(1.0));
    }

    /// `recall` is that of all classes, where `found` is one of several.
    pub fn note_search(&mut self, found: &Found, recall: f64, options: &GraphOptions) {
        let (search, wanted) = (&found.search, options.recall);
        (self.search, self.recall) = (search.clone(), Some(recall));
        if options.search == SearchChoice::Hnsw && search != "hnsw" && found.neighbors.k > 0 {
            let message = format!("`hnsw` at its widest stayed below a recall of {wanted}, so `{search}` took over");
            self.warnings.push(Warning::new("search_not_used", message));
        }
        // A fresh search goes on until it reaches the recall, but an update keeps the lists that were stored.
        if recall < wanted {
            let message = format!(
                "the search found {recall:.4} of the true neighbours, not the {wanted} asked for; `search` exact finds all"
            );
            self.warnings.push(Warning::new("recall_not_reached", message));
        }
    }
}
