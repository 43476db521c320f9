//! A few deep points that together stand for a ranking. Its deepest points would not: they are near-copies
//! of each other.
//!
//! K-means splits the ranking's deeper points into groups, and those nearest each group's mean are its
//! candidates. Among several classes, the candidate wins that draws most points of its own class and fewest of others.

mod choose;
mod contest;
mod groups;

pub use choose::{Exemplar, exemplars};
