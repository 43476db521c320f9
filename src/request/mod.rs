//! Parses a query string and a body into the typed request of a route.

mod body;
mod dataset_routes;
mod duplicates;
mod feedback;
mod filter;
mod graph;
mod input;
mod large_value;
mod media_type;
mod multipart;
mod neighbors;
mod params;
mod ranking;
mod routes;
mod similar;
mod table_options;
mod upload;

pub use body::{DISTANCES, INDICES, POINTS};
pub use dataset_routes::{
    ChangeRequest, ListRequest, ModelRequest, PutRequest, ReadChange, ReadRanking, ScoreRequest, StoredRankRequest,
};
pub use graph::{GraphRequest, STORED_GRAPH_FIELDS, read_stored_graph};
#[cfg(feature = "server")]
pub use media_type::{parse_media_type, parse_token_with_parameters};
pub use params::{Accepted, Kind, Parameter, Params};
pub use routes::{NO_FIELDS, PREVIEW_FIELDS, RankRequest, SolveRequest, read_preview};
pub use similar::SimilarRequest;
pub use table_options::{COLUMNS, FOR_TABLES, MISSING};
pub use upload::{Packaging, RawRequest};
