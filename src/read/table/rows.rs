//! Reads a table's rows into numbers and names.

use super::cells::{self, Decimal, Notation, is_missing, is_numeric};
use super::layout::{self, Layout};
use super::options::{TableOptions, fold, most_cells};
use super::records::{Delimiter, Record, Records};
use super::roles::{self, Role};
use crate::cloud::Name;
use crate::error::{Code, Error, Result, Warning, quoted, refuse};
use crate::read::meter::{Meter, Names, Numbers, Tensor};

pub struct Table {
    pub points: Tensor,
    /// The features' names, if there is a header.
    pub columns: Vec<String>,
    pub ids: Option<Vec<Option<Name>>>,
    pub labels: Option<Vec<Option<Name>>>,
    pub teleport: Option<Vec<f64>>,
    pub warnings: Vec<Warning>,
}

pub fn read(text: &str, options: &TableOptions, meter: Meter) -> Result<Table> {
    let mut layout = layout::detect(text, options, most_cells(meter))?;
    let mut warnings = std::mem::take(&mut layout.warnings);
    let roles = roles::assign(&layout, options, &mut warnings)?;
    let features = roles.iter().filter(|role| **role == Role::Feature).count();
    let needed_cells = roles.iter().rposition(|role| *role != Role::Padding).map_or(0, |last| last + 1);

    let (mut points, mut weights) = (Numbers::new(meter), Numbers::new(meter));
    let (mut ids, mut labels) = (Names::new(meter), Names::new(meter));
    let (mut records, mut record, mut rows, mut spelled_missing) = (layout.records.clone(), Record::default(), 0, None);
    let mut total_line = None;
    while records.read(&mut record)? {
        meter.control.check()?;
        if record.line < layout.first_data_line || layout.is_comment(&record) {
            continue;
        }
        if record.cells.len() < needed_cells || record.cells.iter().skip(roles.len()).any(|cell| !cell.is_empty()) {
            refuse!(
                InvalidData,
                "row {rows} (line {}) has {} cells, but the table has {needed_cells} columns",
                record.line,
                record.cells.len()
            );
        }
        for (column, (cell, role)) in record.cells.iter().zip(&roles).enumerate() {
            let number = || layout.notation.number(cell).ok_or_else(|| bad_cell(&layout, &record, rows, column));
            match role {
                Role::Feature => points.push(number()?)?,
                Role::Teleport => weights.push(number()?)?,
                Role::Id => ids.push(text_name(cell, str::is_empty))?,
                Role::Label => {
                    if !cell.is_empty() && is_missing(cell) {
                        spelled_missing.get_or_insert_with(|| quoted(cell));
                    }
                    labels.push(text_name(cell, is_missing))?;
                }
                Role::Padding if !cell.is_empty() => refuse!(
                    InvalidData,
                    "row {rows} (line {}) has {} in column {column}, which is empty in the rows before",
                    record.line,
                    quoted(cell)
                ),
                Role::Padding | Role::Ignored => {}
            }
        }
        let is_total = |cell: &str| {
            ["total", "totals", "grand total", "sum"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(cell.trim_end_matches(':')))
        };
        total_line = record.cells.iter().any(|cell| is_total(cell)).then_some(record.line);
        rows += 1;
        meter.limits.check_shape(rows, features)?;
    }

    warnings.extend(total_line.map(|line| {
        Warning::new(
            "total_row",
            format!("line {line} looks like a total, and was ranked as a point; remove it if it is not one"),
        )
    }));
    warnings.extend(spelled_missing.map(|label| {
        Warning::new(
            "missing_labels",
            format!("the label {label} was read as missing, so those points are in no class"),
        )
    }));
    let (mut ids, mut labels) = (ids.finish(), labels.finish());
    cells::type_ids(&mut ids);
    cells::type_labels(&mut labels, layout.notation);
    let named = layout.header.iter().flatten().zip(&roles);
    Ok(Table {
        columns: named.filter(|(_, role)| **role == Role::Feature).map(|(name, _)| fold(name)).collect(),
        points: Tensor { shape: vec![rows, features], values: points.finish() },
        ids: roles.contains(&Role::Id).then_some(ids),
        labels: roles.contains(&Role::Label).then_some(labels),
        teleport: roles.contains(&Role::Teleport).then(|| weights.finish().into_doubles()),
        warnings,
    })
}

fn text_name(cell: &str, is_absent: fn(&str) -> bool) -> Option<Name> {
    (!is_absent(cell)).then(|| Name::Text(cell.into()))
}

#[cold]
fn bad_cell(layout: &Layout, record: &Record, row: usize, column: usize) -> Error {
    let cell = &record.cells[column];
    let advice = if is_missing(cell) {
        "a number is needed: fill it in, drop the row, or leave the column out with `ignore_columns`"
    } else if is_numeric(cell) && cell.contains([',', '.']) {
        "its decimal mark differs from that of other cells; `decimal` says which one is meant"
    } else {
        "a finite number is needed; if the column is not a feature, name it in `label_column`, `id_column` or `ignore_columns`"
    };
    let shown = if cell.is_empty() { "empty".into() } else { quoted(cell) };
    Code::InvalidData.because(format!(
        "row {row} (line {}), {} is {shown}; {advice}",
        record.line,
        layout.describe(column)
    ))
}

/// The ids or labels of `count` points, one a line. An empty line is a missing label.
pub fn lines_of_names(text: &str, are_ids: bool, count: usize, meter: Meter) -> Result<Vec<Option<Name>>> {
    let mut names = Names::new(meter);
    let lines = text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    for line in lines.map(str::trim) {
        let mut record = Record::default();
        let is_quoted = line.starts_with('"') && Records::new(line, Delimiter::Comma, 1).read(&mut record).is_ok();
        names.push(text_name(
            if is_quoted { &record.cells[0] } else { line },
            if are_ids { str::is_empty } else { is_missing },
        ))?;
    }
    let mut names = names.finish();
    // A header is dropped only if it says what it is, since a label too many may be a mistake.
    let is_heading =
        |name: &Name| ["id", "ids", "label", "labels", "class"].contains(&fold(&name.to_string()).as_str());
    if names.len() > count && names[0].as_ref().is_some_and(is_heading) && !names[1..].contains(&names[0]) {
        names.remove(0);
    }
    while names.len() > count && names.pop_if(|name| name.is_none()).is_some() {}
    if are_ids {
        cells::type_ids(&mut names);
    } else {
        cells::type_labels(&mut names, Notation { decimal: Decimal::Point, certain: false });
    }
    Ok(names)
}
