//! Ids or labels in a file of their own.

use super::cells::{self, Notation, is_missing, text_name};
use super::records::{Record, Records};
use crate::cloud::{Name, fold};
use crate::error::Result;
use crate::read::meter::{Meter, Names};
use crate::read::table::{Decimal, Delimiter};

/// The ids or labels of `count` points, if that is known, one a line. An empty line is a missing label.
pub fn lines_of_names(text: &str, are_ids: bool, count: Option<usize>, meter: Meter) -> Result<Vec<Option<Name>>> {
    let mut names = Names::new(meter);
    let lines = text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
    for line in lines.map(str::trim) {
        let mut record = Record::default();
        let is_quoted = line.starts_with('"') && Records::new(line, Delimiter::Comma, 1).read(&mut record).is_ok();
        names.push(text_name(
            if is_quoted { record.exact(0) } else { line },
            if are_ids { str::is_empty } else { is_missing },
        ))?;
    }
    let mut names = names.finish();
    // A header is dropped only if it says what it is, since a label too many may be a mistake.
    let is_heading =
        |name: &Name| ["id", "ids", "label", "labels", "class"].contains(&fold(&name.to_string()).as_str());
    let count = count.unwrap_or(0);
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
