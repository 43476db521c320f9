//! Reads JSON objects, numeric arrays and arrays of ids or labels with `serde_json`, which also provides the syntax
//! errors.

use std::fmt;

use bytes::Bytes;
use serde::de;
use serde::de::{DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::plain::{self, MAX_FIELDS};
use crate::prelude::*;
use crate::read::parsing::Numbers;
use crate::table::{Name, Names, Notation, Tensor, is_absent, push_name};

/// The maximum nesting depth of a numeric array, which allows one matrix for each point.
const MAX_DEPTH: usize = 3;

/// A JSON object whose `points` have been parsed. The values of its other fields are still JSON text, owned or
/// borrowed.
#[derive(Default)]
pub struct Document<V = Bytes> {
    pub points: Option<Tensor>,
    pub fields: Vec<(String, V)>,
}

impl Document {
    pub fn from_points(points: Tensor) -> Self {
        Self { points: Some(points), fields: Vec::new() }
    }
}

/// Reads an object. A bare array is read as the `points` of an object without other fields.
pub fn document(text: &str, control: &Control) -> Result<Document> {
    if text.trim_start().starts_with('[') {
        return tensor(text, control).map(Document::from_points).map_err(|error| error.within("`points`"));
    }
    let Document { points, fields } = object(text, control)?;
    let owned = |(name, value): (String, &str)| Ok((name, Buffer::copied(value.as_bytes(), control)?.into_bytes()));
    // `"points": null` is parsed as a tensor with an empty shape, and counts as absent.
    let points = points.filter(|points| points.values.len() > 0 || !points.shape.is_empty());
    Ok(Document { points, fields: fields.into_iter().map(owned).collect::<Result<_>>()? })
}

/// Reads an object, borrowing the text of its fields.
pub fn object<'a>(text: &'a str, control: &Control) -> Result<Document<&'a str>> {
    if let Some((points, fields)) = plain::object(text, control) {
        return Ok(Document { points: Some(points), fields });
    }
    let mut reader = ObjectReader::new(true, control);
    let mut outcome = parse(text, &mut reader);
    if reader.points.starts_with_object {
        // These may be sparse rows, so `points` stays text like the other fields.
        reader = ObjectReader::new(false, control);
        outcome = parse(text, &mut reader);
    }
    let Err(error) = outcome else { return Ok(reader.object) };
    let error = reader.points.explain(&error, text);
    let Some(field) = reader.field else { return Err(error) };
    Err(error.within(&format!("`{}`", quoted(&field).trim_matches('"'))))
}

/// Reads a rectangular array of numbers.
pub fn tensor(text: &str, control: &Control) -> Result<Tensor> {
    if let Some(matrix) = plain::matrix(text, control) {
        return Ok(matrix);
    }
    let mut reader = TensorReader::new(control);
    parse(text, &mut reader).map_err(|error| reader.explain(&error, text))?;
    Ok(reader.finish())
}

/// Reads rows of numbers that may differ in length.
pub fn rows(text: &str, control: &Control) -> Result<Buffer<Vec<f64>>> {
    let count = |byte| memchr::memchr_iter(byte, text.as_bytes()).count();
    // An upper bound on what `serde_json` allocates for the rows and their numbers.
    let _memory = control.lease(96 * count(b'[') + 16 * count(b','))?;
    let rows: Vec<Vec<f64>> = serde_json::from_str(text).map_err(|error| explain(&error, text))?;
    rows.into_iter().collect_deep_in(control)
}

/// Reads an array of ids or labels.
pub fn names(text: &str, control: &Control) -> Result<Names> {
    // Each string is unescaped and copied before its memory is leased.
    control.check_copy_fits(2 * text.len())?;
    let mut reader = NamesReader { names: Names::new(control), control, failure: None };
    parse(text, &mut reader).map_err(|error| reader.failure.take().unwrap_or_else(|| explain(&error, text)))?;
    Ok(reader.names)
}

/// Reads one id or label. Returns `None` for null.
pub fn name(text: &str) -> Result<Option<Name>> {
    match text {
        "null" => Ok(None),
        "true" | "false" => Ok(Some(Name::Bool(text == "true"))),
        _ if let Some(name) = Name::parse_integer(text) => Ok(Some(name)),
        _ if text.starts_with('"') => {
            serde_json::from_str(text).map(|text| Some(Name::Text(text))).map_err(|error| explain(&error, text))
        }
        _ if let Some(name) = text.parse().ok().and_then(Name::of_whole_number) => Ok(Some(name)),
        _ => refuse!(InvalidData, "{} is not a string, a 64-bit integer or a boolean", quoted(text)),
    }
}

fn parse<'a>(text: &'a str, visitor: impl Visitor<'a, Value = ()>) -> serde_json::Result<()> {
    let mut parser = serde_json::Deserializer::from_str(text);
    parser.deserialize_any(visitor)?;
    parser.end()
}

/// Converts an error from parsing `text`, and adds advice if the cause is Python's `NaN` or `Infinity`.
pub(super) fn explain(error: &serde_json::Error, text: &str) -> Error {
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or("").as_bytes();
    let here = line.get(error.column().saturating_sub(1)..).unwrap_or(b"");
    if let Some(token) = ["NaN", "Infinity"].into_iter().find(|token| here.starts_with(token.as_bytes())) {
        let line = error.line();
        let column = error.column();
        return Code::UnreadableBody.because(format!(
            "found {token} at line {line}, character {column}; Python writes it for a missing or infinite \
             value, but JSON has no such number: write null, and leave out such points with `missing=skip`"
        ));
    }
    // A type error quotes the value, which can be as long as the body.
    let message: String = error.to_string().chars().take(200).collect();
    if error.is_data() || message.starts_with("number out of range") {
        Code::InvalidData.because(message)
    } else {
        Code::UnreadableBody.because(format!("not valid JSON: {message}"))
    }
}

struct ObjectReader<'a, 'm> {
    points: TensorReader<'m>,
    object: Document<&'a str>,
    /// The field being read.
    field: Option<String>,
    parses_points: bool,
}

impl<'m> ObjectReader<'_, 'm> {
    fn new(parses_points: bool, control: &'m Control) -> Self {
        Self { points: TensorReader::new(control), object: Document::default(), field: None, parses_points }
    }
}

impl<'a> Visitor<'a> for &mut ObjectReader<'a, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(field) = map.next_key::<String>()? {
            self.field = Some(field.clone());
            if self.object.fields.len() >= MAX_FIELDS {
                return Err(de::Error::custom(format!("an object may have at most {MAX_FIELDS} fields")));
            } else if field == "points" && self.parses_points && self.object.points.is_none() {
                map.next_value_seed(&mut self.points)?;
                let fresh = TensorReader::new(self.points.control);
                self.object.points = Some(std::mem::replace(&mut self.points, fresh).finish());
            } else {
                self.object.fields.push((field, map.next_value::<&RawValue>()?.get()));
            }
            self.field = None;
        }
        Ok(())
    }
}

/// A serde visitor that collects nested arrays of numbers and checks that they are rectangular.
struct TensorReader<'m> {
    numbers: Numbers<'m>,
    control: &'m Control,
    /// The length of the first array at each depth.
    shape: [Option<usize>; MAX_DEPTH],
    /// The depth of the numbers, once one has been seen.
    number_depth: Option<usize>,
    /// The indices that lead to the value being read.
    path: [usize; MAX_DEPTH],
    depth: usize,
    /// Whether the first row is an object.
    starts_with_object: bool,
    /// The full error, since a serde error can carry only a message.
    failure: Option<Error>,
}

impl<'m> TensorReader<'m> {
    fn new(control: &'m Control) -> Self {
        Self {
            numbers: Numbers::new(control),
            control,
            shape: [None; MAX_DEPTH],
            number_depth: None,
            path: [0; MAX_DEPTH],
            depth: 0,
            starts_with_object: false,
            failure: None,
        }
    }

    fn finish(self) -> Tensor {
        Tensor { shape: self.shape.into_iter().flatten().collect(), values: self.numbers.finish() }
    }

    #[cold]
    fn fail<E: de::Error>(&mut self, error: Error) -> E {
        self.failure = Some(error);
        E::custom("")
    }

    /// Records the depth of the first number, or fails if a number is at another depth than the earlier ones.
    #[cold]
    fn first_number<E: de::Error>(&mut self) -> Result<(), E> {
        if self.number_depth.is_some() || self.shape.get(self.depth).is_some_and(Option::is_some) {
            return Err(self.fail(Code::InvalidData.because("found a number where the rows before have an array")));
        }
        self.number_depth = Some(self.depth);
        Ok(())
    }

    fn explain(&mut self, error: &serde_json::Error, text: &str) -> Error {
        let error = self.failure.take().unwrap_or_else(|| explain(error, text));
        match self.path[..self.depth] {
            [] => error,
            [row] => error.within(&format!("row {row}")),
            [row, column, ..] => error.within(&format!("row {row}, column {column}")),
        }
    }
}

impl<'a> DeserializeSeed<'a> for &mut TensorReader<'_> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for &mut TensorReader<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.number_depth {
            Some(depth) if depth == self.depth => "a finite number",
            _ if self.depth == 0 => "an array",
            _ => "a number or an array of numbers",
        })
    }

    #[inline(always)]
    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        if self.number_depth != Some(self.depth) {
            self.first_number()?;
        }
        self.numbers.push(value).map_err(|error| self.fail(error))
    }

    #[inline]
    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    #[inline]
    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    /// Parses a string like a CSV cell, since some programs write every number as a string.
    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        match Notation::PLAIN.number(text.trim()).or_else(|| is_absent(text.trim()).then_some(f64::NAN)) {
            Some(value) if self.depth > 0 => self.visit_f64(value),
            _ => Err(E::invalid_type(de::Unexpected::Str(&text[..text.floor_char_boundary(200)]), &self)),
        }
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        // A top-level null, as in `"points": null` beside `neighbors`, gives an empty tensor. Any other is a missing
        // value.
        if self.depth == 0 { Ok(()) } else { self.visit_f64(f64::NAN) }
    }

    fn visit_map<A: MapAccess<'a>>(self, _: A) -> Result<(), A::Error> {
        self.starts_with_object = self.path[..self.depth] == [0];
        let detail = "found an object where numbers belong; send plain arrays, such as [[1, 2], [3, 4]] for points \
                      (in pandas, df.values.tolist()), or the records as the whole body";
        Err(self.fail(Code::InvalidData.because(detail)))
    }

    #[inline(never)]
    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        let depth = self.depth;
        if depth >= self.number_depth.unwrap_or(MAX_DEPTH) {
            let detail = format!("found an array where a number belongs; arrays nest at most {MAX_DEPTH} deep");
            return Err(self.fail(Code::InvalidData.because(detail)));
        }
        self.path[depth] = 0;
        self.depth = depth + 1;
        while items.next_element_seed(&mut *self)?.is_some() {
            self.path[depth] += 1;
        }
        self.depth = depth;
        let len = self.path[depth];
        let first = *self.shape[depth].get_or_insert(len);
        if len != first {
            let detail = format!("has {len} entries, but those before have {first}; all must be equally long");
            return Err(self.fail(Code::InvalidData.because(detail)));
        }
        if depth == 1 {
            self.control.limits.check_shape(self.path[0] + 1, len).map_err(|error| self.fail(error))?;
        }
        Ok(())
    }
}

struct NamesReader<'m> {
    names: Names,
    control: &'m Control,
    failure: Option<Error>,
}

impl<'a> Visitor<'a> for &mut NamesReader<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        // Items are read as raw text, so that an integer above 2⁶⁴ is refused instead of rounded.
        while let Some(item) = items.next_element::<&RawValue>()? {
            let row = self.names.len();
            if let Err(error) = name(item.get()).and_then(|name| push_name(&mut self.names, name, self.control)) {
                self.failure = Some(error.within(&format!("row {row}")));
                return Err(de::Error::custom(""));
            }
        }
        Ok(())
    }
}
