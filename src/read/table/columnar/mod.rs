//! Reads any format whose cells are typed and can be had a column at a time.

mod cell;
mod chunks;
mod numbers;
mod reader;

pub use cell::{Cell, Columnar, Visitor};
pub use reader::ColumnarReader;
