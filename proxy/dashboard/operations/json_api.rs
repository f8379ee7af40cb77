//! The management API, on the platform host.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, RawPathParams, Request};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use http::{Method, StatusCode};
use serde_json::json;

use super::entry::{Callers, Entry};
use super::table::TABLE;
use super::{Context, Services, archives, openapi};
use crate::guard::own_routes::{Hosts, OwnRoutes, Visit};
use crate::guard::route::CredentialUse;
use crate::web::json::{self, Json};
use crate::web::operation::OperationContext;
use crate::web::schema::{self, Object};
use crate::web::{Refusal, spool};

const MAX_BODY_BYTES: usize = 64 << 10;

pub fn add_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    add_table_routes(routes, services)?;
    add_archive_routes(routes, services)?;
    let document = async |visit: Visit| Json(openapi::document(&visit.site().url.to_string()));
    routes.add_with(CredentialUse::Ignored, Hosts::PlatformOnly, "/api/openapi.json", get(document))
}

fn add_table_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    let mut by_path: BTreeMap<&str, MethodRouter> = BTreeMap::new();
    for entry in TABLE.iter() {
        let services = services.clone();
        let handler =
            async move |visit: Visit, request| answer(&services, entry, visit, request).await;
        let other_methods = by_path.remove(entry.path).unwrap_or_default();
        by_path.insert(entry.path, other_methods.on(entry.method.clone().try_into()?, handler));
    }
    for (path, methods) in by_path {
        routes.add(Hosts::PlatformOnly, path, methods)?;
    }
    Ok(())
}

fn add_archive_routes(routes: &mut OwnRoutes, services: &Arc<Services>) -> anyhow::Result<()> {
    let download = {
        let services = services.clone();
        async move |visit: Visit, Path(slug)| {
            archives::download(&Context::of(&services, &visit)?, slug).await
        }
    };
    let upload = {
        let services = services.clone();
        async move |visit, Path(slug), request| import(&services, visit, slug, request).await
    };
    routes.add(Hosts::PlatformOnly, archives::PATH, get(download).put(upload))
}

/// Runs an entry's operation. Arguments in the path override those in the body, and those override
/// the query's.
async fn answer(
    services: &Arc<Services>,
    entry: &Entry,
    visit: Visit,
    request: Request,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    let (mut head, body) = request.into_parts();
    if entry.callers == Callers::People {
        context.session()?;
    }
    let query: Vec<_> = visit.target.path.query_pairs().collect();
    let mut arguments = entry.arguments(query.iter().map(|(name, text)| (&**name, &**text)));
    if entry.method != Method::GET {
        context.check_csrf_token(&head.headers, None)?;
        let body = json::check_limits(spool::collect(body, MAX_BODY_BYTES).await?)?;
        arguments.extend(json::parse_object(body).await?);
    }
    let in_path = RawPathParams::from_request_parts(&mut head, &()).await;
    arguments.extend(entry.arguments(&in_path.map_err(|_| Refusal::BAD_PATH)?));
    let output = (entry.callable.call)(&context, arguments).await?;
    Ok((entry.status, Json(output)).into_response())
}

async fn import(
    services: &Arc<Services>,
    visit: Visit,
    slug: String,
    request: Request,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    let (head, archive) = request.into_parts();
    context.check_csrf_token(&head.headers, None)?;
    let mut arguments: Object =
        visit.target.path.query_pairs().map(|(name, text)| (name, text.into())).collect();
    arguments.insert("slug".into(), slug.into());
    let wanted = schema::read(arguments).map_err(Context::invalid_arguments)?;
    let imported = archives::import(&context, wanted, archive).await?;
    Ok((StatusCode::CREATED, Json(json!(imported))).into_response())
}
