//! Decides what each column of a table is for.

use super::cells::{is_formatted_number, is_missing};
use super::layout::Layout;
use super::options::{TableOptions, fold};
use super::sample::Content;
use crate::error::{Result, Warning, quoted, refuse};

#[derive(Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Feature,
    Id,
    Label,
    Teleport,
    Ignored,
    /// Made by a delimiter at the end of each line. It must stay empty.
    Padding,
}

impl Layout<'_> {
    /// A column as messages name it.
    pub fn describe(&self, column: usize) -> String {
        match self.heading(column) {
            "" => format!("column {column}"),
            name => format!("column {column} ({})", quoted(name)),
        }
    }

    fn heading(&self, column: usize) -> &str {
        self.header.as_ref().map_or("", |header| &header[column])
    }

    /// A column by its name, or failing that by its name in any case, or by its number.
    fn find(&self, option: &str, wanted: &str) -> Result<usize> {
        let (columns, loosely) = (0..self.contents.len(), fold(wanted));
        let mut found: Vec<usize> =
            columns.clone().filter(|&column| self.header.is_some() && self.heading(column) == wanted).collect();
        if found.is_empty() {
            found.extend(
                columns.clone().filter(|&column| self.header.is_some() && fold(self.heading(column)) == loosely),
            );
        }
        match (&found[..], wanted.parse::<usize>()) {
            ([column], _) => Ok(*column),
            ([], Ok(column)) if columns.contains(&column) => Ok(column),
            ([], _) => {
                let names: Vec<String> = self.header.iter().flatten().take(20).map(|name| quoted(name)).collect();
                let names = if names.is_empty() {
                    "there is no header".into()
                } else {
                    format!("the names begin {}", names.join(", "))
                };
                refuse!(
                    InvalidOption,
                    "`{option}` is {}, but there is no such column; they are numbered 0 to {}, and {names}",
                    quoted(wanted),
                    columns.end - 1
                )
            }
            _ => refuse!(
                AmbiguousTable,
                "`{option}` is {}, which is the name of columns {} and {}; give its number",
                quoted(wanted),
                found[0],
                found[1]
            ),
        }
    }
}

pub fn assign(layout: &Layout, options: &TableOptions, warnings: &mut Vec<Warning>) -> Result<Vec<Role>> {
    let mut roles = vec![Role::Feature; layout.contents.len()];
    let ignored = options
        .ignore_columns
        .iter()
        .flat_map(|list| if layout.find("", list).is_ok() { vec![list.as_str()] } else { list.split(',').collect() });
    let named = [
        ("label_column", &options.label_column, Role::Label),
        ("id_column", &options.id_column, Role::Id),
        ("teleport_column", &options.teleport_column, Role::Teleport),
    ];
    let named = named.into_iter().filter_map(|(option, wanted, role)| Some((option, wanted.as_deref()?, role)));
    for (option, wanted, role) in
        named.chain(ignored.filter(|name| !name.is_empty()).map(|name| ("ignore_columns", name, Role::Ignored)))
    {
        let column = layout.find(option, wanted.trim())?;
        if ![Role::Feature, role].contains(&std::mem::replace(&mut roles[column], role)) {
            refuse!(InvalidOption, "`{option}` names {}, which another option names too", layout.describe(column));
        }
    }

    let undecided = |roles: &[Role], test: &dyn Fn(usize) -> bool| -> Vec<usize> {
        (0..roles.len()).filter(|&column| roles[column] == Role::Feature && test(column)).collect()
    };
    let is_headed = |column: usize, names: &[&str]| {
        layout.header.is_some() && names.contains(&fold(layout.heading(column)).as_str())
    };
    for column in
        undecided(&roles, &|column| layout.contents[column] == Content::Nothing && layout.heading(column).is_empty())
    {
        // An empty column between filled ones is missing data.
        let is_empty =
            |column: usize| layout.sample.iter().all(|row| row.cells.get(column).is_none_or(|cell| cell.is_empty()));
        if (column..roles.len()).all(is_empty) || (0..=column).all(is_empty) || layout.header.is_some() {
            roles[column] = Role::Padding;
        }
    }

    // pandas and R write their row names first, under no name.
    let first = roles.iter().position(|role| *role != Role::Padding);
    let index = undecided(&roles, &|column| Some(column) == first && is_headed(column, &["", "unnamed: 0"]));
    for column in [undecided(&roles, &|column| is_headed(column, &["id"])), index].concat() {
        let as_ids = options.wants_ids && !roles.contains(&Role::Id);
        roles[column] = if as_ids { Role::Id } else { Role::Ignored };
        if is_headed(column, &["id"]) {
            let fate = if as_ids { "taken as the ids" } else { "left out" };
            warnings.push(Warning::new(
                "id_column_inferred",
                format!("{} was {fate}, not used as a feature; `id_column` chooses another", layout.describe(column)),
            ));
        }
    }

    let headed = undecided(&roles, &|column| is_headed(column, &["label", "class"]));
    let texts = undecided(&roles, &|column| layout.contents[column] == Content::Text);
    if !roles.contains(&Role::Label) {
        match (&headed[..], &texts[..]) {
            (&[column], _) if !options.wants_labels => refuse!(
                AmbiguousTable,
                "{} looks like labels, which are not wanted from this table; leave it out with `ignore_columns`",
                layout.describe(column)
            ),
            ([], &[column]) if !options.wants_labels || is_measurement(layout, column) => {}
            (&[column], _) | ([], &[column]) => {
                roles[column] = Role::Label;
                warnings.push(Warning::new("label_column_inferred", format!("{} was taken as the labels; `label_column` chooses another, and `ignore_columns` leaves it out", layout.describe(column))));
            }
            (&[one, other, ..], _) => refuse!(
                AmbiguousTable,
                "{} and {} could both be the labels; choose with `label_column`, and leave the other out with `ignore_columns`",
                layout.describe(one),
                layout.describe(other)
            ),
            ([], _) => {}
        }
    }
    let texts = undecided(&roles, &|column| layout.contents[column] == Content::Text);
    if let Some(&column) = texts.first() {
        let example = filled(layout, column).next().map_or(String::new(), quoted);
        let all: Vec<String> = texts.iter().take(5).map(|&column| layout.describe(column)).collect();
        refuse!(
            AmbiguousTable,
            "features must be plain numbers, but there is text such as {example} in {}; name each in `label_column`, `id_column` or `ignore_columns`",
            all.join(" and ")
        );
    }
    if !roles.contains(&Role::Feature) {
        refuse!(InvalidData, "the table has no column of numbers left to use as a feature");
    }
    Ok(roles)
}

fn filled<'a>(layout: &'a Layout, column: usize) -> impl Iterator<Item = &'a str> {
    layout
        .sample
        .iter()
        .filter_map(move |row| row.cells.get(column))
        .map(AsRef::as_ref)
        .filter(|cell| !is_missing(cell))
}

/// Prices or dates are not labels just because they are not plain numbers.
fn is_measurement(layout: &Layout, column: usize) -> bool {
    filled(layout, column).all(is_formatted_number)
}
