//! The management API, on the platform host.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, RawPathParams, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::archives::{self, Imported};
use super::table::{self, Callers, Entry, TABLE};
use super::{Context, Services};
use crate::guard::own_routes::{On, OwnRoutes, Visit};
use crate::guard::route::Credentials;
use crate::web::json::{self, Json};
use crate::web::{Refusal, openapi, schema, spool};

const ARCHIVE: &str = "/api/wikis/{slug}/archive";
const MAX_BODY_BYTES: usize = 64 << 10;

pub fn add_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    let mut handlers: BTreeMap<&str, MethodRouter> = BTreeMap::new();
    for entry in TABLE {
        let services = services.clone();
        let handler =
            async move |visit: Visit, request| answer(&services, entry, visit, request).await;
        let others = handlers.remove(entry.path).unwrap_or_default();
        handlers.insert(entry.path, others.on(entry.method.clone().try_into()?, handler));
    }
    handlers.into_iter().try_for_each(|(path, handler)| routes.add(On::Platform, path, handler))?;
    let (ours, theirs) = (services.clone(), services.clone());
    let download = async move |visit: Visit, Path(slug)| {
        archives::download(&Context::of(&ours, &visit)?, slug).await
    };
    let import =
        async move |visit, Path(slug), request| import(&theirs, visit, slug, request).await;
    routes.add(On::Platform, ARCHIVE, get(download).put(import))?;
    let described = get(async |visit: Visit| Json(document(&visit.site().url.to_string())));
    routes.add_with(Credentials::Ignored, On::Platform, "/api/openapi.json", described)
}

async fn answer(
    services: &Arc<Services>,
    entry: &Entry,
    visit: Visit,
    request: Request,
) -> Result<Response, Refusal> {
    let (context, (mut head, body)) = (Context::of(services, &visit)?, request.into_parts());
    if entry.callers == Callers::People {
        context.session()?;
    }
    let query: Vec<_> = visit.target.path.query_pairs().collect();
    let mut arguments = entry.arguments(query.iter().map(|(name, text)| (&**name, &**text)));
    if entry.method != Method::GET {
        context.check_csrf_token(&head.headers, None)?;
        let body = json::screen(spool::collect(body, MAX_BODY_BYTES).await?)?;
        arguments.extend(json::object(body).await?);
    }
    let in_path = RawPathParams::from_request_parts(&mut head, &()).await;
    arguments.extend(entry.arguments(&in_path.map_err(|_| Refusal::BAD_PATH)?));
    Ok((entry.status, Json((entry.callable.call)(&context, arguments).await?)).into_response())
}

async fn import(
    services: &Arc<Services>,
    visit: Visit,
    slug: String,
    request: Request,
) -> Result<Response, Refusal> {
    let (context, (head, archive)) = (Context::of(services, &visit)?, request.into_parts());
    context.check_csrf_token(&head.headers, None)?;
    let arguments = visit.target.path.query_pairs().chain([("slug".into(), slug)]);
    let wanted = table::read(arguments.map(|(name, text)| (name, text.into())).collect())?;
    let imported = archives::import(&context, wanted, archive).await?;
    Ok((StatusCode::CREATED, Json(json!(imported))).into_response())
}

fn archive_routes() -> Value {
    let text = |name, place| json!({ "name": name, "in": place, "required": place == "path", "schema": { "type": "string" } });
    let file = json!({ "application/octet-stream": { "schema": { "type": "string", "format": "binary" } } });
    json!({
        "get": {
            "operationId": "DownloadWiki",
            "summary": "Download it, as a .tar.gz that plain Otterwiki runs",
            "parameters": [text("slug", "path")],
            "responses": { "200": { "description": "OK", "content": file } },
        },
        "put": {
            "operationId": "ImportWiki",
            "summary": "Create it from a .zip, .tar.gz or .tar",
            "parameters": [text("slug", "path"), text("name", "query"), text("visibility", "query")],
            "requestBody": { "required": true, "content": file },
            "responses": { "201": openapi::response("Created", schema::of_output::<Imported>().into()) },
        },
    })
}

fn document(platform: &str) -> Value {
    let described = TABLE.iter().map(|entry| openapi::Route {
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
    let mut document = openapi::document("Ottergate management API", about, platform, described);
    document["paths"][ARCHIVE] = archive_routes();
    document
}
