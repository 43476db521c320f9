//! A query string and a body into the typed request of a route.

mod body;
mod input;
mod large_value;
mod neighbors;
mod params;
mod ranking;
mod routes;
mod table_options;
mod upload;

pub use body::{DISTANCES, INDICES, POINTS};
pub use params::{Accepted, Kind, Parameter, Params};
pub use routes::{
    ChangeRequest, NO_FIELDS, PREVIEW_FIELDS, PutRequest, RankRequest, ReadFor, ScoreRequest, SolveRequest,
    StoredRankRequest, read_preview,
};
pub use table_options::{COLUMNS, FOR_TABLES, MISSING};
pub use upload::{Packaging, RawRequest};
