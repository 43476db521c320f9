//! Recognises what a body holds, and sorts it into fields.

use std::io::Read;

use bytes::Bytes;

use super::fields::{Fields, Value};
use super::meter::Meter;
use super::parameters::{IDS, LABELS, POINTS, TELEPORT};
use super::{json, multipart, npy, table, text};
use crate::depth::Teleport;
use crate::error::{Code, Result, Warning, quoted, refuse};

#[derive(Clone, Debug, PartialEq)]
pub enum Format {
    /// To be recognised by its content.
    Unknown,
    Json,
    Table,
    Npy,
    Multipart {
        boundary: String,
    },
}

impl Format {
    pub fn of_content_type(content_type: &str) -> Result<Self> {
        Ok(match content_type.split(';').next().unwrap_or("").trim().to_ascii_lowercase().as_str() {
            // Browsers and libraries send these for any text or any file.
            "" | "application/x-www-form-urlencoded" | "application/octet-stream" | "text/plain" => Self::Unknown,
            "application/json" => Self::Json,
            "text/csv" | "text/tab-separated-values" | "application/csv" | "application/vnd.ms-excel" => Self::Table,
            "application/x-npy" => Self::Npy,
            "multipart/form-data" => {
                match multipart::header_parameter(content_type, "boundary").filter(|boundary| !boundary.is_empty()) {
                    Some(boundary) => Self::Multipart { boundary: boundary.into() },
                    None => refuse!(UnreadableBody, "the multipart content type names no boundary"),
                }
            }
            other => refuse!(
                UnsupportedMediaType,
                "the content type {} is not one of application/json, text/csv, text/tab-separated-values, text/plain, \
                 application/x-npy, application/octet-stream and multipart/form-data",
                quoted(other)
            ),
        })
    }
}

pub struct Upload {
    pub format: Format,
    /// Whether it is declared as gzip. It is also recognised without that.
    pub gzip: bool,
    pub content: Bytes,
}

impl Upload {
    pub fn is_compressed(&self) -> bool {
        self.gzip || is_gzip(&self.content)
    }

    pub(super) fn preview(self, options: &table::Options, meter: Meter) -> Result<table::Preview> {
        let content = inflate_if_gzip(self.content, meter)?;
        if content.starts_with(npy::MAGIC) || !matches!(self.format, Format::Unknown | Format::Table) {
            return Ok(table::Preview::default());
        }
        let text = text::decode(&content, meter)?;
        if looks_like_json(&text) { Ok(table::Preview::default()) } else { table::preview(&text, options, meter) }
    }

    /// Adds the body's fields to those from the query string.
    pub(super) fn read_into(self, fields: &mut Fields, meter: Meter) -> Result<()> {
        let content = if self.is_compressed() { inflate(&self.content, meter)? } else { self.content };
        let Format::Multipart { boundary } = &self.format else {
            return read_main(&content, &self.format, fields, meter);
        };
        // The other parts come first, since they may say how to read a table.
        let (points, others): (Vec<_>, Vec<_>) =
            multipart::split(&content, boundary)?.into_iter().partition(|part| part.name == POINTS.name);
        for part in others {
            fields.add_loose(&part.name, part.content)?;
        }
        points
            .into_iter()
            .try_for_each(|part| read_main(&inflate_if_gzip(part.content, meter)?, &Format::Unknown, fields, meter))
    }
}

fn read_main(content: &Bytes, format: &Format, fields: &mut Fields, meter: Meter) -> Result<()> {
    if *format == Format::Npy || content.starts_with(npy::MAGIC) {
        let points = npy::Array::parse(content).and_then(|array| array.tensor(meter));
        return fields.add(POINTS.name, Value::Tensor(points?));
    }
    let text = text::decode(content, meter)?;
    if text.trim().is_empty() {
        return if fields.accepts(&POINTS) && content.is_empty() && !fields.has_neighbors() {
            refuse!(UnreadableBody, "the body is empty; send JSON, a table or a .npy array")
        } else {
            Ok(())
        };
    }
    if *format == Format::Json || (*format == Format::Unknown && looks_like_json(&text)) {
        let object = json::document(&text, meter)?;
        for (name, value) in object
            .fields
            .into_iter()
            .filter(|field| field.1 != "null" || !fields.is_known(&field.0))
            .collect::<Vec<_>>()
        {
            meter.control.reserve(value.len() as u64)?;
            fields.add(&name, Value::Json(value.into()))?;
        }
        return object
            .points
            .filter(|points| points.values.len() > 0 || !points.shape.is_empty())
            .map_or(Ok(()), |points| fields.add(POINTS.name, Value::Tensor(points)));
    }

    const SINGLE_LINE: &str =
        "the table is a single line (curl keeps a file's line ends only with --data-binary @FILE)";
    let is_single_line = !text.contains(['\n', '\r']);
    let table = table::read(&text, &table::Options::take(fields)?, meter)
        .map_err(|error| if is_single_line { error.within(SINGLE_LINE) } else { error })?;
    fields.warnings.extend(table.warnings);
    fields.warnings.extend(is_single_line.then(|| Warning::new("single_line", SINGLE_LINE)));
    fields.columns = table.columns;
    let found = [
        (POINTS, Some(Value::Tensor(table.points))),
        (IDS, table.ids.map(Value::Names)),
        (LABELS, table.labels.map(Value::Names)),
        (TELEPORT, table.teleport.map(|weights| Value::Teleport(Teleport::Weights(weights)))),
    ];
    found.into_iter().try_for_each(|(parameter, value)| value.map_or(Ok(()), |value| fields.add(parameter.name, value)))
}

/// A table may begin with a bracket too, as in `[mm],[kg]`.
pub fn looks_like_json(text: &str) -> bool {
    let mut characters = text.chars().filter(|character| !character.is_whitespace());
    match (characters.next(), characters.next()) {
        (Some('['), second) => {
            second.is_none_or(|second| !second.is_alphabetic())
                || ["null", "true", "false", "NaN"]
                    .iter()
                    .any(|word| text.trim_start()[1..].trim_start().starts_with(word))
        }
        (first, _) => first == Some('{'),
    }
}

fn is_gzip(content: &[u8]) -> bool {
    content.starts_with(b"\x1f\x8b\x08")
}

pub fn inflate_if_gzip(content: Bytes, meter: Meter) -> Result<Bytes> {
    if is_gzip(&content) { inflate(&content, meter) } else { Ok(content) }
}

fn inflate(content: &[u8], meter: Meter) -> Result<Bytes> {
    const STEP: u64 = 1 << 20;
    let (mut decoder, mut inflated) = (flate2::read::MultiGzDecoder::new(content), Vec::new());
    loop {
        let read = (&mut decoder).take(STEP).read_to_end(&mut inflated);
        let read = read.map_err(|error| Code::UnreadableBody.because(format!("the gzip data is damaged: {error}")))?;
        if read == 0 {
            return Ok(inflated.into());
        }
        meter.limits.check_body(inflated.len() as u64).map_err(|error| error.within("after gzip"))?;
        // A growing vector exists twice for a moment.
        meter.control.reserve(2 * read as u64)?;
        meter.control.check()?;
    }
}
