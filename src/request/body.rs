//! Unpacks a body into its files and fields.

use bytes::Bytes;
use encoding_rs::Encoding;

use super::data::POINTS;
use super::fields::Fields;
use super::file::read_file;
use super::multipart;
use super::table_options::{OTHER_CELLS, encoding_named, read_table_options};
use crate::control::Step;
use crate::error::{Result, quoted, refuse};
use crate::read::compression::{Compression, expand_if_compressed};
use crate::read::format::{self, BINARY, Format};
use crate::read::meter::Meter;
use crate::read::opened::Opened;
use crate::read::table::{self, Preview, TableOptions};

#[derive(Clone, Debug)]
pub enum Packaging {
    File { format: Format, charset: Option<&'static Encoding> },
    Multipart { boundary: String },
}

impl Packaging {
    pub const UNKNOWN: Self = Self::File { format: Format::Unknown, charset: None };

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
                "the content type {} is not one of application/json, application/x-ndjson, text/csv, text/tab-separated-values, \
                 text/plain, {}, application/octet-stream and multipart/form-data",
                quoted(&media_type),
                BINARY.iter().map(|format| format.media_types[0]).collect::<Vec<_>>().join(", ")
            );
        };
        Ok(Self::File { format, charset: charset_of(content_type) })
    }
}

/// One that is unknown, such as `binary`, says nothing.
fn charset_of(content_type: &str) -> Option<&'static Encoding> {
    encoding_named(multipart::header_parameter(content_type, "charset")?)
}

pub struct Upload {
    pub packaging: Packaging,
    /// As declared. It is also recognised without that.
    pub compression: Option<Compression>,
    pub content: Bytes,
}

impl Upload {
    /// Whether it may hold many times its size.
    pub fn is_packed(&self) -> bool {
        self.compression.or(Compression::of(&self.content)).is_some()
            || format::is_binary(&self.content) && !self.content.starts_with(crate::read::npy::MAGIC)
    }

    fn expanded(&self, meter: Meter) -> Result<Bytes> {
        let declared = self.compression.map(|compression| compression.expand(&self.content, meter));
        expand_if_compressed(declared.unwrap_or_else(|| Ok(self.content.clone()))?, meter)
    }

    pub fn preview(self, mut fields: Fields, meter: Meter) -> Result<Preview> {
        let Packaging::File { format, charset } = self.packaging else { return Ok(Preview::default()) };
        read_table_options(&mut fields)?;
        let other_cells = fields.flag(&OTHER_CELLS)?.unwrap_or(false);
        // It looks for ids and labels as a ranking would.
        let options = TableOptions { wants_labels: true, wants_ids: true, charset, ..fields.table };
        format::open(&self.expanded(meter)?, format, &options, meter, |opened, _| match opened {
            Opened::Table(reader) => table::preview(&*reader, &options, other_cells, meter),
            _ => Ok(Preview::default()),
        })
    }

    /// Adds the body's fields to those from the query string.
    pub fn read_into(self, mut fields: Fields, meter: Meter) -> Result<Fields> {
        meter.control.begin(Step::Parse, 1)?;
        let content = self.expanded(meter)?;
        drop(self.content);
        match self.packaging {
            Packaging::File { format, charset } => read_file(&content, format, charset, &mut fields, meter)?,
            Packaging::Multipart { boundary } => {
                // The other parts come first, since they may say how to read a table.
                let (points, others): (Vec<_>, Vec<_>) =
                    multipart::split(&content, &boundary)?.into_iter().partition(|part| part.name == POINTS.name);
                for part in others {
                    fields.add_loose(&part.name, part.content)?;
                }
                if points.is_empty() {
                    read_file(&Bytes::from_static(b" "), Format::Unknown, None, &mut fields, meter)?;
                }
                for part in points {
                    // Clients guess a part's type from its file name, so its content is the better guide.
                    let (content, charset) =
                        (expand_if_compressed(part.content, meter)?, charset_of(&part.content_type));
                    read_file(&content, Format::Unknown, charset, &mut fields, meter)?;
                }
            }
        }
        Ok(fields)
    }
}
