//! Tells a file's format, by its media type or its content, and hands it to that format's reader.
//! A new format is one more entry in [`BINARY`], or for text one more case in [`read`].

use super::meter::Meter;
use super::table::{self, Table, TableOptions};
use super::{json, npy, text};
use crate::error::{Result, Warning};

/// A format that shows in its first bytes.
#[derive(Debug)]
pub struct BinaryFormat {
    pub media_type: &'static str,
    magic: &'static [u8],
    read: fn(&[u8], &TableOptions, Meter) -> Result<Contents>,
}

pub const BINARY: &[BinaryFormat] = &[BinaryFormat {
    media_type: "application/x-npy",
    magic: npy::MAGIC,
    read: |bytes, _, meter| Ok(Contents::Document(json::Document::of(npy::NpyArray::parse(bytes)?.tensor(meter)?))),
}];

#[derive(Clone, Copy, Debug)]
pub enum Format {
    /// To be recognised by its content.
    Unknown,
    Json,
    Table,
    Binary(&'static BinaryFormat),
}

impl Format {
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        Some(match media_type {
            // Browsers and libraries send these for any text or any file.
            "" | "application/x-www-form-urlencoded" | "application/octet-stream" | "text/plain" => Self::Unknown,
            "application/json" => Self::Json,
            "text/csv" | "text/tab-separated-values" | "application/csv" | "application/vnd.ms-excel" => Self::Table,
            _ => Self::Binary(BINARY.iter().find(|format| format.media_type == media_type)?),
        })
    }

    fn binary(self, content: &[u8]) -> Option<&'static BinaryFormat> {
        let declared = if let Self::Binary(format) = self { Some(format) } else { None };
        BINARY.iter().find(|format| content.starts_with(format.magic)).or(declared)
    }

    fn is_json(self, text: &str) -> bool {
        matches!(self, Self::Json) || matches!(self, Self::Unknown) && looks_like_json(text)
    }
}

pub enum Contents {
    Blank,
    /// Points, and perhaps other fields.
    Document(json::Document),
    /// Columns that were given their roles by the options.
    Table(Table),
}

pub fn read(content: &[u8], format: Format, options: &TableOptions, meter: Meter) -> Result<Contents> {
    const SINGLE_LINE: &str =
        "the table is a single line (curl keeps a file's line ends only with --data-binary @FILE)";
    if let Some(binary) = format.binary(content) {
        return (binary.read)(content, options, meter);
    }
    let text = text::decode(content, meter)?;
    if text.trim().is_empty() {
        return Ok(Contents::Blank);
    }
    if format.is_json(&text) {
        return json::document(&text, meter).map(Contents::Document);
    }
    let is_single_line = !text.contains(['\n', '\r']);
    let mut table = table::read(&text, options, meter)
        .map_err(|error| if is_single_line { error.within(SINGLE_LINE) } else { error })?;
    table.warnings.extend(is_single_line.then(|| Warning::new("single_line", SINGLE_LINE)));
    Ok(Contents::Table(table))
}

/// Empty unless `content` is a table.
pub fn preview(content: &[u8], format: Format, options: &TableOptions, meter: Meter) -> Result<table::Preview> {
    if format.binary(content).is_some() {
        return Ok(table::Preview::default());
    }
    let text = text::decode(content, meter)?;
    if format.is_json(&text) { Ok(table::Preview::default()) } else { table::preview(&text, options, meter) }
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
