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
use crate::web::{ClientKind, REQUEST_ID, cors};

/// This header keeps other sites from loading what the browser has cached. It holds even where the
/// browser does not say which site is asking.
const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");

pub struct Exchange {
    pub peer: IpAddr,
    pub request_id: String,
    pub client_kind: ClientKind,
    /// This is `None` until the request has been routed.
    pub target: Option<Arc<Target>>,
    pub principal: Principal,
    /// Whether the request is a save from our own editor. Only such a save is handed back when it
    /// is refused, with a button that sends it again.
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
            client_kind: ClientKind::of(head),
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
        let is_save = target.action().is_some_and(Action::is_save);
        self.is_from_the_editor = is_save && self.is_from_own_page(head, &target);
        self.target = Some(target);
    }

    /// Notes the target of a request whose wiki could not be looked up, so that a save is handed
    /// back even then.
    pub fn note_route_without_database(&mut self, head: &Parts, target: Target) {
        let is_save = head.method == Method::POST && target.path.decoded().ends_with("/save");
        self.is_from_the_editor = is_save && self.is_from_own_page(head, &target);
        self.target = Some(target.into());
    }

    /// Returns whether a browser navigated here from a page of the same site.
    fn is_from_own_page(&self, head: &Parts, target: &Target) -> bool {
        self.client_kind.is_navigation()
            && csrf::is_same_origin(&head.headers, &target.site) == Some(true)
    }

    pub fn add_headers(&self, headers: &mut HeaderMap, config: &Config) {
        headers.insert(REQUEST_ID, self.id_header.clone());
        if let Some(hsts) = &config.tls.hsts {
            headers.insert(STRICT_TRANSPORT_SECURITY, hsts.clone());
        }
        let Some(target) = &self.target else { return };
        // Without a token, any site could read a public wiki that is behind a firewall.
        let is_for_the_widget = config.offers_mcp_widget && self.has_token && target.is_our_rest();
        if target.destination.is_for_any_origin() || is_for_the_widget {
            cors::allow_any_origin(headers);
        }
        let has_share_link = !target.shares.is_empty();
        if has_share_link {
            target.shares.add_headers(&target.site, headers);
        }
        // Even on a public wiki, a user may be shown what a rule hides from others.
        let has_restrictions =
            target.site.wiki.as_ref().is_some_and(|wiki| wiki.policy.has_restrictions());
        let may_be_protected = has_restrictions && self.principal.user().is_some();
        if !target.is_public() || may_be_protected || has_share_link {
            headers.insert(RESOURCE_POLICY, HeaderValue::from_static("same-origin"));
        }
    }

    /// Counts the answer in the metrics, and logs it.
    pub fn finish(self, status: StatusCode) {
        let target = self.target.as_deref();
        let elapsed = self.started.elapsed();
        METRICS.note_answer(target.map_or("unknown", Target::metrics_label), status, elapsed);
        // The query is left out, and so is a path that was refused before it was routed, since
        // either may hold a secret.
        tracing::info!(
            id = self.request_id,
            method = %self.method,
            host = target.map(|target| target.site.url.host()),
            path = target.map(|target| [target.site.url.path(), target.path.encoded()].concat()),
            status = status.as_u16(),
            user = self.principal.user().map(|user| user.id.0),
            client = %target.map_or(self.peer, |target| target.client.address),
            ms = elapsed.as_millis() as u64,
            "answered"
        );
    }
}

/// Returns an id that is unique, and says nothing of how many requests came before.
fn new_id() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("{:016x}", KEY.hash_one(COUNT.fetch_add(1, Ordering::Relaxed)))
}
