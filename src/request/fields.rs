//! A request's fields by name, from the query string, flags, JSON and parts alike, and their
//! conversion to checked values.

use std::collections::BTreeMap;
use std::str::FromStr;

use bytes::Bytes;

use super::parameter::{Accepted, Kind, Parameter};
use crate::cloud::{Name, Reading};
use crate::error::{Code, Error, Result, Warning, quoted, refuse};
use crate::read::compression::expand_if_compressed;
use crate::read::format::{self, Format, looks_like_json};
use crate::read::meter::{Meter, Tensor};
use crate::read::neighbor_lists::NeighborLists;
use crate::read::opened::Opened;
use crate::read::table::{self, TableOptions};
use crate::read::{csv, json, npy, text};

#[derive(Debug)]
pub enum Value {
    Json(String),
    /// From the query string, a flag or a part: plain text, JSON or a file.
    Loose(Bytes),
    Tensor(Tensor),
    Names(Vec<Option<Name>>),
    Neighbors(NeighborLists),
}

pub struct Fields {
    accepted: Accepted,
    values: BTreeMap<&'static str, Value>,
    pub(super) warnings: Vec<Warning>,
    /// How the file of points is to be read, and how it was.
    pub(super) table: TableOptions,
    pub reading: Option<Reading>,
}

/// Equal requests look equal.
impl std::fmt::Debug for Fields {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.accepted.iter().map(|parameter| self.values.get(parameter.name))).finish()
    }
}

impl Fields {
    pub fn new(accepted: Accepted) -> Self {
        Self { accepted, values: BTreeMap::new(), warnings: Vec::new(), table: TableOptions::default(), reading: None }
    }

    pub fn from_query(accepted: Accepted, query: &str) -> Result<Self> {
        let mut fields = Self::new(accepted);
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            fields.add_loose(&name, value.into_owned().into())?;
        }
        Ok(fields)
    }

    pub fn add_loose(&mut self, name: &str, mut content: Bytes) -> Result<()> {
        if self.accepted.iter().any(|parameter| parameter.name == name && parameter.kind == Kind::List)
            && let Some(Value::Loose(earlier)) = self.values.remove(name)
        {
            content = [&earlier[..], &content[..]].join(&b',').into();
        }
        self.add(name, Value::Loose(content))
    }

    pub(super) fn add(&mut self, name: &str, value: Value) -> Result<()> {
        let Some(parameter) = self.accepted.iter().find(|parameter| parameter.name == name) else {
            if matches!(name, "alpha" | "damping" | "damping_factor") {
                refuse!(
                    UnknownField,
                    "`{name}` is refused because libraries disagree on what it means; send `teleport_probability`, the chance of a \
                     restart at each step, which is 1 minus the damping factor (damping 0.85 is teleport_probability 0.15)"
                );
            }
            let known: Vec<&str> = self.accepted.iter().map(|parameter| parameter.name).collect();
            refuse!(UnknownField, "{} is not a field here; the fields are [{}]", quoted(name), known.join(", "));
        };
        if self.values.insert(parameter.name, value).is_some() {
            refuse!(InvalidOption, "`{name}` is given twice");
        }
        Ok(())
    }

    pub(super) fn is_known(&self, name: &str) -> bool {
        self.accepted.iter().any(|parameter| parameter.name == name)
    }

    pub(super) fn accepts(&self, parameter: &Parameter) -> bool {
        self.is_known(parameter.name)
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

    /// Takes a single value. `convert` gets its text, without quotes if it is meant to be a string.
    fn scalar<T>(
        &mut self,
        parameter: &Parameter,
        allowed: &str,
        convert: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let is_string = matches!(parameter.kind, Kind::Text | Kind::List | Kind::Choice(_));
        let (shown, text) = match self.values.remove(parameter.name) {
            Some(Value::Json(json)) if parameter.kind == Kind::List && json.starts_with('[') => {
                (quoted(&json), with_commas(&json))
            }
            Some(Value::Json(json)) if is_string => (quoted(json.trim_matches('"')), serde_json::from_str(&json).ok()),
            Some(Value::Json(json)) => (quoted(&json), Some(json)),
            Some(Value::Loose(bytes)) => {
                (quoted(&String::from_utf8_lossy(&bytes[..bytes.len().min(256)])), String::from_utf8(bytes.into()).ok())
            }
            _ => return Ok(None),
        };
        match text.and_then(|text| convert(text.trim())) {
            None => refuse!(InvalidOption, "`{}` is {shown}; it must be {allowed}", parameter.name),
            value => Ok(value),
        }
    }

    pub(super) fn integer(&mut self, parameter: &Parameter) -> Result<Option<usize>> {
        let least = if let Kind::Integer { least } = parameter.kind { least } else { 0 };
        let convert =
            |text: &str| text.parse::<f64>().ok().filter(|value| value.fract() == 0.0 && *value >= least as f64);
        Ok(self.scalar(parameter, &format!("an integer of at least {least}"), convert)?.map(|value| value as usize))
    }

    pub(super) fn number(&mut self, parameter: &Parameter) -> Result<Option<f64>> {
        let (least, most) =
            if let Kind::Number { least, most } = parameter.kind { (least, most) } else { (f64::MIN, f64::MAX) };
        let convert = |text: &str| text.parse().ok().filter(|value| (least..=most).contains(value));
        self.scalar(parameter, &format!("a number from {least:?} to {most:?}"), convert)
    }

    pub(super) fn flag(&mut self, parameter: &Parameter) -> Result<Option<bool>> {
        self.scalar(parameter, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "1" | "" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        })
    }

    pub(super) fn choice<T: FromStr>(&mut self, parameter: &Parameter) -> Result<Option<T>> {
        let choices = if let Kind::Choice(choices) = parameter.kind { choices } else { &[] };
        self.scalar(parameter, &format!("one of {}", choices.join(", ")), |text| text.parse().ok())
    }

    pub(super) fn text(&mut self, parameter: &Parameter) -> Result<Option<String>> {
        self.scalar(parameter, "text", |text| Some(text.into()))
    }

    /// Takes a value that may be large, and names the field in any error.
    pub(super) fn bulk<T>(
        &mut self,
        parameter: &Parameter,
        meter: Meter,
        convert: impl FnOnce(Bulk) -> Result<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.values.remove(parameter.name) else { return Ok(None) };
        let converted = match value {
            Value::Json(json) => convert(Bulk::Json(&json)),
            Value::Loose(content) => expand_if_compressed(content, meter).and_then(|content| {
                if content.starts_with(npy::MAGIC) {
                    return convert(Bulk::Npy(npy::NpyArray::parse(&content)?));
                } else if format::is_binary(&content) {
                    return convert(Bulk::File(&content));
                }
                let (text, guessed) = text::decode(&content, &self.table, meter)?;
                self.warnings.extend(guessed);
                convert(if looks_like_json(&text) { Bulk::Json(&text) } else { Bulk::Lines(&text) })
            }),
            ready => convert(Bulk::Ready(ready)),
        };
        converted.map(Some).map_err(|error| error.within(&format!("`{}`", parameter.name)))
    }

    pub(super) fn tensor(&mut self, parameter: &Parameter, meter: Meter) -> Result<Option<Tensor>> {
        self.bulk(parameter, meter, |bulk| bulk.tensor(meter))
    }

    /// One id or label for each of `count` points, if that is known.
    pub(super) fn names(
        &mut self,
        parameter: &Parameter,
        count: Option<usize>,
        meter: Meter,
    ) -> Result<Option<Vec<Option<Name>>>> {
        self.bulk(parameter, meter, |bulk| {
            let names = match bulk {
                Bulk::Json(text) => json::names(text, meter)?,
                Bulk::Npy(array) => array.names(meter)?,
                Bulk::Lines(text) => csv::lines_of_names(text, parameter.kind == Kind::Ids, count, meter)?,
                Bulk::File(content) => {
                    format::open(content, Format::Unknown, &TableOptions::default(), meter, |opened, _| match opened {
                        Opened::Table(reader) => table::only_column(&*reader, meter),
                        _ => Ok(Vec::new()),
                    })?
                }
                Bulk::Ready(Value::Names(names)) => names,
                Bulk::Ready(_) => Vec::new(),
            };
            if let Some(count) = count.filter(|&count| count != names.len()) {
                refuse!(InvalidData, "there are {} for {count} points; one a point is needed", names.len());
            }
            Ok(names)
        })
    }
}

pub enum Bulk<'a> {
    Json(&'a str),
    Npy(npy::NpyArray<'a>),
    Lines(&'a str),
    /// In any other binary format.
    File(&'a Bytes),
    Ready(Value),
}

impl Bulk<'_> {
    pub fn tensor(self, meter: Meter) -> Result<Tensor> {
        let (options, needed) =
            (&TableOptions::default(), || Code::InvalidData.because("an array of numbers is needed"));
        let of_table = |reader: &dyn table::TableReader| table::read(reader, options, meter)?.points.ok_or_else(needed);
        match self {
            Self::Json(text) => json::tensor(text, meter),
            Self::Npy(array) => array.tensor(meter),
            Self::Lines(text) => of_table(&csv::CsvReader::new(text.into(), options, meter)?),
            Self::File(content) => format::open(content, Format::Unknown, options, meter, |opened, _| match opened {
                Opened::Table(reader) => of_table(&*reader),
                _ => Err(needed()),
            }),
            Self::Ready(Value::Tensor(tensor)) => Ok(tensor),
            Self::Ready(_) => Err(needed()),
        }
    }
}

pub fn missing(parameter: &Parameter) -> Error {
    Code::InvalidData.because(format!("`{}` is missing: {}", parameter.name, parameter.about))
}

/// A flat list, a single row or a single column.
pub fn vector(tensor: Tensor) -> Result<Vec<f64>> {
    if !matches!(tensor.shape[..], [_] | [_, 1] | [1, _]) {
        refuse!(InvalidData, "the shape is {:?}, but a flat list of numbers is needed", tensor.shape);
    }
    Ok(tensor.values.into_doubles())
}

/// The values of an object that may only have these `names`.
pub fn members<'a, const N: usize>(text: &'a str, names: [&str; N], meter: Meter) -> Result<[Option<&'a str>; N]> {
    let object = json::object(text, meter)?;
    let mut values = [None; N];
    for (name, value) in object.fields.into_iter().chain(object.points.map(|_| ("points".into(), ""))) {
        match names.iter().position(|known| *known == name) {
            Some(at) if values[at].is_none() => values[at] = Some(value).filter(|&value| value != "null"),
            Some(_) => refuse!(InvalidData, "`{name}` is given twice"),
            None => {
                refuse!(UnknownField, "{} is not a field here; the fields are [{}]", quoted(&name), names.join(", "))
            }
        }
    }
    Ok(values)
}

/// A JSON array of names and numbers, as it would be written in a query.
fn with_commas(array: &str) -> Option<String> {
    let item = |item: serde_json::Value| match item {
        serde_json::Value::String(name) => Some(name),
        other => Some(other.as_u64()?.to_string()),
    };
    // A tree of values takes many times the room of its text.
    let items: Vec<serde_json::Value> = serde_json::from_str(Some(array).filter(|text| text.len() < 1 << 18)?).ok()?;
    Some(items.into_iter().map(item).collect::<Option<Vec<_>>>()?.join(","))
}
