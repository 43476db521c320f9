//! A query string and a body into the checked requests that the pipeline takes.

pub mod accepted;
mod body;
mod cloud;
pub mod data;
mod equation;
mod fields;
mod geometry;
mod multipart;
mod new_points;
pub mod parameter;
mod ranking;
mod table_options;

pub use body::{Packaging, Upload};
pub use cloud::read_input;
pub use equation::read_equation;
pub use fields::Fields;
pub use new_points::read_new_points;
pub use ranking::{read_plan, read_ranking};
