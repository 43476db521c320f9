//! Tables as people really save them. Where two readings are possible it refuses, and names the
//! option that settles it.

mod cells;
mod decimal_mark;
mod header;
mod layout;
mod options;
mod preview;
mod records;
mod roles;
mod rows;
mod sample;

pub use cells::Decimal;
pub use options::TableOptions;
pub use preview::{Preview, preview};
pub use records::Delimiter;
pub use rows::{Table, lines_of_names, read};
