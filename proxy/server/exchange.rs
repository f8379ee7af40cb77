//! One request and its answer: what has been learned of it, the headers that every answer gets, and
//! its line in the log.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use http::header::{AUTHORIZATION, STRICT_TRANSPORT_SECURITY};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::base::metrics::METRICS;
use crate::config::Config;
use crate::guard::identity::{Principal, csrf};
use crate::guard::route::{Action, Target};
use crate::web::{Audience, REQUEST_ID, cors};

/// Keeps other sites from what the browser has cached, and holds where it does not say who asks.
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

pub struct Exchange {
    pub peer: IpAddr,
    pub request_id: String,
    pub audience: Audience,
    /// `None` until it has been routed.
    pub target: Option<Arc<Target>>,
    pub principal: Principal,
    /// Only a save from our own editor is shown back, with a button that sends it again.
    pub is_from_the_editor: bool,
    id_header: HeaderValue,
    method: Method,
    has_token: bool,
    started: Instant,
}

impl Exchange {
    /// Gives the request its id.
    pub fn begin(peer: IpAddr, head: &mut Parts) -> Self {
        let request_id = new_id();
        let id_header =
            HeaderValue::from_str(&request_id).unwrap_or(HeaderValue::from_static("unknown"));
        head.headers.insert(REQUEST_ID, id_header.clone());
        Self {
            peer,
            request_id,
            audience: Audience::of(head),
            target: None,
            principal: Principal::Anonymous,
            is_from_the_editor: false,
            id_header,
            method: head.method.clone(),
            has_token: head.headers.contains_key(AUTHORIZATION),
            started: Instant::now(),
        }
    }

    pub fn note_target(&mut self, head: &Parts, target: Arc<Target>) {
        self.is_from_the_editor = target.action().is_some_and(Action::is_save)
            && self.audience.is_navigation()
            && csrf::is_same_origin(&head.headers, &target.site) == Some(true);
        self.target = Some(target);
    }

    /// So that a save is handed back even when no wiki can be looked up.
    pub fn note_unplaced(&mut self, head: &Parts, target: Target) {
        self.is_from_the_editor = head.method == Method::POST
            && target.path.decoded().ends_with("/save")
            && self.audience.is_navigation()
            && csrf::is_same_origin(&head.headers, &target.site) == Some(true);
        self.target = Some(target.into());
    }

    pub fn add_headers(&self, headers: &mut HeaderMap, config: &Config) {
        headers.insert(REQUEST_ID, self.id_header.clone());
        if let Some(hsts) = &config.tls.hsts {
            headers.insert(STRICT_TRANSPORT_SECURITY, hsts.clone());
        }
        let Some(target) = &self.target else { return };
        // Without a token, any site could read a public wiki that is behind a firewall.
        let is_for_the_widget = config.widget && self.has_token && target.is_our_rest();
        if target.destination.is_for_any_origin() || is_for_the_widget {
            cors::allow_any_origin(headers);
        }
        if !target.shares.is_empty() {
            target.shares.add_headers(&target.site, headers);
        }
        let may_be_protected =
            target.site.wiki.as_ref().is_some_and(|wiki| wiki.policy.holds_back())
                && self.principal.user().is_some();
        if !target.is_public() || may_be_protected || !target.shares.is_empty() {
            headers.insert(RESOURCE_POLICY, HeaderValue::from_static("same-origin"));
        }
    }

    /// Counts it, and logs it.
    pub fn finish(self, status: StatusCode) {
        let (target, taken) = (self.target.as_deref(), self.started.elapsed());
        METRICS.note_answer(target.map_or("unknown", Target::kind), status, taken);
        // No query, and no path that was refused unread: either may hold a secret.
        tracing::info!(
            id = self.request_id,
            method = %self.method,
            host = target.map(|target| target.site.url.host()),
            path = target.map(|target| [target.site.url.path(), target.path.encoded()].concat()),
            status = status.as_u16(),
            user = self.principal.user().map(|user| user.id.0),
            client = %target.map_or(self.peer, |target| target.client.address),
            ms = taken.as_millis() as u64,
            "answered"
        );
    }
}

/// Unique, and says nothing of how many requests came before.
fn new_id() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("{:016x}", KEY.hash_one(COUNT.fetch_add(1, Ordering::Relaxed)))
}
