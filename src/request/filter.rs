//! Reads `where`.

use std::collections::BTreeMap;

use serde_json::Value;

use super::params::{Kind, Parameter, Params, RawValue, parameters};
use crate::prelude::*;
use crate::table::{Condition, Filter, Operand};

parameters! {
    WHERE "where" Kind::Filter, "Select the rows whose stored columns match, as JSON: {\"region\": \"north\", \"year\": [2024, 2025], \"price\": {\"min\": 1, \"max\": 9}, \"tags\": {\"not\": \"sale\"}}. Dates compare by instant, and a list matches if any of its items does.";
}

/// Parsed JSON takes up to this many times the memory of its text.
const JSON_GROWTH: usize = 32;

/// Returns an empty filter if `where` is not given.
pub fn read_filter(params: &mut Params, control: &Control) -> Result<Filter> {
    let Some(RawValue::Json(json) | RawValue::Untyped(json)) = params.take(&WHERE) else {
        return Ok(Filter::default());
    };
    control.check_copy_fits(JSON_GROWTH * json.len())?;
    // A JSON body may hold the same string as a query string would.
    let json = serde_json::from_slice::<String>(&json).map_or(json, Into::into);
    let Ok(columns) = serde_json::from_slice::<BTreeMap<String, Value>>(&json) else {
        let shown = quoted(&String::from_utf8_lossy(&json));
        refuse!(InvalidOption, "`where` is {shown}; it must be a JSON object such as {{\"region\": \"north\"}}");
    };
    let text = if columns.is_empty() { String::new() } else { serde_json::to_string(&columns).unwrap_or_default() };
    let mut conditions = Vec::new();
    for (column, value) in columns {
        let Some(condition) = condition(value) else {
            let allowed = "a value, a list of values, or an object with a number or a string as `min`, `max` or both, or with one of these as `not`";
            refuse!(InvalidOption, "`where`: the condition on {} must be {allowed}", quoted(&column));
        };
        conditions.push((column, condition));
    }
    Ok(Filter { conditions, text })
}

fn condition(value: Value) -> Option<Condition> {
    match value {
        Value::Array(values) => values.into_iter().map(operand).collect::<Option<_>>().map(Condition::AnyOf),
        Value::Object(mut object) if object.len() == 1 && object.contains_key("not") => {
            Some(Condition::Not(Box::new(condition(object.remove("not")?)?)))
        }
        Value::Object(mut range) => {
            let is_bound = |value: &Value| value.is_number() || value.is_string();
            let is_range = !range.is_empty() && range.values().all(is_bound);
            let [min, max] = ["min", "max"].map(|end| range.remove(end).and_then(operand));
            (is_range && range.is_empty()).then_some(Condition::Range { min, max })
        }
        value => Some(Condition::AnyOf(vec![operand(value)?])),
    }
}

fn operand(value: Value) -> Option<Operand> {
    match value {
        Value::Null => Some(Operand::Null),
        Value::Bool(value) => Some(Operand::Bool(value)),
        Value::Number(number) => number.as_i128().map(Operand::Integer).or(number.as_f64().map(Operand::Number)),
        Value::String(text) => Some(Operand::Text(text)),
        Value::Array(_) | Value::Object(_) => None,
    }
}
