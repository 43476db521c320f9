//! The command-line interface.

mod graph;
mod input;
mod limits;
mod mapping;
mod output;
mod rank;
mod ranking_flags;
#[cfg(feature = "server")]
mod serve;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::ignore_broken_pipe;

use crate::util::error::if_built;

/// Ranks points from typical to outlying. Without a command, it runs the HTTP server.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[cfg(feature = "server")]
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Run the HTTP server
    #[cfg(feature = "server")]
    Serve(serve::Serve),
    /// Rank the points in a file, without a server
    Rank(rank::Rank),
    /// Write the distances from each point of a file to its nearest neighbours, as SciPy's sparse .npz
    Graph(graph::GraphCommand),
    /// Print the OpenAPI 3.1 document
    #[cfg(feature = "server")]
    Openapi,
    /// Exit with status 0 if the local server is ready
    #[cfg(feature = "server")]
    Healthcheck(serve::Address),
}

/// Runs the `depthrank` program on this process's arguments.
pub fn main() -> ExitCode {
    let command = without_empty_variables(Arguments::command());
    let matches = command.get_matches_from(ranking_flags::join_booleans(std::env::args_os()));
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match arguments.command {
        Some(Command::Rank(rank)) => rank.run(),
        Some(Command::Graph(graph)) => graph.run(),
        #[cfg(feature = "server")]
        Some(Command::Serve(serve)) => serve.run(),
        #[cfg(feature = "server")]
        Some(Command::Openapi) => ignore_broken_pipe(io::stdout().write_all(crate::http::document().as_bytes())),
        #[cfg(feature = "server")]
        Some(Command::Healthcheck(address)) => address.check_health(),
        None => if_built!("server", arguments.serve.run()),
    };
    if let Err(error) = outcome {
        writeln!(io::stderr(), "error: {error}").ok();
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Docker Compose passes an unset variable as an empty one, which must not override a flag's default.
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |flag: &clap::Arg| flag.get_env().and_then(std::env::var_os).is_some_and(|value| value.is_empty());
    let command = command.mut_args(|flag| if is_empty(&flag) { flag.env(None) } else { flag });
    command.mut_subcommands(without_empty_variables)
}
