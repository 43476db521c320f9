//! `depthrank rank`: the server's pipeline on a file.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};

use super::limits::LimitFlags;
use super::mapping::spill_if_tight;
use super::output::Destination;
use super::ranking_flags::{FieldFlags, in_flags, reworded};
use super::{input, table};
use crate::dataset::{RankedDataset, rank_input};
use crate::model::Weighting;
use crate::prelude::*;
use crate::request::{RankRequest, RawRequest};
use crate::response::{Answer, Encoding, Media, RankAnswer};
use crate::util::memory::Budget;

#[derive(Args)]
pub struct Rank {
    /// CSV, Parquet, Arrow, JSON, .npy, .npz, .xlsx, PLY, LAS and more, compressed or not; a folder of Parquet or CSV parts; - for standard input
    #[arg(required_unless_present_any = ["distances", "neighbors"])]
    file: Option<PathBuf>,
    /// The output format [default: by the extension of --output, table on a terminal, otherwise json]
    #[arg(long)]
    format: Option<Output>,
    /// Write to this file, which is replaced only once the answer is complete
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    ranking: FieldFlags<RankRequest>,
    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Output {
    Table,
    Json,
    Csv,
    Parquet,
    /// An Arrow stream
    Arrow,
    /// An Arrow file
    Feather,
    Xlsx,
    /// The input scan with its results
    Las,
    /// The same, compressed
    Laz,
    /// The same, as PLY
    Ply,
}

impl Output {
    /// Returns `None` for the terminal table, which is not a media type.
    fn media(self) -> Option<Media> {
        match self {
            Self::Table => None,
            Self::Json => Some(Media::Json),
            Self::Csv => Some(Media::Csv),
            Self::Parquet => Some(Media::Parquet),
            Self::Arrow => Some(Media::Arrow),
            Self::Feather => Some(Media::Feather),
            Self::Xlsx => Some(Media::Xlsx),
            Self::Las => Some(Media::Las),
            Self::Laz => Some(Media::Laz),
            Self::Ply => Some(Media::Ply),
        }
    }
}

impl Rank {
    pub fn run(self) -> Result<()> {
        let media = self.output_format()?.media();
        let destination = Destination::new(self.output.as_deref(), self.file.as_deref())?;
        let has_file_extension =
            self.output.as_ref().is_some_and(|path| path.extension().is_some_and(|name| name == "arrow"));
        if media == Some(Media::Arrow) && self.format.is_none() && has_file_extension {
            let note = "note: a name in .arrow gets an Arrow stream; for read_feather and read_ipc, end it in .feather";
            writeln!(io::stderr(), "{note}").ok();
        }
        let threads = self.limits.thread_pool()?;
        let budget = Budget::new(self.limits.memory_bytes());
        let control = &Control::with_limits(self.limits.for_file()).on_account(budget.open());
        let (content, packaging) = input::read(self.file.as_deref(), control)?;
        let params = self.ranking.params()?;
        let raw = RawRequest { params, packaging, compression: None, content };
        let work = || {
            let wants_scan = media.is_some_and(Media::is_scan);
            let RankRequest { mut input, mut plan, sent, verbatim_text, scan } =
                RankRequest::read(raw, wants_scan, control)?;
            spill_if_tight(&mut input, control);
            match media {
                Some(media) => {
                    let table_rows = plan.table_rows(input.ids.len(), sent.skipped().len(), &input.labels);
                    media.check_table(table_rows, &input.ids, &sent)?
                }
                None => plan.options.explain |= plan.weighting == Weighting::Density,
            }
            Ok((rank_input(input, plan, control)?, sent, verbatim_text, scan))
        };
        let (RankedDataset { dataset, plan, rankings }, sent, verbatim_text, scan) =
            with_progress_bar(control, || threads.install(work)).map_err(reworded)?;
        // A scan is compressed in parallel, so the answer is written on the same threads.
        threads.install(|| {
            let answer = RankAnswer::new(&dataset, &plan, &rankings, &sent, control)?;
            let warn = |warning: &Warning| drop(writeln!(io::stderr(), "warning: {}", in_flags(&warning.message)));
            let Some(media) = media else {
                answer.warnings.iter().copied().chain(&table::warning(&plan.options, &sent)).for_each(warn);
                return destination.write(|out| table::write(&answer, &plan.options, out));
            };
            let answer = answer.with_scan(scan.as_ref(), media);
            if media != Media::Json {
                answer.warnings(true).into_iter().for_each(warn);
            }
            destination.write(|out| Encoding { media, gzip: false, verbatim_text }.write(&answer, out, control))
        })
    }

    fn output_format(&self) -> Result<Output> {
        let is_terminal = self.output.is_none() && io::stdout().is_terminal();
        let extension = self.output.as_ref().and_then(|path| path.extension()?.to_str());
        match (self.format, extension) {
            (Some(format), _) if is_terminal && !matches!(format, Output::Table | Output::Json | Output::Csv) => {
                refuse!(InvalidOption, "that --format is not text; name a file with --output")
            }
            (Some(format), _) => Ok(format),
            (None, Some(name)) if let Ok(format) = Output::from_str(&name.replace("arrows", "arrow"), true) => {
                Ok(format)
            }
            (None, Some(_)) => {
                refuse!(
                    InvalidOption,
                    "--output does not end in .csv, .json, .xlsx, .parquet, .arrow, .feather, .las, .laz or .ply; choose with --format"
                )
            }
            (None, None) => Ok(if is_terminal { Output::Table } else { Output::Json }),
        }
    }
}

/// The bar is drawn only on a terminal, and only once the work has taken 100 ms.
pub fn with_progress_bar<T>(control: &Control, work: impl FnOnce() -> T) -> T {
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
