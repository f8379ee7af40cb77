//! The OpenAPI document of the management API.

use http::StatusCode;
use serde_json::{Value, json};

use super::archives::{self, Imported};
use super::table::TABLE;
use crate::web::{openapi, schema};

pub fn document(platform_url: &str) -> Value {
    let routes = TABLE.iter().map(|entry| openapi::Route {
        method: entry.method.clone(),
        path: entry.path.replace("{*", "{"),
        id: entry.id,
        summary: entry.summary,
        statuses: match entry.status {
            StatusCode::CREATED => &[201, 404, 409, 422],
            _ => &[200, 404, 409, 422],
        },
        input: (entry.callable.input)(),
        output: (entry.callable.output)(),
    });
    let about = "All that the dashboard does. It takes a management token as a bearer token. What \
                 makes a credential or changes an account takes a session of the platform host: as \
                 a bearer token, or as the cookie with the X-CSRF-Token of /auth/me.";
    let mut document = openapi::document("Ottergate management API", about, platform_url, routes);
    document["paths"][archives::PATH] = archive_routes();
    document
}

/// Describes the download and the import, which are not in the table.
fn archive_routes() -> Value {
    let file = json!({
        "application/octet-stream": { "schema": { "type": "string", "format": "binary" } },
    });
    let created = openapi::response("Created", schema::of_output::<Imported>().into());
    json!({
        "get": {
            "operationId": "DownloadWiki",
            "summary": "Download it, as a .tar.gz that plain Otterwiki runs",
            "parameters": [text_parameter("slug", "path")],
            "responses": { "200": { "description": "OK", "content": file } },
        },
        "put": {
            "operationId": "ImportWiki",
            "summary": "Create it from a .zip, .tar.gz or .tar",
            "parameters": [
                text_parameter("slug", "path"),
                text_parameter("name", "query"),
                text_parameter("visibility", "query"),
            ],
            "requestBody": { "required": true, "content": file },
            "responses": { "201": created },
        },
    })
}

fn text_parameter(name: &str, place: &str) -> Value {
    json!({
        "name": name,
        "in": place,
        "required": place == "path",
        "schema": { "type": "string" },
    })
}
