//! The routes that the gateway answers itself, such as `/auth/*` and `/app`, and what their axum
//! handlers can extract from a request. They belong to no wiki, so they need no `Permit`.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::Response;
use axum::routing::MethodRouter;
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use tower::ServiceExt;
use url::form_urlencoded;

use super::identity::Principal;
use super::route::{CredentialUse, OwnPaths, Site, Target};
use crate::web::{NO_STORE, Refusal, spool};

const MAX_FORM_BYTES: usize = 64 * 1024;

/// The hosts on which a route is answered.
#[derive(Clone, Copy, PartialEq)]
pub enum Hosts {
    PlatformOnly,
    All,
}

#[derive(Default)]
pub struct OwnRoutes {
    handlers: axum::Router,
    paths: OwnPaths,
}

impl OwnRoutes {
    /// Adds a route whose handler is told who is asking.
    pub fn add(&mut self, on: Hosts, path: &str, handler: MethodRouter) -> anyhow::Result<()> {
        self.add_with(CredentialUse::Read, on, path, handler)
    }

    /// Adds a route. A method that `handler` does not have is refused with a 405.
    pub fn add_with(
        &mut self,
        credentials: CredentialUse,
        on: Hosts,
        path: &str,
        handler: MethodRouter,
    ) -> anyhow::Result<()> {
        let handler = handler.fallback(async || Refusal::METHOD_NOT_ALLOWED);
        self.add_for_every_method(credentials, on, path, handler)
    }

    /// Adds a route whose `handler` answers every method itself.
    pub fn add_for_every_method(
        &mut self,
        credentials: CredentialUse,
        on: Hosts,
        path: &str,
        handler: MethodRouter,
    ) -> anyhow::Result<()> {
        self.paths.on_platform.insert(path, credentials)?;
        if on == Hosts::All {
            self.paths.on_wikis.insert(path, credentials)?;
        }
        self.handlers = std::mem::take(&mut self.handlers).route(path, handler);
        Ok(())
    }

    /// Returns the paths that have been added, which the router needs to recognize them.
    pub fn paths(&self) -> OwnPaths {
        self.paths.clone()
    }

    pub async fn answer(
        &self,
        visit: Visit,
        mut head: Parts,
        body: Body,
    ) -> Result<Response, Refusal> {
        head.uri = visit.target.path.to_uri()?;
        head.extensions.insert(visit);
        let request = Request::from_parts(head, body);
        let Ok(mut response) = self.handlers.clone().oneshot(request).await;
        response.headers_mut().entry(CACHE_CONTROL).or_insert(NO_STORE);
        // axum turns every error into a response, so a refusal travels in its extensions.
        match response.extensions_mut().remove::<Refusal>() {
            Some(refusal) => Err(refusal),
            None => Ok(response),
        }
    }
}

/// A request that has been routed and identified.
#[derive(Clone)]
pub struct Visit {
    pub target: Arc<Target>,
    pub principal: Principal,
}

impl Visit {
    pub fn site(&self) -> &Site {
        &self.target.site
    }
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Refusal> {
        head.extensions.get().cloned().ok_or(Refusal::INTERNAL)
    }
}

/// Whether a request says that its body is a URL-encoded form.
pub fn is_form(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|value| {
        value.as_bytes().to_ascii_lowercase().starts_with(b"application/x-www-form-urlencoded")
    })
}

/// The fields of a request, from its posted form and from its query.
pub struct Fields {
    posted: Vec<(String, String)>,
    query: Vec<(String, String)>,
}

impl Fields {
    /// Returns the fields of a request that posted these names and values, and had no query.
    pub fn from_posted(posted: Vec<(String, String)>) -> Self {
        Self { posted, query: Vec::new() }
    }

    /// Returns the names and values of the form, without those of the query.
    pub fn posted(&self) -> &[(String, String)] {
        &self.posted
    }

    /// Returns the first value of a field, looking in the form before the query. An empty field
    /// counts as absent.
    pub fn get(&self, name: &str) -> Option<&str> {
        let mut fields = self.posted.iter().chain(&self.query);
        let (_, value) = fields.find(|(key, value)| key == name && !value.is_empty())?;
        Some(value)
    }
}

impl<S: Sync> FromRequest<S> for Fields {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let (head, body) = request.into_parts();
        let posts_a_form = is_form(&head.headers) && !head.method.is_safe();
        let form = if posts_a_form { body } else { Body::empty() };
        let form = spool::collect(form, MAX_FORM_BYTES).await?;
        let query = head.uri.query().unwrap_or_default();
        Ok(Self {
            posted: form_urlencoded::parse(&form).into_owned().collect(),
            query: form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
        })
    }
}
