//! Labels every point from a few examples, and chooses which points to label next. Both work on the neighbour graph
//! over all points, so new labels need no new search.
//!
//! [`Propagation`] has a class and a confidence for each node, and [`Propagation::suggest_new`] extends them to new
//! points. [`Dendrogram`] is a hierarchy of the nodes that ignores the labels, from which [`choose_nodes`] picks.
//!
//! A constant here that says **measured** was chosen among a few round values on the seven sets of `bench/run labels`,
//! both as they are and thinned to classes that differ a hundredfold. The others are hand-set.

mod choice;
mod dendrogram;
mod given;
mod nearest_label;
mod new_points;
mod propagation;
mod walk;

pub use choice::choose_nodes;
pub use dendrogram::Dendrogram;
pub use propagation::{LabelSuggestion, Propagation};
