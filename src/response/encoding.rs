//! Answers into JSON or CSV bytes.

use std::io::{self, BufWriter, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use crate::cloud::Name;
use crate::control::{Control, Step};
use crate::error::{Code, Error, Result};
use crate::memory::Held;
use crate::read::table::Preview;

pub trait Answer: Serialize {
    /// An answer that is no table is written with [`Encoding::json`].
    fn write_csv(&self, _: &mut impl Write) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl Answer for Preview {}

/// How the caller wants an answer written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Encoding {
    pub csv: bool,
    pub gzip: bool,
}

impl Encoding {
    pub fn json(self) -> Self {
        Self { csv: false, ..self }
    }

    pub fn write(self, answer: &impl Answer, out: impl Write, control: &Control) -> io::Result<()> {
        let write = |out: &mut dyn Write| {
            let mut out = BufWriter::with_capacity(1 << 16, Cancellable { out, control });
            if self.csv {
                answer.write_csv(&mut out)?;
            } else {
                serde_json::to_writer(&mut out, answer)?;
                out.write_all(b"\n")?;
            }
            out.flush()
        };
        if self.gzip {
            let mut encoder = GzEncoder::new(out, Compression::fast());
            write(&mut encoder).and_then(|()| encoder.try_finish())
        } else {
            write(&mut { out })
        }
    }

    /// The bytes keep their memory leased until the client has taken them.
    pub fn to_bytes(self, answer: &impl Answer, control: &Control) -> Result<Bytes> {
        control.begin(Step::Write, 1)?;
        let mut buffer = LeasedWriter(control.buffer(0)?);
        let cause = |error: io::Error| match error.downcast::<Error>() {
            Ok(error) => error,
            Err(error) => Code::Internal.because(format!("the answer could not be written: {error}")),
        };
        self.write(answer, &mut buffer, control).map_err(cause)?;
        Ok(buffer.0.into_shared_bytes())
    }
}

struct LeasedWriter(Held<Vec<u8>>);

impl Write for LeasedWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.append(bytes).map(|()| bytes.len()).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Cancellable<'a> {
    out: &'a mut dyn Write,
    control: &'a Control,
}

impl Write for Cancellable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.control.check().map_err(io::Error::other)?;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// An id or label as a CSV cell that a spreadsheet shows as text, and a terminal does not obey.
pub fn csv_cell(name: Option<&Name>) -> String {
    let Some(Name::Text(text)) = name else { return name.map(Name::to_string).unwrap_or_default() };
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    let mut cell = String::from(if is_formula { "'" } else { "" });
    for character in text.chars() {
        match character {
            '"' => cell.push_str("\"\""),
            _ if character.is_control() && !matches!(character, '\n' | '\t') => cell.extend(character.escape_default()),
            _ => cell.push(character),
        }
    }
    if cell.contains([',', ';', '"', '\n', '\t']) || cell.trim() != cell { format!("\"{cell}\"") } else { cell }
}
