//! Tables of typed columns with missing values, and the rules that give each column a role.

mod by_name;
mod carried;
mod cells;
mod column;
mod column_roles;
mod data_type;
mod digest;
mod features;
mod filter;
mod infer_kind;
mod kind;
mod labels;
mod level_names;
mod metadata;
mod names;
mod notation;
mod operand;
mod options;
mod periods;
mod planning;
mod presets;
mod profile;
mod reader;
mod roles;
mod rows;
mod schema;
mod second_look;
mod stored_types;
mod times;
mod unreadable;

pub use by_name::{ColumnsByName, find_columns, split_column_names};
pub use carried::{CarriedColumn, FrameType, SparseCells};
pub use cells::{Cell, NANOSECONDS_PER_DAY, Tensor};
pub use column::Column;
pub use column_roles::{ColumnRoles, Delimiter, Dialect, Features, Missing, Reading, SkippedRow, drop_skipped};
pub use data_type::{common_type, is_carried_as_json, list_of, nanoseconds_in, writable};
pub use digest::{ColumnDigest, DigestRole};
pub use features::mark_binary_columns;
pub use filter::{Condition, Filter, Matcher};
pub use kind::{FeatureKind, UNIT_SIGNS, comparable_value, is_formatted_value};
pub use labels::{Labels, find_label, similar_labels, unify_spellings};
pub use level_names::LevelNames;
pub use metadata::{Metadata, MetadataRow, SentRows};
pub use names::{
    IdIndex, Ids, Name, Names, count_distinct, lease_name_table, normalize_name, push_name, without_nulls,
};
pub use notation::{Decimal, Notation, boolean, is_absent, is_grouped, is_missing, is_numeric, type_ids, type_labels};
pub use operand::Operand;
pub use options::{NON_FEATURE_ALLOWANCE, TableOptions, max_columns};
pub use periods::DateStyle;
pub use presets::Presets;
pub use profile::ColumnProfiles;
pub use reader::{CellVisitor, ReadPlan, Table, TableReader};
pub use roles::assign_roles;
pub use rows::{MIN_EMBEDDING_WIDTH, PointArray, Rows, only_column, read_rows, read_rows_with_presets};
pub use schema::{
    Content, FormatTraits, INDEX_NAME, IndexRange, MISSING_VALUE_ADVICE, Role, Schema, TableColumn, is_unnamed_index,
};
pub use stored_types::apply_stored_types;
pub use times::FirstDatePart;
pub use unreadable::{UnreadableCell, UnreadableCells};
