//! The way of a request: route, identify, authorize, dispatch. Any error on the way refuses it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::response::Response;
use http::{HeaderValue, Request};
use tracing::Instrument;

use crate::clock::Time;
use crate::forward::Forwarder;
use crate::identity::{Identifier, Principal, csrf};
use crate::permit;
use crate::route::{Destination, Router};
use crate::store::Directory;
use crate::web::{Audience, OwnRoutes, REQUEST_ID, Refusal, Trail, UnsavedEdit, Visit, redirect};

pub struct Gate {
    pub directory: Arc<Directory>,
    pub router: Router,
    pub identifier: Identifier,
    pub own_routes: OwnRoutes,
    pub forwarder: Forwarder,
}

impl Gate {
    async fn pass(
        &self,
        peer: IpAddr,
        request: Request<Body>,
        trail: &mut Trail,
    ) -> Result<Response, Refusal> {
        let (head, body) = request.into_parts();
        let view = self.directory.view().await?;

        let target = self.router.route(view, peer, &head).await?;
        let target = trail.target.insert(Arc::new(target)).clone();

        let principal =
            self.identifier.identify(view, &target.site, &head.headers, Time::now()).await?;
        trail.principal = principal.clone();
        let same_origin = csrf::check_origin(&head, &target.site, &principal)?;

        let (wiki, action) = match &target.destination {
            Destination::Wiki(wiki, action) => (wiki.clone(), *action),
            Destination::Redirect(location) => return Ok(redirect(location)),
            Destination::Gateway => {
                let visit = Visit { target, principal };
                return self.own_routes.answer(visit, head, body).await;
            }
        };
        // Only an edit from our own editor is shown back, with a button that sends it again.
        let keep_text = action.is_save() && same_origin && trail.audience.is_navigation();

        match permit::authorize(wiki, action, principal) {
            Ok(permit) => self.forwarder.forward(permit, &target, head, body, keep_text).await,
            Err(refusal) if keep_text => Err(refusal.keeping(UnsavedEdit::receive(body).await)),
            Err(refusal) => Err(refusal),
        }
    }

    /// Answers a request, whatever happens to it, and logs it.
    pub async fn answer(&self, peer: IpAddr, mut request: Request<Body>) -> Response {
        let started = Instant::now();
        let id = request_id();
        let header = HeaderValue::from_str(&id).unwrap_or(HeaderValue::from_static("unknown"));
        request.headers_mut().insert(REQUEST_ID, header.clone());
        let method = request.method().clone();
        let span = tracing::error_span!("request", id);
        let mut trail = Trail {
            request_id: id,
            audience: Audience::of(&request),
            target: None,
            principal: Principal::Anonymous,
        };

        let outcome = self.pass(peer, request, &mut trail).instrument(span.clone()).await;
        let _entered = span.enter();
        let platform = &self.router.config.public_url;
        let mut response = outcome.unwrap_or_else(|refusal| refusal.present(&trail, platform));
        let Trail { target, principal, .. } = trail;
        response.headers_mut().insert(REQUEST_ID, header);

        // No query, and no path that was refused unread: either may hold a secret.
        tracing::info!(
            %method,
            host = target.as_ref().map(|target| target.site.url.host()),
            path = target.as_ref().map(|target| target.path.encoded()),
            status = response.status().as_u16(),
            user = principal.user().map(|user| user.id.0),
            client = %target.as_ref().map_or(peer, |target| target.client.address),
            ms = started.elapsed().as_millis() as u64,
            "answered"
        );
        response
    }
}

/// Unique, and says nothing of how many requests came before.
fn request_id() -> String {
    format!("{:016x}", u64::from_ne_bytes(crate::secret::random()))
}
