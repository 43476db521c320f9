//! What all tables share, whatever their format: one interface to their columns, and one place that
//! gives those their roles.

mod by_name;
mod columnar;
mod extract;
mod options;
mod preview;
mod reader;
mod roles;
mod vector_text;

pub use by_name::has_remembered_columns;
pub use columnar::{Cell, Columnar, ColumnarReader, Visitor};
pub use extract::{Table, only_column, read};
pub use options::{Decimal, Delimiter, Missing, TableOptions, most_cells};
pub use preview::{Preview, preview};
pub use reader::{Content, Extracted, IF_MISSING, INDEX_NAME, IndexRange, Role, Schema, TableColumn, TableReader};
pub use vector_text::{are_categories, parse_vector, vector_width};
