//! Exposes the fields of a request as command-line flags.

use std::ffi::{OsStr, OsString};
use std::marker::PhantomData;
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

use crate::prelude::*;
use crate::request::{Accepted, FOR_TABLES, GraphRequest, Kind, POINTS, Parameter, Params, RankRequest};

/// A request that a command reads from its flags.
pub trait CommandRequest {
    const ACCEPTED: Accepted;
    /// The heading of its flags in the help, except those for tables.
    const HEADING: &str;
}

impl CommandRequest for RankRequest {
    const ACCEPTED: Accepted = Self::FIELDS;
    const HEADING: &str = "Ranking";
}

impl CommandRequest for GraphRequest {
    const ACCEPTED: Accepted = Self::FIELDS;
    const HEADING: &str = "Graph";
}

pub struct FieldFlags<R> {
    /// Each flag that was given, with its value.
    given: Vec<(&'static Parameter, String)>,
    request: PhantomData<R>,
}

/// Returns every field except `points`, which comes from the input file.
fn flags_of(fields: Accepted) -> impl Iterator<Item = &'static Parameter> {
    fields.iter().filter(|parameter| parameter.name != POINTS.name)
}

/// Returns the flags of all commands.
fn flags() -> impl Iterator<Item = &'static Parameter> {
    flags_of(RankRequest::FIELDS).chain(flags_of(GraphRequest::FIELDS))
}

fn flag_name(parameter: &Parameter) -> String {
    parameter.name.replace('_', "-")
}

impl<R: CommandRequest> FieldFlags<R> {
    pub fn params(self) -> Result<Params> {
        let mut params = Params::new(R::ACCEPTED);
        for (parameter, value) in self.given {
            // An array may be given as JSON, as comma-separated numbers, or as the path of a file.
            let is_numbers = value.split(',').all(|number| number.trim().parse::<f64>().is_ok());
            let is_literal = value.starts_with(['[', '{']) || is_numbers;
            let is_inline = parameter.kind.is_scalar() || is_literal && !Path::new(&value).exists();
            let content = if is_inline { value.into_bytes() } else { read(Path::new(&value))? };
            params.add_untyped(parameter.name, content.into())?;
        }
        Ok(params)
    }
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path)
        .map_err(|error| Code::UnreadableBody.because(format!("cannot read {}: {error}", path.display())))
}

/// Messages and descriptions mark up an option as `name` or `name=value`. This renders that markup as a flag.
pub fn in_flags(message: &str) -> String {
    let render = |(index, span): (usize, &str)| {
        if index % 2 == 0 {
            return span.to_owned();
        }
        let (name, assignment) = span.split_at(span.find('=').unwrap_or(span.len()));
        match flags().find(|parameter| parameter.name == name) {
            Some(parameter) => format!("--{}{assignment}", flag_name(parameter)),
            None => format!("`{span}`"),
        }
    };
    // A user's text may contain a stray backtick, which leaves no way to tell markup from text.
    if message.matches('`').count() % 2 == 1 {
        message.to_owned()
    } else {
        message.split('`').enumerate().map(render).collect()
    }
}

/// Rewrites `--header true` as `--header=true`. A flag with an optional value cannot simply consume the next argument,
/// which may be the input file.
pub fn join_booleans(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let kind_of = |word: &OsStr| Some(flags().find(|flag| *word == *format!("--{}", flag_name(flag)))?.kind);
    let is_count = |word: &OsString| word.to_str().is_some_and(|word| word.parse::<i64>().is_ok());
    let is_boolean = |word: &OsString| ["true", "false", "1", "0"].iter().any(|value| word.eq_ignore_ascii_case(value));
    let mut arguments = arguments.peekable();
    let mut joined = Vec::new();
    while let Some(mut word) = arguments.next() {
        let is_value = |next: &OsString| match kind_of(&word) {
            Some(Kind::Flag) => is_boolean(next),
            Some(Kind::FlagOrCount) => is_boolean(next) || is_count(next),
            _ => false,
        };
        if let Some(value) = arguments.next_if(is_value) {
            word.extend(["=".into(), value]);
        }
        joined.push(word);
    }
    joined
}

/// Applies [`in_flags`] to an error's message.
pub fn reworded(error: Error) -> Error {
    Error { detail: in_flags(&error.detail), ..error }
}

impl<R: CommandRequest> Args for FieldFlags<R> {
    fn augment_args(command: Command) -> Command {
        let flag = |parameter: &'static Parameter| {
            let heading = if parameter.is_among(FOR_TABLES) { "Tables" } else { R::HEADING };
            let flag = Arg::new(parameter.name).long(flag_name(parameter)).allow_negative_numbers(true);
            let flag = flag.help(in_flags(parameter.description)).help_heading(heading);
            match parameter.kind {
                Kind::Flag => {
                    flag.num_args(0..=1).require_equals(true).default_missing_value("true").value_name("BOOL")
                }
                Kind::FlagOrCount => {
                    flag.num_args(0..=1).require_equals(true).default_missing_value("true").value_name("N")
                }
                Kind::Choice(choices) => flag.value_parser(choices.to_vec()).value_name("NAME"),
                Kind::Integer { .. } => flag.value_name("N"),
                Kind::Number { .. } => flag.value_name("X"),
                Kind::List => flag.action(ArgAction::Append).value_name("COLUMNS"),
                Kind::Text if parameter.name.ends_with("column") => flag.value_name("COLUMN"),
                Kind::Text => flag.value_name("NAME"),
                _ => flag.value_name("FILE|JSON").allow_hyphen_values(true),
            }
        };
        command
            .args(flags_of(R::ACCEPTED).map(flag))
            .args(REJECTED_FLAGS.map(|name| Arg::new(name).long(name).hide(true)))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

/// Hidden flags that exist only so that using them gives the same explanatory error as in the API.
const REJECTED_FLAGS: [&str; 2] = ["alpha", "damping"];

impl<R: CommandRequest> FromArgMatches for FieldFlags<R> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        for name in REJECTED_FLAGS.into_iter().filter(|name| matches.contains_id(name)) {
            let refusal = |error| clap::Error::raw(clap::error::ErrorKind::UnknownArgument, reworded(error));
            Params::new(RankRequest::FIELDS).add_untyped(name, Default::default()).map_err(refusal)?;
        }
        let values = |parameter: &'static Parameter| {
            let values = matches.get_many::<String>(parameter.name).unwrap_or_default();
            values.map(move |value| (parameter, value.clone()))
        };
        Ok(Self { given: flags_of(R::ACCEPTED).flat_map(values).collect(), request: PhantomData })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
