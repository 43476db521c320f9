//! Sorts what the file of points holds into fields.

use bytes::Bytes;
use encoding_rs::Encoding;

use super::data::{DISTANCES, IDS, INDICES, LABELS, NEIGHBORS, POINTS, TELEPORT};
use super::fields::{Fields, Value};
use super::table_options::{
    COLUMNS, MISSING, ONLY_FOR_TABLES, dialect_of, read_table_options, with_remembered_dialect,
};
use crate::cloud::{Reading, Values};
use crate::error::{Code, Result, Warning, refuse};
use crate::read::format::{self, Format};
use crate::read::json::Document;
use crate::read::meter::{Meter, Tensor};
use crate::read::neighbor_lists::NeighborLists;
use crate::read::opened::Opened;
use crate::read::table::{self, Table, TableOptions};

const NOT_A_TABLE: &str = "only applies to a table, and the points are not one";

enum FileContents {
    Blank,
    Document(Document),
    Table(Box<Table>),
    Neighbors(NeighborLists),
}

pub fn read_file(
    content: &Bytes,
    format: Format,
    charset: Option<&'static Encoding>,
    fields: &mut Fields,
    meter: Meter,
) -> Result<()> {
    let no_table_options = fields.forbid(ONLY_FOR_TABLES, NOT_A_TABLE);
    read_table_options(fields)?;
    fields.table.charset = charset;
    let (contents, warnings) = read_as_remembered(content, format, fields, meter)?;
    fields.warnings.extend(warnings);
    match contents {
        FileContents::Table(table) => return add_table(*table, fields),
        FileContents::Document(document) => add_document(document, fields)?,
        FileContents::Neighbors(lists) if fields.accepts(&NEIGHBORS) => {
            let message = "the file was read as distances to neighbours; send features as a dense array";
            fields.warnings.push(Warning::new("neighbors_inferred", message));
            fields.add(NEIGHBORS.name, Value::Neighbors(lists))?;
        }
        FileContents::Neighbors(_) => {
            refuse!(InvalidData, "the file holds distances to neighbours, but points are needed here")
        }
        FileContents::Blank => {
            let has_others = [NEIGHBORS, INDICES, DISTANCES, IDS].iter().any(|parameter| fields.has(parameter));
            if fields.accepts(&POINTS) && content.is_empty() && !has_others {
                refuse!(UnreadableBody, "the body is empty; send JSON, a table or a .npy array");
            }
        }
    }
    no_table_options.and_then(|()| fields.forbid(ONLY_FOR_TABLES, NOT_A_TABLE))
}

/// A dataset's options are tried first, and kept if they find its columns: a later file may be written another way.
fn read_as_remembered(
    content: &Bytes,
    format: Format,
    fields: &mut Fields,
    meter: Meter,
) -> Result<(FileContents, Vec<Warning>)> {
    let read = |options: &TableOptions, must_match: bool| {
        format::open(content, format, options, meter, |opened, warnings| {
            let contents = match opened {
                Opened::Table(reader) if must_match && !table::has_remembered_columns(reader.schema(), options) => {
                    refuse!(InvalidData, "other columns")
                }
                Opened::Table(reader) => {
                    format::check_options(reader.schema().format, &fields.table)?;
                    FileContents::Table(Box::new(table::read(&*reader, options, meter)?))
                }
                Opened::Blank => FileContents::Blank,
                Opened::Document(document) => FileContents::Document(document),
                Opened::Neighbors(lists) => FileContents::Neighbors(lists),
            };
            Ok((contents, warnings))
        })
    };
    for remembered in with_remembered_dialect(&fields.table) {
        match read(&remembered, true) {
            Err(error) if !matches!(error.code, Code::TooLarge | Code::Busy | Code::Cancelled) => {}
            Ok(found @ (FileContents::Table(_), _)) => {
                fields.table = remembered;
                return Ok(found);
            }
            other => return other,
        }
    }
    read(&fields.table, false)
}

fn add_document(document: Document, fields: &mut Fields) -> Result<()> {
    for (name, value) in document.fields {
        if value != "null" || !fields.is_known(&name) {
            fields.add(&name, Value::Json(value))?;
        }
    }
    fields.table.missing = fields.choice(&MISSING)?.or(fields.table.missing);
    fields.table.columns = fields.text(&COLUMNS)?.or(fields.table.columns.take());
    document.points.map_or(Ok(()), |points| fields.add(POINTS.name, Value::Tensor(points)))
}

fn add_table(mut table: Table, fields: &mut Fields) -> Result<()> {
    fields.warnings.extend(table.warnings);
    table.shape.dialect = dialect_of(&fields.table);
    let rows = table.ids.as_ref().map_or(0, Vec::len);
    fields.reading = Some(Reading { format: table.format, shape: table.shape, rows, skipped: Vec::new() });
    let weights =
        |weights: Vec<f64>| Value::Tensor(Tensor { shape: vec![weights.len()], values: Values::Double(weights) });
    // A deletion takes only the ids of a table.
    let is_for_ids = fields.accepts(&IDS) && !fields.accepts(&POINTS);
    let found = [
        (POINTS, table.points.filter(|_| !is_for_ids).map(Value::Tensor)),
        (IDS, table.ids.map(Value::Names)),
        (LABELS, table.labels.map(Value::Names)),
        (TELEPORT, table.teleport.map(weights)),
    ];
    found.into_iter().try_for_each(|(parameter, value)| value.map_or(Ok(()), |value| fields.add(parameter.name, value)))
}
