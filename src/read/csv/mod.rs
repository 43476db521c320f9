//! Delimited text as people really save it. Where two readings are possible it refuses, and names the
//! option that settles it.

mod cells;
mod decimal_mark;
mod header;
mod layout;
mod name_lines;
mod records;
mod rows;
mod sample;

pub use name_lines::lines_of_names;
pub use rows::CsvReader;
