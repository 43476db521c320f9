//! What an answer tells about its graph.

use crate::error::Warning;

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

    pub fn note_search(&mut self, search: &str, recall: f64, wanted: f64) {
        (self.search, self.recall) = (search.into(), Some(recall));
        if recall < wanted {
            let message = format!(
                "the widest search found {recall:.4} of the true neighbours, not the {wanted} asked for; `search` exact finds all"
            );
            self.warnings.push(Warning::new("recall_not_reached", message));
        }
    }
}
