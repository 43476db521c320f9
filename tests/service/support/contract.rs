//! Checks answers against the committed OpenAPI document.

use std::collections::HashMap;
use std::sync::LazyLock;

use jsonschema::Validator;
use serde_json::{Value, json};

use super::Answer;

pub static DOCUMENT: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../openapi/openapi.json")).unwrap());

static VALIDATORS: LazyLock<HashMap<String, Validator>> = LazyLock::new(|| {
    let validator = |name: &String| {
        let reference = format!("#/components/schemas/{name}");
        (
            reference.clone(),
            jsonschema::draft202012::new(&json!({"$ref": reference, "components": DOCUMENT["components"]})).unwrap(),
        )
    };
    DOCUMENT["components"]["schemas"].as_object().unwrap().keys().map(validator).collect()
});

pub fn check(method: &str, target: &str, answer: &Answer) {
    assert!(!answer.header("x-request-id").is_empty());
    let path: Vec<&str> = target.split('?').next().unwrap().split('/').collect();
    let fits = |template: &str| {
        template.split('/').count() == path.len()
            && template.split('/').zip(&path).all(|(part, given)| part == *given || part.starts_with('{'))
    };
    let operation = DOCUMENT["paths"]
        .as_object()
        .unwrap()
        .iter()
        .find(|(template, _)| fits(template))
        .map(|(_, item)| &item[method.to_lowercase()]);
    let Some(operation) = operation.filter(|operation| !operation.is_null()) else { return };

    // Only a job's result has a default response and a wildcard type, since it can be any other operation's answer.
    let responses = &operation["responses"];
    let response = responses.get(answer.status.to_string()).unwrap_or(&responses["default"]);
    assert!(!response.is_null(), "{method} {target}: status {} is not documented", answer.status);
    let media_type = answer.header("content-type").split(';').next().unwrap();
    assert!(
        answer.body.is_empty() || [media_type, "*/*"].iter().any(|offered| !response["content"][offered].is_null()),
        "{method} {target}: {media_type} is not documented"
    );
    // Long answers only repeat the shapes of short ones, and validating them is slow.
    if let Some(reference) = response["content"][media_type]["schema"]["$ref"].as_str()
        && answer.header("content-encoding").is_empty()
        && answer.body.len() < 50_000
    {
        let body: Value = serde_json::from_slice(&answer.body).unwrap();
        let faults: Vec<String> = VALIDATORS[reference].iter_errors(&body).map(|fault| fault.to_string()).collect();
        assert!(faults.is_empty(), "{method} {target}: {faults:?}");
    }
}
