//! Hands an authorized request to whatever answers it.
//!
//! Most answers are boxed, because every request's future is as large as the largest path in it.

use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use tracing::Instrument;

use super::checks::Authorized;
use crate::config::Config;
use crate::guard::identity::WidgetTokens;
use crate::guard::own_routes::{OwnRoutes, Visit};
use crate::guard::route::{Action, Destination, Target};
use crate::guard::throttle::Throttle;
use crate::operations::OperationServices;
use crate::otterwiki::delivery::Delivery;
use crate::otterwiki::forward::Upstreams;
use crate::protocols::git::GitServer;
use crate::protocols::{mcp, rest};
use crate::sign_in::oauth;
use crate::web::spool::{RequestBody, Spool};
use crate::web::{NO_STORE, Refusal, cors, redirect, request_span};
use crate::wiki::PreparedPermit;

pub struct Dispatcher {
    pub config: Arc<Config>,
    pub own_routes: OwnRoutes,
    pub upstreams: Upstreams,
    pub delivery: Delivery,
    pub operations: Arc<OperationServices>,
    pub git: GitServer,
    pub throttle: Throttle,
    pub widget_tokens: Option<Arc<WidgetTokens>>,
}

impl Dispatcher {
    pub async fn dispatch(
        &self,
        request: Authorized,
        head: Parts,
        body: &mut RequestBody,
    ) -> Result<Response, Refusal> {
        match request {
            Authorized::OwnRoute(visit) => {
                Box::pin(self.own_route(visit, head, body.take_stream())).await
            }
            Authorized::AllWikis { cross_wiki, body } => {
                let span = request_span(&head);
                let caller = mcp::Caller::AllWikis(cross_wiki);
                let answer = mcp::answer(&self.operations, &self.throttle, caller, head, body);
                Ok(never_cached(Box::pin(answer.instrument(span)).await?))
            }
            Authorized::Wiki { permit, target } => {
                self.in_a_wiki(permit, &target, head, body).await
            }
        }
    }

    async fn own_route(&self, visit: Visit, head: Parts, body: Body) -> Result<Response, Refusal> {
        match &visit.target.destination {
            Destination::Redirect(location) => return Ok(redirect(location)),
            // The redirect is not permanent, since another wiki may take an old slug.
            Destination::Moved(location) => {
                return Ok((StatusCode::TEMPORARY_REDIRECT, redirect(location)).into_response());
            }
            Destination::Preflight => return Ok(cors::preflight(&head.headers)),
            Destination::Gateway(_) => self.throttle.count_own_route(&visit, &head.method)?,
            Destination::Wiki(..) | Destination::AllWikis => return Err(Refusal::NOT_FOUND),
        }
        let target = visit.target.clone();
        let span = request_span(&head);
        let response = self.own_routes.answer(visit, head, body).instrument(span).await?;
        if response.status().is_client_error() && target.path.decoded() == oauth::TOKEN_PATH {
            self.throttle.count_failed_token(&target.client)?;
        }
        Ok(response)
    }

    async fn in_a_wiki(
        &self,
        permit: PreparedPermit,
        target: &Target,
        head: Parts,
        body: &mut RequestBody,
    ) -> Result<Response, Refusal> {
        if !head.method.is_safe() && permit.is_for_a_write() {
            self.throttle.check_write(&permit, body.whole().map_or(0, |whole| whole.length()))?;
        }
        if let Some(upstream) = &permit.wiki().upstream {
            // A whole body stays with the request too, so that a failed save can be handed back.
            let body = match body.whole() {
                Some(whole) => RequestBody::Whole(whole),
                None => std::mem::replace(body, RequestBody::None),
            };
            return self.upstreams.forward(upstream, &permit, target, head, body).await;
        }
        let body = body.whole().unwrap_or_default();
        let span = request_span(&head);
        if permit.action().is_browsing() {
            let answer = self.delivery.answer(&permit, target, head, body);
            return Box::pin(answer.instrument(span)).await;
        }
        let answer = self.for_a_program(permit, target, head, body);
        Ok(never_cached(Box::pin(answer.instrument(span)).await?))
    }

    /// MCP, git and REST are answered from the repository, with no worker.
    async fn for_a_program(
        &self,
        permit: PreparedPermit,
        target: &Target,
        head: Parts,
        body: Spool,
    ) -> Result<Response, Refusal> {
        let path = &target.path;
        match permit.action() {
            Action::Mcp => {
                let tokens = self.widget_tokens.clone();
                let widget =
                    tokens.map(|tokens| mcp::Widget { tokens, site: target.site.url.clone() });
                let caller = mcp::Caller::OneWiki { permit, widget };
                mcp::answer(&self.operations, &self.throttle, caller, head, body).await
            }
            action if action.is_git() => self.git.answer(&permit, &head, path, body).await,
            _ => {
                let scratch = self.config.data_dir.run();
                rest::answer(&self.operations, permit, &head.method, path, body, &scratch).await
            }
        }
    }
}

fn never_cached(mut response: Response) -> Response {
    response.headers_mut().insert(CACHE_CONTROL, NO_STORE);
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
