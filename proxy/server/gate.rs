//! The way of a request: route, identify, authorize, dispatch. Any error on the way refuses it.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::body::Body;
use axum::response::Response;
use http::header::{AUTHORIZATION, STRICT_TRANSPORT_SECURITY};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request};
use tracing::Instrument;

use super::dispatch::Dispatcher;
use crate::access;
use crate::access::plans::Breach;
use crate::base::clock::Time;
use crate::base::disk;
use crate::base::metrics::METRICS;
use crate::base::names::WikiId;
use crate::guard::identity::{Identifier, Principal, csrf};
use crate::guard::own_routes::{OwnRoutes, Visit};
use crate::guard::permit;
use crate::guard::route::{Destination, Router, Target};
use crate::guard::throttle::Throttle;
use crate::otterwiki::unsaved::UnsavedEdit;
use crate::platform::{self, Act, seats};
use crate::store::{Db, Directory, Store, User};
use crate::web::{Audience, REQUEST_ID, Refusal, Trail, cors, redirect, span_of};

/// Keeps other sites from what the browser has cached, and holds where it does not say who asks.
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

pub struct Gate {
    pub store: Store,
    pub directory: Arc<Directory>,
    pub router: Router,
    pub identifier: Identifier,
    pub own_routes: OwnRoutes,
    pub dispatcher: Dispatcher,
    pub throttle: Throttle,
}

impl Gate {
    async fn pass(
        &self,
        peer: IpAddr,
        request: Request<Body>,
        trail: &mut Trail,
    ) -> Result<Response, Refusal> {
        let (head, body) = request.into_parts();
        let visit = self.meet(peer, &head, trail).await?;
        let action = match &visit.target.destination {
            Destination::Redirect(location) => return Ok(redirect(location)),
            Destination::Preflight => return Ok(cors::preflight(&head.headers)),
            Destination::Gateway(_) => return Box::pin(self.own_route(visit, head, body)).await,
            Destination::Wiki(_, action) => *action,
        };
        // Only an edit from our own editor is shown back, with a button that sends it again.
        let keep_text = action.is_save()
            && trail.audience.is_navigation()
            && csrf::is_same_origin(&head.headers, visit.site()) == Some(true);

        let authorize = |visit: &Visit| permit::authorize(visit, &self.router.config);
        let permit = match authorize(&visit) {
            Err(refusal) if keep_text => {
                return Err(refusal.keeping(
                    Box::pin(self.dispatcher.receive_refused(&visit.target, body)).await,
                ));
            }
            outcome => outcome?,
        };
        let body = self.dispatcher.receive(&permit, &head, body).await?;
        let whole = body.whole();
        let dispatch = async {
            // A client can take as long as it likes over a body, and lose its right meanwhile.
            let permit = match whole {
                Some(_) => authorize(&Box::pin(self.meet(peer, &head, trail)).await?)?,
                None => permit,
            };
            self.dispatcher.dispatch(permit, &visit.target, head, body).await
        };
        match (dispatch.await, whole) {
            (Err(refusal), Some(form)) if keep_text => {
                Err(refusal.keeping(Box::pin(UnsavedEdit::read(form)).await))
            }
            (outcome, _) => outcome,
        }
    }

    async fn own_route(&self, visit: Visit, head: Parts, body: Body) -> Result<Response, Refusal> {
        self.throttle.own_route(&visit, &head.method)?;
        let (target, span) = (visit.target.clone(), span_of(&head));
        let response = self.own_routes.answer(visit, head, body).instrument(span).await?;
        if response.status().is_client_error()
            && target.path.decoded() == crate::sign_in::oauth::TOKEN
        {
            self.throttle.failed_token(&target.client)?;
        }
        Ok(response)
    }

    /// Finds where a request is going, and who it is from.
    async fn meet(&self, peer: IpAddr, head: &Parts, trail: &mut Trail) -> Result<Visit, Refusal> {
        let view = self.directory.view().await?;
        let target = Arc::new(self.router.route(view, peer, head).await?);
        trail.target = Some(target.clone());
        if target.reads_credentials(&head.method) {
            let found = self.identifier.identify(view, &target, &head.headers, Time::now()).await;
            trail.principal = self.throttle.credential(&target, found)?;
            csrf::check_origin(head, &target.site, &mut trail.principal)?;
        }
        if matches!(&trail.principal, Principal::OAuth(delegate) if delegate.has_just_joined) {
            return Box::pin(self.meet(peer, head, trail)).await;
        }
        let unseated = match target.site.wiki.as_ref().zip(trail.principal.user()) {
            Some((wiki, user))
                if target.action().is_some()
                    && access::needs_seat(&wiki.policy, &user.subjects)
                    && !view.has_seat(wiki.id, user.id).await? =>
            {
                Box::pin(self.take_seat(wiki.id, user.clone())).await?
            }
            _ => None,
        };
        Ok(Visit { target, principal: trail.principal.clone(), unseated })
    }

    /// Makes a collaborator of someone who first comes in by a grant to many, or says why not.
    async fn take_seat(
        &self,
        wiki: WikiId,
        user: Arc<User>,
    ) -> Result<Option<Arc<Breach>>, Refusal> {
        let config = self.router.config.clone();
        let take = move |db: &Db<'_>| match db.wiki_with_id(wiki)? {
            Some(wiki) => seats::take(&Act::new(db, &config, Some(&user)), &wiki, &user),
            None => Ok(()),
        };
        match self.store.write(take).await {
            Err(platform::Error::OverLimit(breach)) => Ok(Some(Arc::new(breach))),
            outcome => Ok(outcome.map(|()| None)?),
        }
    }

    /// Answers a request, whatever happens to it, and logs it.
    pub async fn answer(&self, peer: IpAddr, mut request: Request<Body>) -> Response {
        let started = Instant::now();
        let id = request_id();
        let header = HeaderValue::from_str(&id).unwrap_or(HeaderValue::from_static("unknown"));
        request.headers_mut().insert(REQUEST_ID, header.clone());
        let (method, has_token) =
            (request.method().clone(), request.headers().contains_key(AUTHORIZATION));
        let mut trail = Trail {
            request_id: id,
            audience: Audience::of(&request),
            target: None,
            principal: Principal::Anonymous,
        };

        let outcome = self.pass(peer, request, &mut trail).await;
        let config = &self.router.config;
        let mut response = outcome.unwrap_or_else(|refusal| {
            disk::explain(refusal, config.data_dir.path()).present(&trail, config)
        });
        let Trail { request_id: id, target, principal, .. } = trail;
        response.headers_mut().insert(REQUEST_ID, header);
        // Without a token, any site could read a public wiki that is behind a firewall.
        let is_widgets = |target: &Target| config.widget && has_token && target.is_our_rest();
        if target.as_ref().is_some_and(|one| one.destination.is_for_any_origin() || is_widgets(one))
        {
            cors::allow_any_origin(response.headers_mut());
        }
        if target.as_ref().is_some_and(|target| !target.is_public()) {
            response.headers_mut().insert(RESOURCE_POLICY, HeaderValue::from_static("same-origin"));
        }
        if let Some(hsts) = &config.tls.hsts {
            response.headers_mut().insert(STRICT_TRANSPORT_SECURITY, hsts.clone());
        }
        let (kind, taken) =
            (target.as_ref().map_or("unknown", |one| one.kind()), started.elapsed());
        METRICS.note_answer(kind, response.status(), taken);

        // No query, and no path that was refused unread: either may hold a secret.
        tracing::info!(
            id,
            %method,
            host = target.as_ref().map(|target| target.site.url.host()),
            path = target.as_ref().map(|target| target.path.encoded()),
            status = response.status().as_u16(),
            user = principal.user().map(|user| user.id.0),
            client = %target.as_ref().map_or(peer, |target| target.client.address),
            ms = taken.as_millis() as u64,
            "answered"
        );
        response
    }
}

/// Unique, and says nothing of how many requests came before.
fn request_id() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("{:016x}", KEY.hash_one(COUNT.fetch_add(1, Ordering::Relaxed)))
}
