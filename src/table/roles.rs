//! Assigns a role to each column of a table. The caller's options come first, then the presets, and then inference from
//! the columns' names and contents.
//!
//! Three steps may need whole columns: finding keys, finding labels and finding free text. Each takes at most one pass
//! over the file.

use super::by_name::{find_column, find_columns};
use super::column_roles::Missing;
use super::infer_kind::{find_free_text, kind_of_text};
use super::kind::{FeatureKind, UNIT_SIGNS};
use super::names::{Name, count_distinct, normalize_name};
use super::options::TableOptions;
use super::presets::Presets;
use super::profile::ColumnProfiles;
use super::schema::{Content, INDEX_NAME, Role, Schema, TableColumn};
use crate::prelude::*;

/// A column identifies rows, and not classes, if at least this fraction of its values is distinct.
const MIN_DISTINCT_FRACTION: f64 = 0.9;
/// The maximum number of columns that are examined for the `label_like_column` warning.
const MAX_LABEL_LIKE_COLUMNS: usize = 5;
/// Headings that declare a column to be the labels.
pub const LABEL_HEADINGS: [&str; 2] = ["label", "class"];
/// Headings that often denote labels, but not reliably enough to act on.
const LABEL_LIKE_HEADINGS: [&str; 11] = [
    "target", "labels", "classes", "category", "species", "cluster", "group", "outcome", "digit", "class_id",
    "label_id",
];

/// Returns the role of each column, and adds a warning for each guess.
pub fn assign_roles(
    profiles: &mut ColumnProfiles,
    options: &TableOptions,
    presets: &Presets,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Role>> {
    let schema = profiles.reader.schema();
    let roles = schema.columns.iter().map(|column| column.hint.filter(|hint| *hint == Role::Padding)).collect();
    let categorical = find_columns(schema, "categorical_columns", &options.categorical_columns)?;
    let mut assignment = Assignment { profiles, schema, options, presets, roles, categorical, warnings };
    assignment.apply_options()?;
    assignment.apply_presets();
    assignment.choose_features()?;
    assignment.find_ids()?;
    assignment.find_labels()?;
    assignment.warn_of_label_like_columns()?;
    assignment.finish()
}

struct Assignment<'a, 'r> {
    profiles: &'a mut ColumnProfiles<'r>,
    schema: &'a Schema,
    options: &'a TableOptions,
    presets: &'a Presets<'a>,
    /// `None` for a column that is still undecided. In the end those become features, unless some column already is
    /// one, in which case they are ignored.
    roles: Vec<Option<Role>>,
    /// The columns that the caller declared categorical. Inference never gives them another role.
    categorical: Vec<usize>,
    warnings: &'a mut Vec<Warning>,
}

/// The text columns that remain after those that identify rows have been removed.
struct TextColumns {
    label_candidates: Vec<usize>,
    /// Whether any column holds amounts, dates or times.
    has_formatted_numbers: bool,
}

impl Assignment<'_, '_> {
    /// The undecided columns that satisfy `predicate`.
    fn undecided(&self, predicate: impl Fn(&TableColumn) -> bool) -> Vec<usize> {
        let columns = &self.schema.columns;
        let is_undecided = |column: usize| self.roles[column].is_none() && !self.categorical.contains(&column);
        (0..columns.len()).filter(|&column| is_undecided(column) && predicate(&columns[column])).collect()
    }

    fn with_content(&self, content: Content) -> Vec<usize> {
        self.undecided(|column| column.content == content)
    }

    fn with_hint(&self, role: Role) -> Vec<usize> {
        self.undecided(|column| column.hint == Some(role))
    }

    fn with_heading(&self, headings: &[&str]) -> Vec<usize> {
        self.undecided(|column| self.schema.has_header && headings.contains(&normalize_name(&column.name).as_str()))
    }

    fn has(&self, role: Role) -> bool {
        self.roles.contains(&Some(role))
    }

    /// Adds a warning that consists of the column's description followed by `predicate`.
    fn warn(&mut self, code: &str, column: usize, predicate: &str) {
        let message = match self.warnings.iter().filter(|warning| warning.code == code).count() {
            ..Warning::MAX_PER_CODE => format!("{} {predicate}", self.schema.describe(column)),
            Warning::MAX_PER_CODE => "more columns were treated likewise; `input` says how each was used".into(),
            _ => return,
        };
        self.warnings.push(Warning::new(code, message));
    }

    fn warn_of_ids(&mut self, column: usize, predicate: &str) {
        self.warn("id_column_inferred", column, predicate);
    }

    fn apply_options(&mut self) -> Result<()> {
        let TableOptions { label_column, id_column, teleport_column, ignore_columns, columns, .. } = self.options;
        for (option, value, role) in [
            ("label_column", label_column, Role::Label),
            ("id_column", id_column, Role::Id),
            ("teleport_column", teleport_column, Role::Teleport),
            ("ignore_columns", ignore_columns, Role::Ignored),
            ("columns", columns, Role::Feature),
        ] {
            let named = match (role, value) {
                (Role::Id | Role::Teleport, Some(name)) => vec![find_column(self.schema, option, name.trim())?],
                _ => find_columns(self.schema, option, value)?,
            };
            for column in named {
                let described = self.schema.describe(column);
                let previous = self.roles[column].replace(role);
                if previous.is_some_and(|previous| previous != Role::Padding && previous != role) {
                    refuse!(InvalidOption, "`{option}` names {described}, which another option names too");
                }
                if role == Role::Teleport && matches!(self.schema.columns[column].content, Content::Vectors(_)) {
                    refuse!(InvalidOption, "`{option}` names {described}, which holds vectors");
                }
            }
        }
        Ok(())
    }

    fn apply_presets(&mut self) {
        let needs_ids = self.options.wants_ids && !self.has(Role::Id);
        let needs_labels = self.options.wants_labels && !self.has(Role::Label);
        for &(column, role) in &self.presets.roles {
            let is_superfluous = role == Role::Id && !needs_ids || role == Role::Label && !needs_labels;
            self.roles[column].get_or_insert(if is_superfluous { Role::Ignored } else { role });
        }
    }

    /// If no features have been chosen yet, takes those that the format suggests, or else the only vector column.
    fn choose_features(&mut self) -> Result<()> {
        if self.has(Role::Feature) {
            return Ok(());
        }
        if self.schema.traits.is_scan && self.schema.columns.iter().all(|column| column.hint.is_none()) {
            let format = self.schema.format.to_uppercase();
            let advice = "name the features in `columns`";
            refuse!(InvalidData, "the {format} file's vertices have no x, y and z, and may be packed; {advice}");
        }
        let mut features = self.with_hint(Role::Feature);
        if features.is_empty() {
            features = self.undecided(|column| matches!(column.content, Content::Vectors(_)) && column.hint.is_none());
            if let [first, second, ..] = features[..] {
                let first = self.schema.describe(first);
                let second = self.schema.describe(second);
                refuse!(AmbiguousTable, "{first} and {second} both hold vectors; name the features in `columns`");
            }
        }
        for column in features {
            self.roles[column] = Some(Role::Feature);
        }
        Ok(())
    }

    /// Makes a column the ids if they are still needed, and otherwise ignores it. Returns the outcome in the words of a
    /// warning.
    fn take_as_ids(&mut self, column: usize) -> &'static str {
        if !self.options.wants_ids || self.has(Role::Id) {
            return self.ignore(column);
        }
        self.roles[column] = Some(Role::Id);
        "taken as the ids"
    }

    /// Returns the outcome in the words of a warning.
    fn ignore(&mut self, column: usize) -> &'static str {
        self.roles[column] = Some(Role::Ignored);
        "left out"
    }

    /// Finds the `candidates` whose values are nearly all distinct in the whole table. The first that is unique becomes
    /// the ids, and the others are ignored. Each gets a warning with the `reason` and the `advice`.
    ///
    /// The sample is not enough for this, because labels with many classes look like ids in the first rows.
    fn take_distinct_columns(&mut self, candidates: &[usize], reason: &str, advice: &str) -> Result<()> {
        self.profiles.load(candidates, Some(Missing::Skip))?;
        for &column in candidates {
            let profile = &self.profiles[column];
            let is_unique = profile.distinct_count == profile.row_count;
            let outcome = if is_unique && !self.presets.ignores_guessed_ids {
                self.take_as_ids(column)
            } else if is_unique || is_mostly_distinct(profile.distinct_count, profile.filled_count) {
                self.ignore(column)
            } else {
                continue;
            };
            self.warn_of_ids(column, &format!("{reason}, and was {outcome}; {advice}"));
        }
        Ok(())
    }

    /// Tries, in this order: a column headed `id`, an index that the format declares, keys, and unnamed row names.
    fn find_ids(&mut self) -> Result<()> {
        for column in self.with_heading(&["id"]) {
            let outcome = self.take_as_ids(column);
            self.warn_of_ids(column, &format!("was {outcome}, not used as a feature; `id_column` chooses another"));
        }
        let index_columns = self.with_hint(Role::Id);
        for &column in &index_columns {
            if index_columns.len() == 1 && self.schema.columns[column].content.can_be_ids() {
                self.take_as_ids(column);
            } else {
                self.ignore(column);
            }
        }
        let row_name_columns = self.row_name_columns();
        let keys = self.key_candidates()?;
        self.take_distinct_columns(&keys, "looks like a key", "`columns` can make it a feature")?;
        for column in row_name_columns {
            if !self.presets.ignores_unnamed_index && self.schema.columns[column].content.can_be_ids() {
                self.take_as_ids(column);
            } else {
                self.ignore(column);
            }
        }
        Ok(())
    }

    /// pandas and R write row names as leading columns without a heading. There is one for each part of a multi-index,
    /// and one more for each time that the table was loaded and saved again.
    fn row_name_columns(&self) -> Vec<usize> {
        let is_unnamed = |column: &TableColumn| column.name.is_empty() || column.name.starts_with("Unnamed: ");
        let first_named = self.schema.columns.iter().position(|column| !is_unnamed(column)).unwrap_or(1);
        let mut columns = self.undecided(|column| self.schema.has_header && is_unnamed(column));
        columns.retain(|&column| column < first_named);
        columns.extend(self.with_heading(&[INDEX_NAME]));
        columns
    }

    /// The columns of text or integers that are named like a key, and whose sample is nearly all distinct.
    fn key_candidates(&self) -> Result<Vec<usize>> {
        let mut candidates = Vec::new();
        let may_be_key = |column: &TableColumn| matches!(column.content, Content::Numbers | Content::Text);
        for column in self.undecided(|column| may_be_key(column) && is_key_name(&column.name)) {
            let sample = self.profiles.sample(column)?;
            let is_text = self.schema.columns[column].content == Content::Text;
            let has_key_type = is_text || sample.iter().all(|cell| cell.parse::<i128>().is_ok());
            if has_key_type && is_mostly_distinct(count_distinct(&sample), sample.len()) {
                candidates.push(column);
            }
        }
        Ok(candidates)
    }

    /// Examines the undecided text columns other than `excluded`, and removes those that identify rows.
    fn examine_text_columns(&mut self, excluded: &[usize]) -> Result<TextColumns> {
        let mut label_candidates = Vec::new();
        let mut id_candidates = Vec::new();
        let mut has_formatted_numbers = false;
        let is_label_value =
            |cell: &String| self.presets.label_values.binary_search(&Name::Text(cell[..].into())).is_ok();
        for column in self.with_content(Content::Text).into_iter().filter(|column| !excluded.contains(column)) {
            let sample = self.profiles.sample(column)?;
            let has_label_value = sample.iter().any(is_label_value);
            // Prices and dates are text too, but they are neither ids nor labels.
            let is_measurement = match kind_of_text(&sample) {
                FeatureKind::Amount => sample.iter().any(|cell| cell.contains(UNIT_SIGNS)),
                kind => matches!(kind, FeatureKind::Date(_)),
            };
            if is_measurement && !has_label_value || sample.iter().all(|cell| is_formatted_number(cell)) {
                has_formatted_numbers = true;
                continue;
            }
            if !has_label_value && is_mostly_distinct(count_distinct(&sample), sample.len()) {
                id_candidates.push(column);
            }
            if has_label_value || !self.presets.requires_label_value {
                label_candidates.push(column);
            }
        }
        let advice = "`id_column` and `label_column` choose otherwise";
        self.take_distinct_columns(&id_candidates, "differs in nearly every row", advice)?;
        label_candidates.retain(|&column| self.roles[column].is_none());
        Ok(TextColumns { label_candidates, has_formatted_numbers })
    }

    /// Tries, in this order: a column that the format or its heading declares as labels, the only text column, and the
    /// only boolean column.
    fn find_labels(&mut self) -> Result<()> {
        let has_chosen_features = self.has(Role::Feature);
        let hinted = self.with_hint(Role::Label);
        let declared = if hinted.is_empty() { self.with_heading(&LABEL_HEADINGS) } else { hinted.clone() };
        let texts = self.examine_text_columns(&declared)?;
        if self.has(Role::Label) {
            return Ok(());
        }
        let describe = |column| self.schema.describe(column);
        match declared[..] {
            [column] if !self.options.wants_labels && !has_chosen_features => {
                let problem = "looks like labels, which are not wanted from this table";
                refuse!(AmbiguousTable, "{} {problem}; leave it out with `ignore_columns`", describe(column))
            }
            [first, second, ..] => {
                let advice = "choose with `label_column`, and leave the other out with `ignore_columns`";
                refuse!(
                    AmbiguousTable,
                    "{} and {} could both be the labels; {advice}",
                    describe(first),
                    describe(second)
                )
            }
            _ if !self.options.wants_labels => return Ok(()),
            _ => {}
        }
        // A boolean column is the labels only if the features are plain numbers.
        let has_plain_features = !has_chosen_features
            && !texts.has_formatted_numbers
            && self.with_content(Content::Times).is_empty()
            && !self.with_content(Content::Numbers).is_empty();
        let booleans = self.with_content(Content::Booleans);
        let column = match (&declared[..], &texts.label_candidates[..], &booleans[..]) {
            (&[column], ..) | ([], &[column], _) => column,
            ([], [], &[column]) if has_plain_features => column,
            _ => return Ok(()),
        };
        self.roles[column] = Some(Role::Label);
        if hinted.is_empty() {
            let advice = "`label_column` chooses another, `categorical_columns` makes it a feature, and `ignore_columns` leaves it out";
            self.warn("label_column_inferred", column, &format!("was taken as the labels; {advice}"));
        }
        Ok(())
    }

    /// A few distinct integers under a heading such as `target` may or may not be classes, so they only get a warning.
    fn warn_of_label_like_columns(&mut self) -> Result<()> {
        let has_chosen_features = self.has(Role::Feature);
        if has_chosen_features && (self.has(Role::Label) || !self.options.wants_labels) {
            return Ok(());
        }
        let mut headings = LABEL_LIKE_HEADINGS.to_vec();
        // Next to an `x`, a `y` is a coordinate.
        if !self.schema.columns.iter().any(|column| normalize_name(&column.name) == "x") {
            headings.push("y");
        }
        let label_like = self.with_heading(&headings);
        let mut keys = self.undecided(|column| is_key_name(&column.name));
        keys.retain(|key| !label_like.contains(key));
        for column in label_like.into_iter().chain(keys).take(MAX_LABEL_LIKE_COLUMNS) {
            let sample = self.profiles.sample(column)?;
            // Text counts only if the column is about to be ignored. Otherwise it becomes a categorical feature.
            let may_be_class =
                |cell: &String| cell.parse::<f64>().map_or(has_chosen_features, |value| value.fract() == 0.0);
            if sample.iter().all(may_be_class) && 2 * count_distinct(&sample) <= sample.len() {
                let outcome = if has_chosen_features { "left out" } else { "used as a feature" };
                let advice = "`label_column` makes it the labels, and `ignore_columns` leaves it out";
                self.warn("label_like_column", column, &format!("looks like labels, but was {outcome}; {advice}"));
            }
        }
        Ok(())
    }

    /// Gives the undecided columns their default role, except for free text.
    fn finish(mut self) -> Result<Vec<Role>> {
        let default_role = if self.has(Role::Feature) { Role::Ignored } else { Role::Feature };
        if default_role == Role::Feature {
            let texts = self.undecided(|column| matches!(column.content, Content::Text | Content::Nothing));
            for column in find_free_text(self.profiles, &texts)? {
                self.ignore(column);
                let advice = "`categorical_columns` makes it a category";
                self.warn("free_text", column, &format!("hardly repeats, and was left out as free text; {advice}"));
            }
        }
        for &column in &self.categorical {
            if *self.roles[column].get_or_insert(Role::Feature) != Role::Feature {
                let described = self.schema.describe(column);
                refuse!(InvalidOption, "`categorical_columns` names {described}, which another option names too");
            }
        }
        let roles: Vec<Role> = self.roles.iter().map(|role| role.unwrap_or(default_role)).collect();
        if !roles.contains(&Role::Feature) && !self.options.allows_no_features {
            refuse!(InvalidData, "the table has no column left to use as a feature");
        }
        Ok(roles)
    }
}

fn is_mostly_distinct(distinct_count: usize, count: usize) -> bool {
    count > 2 && distinct_count as f64 >= MIN_DISTINCT_FRACTION * count as f64
}

/// Whether a heading is the name of a key, such as `customer_id`, `PassengerId` or `Row key`.
pub fn is_key_name(name: &str) -> bool {
    let last_word = name.rsplit(['_', ' ', '-', '.']).next().unwrap_or(name).to_ascii_lowercase();
    let stem = name.strip_suffix("Id").or(name.strip_suffix("ID"));
    ["id", "ids", "key", "uuid", "guid", "pk"].contains(&last_word.as_str())
        || ["index", "idx", "rowid", "rownames", "row.names", "row_names"].contains(&normalize_name(name).as_str())
        || stem.is_some_and(|stem| stem.ends_with(char::is_lowercase))
}

/// Whether a cell has only digits and the punctuation of an amount, a percentage, a date or a time.
fn is_formatted_number(cell: &str) -> bool {
    let is_punctuation = |character: char| "$€£¥%()-−+/:., \u{a0}T".contains(character);
    cell.contains(|character: char| character.is_ascii_digit())
        && !cell.starts_with('T')
        && cell.chars().all(|character| character.is_ascii_digit() || is_punctuation(character))
}
