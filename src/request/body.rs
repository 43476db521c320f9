//! Unpacks a body, and sorts what it holds into fields.

use bytes::Bytes;

use super::data::{DISTANCES, IDS, INDICES, LABELS, NEIGHBORS, POINTS, TELEPORT};
use super::fields::{Fields, Value};
use super::multipart;
use super::table_options::{FOR_TABLES, read_table_options};
use crate::cloud::Values;
use crate::control::Step;
use crate::error::{Result, quoted, refuse};
use crate::read::format::{self, BINARY, Contents, Format};
use crate::read::gzip::{inflate, inflate_if_gzip, is_gzip};
use crate::read::meter::{Meter, Tensor};
use crate::read::table::{Preview, Table, TableOptions};

const NOT_A_TABLE: &str = "only applies to a table, and the points are not one";

#[derive(Clone, Debug)]
pub enum Packaging {
    File(Format),
    Multipart { boundary: String },
}

impl Packaging {
    pub fn of_content_type(content_type: &str) -> Result<Self> {
        let media_type = content_type.split(';').next().unwrap_or("").trim().to_ascii_lowercase();
        if media_type == "multipart/form-data" {
            return match multipart::header_parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty()) {
                Some(boundary) => Ok(Self::Multipart { boundary: boundary.into() }),
                None => refuse!(UnreadableBody, "the multipart content type names no boundary"),
            };
        }
        let Some(format) = Format::of_media_type(&media_type) else {
            refuse!(
                UnsupportedMediaType,
                "the content type {} is not one of application/json, text/csv, text/tab-separated-values, text/plain, \
                 {}, application/octet-stream and multipart/form-data",
                quoted(&media_type),
                BINARY.iter().map(|format| format.media_type).collect::<Vec<_>>().join(", ")
            );
        };
        Ok(Self::File(format))
    }
}

pub struct Upload {
    pub packaging: Packaging,
    /// Whether it is declared as gzip. It is also recognised without that.
    pub gzip: bool,
    pub content: Bytes,
}

impl Upload {
    pub fn is_compressed(&self) -> bool {
        self.gzip || is_gzip(&self.content)
    }

    pub fn preview(self, mut fields: Fields, meter: Meter) -> Result<Preview> {
        let Packaging::File(format) = self.packaging else { return Ok(Preview::default()) };
        // It looks for ids and labels as a ranking would.
        let options = TableOptions { wants_labels: true, wants_ids: true, ..read_table_options(&mut fields)? };
        format::preview(&inflate_if_gzip(self.content, meter)?, format, &options, meter)
    }

    /// Adds the body's fields to those from the query string.
    pub fn read_into(self, mut fields: Fields, meter: Meter) -> Result<Fields> {
        meter.control.begin(Step::Parse, 1)?;
        let content = if self.is_compressed() { inflate(&self.content, meter)? } else { self.content };
        match self.packaging {
            Packaging::File(format) => read_file(&content, format, &mut fields, meter)?,
            Packaging::Multipart { boundary } => {
                // The other parts come first, since they may say how to read a table.
                let (points, others): (Vec<_>, Vec<_>) =
                    multipart::split(&content, &boundary)?.into_iter().partition(|part| part.name == POINTS.name);
                for part in others {
                    fields.add_loose(&part.name, part.content)?;
                }
                for part in points {
                    read_file(&inflate_if_gzip(part.content, meter)?, Format::Unknown, &mut fields, meter)?;
                }
            }
        }
        fields.forbid(FOR_TABLES, NOT_A_TABLE).map(|()| fields)
    }
}

fn read_file(content: &[u8], format: Format, fields: &mut Fields, meter: Meter) -> Result<()> {
    let no_table_options = fields.forbid(FOR_TABLES, NOT_A_TABLE);
    match format::read(content, format, &read_table_options(fields)?, meter)? {
        Contents::Table(table) => return add_table(table, fields),
        Contents::Document(document) => {
            for (name, value) in document.fields {
                if value != "null" || !fields.is_known(&name) {
                    fields.add(&name, Value::Json(value))?;
                }
            }
            document.points.map_or(Ok(()), |points| fields.add(POINTS.name, Value::Tensor(points)))?;
        }
        Contents::Blank => {
            let has_neighbors = [NEIGHBORS, INDICES, DISTANCES].iter().any(|parameter| fields.has(parameter));
            if fields.accepts(&POINTS) && content.is_empty() && !has_neighbors {
                refuse!(UnreadableBody, "the body is empty; send JSON, a table or a .npy array");
            }
        }
    }
    no_table_options
}

fn add_table(table: Table, fields: &mut Fields) -> Result<()> {
    fields.warnings.extend(table.warnings);
    fields.columns = table.columns;
    let weights =
        |weights: Vec<f64>| Value::Tensor(Tensor { shape: vec![weights.len()], values: Values::Double(weights) });
    let found = [
        (POINTS, Some(Value::Tensor(table.points))),
        (IDS, table.ids.map(Value::Names)),
        (LABELS, table.labels.map(Value::Names)),
        (TELEPORT, table.teleport.map(weights)),
    ];
    found.into_iter().try_for_each(|(parameter, value)| value.map_or(Ok(()), |value| fields.add(parameter.name, value)))
}
