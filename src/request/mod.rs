//! A query string and a body into the checked requests that the pipeline takes.

pub mod accepted;
mod body;
mod change;
mod cloud;
pub mod data;
mod equation;
mod fields;
mod file;
mod geometry;
mod multipart;
mod neighbors;
mod new_points;
pub mod parameter;
mod points;
mod ranking;
mod table_options;

pub use body::{Packaging, Upload};
pub use change::read_change;
pub use cloud::read_input;
pub use equation::read_equation;
pub use fields::Fields;
pub use new_points::read_new_points;
pub use ranking::{read_escape_formulas, read_plan, read_ranking};
