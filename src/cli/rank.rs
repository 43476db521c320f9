//! `depthrank rank`: the server's pipeline on a file.

use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};

use super::limits::LimitFlags;
use super::ranking_flags::{self, RankingFlags, in_flags, reworded};
use super::{printed, table};
use crate::control::Control;
use crate::error::{Code, Result};
use crate::formats::answer::RankAnswer;
use crate::formats::output::Encoding;
use crate::formats::{Format, RankRequest, Upload};
use crate::service::{self, Allowance};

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
        let upload = Upload { format: Format::Unknown, gzip: false, content: self.content()?.into() };
        let (fields, allowance) = (self.ranking.fields()?, Allowance::new(self.limits.memory_bytes()));
        let control = &allowance.control;

        let work = || {
            let request = RankRequest::read(fields, upload, &self.limits.limits(), control)?;
            allowance.admit(&request)?;
            let (model, rankings) = service::build_and_rank(request.graph, &request.plan, control)?;
            Ok((model, request.plan, rankings))
        };
        let (model, plan, rankings) = with_progress_bar(control, || threads.install(work)).map_err(reworded)?;
        let answer = RankAnswer::new(&model, &plan, &rankings, control);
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

    fn content(&self) -> Result<Vec<u8>> {
        let mut content = Vec::new();
        match &self.file {
            Some(path) if path.as_os_str() == "-" => {
                io::stdin()
                    .read_to_end(&mut content)
                    .map_err(|error| Code::UnreadableBody.because(format!("cannot read standard input: {error}")))?;
                Ok(content)
            }
            Some(path) => ranking_flags::read(path),
            None => Ok(content),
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
