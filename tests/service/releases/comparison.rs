//! Compares an answer with a recorded one, field by field. New fields may always be added.

use serde_json::{Map, Value};

/// How much of a recorded answer must be kept.
#[derive(Clone, Copy, PartialEq)]
pub enum Strictness {
    /// Every field, with its value.
    Values,
    /// Every field with its type, and every list with its length.
    Types,
    /// What does not depend on which rows are outliers: lists may change their length, any value may become null or
    /// cease to be null, and a point may lose its `reasons`.
    Fields,
}

pub struct Comparison<'a> {
    pub strictness: Strictness,
    /// The maximum difference from a recorded number, as a function of that number.
    pub tolerance: fn(f64) -> f64,
    /// Fields, at any depth, of which only the types are compared.
    pub unpinned_fields: Vec<&'a str>,
}

impl Comparison<'_> {
    /// `place` describes the request, for the message of a failure.
    pub fn assert_matches(&self, recorded: &Value, current: &Value, place: &str) {
        self.compare(recorded, current, self.strictness, place);
    }

    fn compare(&self, recorded: &Value, current: &Value, strictness: Strictness, place: &str) {
        match (recorded, current) {
            (Value::Object(recorded), Value::Object(current)) => {
                self.compare_objects(recorded, current, strictness, place);
            }
            (Value::Array(recorded), Value::Array(current)) => self.compare_lists(recorded, current, strictness, place),
            (Value::Number(old), Value::Number(new)) if strictness == Strictness::Values => {
                let (old_value, new_value) = (old.as_f64().unwrap(), new.as_f64().unwrap());
                let is_close = (old_value - new_value).abs() <= (self.tolerance)(old_value);
                let is_kept = if old.is_f64() { new.is_f64() && is_close } else { old == new };
                assert!(is_kept, "{place}: {old} became {new}");
            }
            _ if strictness == Strictness::Values => assert_eq!(recorded, current, "{place}"),
            (Value::Number(old), Value::Number(new)) if strictness == Strictness::Types => {
                assert_eq!(old.is_f64(), new.is_f64(), "{place}: {old} became {new}");
            }
            (Value::String(_), Value::String(_)) | (Value::Bool(_), Value::Bool(_)) => {}
            _ if strictness == Strictness::Types => assert_eq!(recorded, current, "{place}"),
            (Value::Null, _) | (_, Value::Null) => {}
            // A cell, such as a reason's `value`, may be of any type.
            _ => assert!(is_scalar(recorded) && is_scalar(current), "{place}: {recorded} became {current}"),
        }
    }

    fn compare_objects(
        &self,
        recorded: &Map<String, Value>,
        current: &Map<String, Value>,
        strictness: Strictness,
        place: &str,
    ) {
        for (name, recorded) in recorded {
            let Some(current) = current.get(name) else {
                // Release 1 walked on landmarks by default, which density weighting does not.
                let is_optional = (name == "landmarks" && strictness != Strictness::Values)
                    || (name == "reasons" && strictness == Strictness::Fields);
                assert!(is_optional, "{place}.{name} is gone");
                continue;
            };
            let strictness = match strictness {
                Strictness::Values if self.unpinned_fields.contains(&name.as_str()) => Strictness::Types,
                // How the input was read does not depend on the model.
                Strictness::Fields if name == "input" => Strictness::Values,
                unchanged => unchanged,
            };
            self.compare(recorded, current, strictness, &format!("{place}.{name}"));
        }
    }

    fn compare_lists(&self, recorded: &[Value], current: &[Value], strictness: Strictness, place: &str) {
        // Where outlyingness has been improved, a different number of points may pass `min_outlyingness`.
        // Those are the last points of a ranking, so lists are aligned at their ends.
        let has_moved_threshold = self.unpinned_fields.contains(&"outlyingness")
            && place.replace('-', "_").contains("min_outlyingness")
            && place.ends_with("points");
        let length_may_differ = has_moved_threshold
            || strictness == Strictness::Fields
            || (strictness == Strictness::Types && place.ends_with("warnings"));
        assert!(
            recorded.len() == current.len() || length_may_differ,
            "{place}: {} items became {}",
            recorded.len(),
            current.len()
        );
        for ((index, recorded), current) in recorded.iter().enumerate().rev().zip(current.iter().rev()) {
            self.compare(recorded, current, strictness, &format!("{place}[{index}]"));
        }
    }
}

fn is_scalar(value: &Value) -> bool {
    !value.is_array() && !value.is_object()
}
