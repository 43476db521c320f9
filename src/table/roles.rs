//! Decides what each column of a table is for: by the options, then by what a dataset remembers, then by
//! the columns' names and contents.

use super::by_name::{ColumnsByName, find_column, find_columns, remembered_features};
use super::column_roles::Missing;
use super::infer_kind::{SAMPLE_ROWS, is_free_text, kind_of_text};
use super::kind::{FeatureKind, UNIT_SIGNS};
use super::names::{Name, count_distinct, fold, lease_name_table};
use super::options::TableOptions;
use super::reader::TableReader;
use super::schema::{Content, INDEX_NAME, Role, Schema, TableColumn};
use crate::prelude::*;

/// A column in which this share of the values is distinct names rows, and not classes.
const DISTINCT_SHARE: f64 = 0.9;
const MAX_PASSES: usize = 32;
/// The most warnings of one kind. A table may have thousands of keys.
const MAX_WARNINGS: usize = 20;
/// `y` is last, since it is an axis in a table that also has an `x`.
const LABEL_LIKE: [&str; 12] = [
    "target", "labels", "classes", "category", "species", "cluster", "group", "outcome", "digit", "class_id",
    "label_id", "y",
];

pub fn assign(
    reader: &dyn TableReader,
    options: &TableOptions,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<Vec<Role>> {
    let schema = reader.schema();
    let roles = schema.columns.iter().map(|column| column.hint.filter(|hint| *hint == Role::Padding)).collect();
    let categorical = find_columns(schema, "categorical_columns", &options.categorical_columns)?;
    let mut table =
        Assignment { reader, schema, options, roles, categorical, is_familiar: false, passes: 0, warnings, control };
    table.by_options()?;
    table.by_remembered_roles()?;
    table.choose_features()?;
    table.find_ids()?;
    table.find_labels()?;
    table.warn_of_label_like()?;
    table.finish()
}

struct Assignment<'a> {
    reader: &'a dyn TableReader,
    schema: &'a Schema,
    options: &'a TableOptions,
    /// `None` while undecided. If any column is a feature before `finish`, the undecided ones are left out.
    roles: Vec<Option<Role>>,
    /// The columns that the caller named as categories, which no guess may take.
    categorical: Vec<usize>,
    /// Whether the table has a dataset's columns, or changes it. Roles are then guessed more cautiously.
    is_familiar: bool,
    passes: usize,
    warnings: &'a mut Vec<Warning>,
    control: &'a Control,
}

impl<'r> Assignment<'r> {
    fn undecided(&self, test: impl Fn(&TableColumn) -> bool) -> Vec<usize> {
        let columns = &self.schema.columns;
        let is_open = |column: usize| self.roles[column].is_none() && !self.categorical.contains(&column);
        (0..columns.len()).filter(|&column| is_open(column) && test(&columns[column])).collect()
    }

    fn holding(&self, content: Content) -> Vec<usize> {
        self.undecided(|column| column.content == content)
    }

    fn hinted(&self, role: Role) -> Vec<usize> {
        self.undecided(|column| column.hint == Some(role))
    }

    fn headed(&self, names: &[&str]) -> Vec<usize> {
        self.undecided(|column| self.schema.has_header && names.contains(&fold(&column.name).as_str()))
    }

    fn has(&self, role: Role) -> bool {
        self.roles.contains(&Some(role))
    }

    /// The column's first cells, without the missing ones.
    fn sample(&self, column: usize) -> Result<Vec<String>> {
        Ok(self.reader.sample(column, SAMPLE_ROWS, self.control)?.into_iter().filter(|cell| !cell.is_empty()).collect())
    }

    fn warn(&mut self, code: &str, column: usize, rest: &str) {
        let message = match self.warnings.iter().filter(|warning| warning.code == code).count() {
            ..MAX_WARNINGS => format!("{} {rest}", self.schema.describe(column)),
            MAX_WARNINGS => "more columns were treated likewise; `input` says how each was used".into(),
            _ => return,
        };
        self.warnings.push(Warning::new(code, message));
    }

    fn warn_of_ids(&mut self, column: usize, rest: &str) {
        self.warn("id_column_inferred", column, rest);
    }

    fn by_options(&mut self) -> Result<()> {
        let TableOptions { label_column, id_column, teleport_column, ignore_columns, columns, .. } = self.options;
        for (option, given, role) in [
            ("label_column", label_column, Role::Label),
            ("id_column", id_column, Role::Id),
            ("teleport_column", teleport_column, Role::Teleport),
            ("ignore_columns", ignore_columns, Role::Ignored),
            ("columns", columns, Role::Feature),
        ] {
            let named = match (role, given) {
                (Role::Id | Role::Teleport, Some(name)) => vec![find_column(self.schema, option, name.trim())?],
                _ => find_columns(self.schema, option, given)?,
            };
            for column in named {
                let described = self.schema.describe(column);
                if ![None, Some(Role::Padding), Some(role)].contains(&self.roles[column].replace(role)) {
                    refuse!(InvalidOption, "`{option}` names {described}, which another option names too");
                }
                if role == Role::Teleport && matches!(self.schema.columns[column].content, Content::Vectors(_)) {
                    refuse!(InvalidOption, "`{option}` names {described}, which holds vectors");
                }
            }
        }
        Ok(())
    }

    fn by_remembered_roles(&mut self) -> Result<()> {
        let remembered: &'r _ = &*self.options.remembered;
        let by_name = ColumnsByName::new(self.schema);
        let features = remembered_features(self.schema, remembered).filter(|_| !self.has(Role::Feature));
        if features.is_none() && !(remembered.has_header && self.schema.has_header) {
            return Ok(());
        }
        self.is_familiar = features.is_some() || self.options.is_change;
        for column in features.into_iter().flatten() {
            self.roles[column].get_or_insert(Role::Feature);
        }
        let wanted = |role, is_wanted: bool| if is_wanted && !self.has(role) { role } else { Role::Ignored };
        let id = wanted(Role::Id, self.options.wants_ids);
        let label = wanted(Role::Label, self.options.wants_labels);
        let ids = remembered.id.as_deref().into_iter().zip([id]);
        let is_one_column = |list: &str| !by_name.of(list).is_empty();
        let each_label =
            |list: &'r String| if is_one_column(list) { vec![&list[..]] } else { list.split(',').collect() };
        let labels = remembered.label.iter().flat_map(each_label).map(|name| (name, label));
        let ignored = remembered.ignored.iter().map(|name| (&name[..], Role::Ignored));
        for (name, role) in ids.chain(labels).chain(ignored) {
            if let Some(&column) = by_name.of(name).first() {
                self.roles[column].get_or_insert(role);
            }
        }
        Ok(())
    }

    /// Unless the features are settled, takes those that the format suggests, or else the one column of vectors.
    fn choose_features(&mut self) -> Result<()> {
        if self.has(Role::Feature) {
            return Ok(());
        }
        let hinted = self.hinted(Role::Feature);
        if self.schema.format == "ply" && self.schema.columns.iter().all(|column| column.hint.is_none()) {
            refuse!(
                InvalidData,
                "the PLY file's vertices have no x, y and z, and may be packed; name the features in `columns`"
            );
        }
        let vectors = self.undecided(|column| matches!(column.content, Content::Vectors(_)) && column.hint.is_none());
        if let ([], &[one, other, ..]) = (&hinted[..], &vectors[..]) {
            let one = self.schema.describe(one);
            let other = self.schema.describe(other);
            refuse!(AmbiguousTable, "{one} and {other} both hold vectors; name the features in `columns`");
        }
        for column in if hinted.is_empty() { vectors } else { hinted } {
            self.roles[column] = Some(Role::Feature);
        }
        Ok(())
    }

    /// In text, reading one column is a pass over all. After some of those, the first rows must do.
    fn may_read_column(&mut self) -> bool {
        self.passes += usize::from(["csv", "xlsx"].contains(&self.schema.format));
        self.passes <= MAX_PASSES
    }

    /// Calls [`Self::take_as_ids`] if the column's values hardly repeat. `None` if they do repeat.
    fn take_if_distinct(&mut self, column: usize) -> Result<Option<&'static str>> {
        let is_varied = |distinct: usize, count: usize| count > 2 && distinct as f64 >= DISTINCT_SHARE * count as f64;
        let sample = self.sample(column)?;
        if !is_varied(count_distinct(&sample), sample.len()) {
            return Ok(None);
        }
        if !self.may_read_column() {
            return Ok(Some(self.take_as_ids(column, false)));
        }
        // All rows are read, since labels of many classes look like ids in the first few.
        let names = self.reader.read_names(column, Some(Missing::Skip), self.control)?;
        let _memory = lease_name_table(names.len(), self.control)?;
        let distinct = count_distinct(names.iter().flatten());
        let is_unique = distinct == names.len();
        let hardly_repeats = is_unique || is_varied(distinct, names.iter().flatten().count());
        // In a change, a wrong guess would replace points.
        let can_be_ids = is_unique && !(self.is_familiar && self.options.is_change);
        Ok(hardly_repeats.then(|| self.take_as_ids(column, can_be_ids)))
    }

    /// Makes the column the ids if those are still wanted, or else leaves it out. Returns which, in a warning's words.
    fn take_as_ids(&mut self, column: usize, can_be_ids: bool) -> &'static str {
        let is_taken = can_be_ids && self.options.wants_ids && !self.has(Role::Id);
        self.roles[column] = Some(if is_taken { Role::Id } else { Role::Ignored });
        if is_taken { "taken as the ids" } else { "left out" }
    }

    fn find_ids(&mut self) -> Result<()> {
        for column in self.headed(&["id"]) {
            let outcome = self.take_as_ids(column, true);
            self.warn_of_ids(column, &format!("was {outcome}, not used as a feature; `id_column` chooses another"));
        }
        let index = self.hinted(Role::Id);
        for &column in &index {
            self.take_as_ids(column, index.len() == 1 && self.schema.columns[column].content.can_be_ids());
        }
        // pandas and R write their row names first, under no name: a column for each level, and one more for each time that
        // the table was read back and saved.
        let is_unnamed = |name: &str| name.is_empty() || name.starts_with("Unnamed: ");
        let columns = &self.schema.columns;
        let first_named = columns.iter().position(|column| !is_unnamed(&column.name));
        let mut row_names = self.undecided(|column| self.schema.has_header && is_unnamed(&column.name));
        row_names.retain(|&column| column < first_named.unwrap_or(1));
        row_names.extend(self.headed(&[INDEX_NAME]));
        for column in self.undecided(|column| is_key_name(&column.name)) {
            let can_be_key = match self.schema.columns[column].content {
                Content::Numbers => self.sample(column)?.iter().all(|cell| cell.parse::<i128>().is_ok()),
                content => content == Content::Text,
            };
            if can_be_key && let Some(outcome) = self.take_if_distinct(column)? {
                let advice = "`columns` can make it a feature";
                self.warn_of_ids(column, &format!("looks like a key, and was {outcome}; {advice}"));
            }
        }
        for column in row_names {
            let can_be_ids = self.options.takes_index() && self.schema.columns[column].content.can_be_ids();
            self.take_as_ids(column, can_be_ids);
        }
        Ok(())
    }

    fn find_labels(&mut self) -> Result<()> {
        let has_chosen_features = self.has(Role::Feature);
        let hinted = self.hinted(Role::Label);
        let headed = if hinted.is_empty() { self.headed(&["label", "class"]) } else { hinted.clone() };
        let mut texts = Vec::new();
        let mut has_formatted_numbers = false;
        for column in self.holding(Content::Text).into_iter().filter(|column| !headed.contains(column)) {
            let sample = self.sample(column)?;
            let known = &self.options.known_labels;
            let has_known_label = sample.iter().any(|cell| known.binary_search(&Name::Text(cell[..].into())).is_ok());
            // Prices or dates are not names just because they are not plain numbers.
            let is_measured = match kind_of_text(&sample) {
                FeatureKind::Amount => sample.iter().any(|cell| cell.contains(UNIT_SIGNS)),
                kind => matches!(kind, FeatureKind::Date(_)),
            };
            if is_measured && !has_known_label || sample.iter().all(|cell| is_formatted_number(cell)) {
                has_formatted_numbers = true;
            } else if !has_known_label && let Some(outcome) = self.take_if_distinct(column)? {
                let advice = "`id_column` and `label_column` choose otherwise";
                self.warn_of_ids(column, &format!("differs in nearly every row, and was {outcome}; {advice}"));
            } else if !self.is_familiar || has_known_label {
                texts.push(column);
            }
        }
        let booleans = self.holding(Content::Booleans);
        // A lone column of booleans is the labels only if it stands beside plain numbers.
        let has_times = !self.holding(Content::Times).is_empty();
        let is_plain =
            !has_chosen_features && !has_formatted_numbers && !has_times && !self.holding(Content::Numbers).is_empty();
        let describe = |column| self.schema.describe(column);
        let column = match (&headed[..], &texts[..], &booleans[..]) {
            _ if self.has(Role::Label) => return Ok(()),
            (&[column], ..) if !self.options.wants_labels && !has_chosen_features => {
                let fault = "looks like labels, which are not wanted from this table";
                refuse!(AmbiguousTable, "{} {fault}; leave it out with `ignore_columns`", describe(column))
            }
            (&[one, other, ..], ..) => {
                let advice = "choose with `label_column`, and leave the other out with `ignore_columns`";
                refuse!(AmbiguousTable, "{} and {} could both be the labels; {advice}", describe(one), describe(other))
            }
            _ if !self.options.wants_labels => return Ok(()),
            (&[column], ..) | ([], &[column], _) => column,
            ([], [], &[column]) if is_plain => column,
            _ => return Ok(()),
        };
        self.roles[column] = Some(Role::Label);
        if hinted.is_empty() {
            let advice = "`label_column` chooses another, `categorical_columns` makes it a feature, and `ignore_columns` leaves it out";
            self.warn("label_column_inferred", column, &format!("was taken as the labels; {advice}"));
        }
        Ok(())
    }

    /// A few whole numbers under a name such as `target` may or may not be classes, so they only get a warning.
    fn warn_of_label_like(&mut self) -> Result<()> {
        let has_chosen_features = self.has(Role::Feature);
        if has_chosen_features && (self.has(Role::Label) || !self.options.wants_labels) {
            return Ok(());
        }
        let has_x = self.schema.columns.iter().any(|column| fold(&column.name) == "x");
        let headed = self.headed(&LABEL_LIKE[..LABEL_LIKE.len() - usize::from(has_x)]);
        let keys = self.undecided(|column| is_key_name(&column.name));
        for &column in headed.iter().chain(keys.iter().filter(|key| !headed.contains(key))).take(5) {
            let sample = self.sample(column)?;
            let is_whole =
                |cell: &String| cell.parse::<f64>().map_or(has_chosen_features, |value| value.fract() == 0.0);
            if sample.iter().all(is_whole) && 2 * count_distinct(&sample) <= sample.len() {
                let outcome = if has_chosen_features { "left out" } else { "used as a feature" };
                let advice = "`label_column` makes it the labels, and `ignore_columns` leaves it out";
                self.warn("label_like_column", column, &format!("looks like labels, but was {outcome}; {advice}"));
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<Role>> {
        let rest = if self.has(Role::Feature) { Role::Ignored } else { Role::Feature };
        let texts = self
            .undecided(|column| rest == Role::Feature && matches!(column.content, Content::Text | Content::Nothing));
        for column in texts {
            if is_free_text(self.reader, column, self.control, || self.may_read_column())? {
                self.roles[column] = Some(Role::Ignored);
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
        let roles: Vec<Role> = self.roles.iter().map(|role| role.unwrap_or(rest)).collect();
        if !roles.contains(&Role::Feature) && !self.options.is_change {
            refuse!(InvalidData, "the table has no column left to use as a feature");
        }
        Ok(roles)
    }
}

/// Whether it is a key's name, such as `customer_id`, `PassengerId` or `Row key`.
fn is_key_name(name: &str) -> bool {
    let last_word = name.rsplit(['_', ' ', '-', '.']).next().unwrap_or(name).to_ascii_lowercase();
    let stem = name.strip_suffix("Id").or(name.strip_suffix("ID"));
    ["id", "ids", "key", "uuid", "guid", "pk"].contains(&last_word.as_str())
        || ["index", "idx", "rowid"].contains(&fold(name).as_str())
        || stem.is_some_and(|stem| stem.ends_with(char::is_lowercase))
}

/// Whether the cell is an amount, a percentage, a date or a time: a measurement, though not a plain number.
fn is_formatted_number(cell: &str) -> bool {
    let is_decoration = |character: char| "$€£¥%()-−+/:., \u{a0}T".contains(character);
    cell.contains(|character: char| character.is_ascii_digit())
        && !cell.starts_with('T')
        && cell.chars().all(|character| character.is_ascii_digit() || is_decoration(character))
}
