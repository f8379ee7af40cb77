//! Holds the answers of the REST API to its OpenAPI document.

use serde_json::Value;

use super::assertions::JsonParts;
use super::{Answer, Call};

/// Asserts that the answer fits a route that has the call's method and the first part of its path.
#[track_caller]
pub(super) fn assert_documented(document: &Value, call: &Call, answer: &Answer) {
    let path = call.url.path().strip_prefix("/api/v1").unwrap();
    let method = call.method.as_str().to_lowercase();
    let body = answer.json();
    let mut is_documented = false;
    for (template, methods) in document["paths"].as_object().unwrap() {
        let response = &methods[&method]["responses"][answer.status.as_str()];
        if template.split('/').nth(1) == path.split('/').nth(1) && !response.is_null() {
            is_documented |= fits(&body, &response["content"]["application/json"]["schema"]);
        }
    }
    assert!(is_documented, "{method} {path} is not documented to give {:.1000}", answer.text());
}

fn fits(value: &Value, schema: &Value) -> bool {
    if let Some(takes_anything) = schema.as_bool() {
        return takes_anything;
    }
    let mut keywords = schema.as_object().unwrap().keys();
    keywords.all(|keyword| obeys(value, schema, keyword))
}

/// This knows the part of JSON Schema that the document uses, and fails the test on any other.
fn obeys(value: &Value, schema: &Value, keyword: &str) -> bool {
    let rule = &schema[keyword];
    let mut fields = value.as_object().into_iter().flatten();
    let mut items = value.as_array().into_iter().flatten();
    match keyword {
        "description" | "title" | "default" => true,
        "type" => match rule.as_array() {
            Some(types) => types.iter().any(|name| has_type(value, name.text())),
            None => has_type(value, rule.text()),
        },
        "const" => value == rule,
        "enum" => rule.list().contains(value),
        "minimum" => !value.is_number() || value.as_f64() >= rule.as_f64(),
        "maximum" => !value.is_number() || value.as_f64() <= rule.as_f64(),
        "allOf" => rule.list().iter().all(|branch| fits(value, branch)),
        "anyOf" => rule.list().iter().any(|branch| fits(value, branch)),
        "oneOf" => rule.list().iter().filter(|branch| fits(value, branch)).count() == 1,
        "items" => items.all(|item| fits(item, rule)),
        "uniqueItems" => rule == false || !has_duplicates(value),
        "required" => {
            !value.is_object() || rule.list().iter().all(|name| value.get(name.text()).is_some())
        }
        "properties" => {
            fields.all(|(name, field)| rule.get(name).is_none_or(|schema| fits(field, schema)))
        }
        "additionalProperties" => fields
            .all(|(name, field)| schema["properties"].get(name).is_some() || fits(field, rule)),
        _ => panic!("the harness does not know the keyword {keyword:?} of JSON Schema"),
    }
}

fn has_duplicates(value: &Value) -> bool {
    let Some(items) = value.as_array() else { return false };
    (0..items.len()).any(|position| items[..position].contains(&items[position]))
}

fn has_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(number) => name == "number" || (name == "integer" && !number.is_f64()),
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    }
}
