//! Bytes into requests, and results into bytes.

pub mod answer;
mod body;
pub mod dataset_answer;
mod fields;
mod json;
mod meter;
mod multipart;
mod npy;
pub mod output;
pub mod parameters;
mod request;
mod table;
mod text;

pub use body::{Format, Upload};
pub use fields::Fields;
pub use request::{GraphRequest, RankRequest, ScoreRequest, read_equation, read_plan, read_preview};
pub use table::Preview;
