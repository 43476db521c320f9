//! Answers into JSON or CSV bytes.

use std::io::{self, BufWriter, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use super::answer::{RankAnswer, SolveAnswer};
use crate::cloud::Name;
use crate::control::{Control, Step};
use crate::error::{Code, Result};

pub trait Answer: Serialize {
    /// An answer that is no table is written with [`Encoding::json`].
    fn write_csv(&self, _: &mut impl Write) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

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

    pub fn to_bytes(self, answer: &impl Answer, control: &Control) -> Result<Vec<u8>> {
        control.begin(Step::Write, 1)?;
        let mut bytes = Vec::new();
        let written = self.write(answer, &mut bytes, control);
        control.check()?;
        written
            .map(|()| bytes)
            .map_err(|error| Code::Internal.because(format!("the answer could not be written: {error}")))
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

impl Answer for RankAnswer<'_> {
    fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(b"label,id,rank,score,depth\n")?;
        for ranking in &self.rankings {
            let label = csv_cell(ranking.label);
            for point in ranking.points.iter() {
                writeln!(
                    out,
                    "{label},{},{},{:?},{:?}",
                    csv_cell(Some(&point.id)),
                    point.rank,
                    point.score,
                    point.depth
                )?;
            }
        }
        Ok(())
    }
}

impl Answer for SolveAnswer<'_> {
    fn write_csv(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(b"pagerank,degree,normalized\n")?;
        (0..self.pagerank.len()).try_for_each(|row| {
            writeln!(out, "{:?},{:?},{:?}", self.pagerank[row], self.degree[row], self.normalized[row])
        })
    }
}
