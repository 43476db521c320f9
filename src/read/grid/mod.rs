//! Tables that people lay out on a grid, as delimited text or in a spreadsheet.
//!
//! A grid has no schema. It may have titles above its header, and comments, empty rows and a total among its rows.
//! [`detect_layout`] infers the schema from the first rows, and [`GridReader`] reads the rest. Where two readings are
//! possible the table is refused, and the error names the option that settles it.

mod header;
mod layout;
mod reader;
mod record;
mod sample;
mod source;

pub use layout::{DelimitedText, Layout, detect_layout};
pub use reader::GridReader;
pub use record::Record;
pub use sample::{Sample, informative_rows, is_comment, modal_width};
pub use source::{Grid, GridRow, RowKind};
