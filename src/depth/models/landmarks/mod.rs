//! A large k made cheap: the walk runs on a sample of landmarks at the same k/n, and every point
//! then gets the inflow that the landmarks would send it.

mod inflow;
mod model;
mod select;

pub use model::Landmarks;
pub use select::are_needed;
