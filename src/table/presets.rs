//! Decisions about a table's columns that were made in advance, and replace inference.

use super::kind::FeatureKind;
use super::names::Name;
use super::schema::Role;

/// Presets rank below the caller's options and above inference. The default presets nothing. Columns are identified by
/// their index in the schema.
#[derive(Default)]
pub struct Presets<'a> {
    /// Roles for the columns that no option names. The first entry for a column applies. A preset id or label column is
    /// ignored if the options name another one, or if that role is not wanted.
    pub roles: Vec<(usize, Role)>,
    /// The order of the features in the matrix. It applies if exactly these columns become the features.
    pub feature_order: Option<Vec<usize>>,
    /// The kinds of the columns in `feature_order`, or without that, of the features from left to right.
    pub kinds: Option<&'a [FeatureKind]>,
    /// The columns to carry along if `include` is not set and the table has features.
    pub carried: Vec<usize>,
    /// Sorted label values. A text column that contains one of them is a candidate for the labels.
    pub label_values: &'a [Name],
    /// Whether a text column must contain one of `label_values` to be such a candidate.
    pub requires_label_value: bool,
    /// Whether to leave out a column that looks like ids only because its values are distinct.
    pub ignores_guessed_ids: bool,
    /// Whether to leave out an unnamed data frame index instead of using it as the ids.
    pub ignores_unnamed_index: bool,
}
