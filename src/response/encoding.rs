//! Answers into bytes.

use std::io::{self, BufWriter, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use super::csv;
use super::table::AnswerTable;
use crate::error::if_built;
use crate::prelude::*;
use crate::read::Preview;

pub trait Answer: Serialize {
    /// Lends the answer as a table. An answer that has no such form must be written with [`Encoding::json`].
    fn with_table(&self, _consume: impl FnOnce(&AnswerTable) -> io::Result<()>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn warnings(&self) -> &[&Warning] {
        &[]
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
}

impl Media {
    pub const ALL: [Self; 4] = [Self::Json, Self::Csv, Self::Parquet, Self::Arrow];

    pub const fn media_type(self) -> &'static str {
        ["application/json", "text/csv", "application/vnd.apache.parquet", "application/vnd.apache.arrow.stream"]
            [self as usize]
    }
}

/// How the caller wants an answer written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Encoding {
    pub media: Media,
    pub gzip: bool,
    /// Whether CSV holds ids and labels exactly, without escaping them for spreadsheets.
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
            Media::Parquet => answer.with_table(|table| if_built!("parquet", super::parquet::write(table, out)))?,
            Media::Arrow => answer.with_table(|table| if_built!("arrow", super::arrow::write(table, out)))?,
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
