//! The HTTP face of the service. No arithmetic happens here.

mod accept;
mod app;
mod events;
mod exchange;
mod guard;
mod observe;
mod openapi;
mod operations;
mod pages;
mod problem;
mod routes;
mod server;
mod upload;

pub use app::HttpConfig;
pub use openapi::document;
pub use server::serve;
