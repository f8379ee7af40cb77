//! The way of a request: route, identify, authorize, dispatch. Each step yields a type that the
//! next one needs, and any error on the way refuses the request.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::Request;
use http::request::Parts;

use super::checks::Checks;
use super::dispatch::Dispatcher;
use super::error_response;
use super::exchange::Exchange;
use crate::config::Config;
use crate::web::spool::RequestBody;
use crate::web::{Refusal, mount};

pub struct Gate {
    /// The three steps that decide who gets in.
    pub checks: Checks,
    pub dispatcher: Dispatcher,
}

impl Gate {
    async fn pass(
        &self,
        head: Parts,
        body: &mut RequestBody,
        exchange: &mut Exchange,
    ) -> Result<Response, Refusal> {
        let routed = self.checks.route(&head, exchange).await?;
        let identified = self.checks.identify(routed, &head, exchange).await?;
        let authorized = self.checks.authorize(identified, &head, body, exchange).await?;
        self.dispatcher.dispatch(authorized, head, body).await
    }

    /// Answers a request, whatever happens to it.
    pub async fn answer(&self, peer: IpAddr, request: Request<Body>) -> Response {
        let (mut head, body) = request.into_parts();
        let mut exchange = Exchange::begin(peer, &mut head);
        let mut body = RequestBody::Stream(body);
        let mut response = match self.pass(head, &mut body, &mut exchange).await {
            Ok(response) => response,
            Err(refusal) => Box::pin(self.refuse(refusal, body, &exchange)).await,
        };
        if let Some(target) = &exchange.target
            && mount::is_needed(&target.site.url, &response)
        {
            // The site's own path was taken off by routing, and is put back into links here.
            let mounted = mount::prefix_response(&target.site.url, target.path.encoded(), response);
            response = Box::pin(mounted).await.unwrap_or_else(|error| {
                error_response::of(error.into(), None, &exchange, self.config())
            });
        }
        exchange.add_headers(response.headers_mut(), self.config());
        exchange.finish(response.status());
        response
    }

    pub fn config(&self) -> &Arc<Config> {
        &self.checks.router.config
    }

    /// If the request was a save, the answer hands its text back.
    async fn refuse(&self, refusal: Refusal, body: RequestBody, exchange: &Exchange) -> Response {
        let unsaved = self.checks.bodies.unsaved_edit(exchange, body).await;
        error_response::of(refusal, unsaved, exchange, self.config())
    }
}
