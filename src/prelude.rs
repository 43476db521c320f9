//! What nearly every file needs: errors, leased memory, cancellation and parallel iterators.

pub use rayon::prelude::*;

pub use crate::util::buffer::{Buffer, CollectIn, HeapSize, ParCollectIn};
pub use crate::util::control::{Control, Step};
pub(crate) use crate::util::error::refuse;
pub use crate::util::error::{Code, Error, Result, SKIP_MISSING, Warning, quoted};
pub use crate::util::lists::Lists;
pub use crate::util::memory::Lease;
pub use crate::util::parallel::{self, ParallelLoop};
