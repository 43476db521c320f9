//! What all tables share, whatever their format: one interface to their columns, and one place that
//! gives those their roles.

mod columnar;
mod extract;
mod options;
mod preview;
mod reader;
mod roles;
mod vector_text;

pub use columnar::{Cell, Columnar, ColumnarReader, Visitor};
pub use extract::{Table, only_column, read};
pub use options::{Decimal, Delimiter, Missing, TableOptions, most_cells};
pub use preview::{Preview, preview};
pub use reader::{Content, Extracted, IF_MISSING, Role, Schema, TableColumn, TableReader};
pub use roles::remembered_features;
pub use vector_text::{parse_vector, vector_width};
