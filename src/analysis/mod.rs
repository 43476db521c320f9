//! Analyses of a cloud beyond its ranking. Each is a function of a cloud and a fitted model's graph.

mod coincidence;
mod drift;
mod drift_terms;
mod duplicate_rows;
mod duplicates;
mod exemplars;
mod explainer;
mod layout;
mod near_copies;
mod reasons;
mod similar_rows;
mod suspects;

pub use drift::{Drift, Pool, drift};
pub use duplicate_rows::RowComparison;
pub use duplicates::{DuplicateGroup, Duplicates, check_duplicate_distance, close_groups, sampled_duplicate_distance};
pub use exemplars::{Exemplar, ExemplarClusters, Exemplars, exemplars};
pub use explainer::{Explained, Explainer};
pub use layout::{layout, native_coordinates};
pub use reasons::{PlainValue, Reason, Reasons};
pub use suspects::{Suspect, suspects};
