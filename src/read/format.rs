//! Tells a file's format, by its content or its media type, and hands it to that format's reader.
//! A new format is one more entry in [`BINARY`], or for text one more case in [`open`].

use bytes::Bytes;

use super::csv::CsvReader;
use super::json::Document;
use super::npy::{NPY_MAGIC, NpyArray};
use super::opened::{Contents, Opened};
use super::text::Text;
use super::{archive, foreign, json, las, npz, ply, text, word_vectors};
use crate::prelude::*;
use crate::table::{Dialect, Rows, TableOptions, has_remembered_columns, read_rows};
use crate::util::error::if_built;

/// A format that is recognised by its magic bytes.
pub struct BinaryFormat {
    pub media_types: &'static [&'static str],
    recognise: fn(&Bytes) -> bool,
    open: fn(&Bytes, &TableOptions, &Control) -> Result<Opened<'static>>,
}

pub const BINARY: &[BinaryFormat] = &[
    BinaryFormat {
        media_types: &["application/x-npy"],
        recognise: |content| content.starts_with(NPY_MAGIC),
        open: |content, _, control| Ok(Opened::Document(Document::of(NpyArray::parse(content)?.tensor(control)?))),
    },
    BinaryFormat {
        media_types: &["application/vnd.apache.parquet", "application/x-parquet", "application/parquet"],
        // A truncated file lacks the closing magic, but its first page header still begins with 0x15.
        recognise: |content| {
            content.starts_with(b"PAR1") && (content.ends_with(b"PAR1") || content.get(4) == Some(&0x15))
        },
        open: |content, options, control| {
            if_built!("parquet", super::parquet::open(content, &options.further_parts, control).map(Opened::Table))
        },
    },
    BinaryFormat {
        media_types: &[
            "application/vnd.apache.arrow.file",
            "application/vnd.apache.arrow.stream",
            "application/x-feather",
        ],
        recognise: |content| content.starts_with(b"ARROW1\0\0") || content.starts_with(b"\xFF\xFF\xFF\xFF"),
        open: |content, _, control| if_built!("arrow", super::arrow::open(content, control).map(Opened::Table)),
    },
    BinaryFormat {
        media_types: &["application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"],
        recognise: |content| {
            ["xl/workbook.xml", "xl\\workbook.xml"].iter().any(|name| archive::has_entry(content, name))
        },
        open: |content, options, control| {
            if_built!("xlsx", super::xlsx::open(content, options, control).map(Opened::Table))
        },
    },
    BinaryFormat {
        media_types: &["application/x-npz", "application/zip"],
        recognise: |content| content.starts_with(archive::MAGIC),
        open: |content, _, control| npz::open(content, control),
    },
    BinaryFormat {
        media_types: &["application/x-ply", "application/ply", "model/ply", "model/x-ply"],
        recognise: |content| ply::is_ply(content),
        open: |content, _, control| ply::open(content, control).map(Opened::Table),
    },
    BinaryFormat {
        media_types: &["application/vnd.las", "application/vnd.laszip"],
        recognise: |content| content.starts_with(b"LASF") && content.iter().take(32).any(|&byte| byte < 9),
        open: |content, _, control| las::open(content, control).map(Opened::Table),
    },
];

pub const JSON_LINES: [&str; 4] =
    ["application/x-ndjson", "application/jsonl", "application/x-jsonlines", "application/jsonlines"];

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// To be recognised by its content.
    Unknown,
    Json,
    JsonLines,
    Table,
    /// By its index in [`BINARY`].
    Binary(usize),
}

impl Format {
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        Some(match media_type {
            // Browsers and libraries send these for any text or any file.
            "" | "application/x-www-form-urlencoded" | "application/octet-stream" | "text/plain" => Self::Unknown,
            "binary/octet-stream" | "application/binary" => Self::Unknown,
            "application/gzip" | "application/x-gzip" | "application/zstd" => Self::Unknown,
            "application/json" => Self::Json,
            "text/csv" | "text/tab-separated-values" | "application/csv" | "application/vnd.ms-excel" => Self::Table,
            _ if JSON_LINES.contains(&media_type) => Self::JsonLines,
            _ => Self::Binary(BINARY.iter().position(|format| format.media_types.contains(&media_type))?),
        })
    }
}

pub fn is_binary(content: &Bytes) -> bool {
    BINARY.iter().any(|format| (format.recognise)(content))
}

/// Reads a file. A dataset's remembered dialect is tried first, and stays in `options` if it finds its columns.
pub fn read_contents(
    content: &Bytes,
    format: Format,
    options: &mut TableOptions,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<Contents<Box<Rows>>> {
    let mut read = |attempt: &TableOptions, must_match: bool| {
        open(content, format, attempt, control, |opened, found| {
            let contents = match opened {
                Opened::Table(reader) if must_match && !has_remembered_columns(reader.schema(), attempt) => {
                    refuse!(InvalidData, "other columns")
                }
                Opened::Table(reader) => {
                    check_options(reader.schema().format, options)?;
                    Contents::Table(Box::new(read_rows(&*reader, attempt, control)?))
                }
                Opened::Blank => Contents::Blank,
                Opened::Document(document) => Contents::Document(document),
                Opened::Neighbors(lists) => Contents::Neighbors(lists),
            };
            warnings.extend(found);
            Ok(contents)
        })
    };
    for remembered in options.with_remembered_dialect() {
        match read(&remembered, true) {
            Err(error) if !matches!(error.code, Code::TooLarge | Code::Busy | Code::Cancelled) => {}
            Ok(rows @ Contents::Table(_)) => {
                *options = remembered;
                return Ok(rows);
            }
            other => return other,
        }
    }
    read(options, false)
}

/// Opens a file and hands it to `consume`, with any warnings about its text. A callback, since a table borrows the
/// decoded text.
pub fn open<T>(
    content: &Bytes,
    format: Format,
    options: &TableOptions,
    control: &Control,
    consume: impl FnOnce(Opened, Vec<Warning>) -> Result<T>,
) -> Result<T> {
    const SINGLE_LINE: &str =
        "the table is a single line (curl keeps a file's line ends only with --data-binary @FILE)";
    if let Some(binary) = BINARY.iter().find(|format| (format.recognise)(content)) {
        return consume((binary.open)(content, options, control)?, Vec::new());
    }
    foreign::refuse_foreign(content)?;
    if let Format::Binary(declared) = format {
        return consume((BINARY[declared].open)(content, options, control)?, Vec::new());
    }
    let (text, guessed) = text::decode(content, options, control)?;
    let mut warnings = Vec::from_iter(guessed);
    let is_json = format == Format::Json || format == Format::Unknown && looks_like_json(&text);
    let is_table = format == Format::Table || word_vectors::is_ruled_out(options);
    let open_csv = || CsvReader::new(Text::borrowed(&text), options, control).map(|csv| Opened::Table(Box::new(csv)));
    let opened = match format {
        _ if text.trim().is_empty() => Opened::Blank,
        Format::JsonLines => Opened::Table(json::records(&text, control)?),
        _ if is_json && json::holds_records(&text) => Opened::Table(json::records(&text, control)?),
        _ if is_json => Opened::Document(json::document(&text, control)?),
        _ if !is_table && let Some(table) = word_vectors::open(&text, control)? => Opened::Table(table),
        _ if text.contains(['\n', '\r']) => open_csv()?,
        _ => {
            warnings.push(Warning::new("single_line", SINGLE_LINE));
            let outcome = open_csv().and_then(|table| consume(table, warnings));
            return outcome.map_err(|error| error.within(SINGLE_LINE));
        }
    };
    consume(opened, warnings)
}

/// Refuses options that the format has no use for, since the caller then expects another format.
fn check_options(format: &str, options: &TableOptions) -> Result<()> {
    let misplaced = match &options.dialect {
        Dialect { sheet: Some(_), .. } if format != "xlsx" => "sheet",
        Dialect { delimiter: Some(_), .. } if format != "csv" => "delimiter",
        Dialect { decimal: Some(_), .. } if !["csv", "xlsx"].contains(&format) => "decimal",
        _ => return Ok(()),
    };
    refuse!(InvalidOption, "`{misplaced}` does not apply to this file, whose format is {format}")
}

/// A table may begin with a bracket too, as in `[mm],[kg]`.
pub fn looks_like_json(text: &str) -> bool {
    let text = text.trim_start();
    if let Some(rest) = text.strip_prefix('[').map(str::trim_start) {
        let is_literal = ["null", "true", "false", "NaN"].iter().any(|word| rest.starts_with(word));
        return is_literal || !rest.starts_with(char::is_alphabetic);
    }
    // PostgreSQL prints an array as `{1,2}`.
    text.strip_prefix('{').is_some_and(|rest| !matches!(rest.trim_start().as_bytes(), [b'0'..=b'9' | b'-', ..]))
}
