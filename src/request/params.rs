//! How parameters are declared, and their values as the caller wrote them. Each declaration stands beside the code that
//! reads it into a typed request. Validation, the OpenAPI document and the command line's flags follow from it.

use std::collections::BTreeMap;
use std::str::FromStr;

use bytes::Bytes;

use crate::prelude::*;

#[derive(PartialEq)]
pub struct Parameter {
    pub name: &'static str,
    pub kind: Kind,
    /// For OpenAPI and --help. The error for a missing parameter quotes it too.
    pub about: &'static str,
}

/// A `List` is text with commas between its items, and may be given more than once. An `Array` holds numbers, nested
/// from `least` to `most` levels deep.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Integer {
        least: u64,
    },
    Number {
        least: f64,
        most: f64,
    },
    Flag,
    /// True, false or a count of at least 1.
    FlagOrCount,
    Choice(&'static [&'static str]),
    Text,
    List,
    Array {
        least: usize,
        most: usize,
    },
    Ids,
    Labels,
    Objects,
    /// A JSON object, also in a query string.
    Filter,
    Teleport,
    Feedback,
    Neighbors,
}

impl Parameter {
    pub fn is_among(&self, others: &[Self]) -> bool {
        others.iter().any(|other| other.name == self.name)
    }

    pub(super) fn missing(&self) -> Error {
        Code::InvalidData.because(format!("`{}` is missing: {}", self.name, self.about))
    }
}

impl Kind {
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
        )
    }
}

/// Declares a constant for each parameter. A first line `group NAME;` also declares the list of them all, in order.
macro_rules! parameters {
    (group $group:ident; $($constant:ident $name:literal $kind:expr, $about:literal;)+) => {
        parameters! { $($constant $name $kind, $about;)+ }
        pub const $group: &[Parameter] = &[$($constant),+];
    };
    ($($constant:ident $name:literal $kind:expr, $about:literal;)+) => {
        $(pub const $constant: Parameter = Parameter { name: $name, kind: $kind, about: $about };)+
    };
}

pub(super) use parameters;

pub const MATRIX: Kind = Kind::Array { least: 2, most: 2 };
pub const VECTOR: Kind = Kind::Array { least: 1, most: 1 };
pub const COUNT: Kind = Kind::Integer { least: 0 };

/// The parameters that a route accepts, in groups.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Accepted(pub(super) &'static [&'static [Parameter]]);

impl Accepted {
    pub fn iter(self) -> impl Iterator<Item = &'static Parameter> {
        self.0.iter().copied().flatten()
    }
}

#[derive(Clone, PartialEq)]
pub enum RawValue {
    /// From a JSON body.
    Json(Bytes),
    /// From the query string, a flag or a part: plain text, JSON or a file.
    Loose(Bytes),
}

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
            params.add_loose(&name, value.into_owned().into())?;
        }
        Ok(params)
    }

    pub fn add_loose(&mut self, name: &str, mut content: Bytes) -> Result<()> {
        if self.declared(name).is_some_and(|parameter| parameter.kind == Kind::List)
            && let Some(RawValue::Loose(earlier)) = self.values.remove(name)
        {
            content = [&earlier[..], &content[..]].join(&b',').into();
        }
        self.add(name, RawValue::Loose(content))
    }

    pub(super) fn add(&mut self, name: &str, value: RawValue) -> Result<()> {
        self.values.insert(self.vacant(name)?.name, value);
        Ok(())
    }

    /// The parameter of this name, if the route takes it and it has not been given yet.
    pub(super) fn vacant(&self, name: &str) -> Result<&'static Parameter> {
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

    pub fn bytes(&self) -> usize {
        self.values.values().map(|(RawValue::Json(bytes) | RawValue::Loose(bytes))| bytes.len()).sum()
    }

    pub(super) fn declared(&self, name: &str) -> Option<&'static Parameter> {
        self.accepted.iter().find(|parameter| parameter.name == name)
    }

    pub(super) fn has(&self, parameter: &Parameter) -> bool {
        self.values.contains_key(parameter.name)
    }

    /// Refuses any of `parameters` that is present.
    pub(super) fn forbid(&self, parameters: &[Parameter], why: &str) -> Result<()> {
        match parameters.iter().find(|parameter| self.has(parameter)) {
            Some(parameter) => refuse!(InvalidOption, "`{}` {why}", parameter.name),
            None => Ok(()),
        }
    }

    /// Takes a single value. `read` gets its text, without JSON's quotes; `allowed` describes it for the error.
    fn scalar<T>(
        &mut self,
        parameter: &Parameter,
        allowed: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let is_string = matches!(parameter.kind, Kind::Text | Kind::List | Kind::Choice(_));
        let Some(value) = self.take(parameter) else { return Ok(None) };
        let (RawValue::Json(bytes) | RawValue::Loose(bytes)) = &value;
        let raw = String::from_utf8_lossy(bytes);
        let is_array = parameter.kind == Kind::List && raw.starts_with('[');
        let (shown, text) = match value {
            RawValue::Json(_) if is_array => (quoted(&raw), with_commas(&raw)),
            RawValue::Json(_) if is_string => (quoted(raw.trim_matches('"')), serde_json::from_str(&raw).ok()),
            _ => (quoted(&raw), String::from_utf8(bytes.to_vec()).ok()),
        };
        match text.and_then(|text| read(text.trim())) {
            None => refuse!(InvalidOption, "`{}` is {shown}; it must be {allowed}", parameter.name),
            value => Ok(value),
        }
    }

    pub(super) fn integer(&mut self, parameter: &Parameter) -> Result<Option<usize>> {
        let least = if let Kind::Integer { least } = parameter.kind { least } else { 0 };
        let read = |text: &str| text.parse::<f64>().ok().filter(|value| value.fract() == 0.0 && *value >= least as f64);
        Ok(self.scalar(parameter, &format!("an integer of at least {least}"), read)?.map(|value| value as usize))
    }

    pub(super) fn number(&mut self, parameter: &Parameter) -> Result<Option<f64>> {
        let Kind::Number { least, most } = parameter.kind else { unreachable!("`{}` is no number", parameter.name) };
        let read = |text: &str| text.parse().ok().filter(|value| (least..=most).contains(value));
        self.scalar(parameter, &format!("a number from {least:?} to {most:?}"), read)
    }

    pub(super) fn flag(&mut self, parameter: &Parameter) -> Result<Option<bool>> {
        self.scalar(parameter, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    /// `Some(None)` for true, and `None` for false.
    pub(super) fn flag_or_count(&mut self, parameter: &Parameter) -> Result<Option<Option<usize>>> {
        let read = |text: &str| match text.to_ascii_lowercase().as_str() {
            "true" | "" => Some(Some(None)),
            "false" => Some(None),
            count => count.parse().ok().filter(|&count| count > 0).map(|count| Some(Some(count))),
        };
        Ok(self.scalar(parameter, "true, false or an integer of at least 1", read)?.flatten())
    }

    pub(super) fn choice<T: FromStr>(&mut self, parameter: &Parameter) -> Result<Option<T>> {
        let choices = if let Kind::Choice(choices) = parameter.kind { choices } else { &[] };
        self.scalar(parameter, &format!("one of {}", choices.join(", ")), |text| text.parse().ok())
    }

    pub(super) fn text(&mut self, parameter: &Parameter) -> Result<Option<String>> {
        self.scalar(parameter, "text", |text| Some(text.into()))
    }

    pub(super) fn take(&mut self, parameter: &Parameter) -> Option<RawValue> {
        self.values.remove(parameter.name)
    }
}

pub fn unknown_field(name: &str, known: &[&str]) -> Error {
    Code::UnknownField.because(format!("{} is not a field here; the fields are [{}]", quoted(name), known.join(", ")))
}

/// A JSON array of names and numbers, as it would be written in a query.
fn with_commas(array: &str) -> Option<String> {
    let item = |item: serde_json::Value| match item {
        serde_json::Value::String(name) => Some(name),
        other => Some(other.as_u64()?.to_string()),
    };
    // Parsed JSON takes many times the memory of its text, and is not leased.
    let items: Vec<serde_json::Value> = serde_json::from_str(Some(array).filter(|text| text.len() < 1 << 18)?).ok()?;
    Some(items.into_iter().map(item).collect::<Option<Vec<_>>>()?.join(","))
}
