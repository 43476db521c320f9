//! The command line.

mod limits;
mod output;
mod rank;
mod ranking_flags;
mod serve;
mod table;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use output::printed;

/// Ranks points from typical to outlying. Without a command, it serves HTTP.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, max_term_width = 110)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    serve: serve::Serve,
}

#[derive(Subcommand)]
enum Command {
    /// Serve HTTP
    Serve(serve::Serve),
    /// Rank the points in a file, without a server
    Rank(rank::Rank),
    /// Print the OpenAPI 3.1 document
    Openapi,
    /// Exit with 0 if the local server is ready
    Healthcheck(serve::Address),
}

/// Runs the `depthrank` program on this process's arguments.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse_from(ranking_flags::join_booleans(std::env::args_os()));
    let outcome = match arguments.command.unwrap_or(Command::Serve(arguments.serve)) {
        Command::Serve(serve) => serve.run(),
        Command::Rank(rank) => rank.run(),
        Command::Openapi => printed(io::stdout().write_all(crate::http::document().as_bytes())),
        Command::Healthcheck(address) => address.check_health(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            writeln!(io::stderr(), "error: {error}").ok();
            ExitCode::FAILURE
        }
    }
}
