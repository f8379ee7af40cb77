//! The REST API of a wiki, under `/api/v1`, and its OpenAPI document.

mod routes;

use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use routes::{Match, ROUTES, Route};
use serde_json::{Value, json};

use crate::base::names::PublicUrl;
use crate::guard::own_routes::{Hosts, OwnRoutes, Visit};
use crate::guard::route::{CredentialUse, RequestPath};
use crate::operations::{OperationServices, WikiCall};
use crate::web::json::{self, Json};
use crate::web::schema::Object;
use crate::web::spool::Spool;
use crate::web::{Refusal, openapi};
use crate::wiki;
use crate::wiki::PreparedPermit;
use crate::wiki::reading::Consumer;

pub const PREFIX: &str = "/api/v1";

/// Adds the two routes that need no credential, and tell nothing of the wiki.
pub fn add_routes(routes: &mut OwnRoutes) -> anyhow::Result<()> {
    let health = get(async || Json(json!({ "status": "ok" })));
    let document = get(async |visit: Visit| Json(openapi_document(&visit.site().url)));
    routes.add_with(CredentialUse::Ignored, Hosts::All, "/api/v1/health", health)?;
    routes.add_with(CredentialUse::Ignored, Hosts::All, "/api/v1/openapi.json", document)
}

fn openapi_document(site: &PublicUrl) -> Value {
    let routes = ROUTES.iter().map(|route| openapi::Route {
        method: route.method.clone(),
        path: route.path.into(),
        id: route.id,
        summary: route.summary,
        statuses: route.statuses,
        input: route.operation.input(),
        output: route.operation.output(),
    });
    let about = "The pages of one wiki. A page's path may have slashes in it. A contributor's \
        change is answered with 202, and its `proposal`.";
    let mut document =
        openapi::document("Ottergate wiki API", about, &format!("{site}{PREFIX}"), routes);
    let health = json!({ "type": "object", "properties": { "status": { "const": "ok" } } });
    document["paths"]["/health"]["get"] = json!({
        "operationId": "Health",
        "summary": "Say that the API is up",
        "security": [],
        "responses": { "200": openapi::response("Up", health) },
    });
    document
}

/// Runs the operation of a request. Its arguments come from the query, the body and the path, and
/// where these disagree, the later one wins.
pub async fn answer(
    services: &Arc<OperationServices>,
    permit: PreparedPermit,
    method: &Method,
    path: &RequestPath,
    body: Spool,
    spool_folder: &Path,
) -> Result<Response, Refusal> {
    let Match { route, path_arguments } = find_route(method, path)?;
    let (body, mut room) = json::load(body, permit.wiki().id).await?;
    // The answer to a small request for an attachment may be a large document.
    if path_arguments.contains_key("filename") && room.is_none() {
        room = Some(json::reserve_memory(permit.wiki().id).await?);
    }
    let mut arguments = query_arguments(path);
    arguments.extend(json::parse_object(body).await?);
    arguments.extend(path_arguments);

    let call = WikiCall::new(services, permit, Consumer::Script);
    let reply = match route.operation.call(&call, arguments).await {
        Ok(result) => Reply::of_success(route, result),
        Err(error) => Reply::of_error(error)?,
    };
    // A large answer waits on disk for a slow client.
    let text = Spool::fill(Body::from(reply.body.to_string()), u64::MAX, spool_folder).await?;
    drop(room);
    Ok((reply.status, [(CONTENT_TYPE, "application/json")], text).into_response())
}

struct Reply {
    status: StatusCode,
    body: Value,
}

impl Reply {
    fn of_success(route: &Route, result: Value) -> Self {
        let status = if result.get("proposal").is_some() {
            StatusCode::ACCEPTED
        } else if result["created"] == true || route.always_creates() {
            StatusCode::CREATED
        } else {
            StatusCode::OK
        };
        Self { status, body: result }
    }

    /// Returns the reply for one of an operation's own errors. Any other error becomes a refusal.
    fn of_error(error: wiki::Error) -> Result<Self, Refusal> {
        match error {
            wiki::Error::NotFound(why) => {
                Ok(Self { status: StatusCode::NOT_FOUND, body: json!({ "error": why }) })
            }
            wiki::Error::Invalid(why) | wiki::Error::TooLarge(why) => {
                Ok(Self { status: StatusCode::UNPROCESSABLE_ENTITY, body: json!({ "error": why }) })
            }
            wiki::Error::Conflict { message, current_revision } => Ok(Self {
                status: StatusCode::CONFLICT,
                body: json!({ "error": message, "current_revision": current_revision }),
            }),
            other => Err(other.into()),
        }
    }
}

/// Whether the page widget makes such a request: for a page as it is now, for a picture in it, or
/// for a search.
pub fn is_for_the_widget(path: &RequestPath) -> bool {
    let Ok(Match { route, path_arguments }) = find_route(&Method::GET, path) else {
        return false;
    };
    match route.id {
        "ReadPage" => path.query_value("revision").is_none(),
        "Download" => {
            let name = path_arguments.get("filename").and_then(Value::as_str).unwrap_or_default();
            mime_guess::from_path(name).first().is_some_and(|kind| kind.type_() == "image")
        }
        "Search" => true,
        _ => false,
    }
}

fn find_route(method: &Method, path: &RequestPath) -> Result<Match, Refusal> {
    routes::find(method, &path.decoded()[PREFIX.len()..])
}

/// Reads the arguments in a request's query, leaving out the empty ones. Of one that is repeated,
/// the last value counts, except that several `paths` make a list.
fn query_arguments(path: &RequestPath) -> Object {
    let mut arguments = Object::new();
    let mut paths = Vec::new();
    for (name, value) in path.query_pairs().filter(|(_, value)| !value.is_empty()) {
        if name == "paths" {
            paths.push(value.clone());
        }
        match name.as_str() {
            "q" => arguments.insert("query".into(), value.into()),
            "html" => arguments.insert(name, matches!(value.as_str(), "true" | "1").into()),
            _ => arguments.insert(name, value.into()),
        };
    }
    if paths.len() > 1 {
        arguments.insert("paths".into(), paths.into());
    }
    arguments
}
