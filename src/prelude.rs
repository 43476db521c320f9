//! What nearly every file needs: errors, leased memory, cancellation and parallel iterators.

pub use rayon::prelude::*;

pub use crate::buffer::{Buffer, CollectIn, HeapSize, ParCollectIn};
pub use crate::control::{Control, Step};
pub(crate) use crate::error::refuse;
pub use crate::error::{Code, Error, Result, Warning, quoted};
pub use crate::lists::Lists;
pub use crate::memory::Lease;
