//! API keys: who a caller is, and what they may do.

mod file;
mod key;
mod registry;

pub use key::{Access, Caller, KeyDescription, sha256};
pub use registry::Keys;
