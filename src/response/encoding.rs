//! Serializes an answer in the format and with the compression that the client asked for.

use std::io::{self, BufWriter, Write};

use arrow_schema::DataType;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use super::cell::TypedCell;
use super::csv::{self, TextEscaping};
use super::table::AnswerTable;
use crate::prelude::*;
use crate::read::Preview;
use crate::table::{Cell, Ids, SentRows};
use crate::util::error::if_built;

const WRITE_BUFFER_BYTES: usize = 1 << 16;

/// The body of a successful response. Every answer can be written as JSON, and some also as a table.
pub trait Answer: Serialize {
    /// Calls `consume` with the answer as a table. An answer that has no table form must be written with
    /// [`Encoding::json`].
    fn with_table(&self, _consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Writes the input scan with its results, in the scan format `media`.
    fn write_scan(&self, _media: Media, _out: &mut dyn Write, _control: &Control) -> io::Result<()> {
        Err(no_scan().into())
    }

    /// Returns the warnings. If `as_table` is true, they include those about options that a table cannot show.
    fn warnings(&self, _as_table: bool) -> Vec<&Warning> {
        Vec::new()
    }
}

impl Answer for Preview {}

pub fn no_scan() -> Error {
    Code::InvalidOption
        .because("only /v1/rank answers in LAS, LAZ or PLY, since it has the scan's file; ask for a table")
}

/// The format of an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Media {
    #[default]
    Json,
    Csv,
    Parquet,
    /// The Arrow IPC stream format.
    Arrow,
    /// The Arrow IPC file format.
    Feather,
    Xlsx,
    Las,
    Laz,
    Ply,
}

impl Media {
    pub const TABLES: [Self; 5] = [Self::Csv, Self::Parquet, Self::Arrow, Self::Feather, Self::Xlsx];
    pub const SCANS: [Self; 3] = [Self::Las, Self::Laz, Self::Ply];

    /// Every format, with the default first.
    pub fn all() -> impl Iterator<Item = Self> {
        [Self::Json].into_iter().chain(Self::TABLES).chain(Self::SCANS)
    }

    pub fn is_scan(self) -> bool {
        Self::SCANS.contains(&self)
    }

    pub const fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Parquet => "application/vnd.apache.parquet",
            Self::Arrow => "application/vnd.apache.arrow.stream",
            Self::Feather => "application/vnd.apache.arrow.file",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
            Self::Las => "application/vnd.las",
            Self::Laz => "application/vnd.laszip",
            Self::Ply => "application/x-ply",
        }
    }

    /// Like [`Self::check_rows`]. If the answer has every row, this also refuses an id or a carried cell that is too long.
    pub fn check_table(self, rows: usize, ids: &Ids, sent: &SentRows) -> Result<()> {
        const MAX_CELL_CHARACTERS: usize = 32_767;
        /// The maximum length of a number in a list, with its comma.
        const MAX_ITEM_CHARACTERS: usize = 25;
        self.check_rows(rows)?;
        if self != Self::Xlsx || rows < ids.len() {
            return Ok(());
        }
        let check = |row: u32, name: &str, typed: TypedCell| {
            let length = match typed.cell {
                Cell::Text(text) | Cell::Json(text) if text.len() > MAX_CELL_CHARACTERS => text.chars().count(),
                Cell::Doubles(items) if items.len() * MAX_ITEM_CHARACTERS > MAX_CELL_CHARACTERS => {
                    typed.to_string().len()
                }
                _ => 0,
            };
            if length > MAX_CELL_CHARACTERS {
                let problem = format!("row {row} has {length} characters, and a cell holds {MAX_CELL_CHARACTERS}");
                refuse!(
                    InvalidData,
                    "the column {} does not fit a sheet: {problem}; ask for CSV or Parquet",
                    quoted(name)
                );
            }
            Ok(())
        };
        for (id, row) in ids.names().iter().zip(0..) {
            check(row, "id", TypedCell { cell: id.into(), data_type: &DataType::Utf8 })?;
        }
        for column in sent.metadata.iter().flat_map(|metadata| &metadata.columns) {
            for (row, cell) in column.fields() {
                check(row, &column.name, TypedCell { cell, data_type: &column.data_type })?;
            }
        }
        Ok(())
    }

    /// Returns an error if the format cannot hold this number of rows.
    pub fn check_rows(self, rows: usize) -> Result<()> {
        // A worksheet has 2^20 rows, one of which is the header.
        const MAX_SHEET_ROWS: usize = (1 << 20) - 1;
        if self == Self::Xlsx && rows > MAX_SHEET_ROWS {
            let advice = "ask for CSV or Parquet, or list fewer with `top` or `bottom`";
            refuse!(InvalidOption, "the answer has {rows} rows, but a sheet holds {MAX_SHEET_ROWS}; {advice}");
        }
        Ok(())
    }
}

/// The format, compression and escaping with which an answer is written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Encoding {
    pub media: Media,
    pub gzip: bool,
    /// Whether text in CSV is written verbatim, without escaping formulas and control characters.
    pub verbatim_text: bool,
}

impl Encoding {
    pub fn with_verbatim_text(self, verbatim_text: bool) -> Self {
        Self { verbatim_text, ..self }
    }

    pub fn json(self) -> Self {
        Self { media: Media::Json, ..self }
    }

    pub fn write(self, answer: &impl Answer, mut out: impl Write, control: &Control) -> io::Result<()> {
        if !self.gzip {
            return self.write_uncompressed(answer, &mut out, control);
        }
        let mut encoder = GzEncoder::new(out, Compression::fast());
        self.write_uncompressed(answer, &mut encoder, control)?;
        encoder.try_finish()
    }

    fn write_uncompressed(self, answer: &impl Answer, out: &mut dyn Write, control: &Control) -> io::Result<()> {
        let out = &mut BufWriter::with_capacity(WRITE_BUFFER_BYTES, Cancellable { out, control });
        match self.media {
            Media::Json => {
                serde_json::to_writer(&mut *out, answer)?;
                out.write_all(b"\n")?;
            }
            Media::Csv => {
                let escaping = if self.verbatim_text { TextEscaping::Verbatim } else { TextEscaping::Safe };
                answer.with_table(|table| csv::write(table, escaping, out))?;
            }
            Media::Parquet => {
                answer.with_table(|table| if_built!("parquet", super::parquet::write(table, out, control)))?
            }
            Media::Arrow => {
                answer.with_table(|table| if_built!("arrow", super::arrow::write_stream(table, out, control)))?
            }
            Media::Feather => {
                answer.with_table(|table| if_built!("arrow", super::arrow::write_file(table, out, control)))?
            }
            Media::Xlsx => answer.with_table(|table| if_built!("xlsx", super::xlsx::write(table, out, control)))?,
            Media::Las | Media::Laz | Media::Ply => answer.write_scan(self.media, out, control)?,
        }
        out.flush()
    }

    /// Serializes the answer into memory. That memory stays leased until the client has received the bytes.
    pub fn to_bytes(self, answer: &impl Answer, control: &Control) -> Result<Bytes> {
        control.begin(Step::Write, 1)?;
        let mut buffer = Buffer::new(control);
        self.write(answer, &mut buffer, control).map_err(Error::of_writing)?;
        Ok(buffer.into_shared_bytes())
    }
}

/// A writer that fails once the request is cancelled.
struct Cancellable<'a> {
    out: &'a mut dyn Write,
    control: &'a Control,
}

impl Write for Cancellable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.control.check()?;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
