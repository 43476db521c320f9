//! Answers into bytes.

use std::io::{self, BufWriter, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use super::csv;
use super::table::AnswerTable;
use crate::prelude::*;
use crate::read::Preview;
use crate::util::error::if_built;

pub trait Answer: Serialize {
    /// Lends the answer as a table. An answer that has no such form must be written with [`Encoding::json`].
    fn with_table(&self, _consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// With `as_table`, these include what that form leaves out.
    fn warnings(&self, _as_table: bool) -> Vec<&Warning> {
        Vec::new()
    }
}

impl Answer for Preview {}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Media {
    #[default]
    Json,
    Csv,
    Parquet,
    Arrow,
    /// Arrow's file format.
    Feather,
    Xlsx,
}

impl Media {
    pub const ALL: [Self; 6] = [Self::Json, Self::Csv, Self::Parquet, Self::Arrow, Self::Feather, Self::Xlsx];

    pub const fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Csv => "text/csv",
            Self::Parquet => "application/vnd.apache.parquet",
            Self::Arrow => "application/vnd.apache.arrow.stream",
            Self::Feather => "application/vnd.apache.arrow.file",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        }
    }

    /// Refuses a table that is too long for the format.
    pub fn check_rows(self, rows: usize) -> Result<()> {
        // The header takes one of a sheet's rows.
        const SHEET_ROWS: usize = (1 << 20) - 1;
        if self == Self::Xlsx && rows > SHEET_ROWS {
            let advice = "ask for CSV or Parquet, or list fewer with `top` or `bottom`";
            refuse!(InvalidOption, "the answer has {rows} rows, but a sheet holds {SHEET_ROWS}; {advice}");
        }
        Ok(())
    }
}

/// How the caller wants an answer written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Encoding {
    pub media: Media,
    pub gzip: bool,
    /// Whether CSV holds text exactly, without escaping it for spreadsheets.
    pub exact_names: bool,
}

impl Encoding {
    pub fn with_exact_names(self, exact_names: bool) -> Self {
        Self { exact_names, ..self }
    }

    pub fn json(self) -> Self {
        Self { media: Media::Json, ..self }
    }

    pub fn write(self, answer: &impl Answer, mut out: impl Write, control: &Control) -> io::Result<()> {
        if !self.gzip {
            return self.write_plain(answer, &mut out, control);
        }
        let mut encoder = GzEncoder::new(out, Compression::fast());
        self.write_plain(answer, &mut encoder, control)?;
        encoder.try_finish()
    }

    fn write_plain(self, answer: &impl Answer, out: &mut dyn Write, control: &Control) -> io::Result<()> {
        let out = &mut BufWriter::with_capacity(1 << 16, Cancellable { out, control });
        match self.media {
            Media::Json => serde_json::to_writer(&mut *out, answer).map(|()| out.write_all(b"\n"))??,
            Media::Csv => answer.with_table(|table| csv::write(table, !self.exact_names, out))?,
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
        }
        out.flush()
    }

    /// The bytes keep their memory leased until the client has taken them.
    pub fn to_bytes(self, answer: &impl Answer, control: &Control) -> Result<Bytes> {
        control.begin(Step::Write, 1)?;
        let mut buffer = Buffer::new(control);
        self.write(answer, &mut buffer, control).map_err(Error::of_writing)?;
        Ok(buffer.into_shared_bytes())
    }
}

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
