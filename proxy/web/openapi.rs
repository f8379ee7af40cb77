//! OpenAPI documents, made from a table of routes and the operations' own types.
//!
//! `utoipa` and `aide` are not used: they describe one handler for each route, and our routes are
//! rows that share one handler. `schemars` makes the schemas.

use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use super::schema::{Object, main_type};

pub struct Route {
    pub method: Method,
    pub path: String,
    pub id: &'static str,
    pub summary: &'static str,
    /// The statuses of success, then those of failure that are this route's own.
    pub statuses: &'static [u16],
    /// The schema of the operation's arguments.
    pub input: Object,
    /// The schema of the operation's result.
    pub output: Object,
}

pub fn document(
    title: &str,
    about: &str,
    server: &str,
    routes: impl Iterator<Item = Route>,
) -> Value {
    let mut paths = json!({});
    for route in routes {
        paths[&route.path][route.method.as_str().to_lowercase()] = operation(&route);
    }
    json!({
        "openapi": "3.1.0",
        "info": { "title": title, "version": "1", "description": about },
        "servers": [{ "url": server }],
        "security": [{ "token": [] }],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "schemas": { "Error": {
                "type": "object",
                "required": ["error"],
                "properties": {
                    "error": { "type": "string" },
                    "hint": { "type": "string" },
                    "request_id": { "type": "string" },
                    "current_revision": { "type": ["string", "null"] },
                },
            }},
        },
    })
}

/// Describes one route. If its method has a body, the arguments that are not in the path go there.
/// Otherwise they go in the query.
fn operation(route: &Route) -> Value {
    let has_body = matches!(route.method, Method::PUT | Method::PATCH | Method::POST);
    let input = Value::from(route.input.clone());
    let mut parameters = Vec::new();
    let mut body_fields = Map::new();
    let mut required_fields = Vec::new();
    for (name, schema) in input["properties"].as_object().into_iter().flatten() {
        let is_required =
            input["required"].as_array().is_some_and(|names| names.contains(&json!(name)));
        let is_in_path = route.path.contains(&format!("{{{name}}}"));
        if is_in_path {
            parameters.push(parameter(name, "path", is_required, schema));
        } else if has_body {
            if is_required {
                required_fields.push(name);
            }
            body_fields.insert(name.clone(), schema.clone());
        } else {
            parameters.push(parameter(name, "query", is_required, schema));
        }
    }

    let mut operation = json!({
        "operationId": route.id,
        "summary": route.summary,
        "parameters": parameters,
        "responses": responses(route),
    });
    if has_body {
        let schema =
            json!({ "type": "object", "properties": body_fields, "required": required_fields });
        operation["requestBody"] =
            json!({ "required": true, "content": { "application/json": { "schema": schema } } });
    }
    operation
}

/// Describes an argument whose `location` is the path or the query.
fn parameter(name: &str, location: &str, is_required: bool, schema: &Value) -> Value {
    // In a URL an optional argument is left out, and is never null.
    let kind = main_type(schema);
    let mut parameter_schema = json!({ "type": kind });
    if kind == "array" {
        parameter_schema["items"] = schema["items"].clone();
    }
    json!({
        "name": if name == "query" { "q" } else { name },
        "in": location,
        "required": is_required,
        "description": schema["description"].as_str().unwrap_or_default(),
        "schema": parameter_schema,
    })
}

/// Describes a route's own statuses, and the 401 and 403 that every route can give.
fn responses(route: &Route) -> Object {
    let mut responses = Map::new();
    for &status in route.statuses.iter().chain(&[401, 403]) {
        let schema = if status < 300 {
            route.output.clone().into()
        } else {
            json!({ "$ref": "#/components/schemas/Error" })
        };
        let reason = StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason());
        responses.insert(status.to_string(), response(reason.unwrap_or_default(), schema));
    }
    responses
}

pub fn response(description: &str, schema: Value) -> Value {
    json!({ "description": description, "content": { "application/json": { "schema": schema } } })
}
