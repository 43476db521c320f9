//! What can be told of a cloud beyond its ranking. Each analysis is a function of a cloud and a fitted model's graph.

mod duplicates;
mod exemplars;
mod layout;
mod suspects;

pub use duplicates::{DuplicateGroup, Duplicates, check_distance, duplicates};
pub use exemplars::{Exemplar, exemplars};
pub use layout::{layout, own_coordinates};
pub use suspects::{Suspect, suspects};
