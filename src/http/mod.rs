//! The HTTP layer: routes, middleware, error responses and the OpenAPI document. It does no numerical work.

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
