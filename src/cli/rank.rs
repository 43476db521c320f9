//! `depthrank rank`: the server's pipeline on a file.

use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use bytes::Bytes;
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};

use super::limits::LimitFlags;
use super::output::printed;
use super::ranking_flags::{self, RankingFlags, in_flags, reworded};
use super::table;
use crate::control::Control;
use crate::depth::{self, Dataset};
use crate::error::{Code, Result};
use crate::memory::Budget;
use crate::read::format::Format;
use crate::read::meter::Meter;
use crate::request::{Packaging, Upload, read_ranking};
use crate::response::{Encoding, RankAnswer};

#[derive(Args)]
pub struct Rank {
    /// JSON, a table or .npy, perhaps gzipped; - for standard input
    #[arg(required_unless_present = "indices")]
    file: Option<PathBuf>,
    /// [default: table on a terminal, otherwise json]
    #[arg(long)]
    format: Option<Output>,
    #[command(flatten)]
    ranking: RankingFlags,
    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Output {
    Table,
    Json,
    Csv,
}

impl Rank {
    pub fn run(self) -> Result<()> {
        let output = self.format.unwrap_or(if io::stdout().is_terminal() { Output::Table } else { Output::Json });
        let threads = rayon::ThreadPoolBuilder::new().num_threads(self.limits.threads()).build();
        let threads = threads.map_err(|error| Code::Internal.because(format!("cannot start threads: {error}")))?;
        let control = &Control::default().on_account(Budget::new(self.limits.memory_bytes()).open());
        let upload =
            Upload { packaging: Packaging::File(Format::Unknown), gzip: false, content: self.content(control)? };
        let (fields, meter) = (self.ranking.fields()?, Meter { limits: &self.limits.limits(), control });

        let work = || {
            let (input, plan) = read_ranking(upload.read_into(fields, meter)?, meter)?;
            let dataset = Dataset::new(input, control)?;
            depth::rank(&dataset, &plan, control).map(|rankings| (dataset, plan, rankings))
        };
        let (dataset, plan, rankings) = with_progress_bar(control, || threads.install(work)).map_err(reworded)?;
        let answer = RankAnswer::new(&dataset, &plan, &rankings, control)?;
        if output != Output::Json {
            for warning in &answer.warnings {
                writeln!(io::stderr(), "warning: {}", in_flags(warning.message)).ok();
            }
        }
        printed(match output {
            Output::Table => table::write(&answer, &plan.options, io::BufWriter::new(io::stdout().lock())),
            _ => Encoding { csv: output == Output::Csv, gzip: false }.write(&answer, io::stdout().lock(), control),
        })
    }

    fn content(&self, control: &Control) -> Result<Bytes> {
        let Some(path) = &self.file else { return Ok(Bytes::new()) };
        if path.as_os_str() != "-" {
            let memory = control.lease(path.metadata().map_or(0, |file| file.len() as usize))?;
            return Ok(memory.holding(ranking_flags::read(path)?).into_bytes());
        }
        let (mut content, mut piece) = (control.buffer(0)?, vec![0; 1 << 16]);
        loop {
            match io::stdin().read(&mut piece) {
                Ok(0) => return Ok(content.into_bytes()),
                Ok(read) => content.append(&piece[..read])?,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Code::UnreadableBody.because(format!("cannot read standard input: {error}"))),
            }
        }
    }
}

/// The bar draws itself only on a terminal, and only for work that takes a moment.
fn with_progress_bar<T>(control: &Control, work: impl FnOnce() -> T) -> T {
    const STEPS: u64 = 1000;
    let (finished, waiting) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let style = ProgressStyle::with_template("{msg:>5} {bar:40} {percent:>3}% {elapsed}");
            let bar = ProgressBar::new(STEPS).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
            while waiting.recv_timeout(Duration::from_millis(100)) == Err(RecvTimeoutError::Timeout) {
                if let Some((stage, fraction)) = control.progress() {
                    bar.set_message(<&str>::from(stage));
                    bar.set_position((fraction * STEPS as f64) as u64);
                }
            }
            bar.finish_and_clear();
        });
        let outcome = work();
        drop(finished);
        outcome
    })
}
