//! Detects a file's format from its content or its media type, and opens it with that format's reader.
//!
//! To add a binary format, add an entry to [`BINARY`]. To add a text format, add a case to [`open`]. Either declares
//! the format's [`FormatTraits`], so no other code needs to know the format by name.

use bytes::Bytes;

use super::csv::CsvReader;
use super::json::Document;
use super::npy::{NPY_MAGIC, NpyArray};
use super::opened::{Contents, Opened};
use super::sparse_rows::SparseTable;
use super::text::Text;
use super::{archive, foreign, json, las, npz, ply, text, word_vectors};
use crate::prelude::*;
use crate::table::{Dialect, FormatTraits, PointArray, Rows, Schema, TableOptions, TableReader, read_rows};
use crate::util::error::if_built;

/// A format that is recognised by its magic bytes.
pub struct BinaryFormat {
    pub media_types: &'static [&'static str],
    traits: FormatTraits,
    recognise: fn(&Bytes) -> bool,
    open: fn(&Bytes, &TableOptions, &Control) -> Result<Opened<'static>>,
}

impl BinaryFormat {
    fn open(&self, content: &Bytes, options: &TableOptions, control: &Control) -> Result<Opened<'static>> {
        Ok(match (self.open)(content, options, control)? {
            Opened::Table(reader) => with_traits(reader, self.traits),
            other => other,
        })
    }
}

const SCAN: FormatTraits = FormatTraits { is_scan: true, ..FormatTraits::NONE };
const CSV: FormatTraits = FormatTraits { has_delimiter: true, has_decimal_mark: true, ..FormatTraits::NONE };

pub const BINARY: &[BinaryFormat] = &[
    BinaryFormat {
        media_types: &["application/x-npy"],
        traits: FormatTraits::NONE,
        recognise: |content| content.starts_with(NPY_MAGIC),
        open: |content, _, control| {
            Ok(Opened::Document(Document::from_points(NpyArray::parse(content)?.tensor(control)?)))
        },
    },
    BinaryFormat {
        media_types: &["application/vnd.apache.parquet", "application/x-parquet", "application/parquet"],
        traits: FormatTraits::NONE,
        // A truncated file lacks the closing magic, but its first page header still begins with 0x15.
        recognise: |content| {
            content.starts_with(b"PAR1") && (content.ends_with(b"PAR1") || content.get(4) == Some(&0x15))
        },
        open: |content, options, control| {
            if_built!("parquet", super::parquet::open(content, &options.additional_parts, control).map(Opened::Table))
        },
    },
    BinaryFormat {
        media_types: &[
            "application/vnd.apache.arrow.file",
            "application/vnd.apache.arrow.stream",
            "application/x-feather",
        ],
        traits: FormatTraits::NONE,
        recognise: |content| content.starts_with(b"ARROW1\0\0") || content.starts_with(b"\xFF\xFF\xFF\xFF"),
        open: |content, _, control| if_built!("arrow", super::arrow::open(content, control).map(Opened::Table)),
    },
    BinaryFormat {
        media_types: &["application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"],
        traits: FormatTraits { has_sheets: true, has_decimal_mark: true, ..FormatTraits::NONE },
        recognise: |content| {
            ["xl/workbook.xml", "xl\\workbook.xml"].iter().any(|name| archive::has_entry(content, name))
        },
        open: |content, options, control| {
            if_built!("xlsx", super::xlsx::open(content, options, control).map(Opened::Table))
        },
    },
    BinaryFormat {
        media_types: &["application/x-npz", "application/zip"],
        traits: FormatTraits { has_plain_arrays: true, ..FormatTraits::NONE },
        recognise: |content| content.starts_with(archive::MAGIC),
        open: npz::open,
    },
    BinaryFormat {
        media_types: &["application/x-ply", "application/ply", "model/ply", "model/x-ply"],
        traits: SCAN,
        recognise: |content| ply::is_ply(content),
        open: |content, _, control| ply::open(content, control).map(Opened::Table),
    },
    BinaryFormat {
        media_types: &["application/vnd.las", "application/vnd.laszip"],
        traits: SCAN,
        // The header has control bytes, which text that happens to begin with these letters does not.
        recognise: |content| content.starts_with(las::MAGIC) && content.iter().take(32).any(|&byte| byte < 9),
        open: |content, _, control| las::open(content, control).map(Opened::Table),
    },
];

pub const JSON_LINES: [&str; 4] =
    ["application/x-ndjson", "application/jsonl", "application/x-jsonlines", "application/jsonlines"];

/// The format that a request's media type declares.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// The format must be detected from the content.
    Unknown,
    Json,
    JsonLines,
    Table,
    /// An index into [`BINARY`].
    Binary(usize),
}

impl Format {
    pub fn of_media_type(media_type: &str) -> Option<Self> {
        Some(match media_type {
            // Browsers and HTTP libraries send these for any text or file.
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

/// Reads a file, inferring all that the options leave open.
pub fn read_file(
    content: &Bytes,
    format: Format,
    options: &TableOptions,
    warnings: &mut Vec<Warning>,
    control: &Control,
) -> Result<Contents<Box<Rows>>> {
    read_contents(content, format, options, warnings, control, |reader| {
        check_dialect(reader.schema(), &options.dialect)?;
        read_rows(reader, options, control)
    })
}

/// Reads a file, using `read_table` if it holds a table. `warnings` is extended only on success.
pub fn read_contents(
    content: &Bytes,
    format: Format,
    options: &TableOptions,
    warnings: &mut Vec<Warning>,
    control: &Control,
    read_table: impl FnOnce(&dyn TableReader) -> Result<Rows>,
) -> Result<Contents<Box<Rows>>> {
    open(content, format, options, control, |opened, text_warnings| {
        let contents = match opened {
            Opened::Table(reader) => Contents::Table(Box::new(match SparseTable::find(&*reader) {
                Some(sparse) if options.columns.is_none() => {
                    Rows { points: Some(PointArray::Sparse(sparse.points(control)?)), ..read_table(&sparse)? }
                }
                _ => read_table(&*reader)?,
            })),
            Opened::Sparse(points) => Contents::Sparse(points),
            Opened::Blank => Contents::Blank,
            Opened::Document(document) => Contents::Document(document),
            Opened::Neighbors(lists) => Contents::Neighbors(lists),
        };
        warnings.extend(text_warnings);
        Ok(contents)
    })
}

/// Opens a file and passes it to `consume`, together with any warnings about its text. This takes a callback because a
/// table borrows the decoded text.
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
        return consume(binary.open(content, options, control)?, Vec::new());
    }
    foreign::refuse_foreign(content)?;
    if let Format::Binary(declared) = format {
        return consume(BINARY[declared].open(content, options, control)?, Vec::new());
    }
    let (text, encoding_warning) = text::decode(content, options, control)?;
    let mut warnings = Vec::from_iter(encoding_warning);
    let is_json = format == Format::Json || format == Format::Unknown && looks_like_json(&text);
    let is_table = format == Format::Table || word_vectors::options_imply_table(options);
    let open_csv =
        || CsvReader::new(Text::borrowed(&text), options, control).map(|csv| with_traits(Box::new(csv), CSV));
    let opened = match format {
        _ if text.trim().is_empty() => Opened::Blank,
        Format::JsonLines => open_json_records(&text, control)?,
        _ if is_json && json::holds_records(&text) => open_json_records(&text, control)?,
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

fn open_json_records<'a>(text: &'a str, control: &Control) -> Result<Opened<'a>> {
    let reader = json::records(text, control)?;
    // Records without field names are bare lists, which together form an array.
    let has_plain_arrays = !reader.schema().has_header;
    Ok(with_traits(reader, FormatTraits { has_json_values: true, has_plain_arrays, ..FormatTraits::NONE }))
}

fn with_traits<'a>(mut reader: Box<dyn TableReader + 'a>, traits: FormatTraits) -> Opened<'a> {
    reader.schema_mut().traits = traits;
    Opened::Table(reader)
}

/// Refuses a dialect option that does not apply to the file's format, because the caller evidently expects another one.
pub fn check_dialect(schema: &Schema, dialect: &Dialect) -> Result<()> {
    let option = match dialect {
        Dialect { sheet: Some(_), .. } if !schema.traits.has_sheets => "sheet",
        Dialect { delimiter: Some(_), .. } if !schema.traits.has_delimiter => "delimiter",
        Dialect { decimal: Some(_), .. } if !schema.traits.has_decimal_mark => "decimal",
        _ => return Ok(()),
    };
    refuse!(InvalidOption, "`{option}` does not apply to this file, whose format is {}", schema.format)
}

/// Whether text begins like JSON. A bracket alone does not prove it, since a table may begin with `[mm],[kg]`.
pub fn looks_like_json(text: &str) -> bool {
    let text = text.trim_start();
    if let Some(rest) = text.strip_prefix('[').map(str::trim_start) {
        let is_literal = ["null", "true", "false", "NaN"].iter().any(|word| rest.starts_with(word));
        return is_literal || !rest.starts_with(char::is_alphabetic);
    }
    // PostgreSQL prints an array as `{1,2}`.
    text.strip_prefix('{').is_some_and(|rest| !matches!(rest.trim_start().as_bytes(), [b'0'..=b'9' | b'-', ..]))
}
