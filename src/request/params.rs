//! Parameter declarations, and the raw values that a request gives them.
//!
//! Each parameter is declared next to the code that reads it into a typed request. Validation, the OpenAPI document and
//! the command-line flags are all generated from that declaration.

use std::collections::BTreeMap;
use std::str::FromStr;

use bytes::Bytes;

use crate::prelude::*;

#[derive(PartialEq)]
pub struct Parameter {
    pub name: &'static str,
    pub kind: Kind,
    /// The text for OpenAPI and `--help`. The error for a missing parameter also quotes it.
    pub description: &'static str,
}

/// The type of a parameter's value. Bounds are inclusive.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Integer {
        min: u64,
    },
    Number {
        min: f64,
        max: f64,
    },
    Flag,
    /// A boolean, or a count of at least 1.
    FlagOrCount,
    Choice(&'static [&'static str]),
    Text,
    /// Comma-separated text. The parameter may be repeated, in which case its values are concatenated.
    List,
    /// A nested array of numbers. The bounds apply to the depth of nesting.
    Array {
        min: usize,
        max: usize,
    },
    Ids,
    Labels,
    Objects,
    /// A JSON object, which may also be given in a query string.
    Filter,
    Teleport,
    Feedback,
    Neighbors,
    /// Rows of numbers, which may be sparse.
    Points,
    Seeds,
    Queries,
}

impl Parameter {
    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| other.name == self.name)
    }

    /// Returns the error for a required parameter that was not given.
    pub(super) fn missing(&self) -> Error {
        Code::InvalidData.because(format!("`{}` is missing: {}", self.name, self.description))
    }
}

impl Kind {
    /// Whether the value is small enough to be given in a query string or directly as a flag.
    pub fn is_scalar(self) -> bool {
        !matches!(
            self,
            Self::Array { .. }
                | Self::Ids
                | Self::Labels
                | Self::Objects
                | Self::Teleport
                | Self::Feedback
                | Self::Neighbors
                | Self::Points
                | Self::Seeds
                | Self::Queries
        )
    }
}

/// Declares a constant for each parameter. If the first line is `group NAME;`, it also declares a list of them in
/// order.
macro_rules! parameters {
    (group $group:ident; $($constant:ident $name:literal $kind:expr, $description:literal;)+) => {
        parameters! { $($constant $name $kind, $description;)+ }
        pub const $group: &[Parameter] = &[$($constant),+];
    };
    ($($constant:ident $name:literal $kind:expr, $description:literal;)+) => {
        $(pub const $constant: Parameter = Parameter { name: $name, kind: $kind, description: $description };)+
    };
}

pub(super) use parameters;

pub const MATRIX: Kind = Kind::Array { min: 2, max: 2 };
pub const VECTOR: Kind = Kind::Array { min: 1, max: 1 };
pub const COUNT: Kind = Kind::Integer { min: 0 };

/// The parameters that a route accepts, as a list of groups.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Accepted(pub(super) &'static [&'static [Parameter]]);

impl Accepted {
    pub fn iter(self) -> impl Iterator<Item = &'static Parameter> {
        let Self(groups) = self;
        groups.iter().copied().flatten()
    }
}

/// The parsed value of a [`Kind::FlagOrCount`] parameter.
pub(super) enum FlagOrCount {
    Off,
    On,
    Count(usize),
}

/// A parameter's value before it is parsed.
#[derive(Clone, PartialEq)]
pub enum RawValue {
    /// A field of a JSON body.
    Json(Bytes),
    /// A value from the query string, a flag or a multipart part. It may be plain text, JSON or a file.
    Untyped(Bytes),
}

/// The parameters that a request has given. Reading a value removes it.
#[derive(Clone, PartialEq)]
pub struct Params {
    accepted: Accepted,
    values: BTreeMap<&'static str, RawValue>,
}

impl Params {
    pub fn new(accepted: Accepted) -> Self {
        Self { accepted, values: BTreeMap::new() }
    }

    pub fn from_query(accepted: Accepted, query: &str) -> Result<Self> {
        let mut params = Self::new(accepted);
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            params.add_untyped(&name, value.into_owned().into())?;
        }
        Ok(params)
    }

    pub fn add_untyped(&mut self, name: &str, mut content: Bytes) -> Result<()> {
        if self.declared(name).is_some_and(|parameter| parameter.kind == Kind::List)
            && let Some(RawValue::Untyped(earlier)) = self.values.remove(name)
        {
            content = [&earlier[..], &content[..]].join(&b',').into();
        }
        self.add(name, RawValue::Untyped(content))
    }

    pub(super) fn add(&mut self, name: &str, value: RawValue) -> Result<()> {
        self.values.insert(self.check_available(name)?.name, value);
        Ok(())
    }

    /// Looks up a parameter by name. Returns an error if the route does not accept it or it has already been given.
    pub(super) fn check_available(&self, name: &str) -> Result<&'static Parameter> {
        let Some(parameter) = self.declared(name) else {
            if matches!(name, "alpha" | "damping" | "damping_factor") {
                refuse!(
                    UnknownField,
                    "`{name}` is refused because libraries disagree on what it means; send `teleport_probability`, the chance of a \
                     restart at each step, which is 1 minus the damping factor (damping 0.85 is teleport_probability 0.15)"
                );
            }
            let known: Vec<&str> = self.accepted.iter().map(|parameter| parameter.name).collect();
            return Err(unknown_field(name, &known));
        };
        if self.has(parameter) {
            refuse!(InvalidOption, "`{name}` is given twice");
        }
        Ok(parameter)
    }

    /// Returns the total size of the raw values.
    pub fn bytes(&self) -> usize {
        self.values.values().map(|(RawValue::Json(bytes) | RawValue::Untyped(bytes))| bytes.len()).sum()
    }

    pub(super) fn declared(&self, name: &str) -> Option<&'static Parameter> {
        self.accepted.iter().find(|parameter| parameter.name == name)
    }

    pub(super) fn has(&self, parameter: &Parameter) -> bool {
        self.values.contains_key(parameter.name)
    }

    /// Returns an error if any of `parameters` was given. `why` completes the message after the parameter's name.
    pub(super) fn forbid(&self, parameters: &[Parameter], why: &str) -> Result<()> {
        match parameters.iter().find(|parameter| self.has(parameter)) {
            Some(parameter) => refuse!([parameter.name], "`{}` {why}", parameter.name),
            None => Ok(()),
        }
    }

    /// Removes and parses a scalar value. `read` receives its text without JSON quotes, and `allowed` describes the
    /// valid values for the error message.
    fn scalar<T>(
        &mut self,
        parameter: &Parameter,
        allowed: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let is_string = matches!(parameter.kind, Kind::Text | Kind::List | Kind::Choice(_));
        let Some(value) = self.take(parameter) else { return Ok(None) };
        let (RawValue::Json(bytes) | RawValue::Untyped(bytes)) = &value;
        let raw = String::from_utf8_lossy(bytes);
        let is_array = parameter.kind == Kind::List && raw.starts_with('[');
        let (shown, text) = match value {
            RawValue::Json(_) if is_array => (quoted(&raw), comma_separated(&raw)),
            RawValue::Json(_) if is_string => (quoted(raw.trim_matches('"')), serde_json::from_str(&raw).ok()),
            _ => (quoted(&raw), String::from_utf8(bytes.to_vec()).ok()),
        };
        match text.and_then(|text| read(text.trim())) {
            None => refuse!(InvalidOption, "`{}` is {shown}; it must be {allowed}", parameter.name),
            value => Ok(value),
        }
    }

    pub(super) fn integer(&mut self, parameter: &Parameter) -> Result<Option<usize>> {
        let min = if let Kind::Integer { min } = parameter.kind { min } else { 0 };
        let read = |text: &str| text.parse::<f64>().ok().filter(|value| value.fract() == 0.0 && *value >= min as f64);
        Ok(self.scalar(parameter, &format!("an integer of at least {min}"), read)?.map(|value| value as usize))
    }

    pub(super) fn number(&mut self, parameter: &Parameter) -> Result<Option<f64>> {
        let Kind::Number { min, max } = parameter.kind else { unreachable!("`{}` is not a number", parameter.name) };
        let read = |text: &str| text.parse().ok().filter(|value| (min..=max).contains(value));
        self.scalar(parameter, &format!("a number from {min:?} to {max:?}"), read)
    }

    pub(super) fn flag(&mut self, parameter: &Parameter) -> Result<Option<bool>> {
        self.scalar(parameter, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub(super) fn flag_or_count(&mut self, parameter: &Parameter) -> Result<Option<FlagOrCount>> {
        let read = |text: &str| match text.to_ascii_lowercase().as_str() {
            "true" | "" => Some(FlagOrCount::On),
            "false" => Some(FlagOrCount::Off),
            count => count.parse().ok().filter(|&count| count > 0).map(FlagOrCount::Count),
        };
        self.scalar(parameter, "true, false or an integer of at least 1", read)
    }

    pub(super) fn choice<T: FromStr>(&mut self, parameter: &Parameter) -> Result<Option<T>> {
        let choices = if let Kind::Choice(choices) = parameter.kind { choices } else { &[] };
        self.scalar(parameter, &format!("one of {}", choices.join(", ")), |text| text.parse().ok())
    }

    pub(super) fn text(&mut self, parameter: &Parameter) -> Result<Option<String>> {
        self.scalar(parameter, "text", |text| Some(text.into()))
    }

    /// Removes a value that is read as JSON, whichever way it was sent.
    pub(super) fn take_text(&mut self, parameter: &Parameter) -> Option<String> {
        let (RawValue::Json(bytes) | RawValue::Untyped(bytes)) = self.take(parameter)?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Copies the values of `defaults` for the parameters that have not been given.
    pub(super) fn add_defaults(&mut self, defaults: &Self) {
        for (name, value) in &defaults.values {
            self.values.entry(name).or_insert_with(|| value.clone());
        }
    }

    pub(super) fn take(&mut self, parameter: &Parameter) -> Option<RawValue> {
        self.values.remove(parameter.name)
    }
}

pub fn unknown_field(name: &str, known: &[&str]) -> Error {
    Code::UnknownField.because(format!("{} is not a field here; the fields are [{}]", quoted(name), known.join(", ")))
}

/// Converts a JSON array of names and numbers to the comma-separated form that a query string uses.
fn comma_separated(array: &str) -> Option<String> {
    let item = |item: serde_json::Value| match item {
        serde_json::Value::String(name) => Some(name),
        other => Some(other.as_u64()?.to_string()),
    };
    // Parsed JSON takes many times the memory of its text, and that memory is not leased.
    const LENGTH_LIMIT: usize = 1 << 18;
    if array.len() >= LENGTH_LIMIT {
        return None;
    }
    let items: Vec<serde_json::Value> = serde_json::from_str(array).ok()?;
    Some(items.into_iter().map(item).collect::<Option<Vec<_>>>()?.join(","))
}
