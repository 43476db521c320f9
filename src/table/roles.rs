//! Decides what each column of a table is for: by the options, then by what a dataset remembers, then by
//! the columns' names and contents.

use foldhash::HashSet;

use super::by_name::{ColumnsByName, find, remembered_features};
use super::cells::TableReader;
use super::names::{Name, fold, lease_name_table};
use super::options::TableOptions;
use super::schema::{Content, INDEX_NAME, Role, Schema};
use crate::prelude::*;

const SAMPLE_ROWS: usize = 200;
/// Text of which this share differs names the rows, and not their classes.
const DISTINCT_SHARE: f64 = 0.9;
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
    let mut table = Assignment { reader, schema, options, roles, is_familiar: false, warnings, control };
    table.by_options()?;
    table.by_remembered_roles()?;
    let has_chosen_features = table.choose_features()?;
    table.find_ids()?;
    table.find_labels(has_chosen_features)?;
    table.note_label_like(has_chosen_features)?;
    table.finish(has_chosen_features)
}

struct Assignment<'a> {
    reader: &'a dyn TableReader,
    schema: &'a Schema,
    options: &'a TableOptions,
    roles: Vec<Option<Role>>,
    /// Whether a dataset knows the table. A column that is new to it then has a role only by its name.
    is_familiar: bool,
    warnings: &'a mut Vec<Warning>,
    control: &'a Control,
}

#[derive(Clone, Copy, PartialEq)]
enum Variety {
    Repeating,
    NearlyUnique,
    Unique,
}

impl Assignment<'_> {
    fn undecided(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.roles.len()).filter(|&column| self.roles[column].is_none() && test(column)).collect()
    }

    fn holding(&self, content: Content) -> Vec<usize> {
        self.undecided(|column| self.schema.columns[column].content == content)
    }

    fn hinted(&self, role: Role) -> Vec<usize> {
        self.undecided(|column| self.schema.columns[column].hint == Some(role))
    }

    fn headed(&self, names: &[&str]) -> Vec<usize> {
        self.undecided(|column| {
            self.schema.has_header && names.contains(&fold(&self.schema.columns[column].name).as_str())
        })
    }

    fn has(&self, role: Role) -> bool {
        self.roles.contains(&Some(role))
    }

    fn filled(&self, column: usize) -> Result<Vec<String>> {
        Ok(self.reader.sample(column, SAMPLE_ROWS, self.control)?.into_iter().filter(|cell| !cell.is_empty()).collect())
    }

    fn warn(&mut self, code: &str, column: usize, rest: &str) {
        self.warnings.push(Warning::new(code, format!("{} {rest}", self.schema.describe(column))));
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
            let Some(given) = given else { continue };
            let is_list = matches!(role, Role::Ignored | Role::Feature) && find(self.schema, option, given).is_err();
            let names: Vec<&str> =
                if is_list { given.split(',').filter(|name| !name.is_empty()).collect() } else { vec![given] };
            for wanted in names {
                self.control.check()?;
                let column = find(self.schema, option, wanted.trim())?;
                if ![None, Some(Role::Padding), Some(role)].contains(&self.roles[column].replace(role)) {
                    refuse!(
                        InvalidOption,
                        "`{option}` names {}, which another option names too",
                        self.schema.describe(column)
                    );
                }
                if role == Role::Teleport && matches!(self.schema.columns[column].content, Content::Vectors(_)) {
                    refuse!(InvalidOption, "`{option}` names {}, which holds vectors", self.schema.describe(column));
                }
            }
        }
        Ok(())
    }

    fn by_remembered_roles(&mut self) -> Result<()> {
        let remembered = &*self.options.remembered;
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
        let others = [
            (remembered.id.as_slice(), id),
            (remembered.label.as_slice(), label),
            (&remembered.ignored[..], Role::Ignored),
        ];
        for (name, role) in others.into_iter().flat_map(|(names, role)| names.iter().map(move |name| (name, role))) {
            if let Some(&column) = by_name.of(name).first() {
                self.roles[column].get_or_insert(role);
            }
        }
        Ok(())
    }

    /// Whether some columns are singled out as the features, so that the rest are left out.
    fn choose_features(&mut self) -> Result<bool> {
        if !self.has(Role::Feature) {
            let hinted = self.hinted(Role::Feature);
            let columns = &self.schema.columns;
            let vectors = self.undecided(|column| {
                matches!(columns[column].content, Content::Vectors(_)) && columns[column].hint.is_none()
            });
            if let ([], [one, other, ..]) = (&hinted[..], &vectors[..]) {
                let one = self.schema.describe(*one);
                let other = self.schema.describe(*other);
                refuse!(AmbiguousTable, "{one} and {other} both hold vectors; name the features in `columns`");
            }
            for column in if hinted.is_empty() { vectors } else { hinted } {
                self.roles[column] = Some(Role::Feature);
            }
        }
        Ok(self.has(Role::Feature))
    }

    /// Judged on all rows, since many classes look like ids in the first few.
    fn variety(&self, column: usize) -> Result<Variety> {
        let is_varied =
            |distinct: usize, filled: usize| filled > 2 && distinct as f64 >= DISTINCT_SHARE * filled as f64;
        let sample = self.filled(column)?;
        if !is_varied(sample.iter().collect::<HashSet<_>>().len(), sample.len()) {
            return Ok(Variety::Repeating);
        }
        let names = self.reader.read_column(column, true, self.control)?.take_ids(column, self.control)?;
        let _memory = lease_name_table(names.len(), self.control)?;
        Ok(match names.iter().flatten().collect::<HashSet<_>>().len() {
            distinct if distinct == names.len() => Variety::Unique,
            distinct if is_varied(distinct, names.iter().flatten().count()) => Variety::NearlyUnique,
            _ => Variety::Repeating,
        })
    }

    /// In a change, a wrong guess would replace points.
    fn may_name_rows(&self, variety: Variety) -> bool {
        variety == Variety::Unique && !(self.is_familiar && self.options.is_change)
    }

    /// Makes it the ids if those are still wanted, and says what became of it.
    fn take_as_ids(&mut self, column: usize, can_be: bool) -> &'static str {
        let is_taken = can_be && self.options.wants_ids && !self.has(Role::Id);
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
            self.take_as_ids(column, index.len() == 1 && self.schema.columns[column].content.can_have_role());
        }
        // pandas and R write their row names first, under no name.
        let first = self.roles.iter().position(|role| *role != Some(Role::Padding));
        let mut row_names = self.headed(&["", "unnamed: 0"]);
        row_names.retain(|&column| Some(column) == first);
        row_names.extend(self.headed(&[INDEX_NAME]));
        for column in self.undecided(|column| is_key_name(&self.schema.columns[column].name)) {
            let can_be_key = match self.schema.columns[column].content {
                Content::Numbers => self.filled(column)?.iter().all(|cell| cell.parse::<i128>().is_ok()),
                content => content == Content::Text,
            };
            if can_be_key && let variety @ (Variety::Unique | Variety::NearlyUnique) = self.variety(column)? {
                let outcome = self.take_as_ids(column, self.may_name_rows(variety));
                let advice = "`columns` can make it a feature";
                self.warn_of_ids(column, &format!("looks like a key, and was {outcome}; {advice}"));
            }
        }
        for column in row_names {
            let can_be_ids = self.options.takes_index() && self.schema.columns[column].content.can_have_role();
            self.take_as_ids(column, can_be_ids);
        }
        Ok(())
    }

    fn find_labels(&mut self, has_chosen_features: bool) -> Result<()> {
        let hinted = self.hinted(Role::Label);
        let headed = if hinted.is_empty() { self.headed(&["label", "class"]) } else { hinted.clone() };
        let mut texts = Vec::new();
        let mut has_other_text = false;
        for column in self.holding(Content::Text).into_iter().filter(|column| !headed.contains(column)) {
            let sample = self.filled(column)?;
            let is_known =
                |cell: &String| self.options.known_labels.binary_search(&Name::Text(cell[..].into())).is_ok();
            // Prices or dates are not names just because they are not plain numbers.
            if sample.iter().all(|cell| is_formatted_number(cell)) {
                has_other_text = true;
            } else if !sample.iter().any(is_known)
                && let variety @ (Variety::Unique | Variety::NearlyUnique) = self.variety(column)?
            {
                let outcome = self.take_as_ids(column, self.may_name_rows(variety));
                let advice = "`id_column` and `label_column` choose otherwise";
                self.warn_of_ids(column, &format!("differs in nearly every row, and was {outcome}; {advice}"));
            } else if !self.is_familiar || sample.iter().any(is_known) {
                texts.push(column);
            }
        }
        let booleans = self.holding(Content::Booleans);
        let is_plain = !has_chosen_features && !has_other_text && !self.holding(Content::Numbers).is_empty();
        let column = match (&headed[..], &texts[..], &booleans[..]) {
            _ if self.has(Role::Label) => return Ok(()),
            (&[column], ..) if !self.options.wants_labels && !has_chosen_features => refuse!(
                AmbiguousTable,
                "{} looks like labels, which are not wanted from this table; leave it out with `ignore_columns`",
                self.schema.describe(column)
            ),
            (&[one, other, ..], ..) => refuse!(
                AmbiguousTable,
                "{} and {} could both be the labels; choose with `label_column`, and leave the other out with `ignore_columns`",
                self.schema.describe(one),
                self.schema.describe(other)
            ),
            _ if !self.options.wants_labels => return Ok(()),
            (&[column], ..) | ([], &[column], _) => column,
            ([], [], &[column]) if is_plain => column,
            _ => return Ok(()),
        };
        self.roles[column] = Some(Role::Label);
        if hinted.is_empty() {
            let advice = "`label_column` chooses another, and `ignore_columns` leaves it out";
            self.warn("label_column_inferred", column, &format!("was taken as the labels; {advice}"));
        }
        Ok(())
    }

    /// A few whole numbers under a name such as `target` may be meant as classes, but may as well not.
    fn note_label_like(&mut self, has_chosen_features: bool) -> Result<()> {
        if has_chosen_features && (self.has(Role::Label) || !self.options.wants_labels) {
            return Ok(());
        }
        let has_x = self.schema.columns.iter().any(|column| fold(&column.name) == "x");
        let mut columns = self.headed(&LABEL_LIKE[..LABEL_LIKE.len() - usize::from(has_x)]);
        columns.extend(
            self.undecided(|column| is_key_name(&self.schema.columns[column].name) && !columns.contains(&column)),
        );
        for column in columns.into_iter().take(5) {
            let sample = self.filled(column)?;
            let is_whole =
                |cell: &String| cell.parse::<f64>().map_or(has_chosen_features, |value| value.fract() == 0.0);
            if sample.iter().all(is_whole) && 2 * sample.iter().collect::<HashSet<_>>().len() <= sample.len() {
                let outcome = if has_chosen_features { "left out" } else { "used as a feature" };
                let advice = "`label_column` makes it the labels, and `ignore_columns` leaves it out";
                self.warn("label_like_column", column, &format!("looks like labels, but was {outcome}; {advice}"));
            }
        }
        Ok(())
    }

    fn finish(self, has_chosen_features: bool) -> Result<Vec<Role>> {
        let rest = if has_chosen_features { Role::Ignored } else { Role::Feature };
        let roles: Vec<Role> = self.roles.iter().map(|role| role.unwrap_or(rest)).collect();
        let is_text =
            |&column: &usize| roles[column] == Role::Feature && self.schema.columns[column].content == Content::Text;
        let texts: Vec<usize> = (0..roles.len()).filter(is_text).take(5).collect();
        if let Some(&column) = texts.first() {
            let all: Vec<String> = texts.iter().map(|&column| self.schema.describe(column)).collect();
            refuse!(
                AmbiguousTable,
                "features must be plain numbers, but there is text such as {} in {}; name each in `label_column`, `id_column` or `ignore_columns`, or the features in `columns`",
                self.filled(column)?.first().map_or(String::new(), |cell| quoted(cell)),
                all.join(" and ")
            );
        }
        if !roles.contains(&Role::Feature) && !self.options.is_change {
            refuse!(InvalidData, "the table has no column of numbers left to use as a feature");
        }
        Ok(roles)
    }
}

/// As in `customer_id`, `PassengerId` or `Row key`.
fn is_key_name(name: &str) -> bool {
    let last_word = name.rsplit(['_', ' ', '-', '.']).next().unwrap_or(name).to_ascii_lowercase();
    let stem = name.strip_suffix("Id").or(name.strip_suffix("ID"));
    ["id", "ids", "key", "uuid", "guid", "pk"].contains(&last_word.as_str())
        || ["index", "idx", "rowid"].contains(&fold(name).as_str())
        || stem.is_some_and(|stem| stem.ends_with(char::is_lowercase))
}

/// An amount, a percentage, a date or a time: a measurement, though not a plain number.
fn is_formatted_number(cell: &str) -> bool {
    let is_decoration = |character: char| "$€£¥%()-−+/:., \u{a0}T".contains(character);
    cell.contains(|character: char| character.is_ascii_digit())
        && !cell.starts_with('T')
        && cell.chars().all(|character| character.is_ascii_digit() || is_decoration(character))
}
