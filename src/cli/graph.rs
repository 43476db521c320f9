//! `depthrank graph`: the nearest-neighbour distances of a file's points.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;

use super::input;
use super::limits::LimitFlags;
use super::mapping::spill_if_tight;
use super::output::Destination;
use super::rank::with_progress_bar;
use super::ranking_flags::{FieldFlags, in_flags, reworded};
use crate::dataset::Dataset;
use crate::prelude::*;
use crate::request::{GraphRequest, RawRequest};
use crate::response::write_graph;
use crate::util::memory::Budget;

#[derive(Args)]
pub struct GraphCommand {
    /// Any file of points that `rank` reads; - for standard input
    file: PathBuf,
    /// Write the .npz to this file, which is replaced only once it is complete
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    fields: FieldFlags<GraphRequest>,
    #[command(flatten)]
    limits: LimitFlags,
}

impl GraphCommand {
    pub fn run(self) -> Result<()> {
        if self.output.is_none() && io::stdout().is_terminal() {
            refuse!(InvalidOption, "the graph is not text; name a file such as graph.npz with --output");
        }
        let destination = Destination::new(self.output.as_deref(), Some(&self.file))?;
        let threads = self.limits.thread_pool()?;
        let budget = Budget::new(self.limits.memory_bytes());
        let control = &Control::with_limits(self.limits.for_file()).on_account(budget.open());
        let (content, packaging) = input::read(Some(&self.file), control)?;
        let raw = RawRequest { params: self.fields.params()?, packaging, compression: None, content };
        let work = || {
            let GraphRequest { mut input, export } = GraphRequest::read(raw, control)?;
            spill_if_tight(&mut input, control);
            let dataset = Dataset::new(input, control)?;
            Ok((dataset.knn_distances(export, control)?, dataset))
        };
        let (graph, dataset) = with_progress_bar(control, || threads.install(work)).map_err(reworded)?;
        for warning in dataset.warnings.iter().chain(&graph.warnings) {
            writeln!(io::stderr(), "warning: {}", in_flags(&warning.message)).ok();
        }
        destination.write(|out| write_graph(&graph, &dataset.cloud.ids, out, control))
    }
}
