//! REST, under `/api/v1`.

mod routes;

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use serde_json::{Map, Value, json};

use crate::guard::own_routes::{On, OwnRoutes, Visit};
use crate::guard::route::{Credentials, RequestPath};
use crate::operations::{OperationServices, WikiCall};
use crate::web::json::{self, Json};
use crate::web::spool::Spool;
use crate::web::{Refusal, openapi};
use crate::wiki;
use crate::wiki::PreparedPermit;
use crate::wiki::reading::Consumer;

pub const PREFIX: &str = "/api/v1";

/// The two routes that need no credential, and tell nothing of the wiki.
pub fn add_routes(routes: &mut OwnRoutes) -> anyhow::Result<()> {
    let health = get(async || Json(json!({ "status": "ok" })));
    let described = get(async |visit: Visit| Json(document(&visit.site().url)));
    routes.add_with(Credentials::Ignored, On::EveryHost, "/api/v1/health", health)?;
    routes.add_with(Credentials::Ignored, On::EveryHost, "/api/v1/openapi.json", described)
}

fn document(site: &crate::base::names::PublicUrl) -> Value {
    let described = routes::ROUTES.iter().map(|route| openapi::Route {
        method: route.method.clone(),
        path: route.path.into(),
        id: route.id,
        summary: route.summary,
        statuses: route.statuses,
        input: route.operation.input(),
        output: route.operation.output(),
    });
    let about = "The pages of one wiki. A page's path may have slashes in it. A contributor's change is answered with 202, and its `proposal`.";
    let mut document =
        openapi::document("Ottergate wiki API", about, &format!("{site}{PREFIX}"), described);
    let health = json!({ "type": "object", "properties": { "status": { "const": "ok" } } });
    document["paths"]["/health"]["get"] = json!({
        "operationId": "Health",
        "summary": "Say that the API is up",
        "security": [],
        "responses": { "200": openapi::response("Up", health) },
    });
    document
}

pub async fn answer(
    services: &Arc<OperationServices>,
    permit: PreparedPermit,
    method: &Method,
    path: &RequestPath,
    body: Spool,
    spool_folder: &std::path::Path,
) -> Result<Response, Refusal> {
    let (route, in_path) = routes::find(method, &path.decoded()[PREFIX.len()..])?;
    let (body, mut room) = json::load(body, permit.wiki().id).await?;
    if in_path.contains_key("filename") && room.is_none() {
        room = Some(json::room(permit.wiki().id).await?);
    }
    let mut arguments = in_query(path);
    arguments.extend(json::object(body).await?);
    arguments.extend(in_path);

    let call = WikiCall::new(services, permit, Consumer::Script);
    let (status, value) = match route.operation.call(&call, arguments).await {
        Ok(value) if value.get("proposal").is_some() => (StatusCode::ACCEPTED, value),
        Ok(value) if value["created"] == true || route.statuses[0] == 201 => {
            (StatusCode::CREATED, value)
        }
        Ok(value) => (StatusCode::OK, value),
        Err(wiki::Error::NotFound(why)) => (StatusCode::NOT_FOUND, json!({ "error": why })),
        Err(wiki::Error::Invalid(why) | wiki::Error::TooLarge(why)) => {
            (StatusCode::UNPROCESSABLE_ENTITY, json!({ "error": why }))
        }
        Err(wiki::Error::Conflict { message, current_revision }) => (
            StatusCode::CONFLICT,
            json!({ "error": message, "current_revision": current_revision }),
        ),
        Err(other) => return Err(other.into()),
    };
    // A large answer waits on disk for a slow client.
    let text = Spool::fill(Body::from(value.to_string()), u64::MAX, spool_folder).await?;
    drop(room);
    Ok((status, [(CONTENT_TYPE, "application/json")], text).into_response())
}

/// Whether the page widget makes such a request: a page as it is now, a picture in it, or a search.
pub fn is_for_the_widget(path: &RequestPath) -> bool {
    let found = routes::find(&Method::GET, &path.decoded()[PREFIX.len()..]);
    found.is_ok_and(|(route, in_path)| match route.id {
        "ReadPage" => path.query_value("revision").is_none(),
        "Download" => {
            let name = in_path.get("filename").and_then(Value::as_str).unwrap_or_default();
            mime_guess::from_path(name).first().is_some_and(|kind| kind.type_() == "image")
        }
        id => id == "Search",
    })
}

fn in_query(path: &RequestPath) -> Map<String, Value> {
    let argument = |(name, value): (String, String)| match name.as_str() {
        "q" => ("query".to_owned(), value.into()),
        "html" => (name, matches!(&*value, "true" | "1").into()),
        _ => (name, value.into()),
    };
    let given = || path.query_pairs().filter(|(_, value)| !value.is_empty());
    let mut arguments: Map<String, Value> = given().map(argument).collect();
    let paths: Vec<String> =
        given().filter(|(name, _)| name == "paths").map(|(_, path)| path).collect();
    arguments.extend((paths.len() > 1).then(|| ("paths".into(), paths.into())));
    arguments
}
