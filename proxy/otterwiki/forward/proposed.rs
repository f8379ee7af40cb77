//! The answer to a contributor whose change in the browser is kept for review, and not made.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CACHE_CONTROL;
use http::request::Parts;
use serde_json::json;

use crate::config::Config;
use crate::guard::route::RequestPath;
use crate::platform::proposals::address_of;
use crate::store::Wiki;
use crate::web::json::Json;
use crate::web::{ClientKind, NO_STORE, REQUEST_ID, render};

#[derive(Template)]
#[template(path = "proposed.html")]
pub struct Proposed {
    id: i64,
    url: String,
    /// The address of the page that the contributor came from.
    back: String,
}

impl Proposed {
    pub(super) fn new(config: &Config, wiki: &Wiki, id: i64, page: Option<&str>) -> Self {
        let back = RequestPath::of_decoded(page.unwrap_or("/")).encoded().into();
        Self { id, url: address_of(config, wiki, id), back }
    }

    /// Returns a page for a person. A script gets JSON with the fields that it reads in a refusal.
    pub fn answer(&self, request: &Parts) -> Response {
        if ClientKind::of(request).is_navigation() {
            return render(StatusCode::ACCEPTED, self);
        }
        let Self { id, url, .. } = self;
        let hint = format!("The wiki stays as it was until an editor accepts proposal {id}: {url}");
        let body = json!({
            "error": "Your change is waiting for review",
            "hint": hint,
            "request_id": request.headers.get(REQUEST_ID).and_then(|id| id.to_str().ok()),
        });
        (StatusCode::ACCEPTED, [(CACHE_CONTROL, NO_STORE)], Json(body)).into_response()
    }
}
