//! Takes the form on a wiki's 403 page, with which someone asks its owners for access.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use crate::base::names::PublicUrl;
use crate::dashboard::operations::{AskForAccess, Context, Services};
use crate::guard::own_routes::{Fields, Visit};
use crate::web::operation::Operation;
use crate::web::{Refusal, render};

#[derive(Template)]
#[template(path = "asked.html")]
struct AskedPage<'a> {
    platform: &'a PublicUrl,
}

pub async fn submit(
    services: &Arc<Services>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let context = Context::of(services, &visit)?;
    context.check_csrf_token(&headers, fields.get("csrf_token"))?;
    let wiki = visit.site().wiki.as_ref().ok_or(Refusal::NOT_FOUND)?.slug.to_string();
    let message = fields.get("message").map(str::to_owned);
    AskForAccess { wiki, message }.run(&context).await?;
    Ok(render(StatusCode::OK, &AskedPage { platform: &services.config.public_url }))
}
