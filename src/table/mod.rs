//! A table as the caller sent it, in typed columns with nulls, and the one place that gives those their roles.

mod by_name;
mod cells;
mod column;
mod column_roles;
mod data_type;
mod features;
mod infer_kind;
mod kind;
mod labels;
mod level_names;
mod metadata;
mod names;
mod notation;
mod options;
mod reader;
mod roles;
mod rows;
mod schema;
mod times;

pub use by_name::has_remembered_columns;
pub use cells::{Cell, NANOSECONDS_A_DAY, Tensor};
pub use column::Column;
pub use column_roles::{ColumnRoles, Delimiter, Dialect, Features, Missing, Reading, SkippedRow};
pub use data_type::{common_type, list_of, nanoseconds_in, writable};
pub use kind::FeatureKind;
pub use labels::{Labels, similar_labels, unify_spellings};
pub use level_names::LevelNames;
pub use metadata::{ABSENT_FIELD, CarriedColumn, Metadata, SentRows};
pub use names::{Ids, Name, Names, count_distinct, fold, lease_name_table, push_name, without_nulls};
pub use notation::{Decimal, Notation, boolean, is_absent, is_grouped, is_missing, is_numeric, type_ids, type_labels};
pub use options::{TableOptions, most_cells};
pub use reader::{ReadPlan, Table, TableReader};
pub use roles::assign;
pub use rows::{Rows, drop_skipped, only_column, read_rows};
pub use schema::{Content, IF_MISSING, INDEX_NAME, IndexRange, Role, Schema, TableColumn};
pub use times::{DayOrder, parse_date, parse_duration};
