//! SCIM 2.0 (RFC 7643 and 7644), by which a provider says who has joined and who has left.

mod discovery;
mod error;
mod filter;
mod patch;
mod resources;
mod schema;

use std::slice;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::{Map, Value, json};

use self::error::{Error, ErrorKind};
use self::resources::Resources;
use crate::config::Config;
use crate::guard::own_routes::{Hosts, OwnRoutes, Visit};
use crate::guard::route::CredentialUse;
use crate::guard::throttle::Throttle;
use crate::platform::ActorContext;
use crate::store::{Db, ResourceKind, Store};
use crate::web::{Refusal, json, spool};

pub const PATH: &str = "/scim/v2";
/// Okta sends a whole group at once, with three JSON values for each member.
const MAX_JSON_VALUES: usize = 200_000;
const MAX_BODY_BYTES: usize = 4 << 20;
/// The most resources that one page of a list may have.
const MAX_RESULTS: usize = 200;
/// The schema of each kind of SCIM message has a name that starts with this.
const MESSAGES: &str = "urn:ietf:params:scim:api:messages:2.0";

const WRONG_KEY: Refusal = Refusal::fixed(
    StatusCode::UNAUTHORIZED,
    "Not authenticated",
    "Send the SCIM key as a bearer token.",
);

type Object = Map<String, Value>;

pub struct Scim {
    pub config: Arc<Config>,
    pub store: Store,
    pub throttle: Throttle,
}

struct Answer {
    status: StatusCode,
    document: Value,
}

/// A request to read or change users or groups.
struct ResourceRequest {
    method: Method,
    /// The kinds of resource that the path names. Only `/.search` names more than one.
    kinds: &'static [ResourceKind],
    /// What follows the collection in the path.
    id: Option<String>,
    /// Whether the request is a POST to `.search`.
    is_search: bool,
    body: Object,
}

pub fn add_routes(routes: &mut OwnRoutes, scim: Scim) -> anyhow::Result<()> {
    if scim.config.scim_key.is_none() {
        return Ok(());
    }
    let path = format!("{PATH}/{{*rest}}");
    let handler = any(handle).with_state(Arc::new(scim));
    routes.add_for_every_method(CredentialUse::Ignored, Hosts::PlatformOnly, &path, handler)
}

async fn handle(State(scim): State<Arc<Scim>>, visit: Visit, request: Request) -> Response {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/scim+json"));
    let Answer { status, document } = match scim.serve(&visit, request).await {
        Ok(answer) => answer,
        Err(error) => {
            if let Some(seconds) = error.refusal.retry_after {
                headers.insert(RETRY_AFTER, seconds.into());
            }
            Answer { status: error.refusal.status, document: error.to_document() }
        }
    };
    if status == StatusCode::NO_CONTENT {
        return status.into_response();
    }
    if status == StatusCode::UNAUTHORIZED {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    if status == StatusCode::CREATED
        && let Some(url) = document["meta"]["location"].as_str()
        && let Ok(location) = HeaderValue::try_from(url)
    {
        headers.insert(LOCATION, location);
    }
    (status, headers, document.to_string()).into_response()
}

impl Scim {
    async fn serve(&self, visit: &Visit, request: Request) -> Result<Answer, Error> {
        self.check_key(visit, request.headers())?;
        let method = request.method().clone();
        let path = &visit.target.path;
        let subpath = path.decoded().strip_prefix(PATH).unwrap_or_default().trim_matches('/');
        let (collection, id) = match subpath.split_once('/') {
            Some((collection, id)) => (collection, Some(id)),
            None => (subpath, None),
        };
        let base_url = format!("{}{PATH}", self.config.public_url);

        if let Some(endpoint) = discovery::Endpoint::named(collection) {
            if method != Method::GET {
                return Err(Refusal::METHOD_NOT_ALLOWED.into());
            }
            let document = endpoint.document(&base_url, id).ok_or(Refusal::NOT_FOUND)?;
            return Ok(Answer::ok(document));
        }

        let kinds = kinds_in(collection, id).ok_or(Refusal::NOT_FOUND)?;
        let is_search = method == Method::POST && id.unwrap_or(collection) == ".search";
        let is_a_read = is_search || method == Method::GET;
        let body = read_body(request.into_body()).await?;
        let query: Object = if is_search {
            body.clone()
        } else {
            path.query_pairs().map(|(name, text)| (name, text.into())).collect()
        };
        let request = ResourceRequest { method, kinds, id: id.map(str::to_owned), is_search, body };
        let config = self.config.clone();
        let run = move |db: &Db<'_>| {
            let act = ActorContext::new(db, &config, None).through("SCIM");
            request.run(&Resources { act: &act, base_url: &base_url, query: &query })
        };
        if is_a_read { self.store.read(run).await } else { self.store.write(run).await }
    }

    /// Wrong keys are counted, and a client that has sent too many is refused even with the right
    /// one.
    fn check_key(&self, visit: &Visit, headers: &HeaderMap) -> Result<(), Refusal> {
        let client = &visit.target.client;
        if let Some(key) = &self.config.scim_key
            && bearer_token(headers).is_some_and(|token| key.matches(token))
        {
            return self.throttle.check_operator_key(client);
        }
        self.throttle.count_failed_token(client)?;
        Err(WRONG_KEY)
    }
}

impl ResourceRequest {
    fn run(self, resources: &Resources<'_>) -> Result<Answer, Error> {
        let Self { method, kinds, id, is_search, body } = self;
        if is_search {
            return Ok(Answer::ok(resources.list(kinds)?));
        }
        let kind = kinds[0];
        Ok(match (method, id) {
            (Method::GET, None) if kinds.len() == 1 => Answer::ok(resources.list(kinds)?),
            (Method::GET, Some(id)) => Answer::ok(resources.get(kind, &id)?),
            (Method::POST, None) => {
                Answer { status: StatusCode::CREATED, document: resources.create(kind, &body)? }
            }
            (Method::PUT, Some(id)) => Answer::ok(resources.replace(kind, &id, &body)?),
            (Method::PATCH, Some(id)) => Answer::ok(resources.patch(kind, &id, &body)?),
            (Method::DELETE, Some(id)) => {
                resources.delete(kind, &id)?;
                Answer { status: StatusCode::NO_CONTENT, document: Value::Null }
            }
            _ => return Err(Refusal::METHOD_NOT_ALLOWED.into()),
        })
    }
}

impl Answer {
    fn ok(document: Value) -> Self {
        Self { status: StatusCode::OK, document }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Returns the kinds of resource that a path is about, or `None` if there is no such path.
fn kinds_in(collection: &str, id: Option<&str>) -> Option<&'static [ResourceKind]> {
    if collection == ".search" && id.is_none() {
        Some(ResourceKind::ALL)
    } else if collection.eq_ignore_ascii_case("Users") {
        Some(&[ResourceKind::User])
    } else if collection.eq_ignore_ascii_case("Groups") {
        Some(&[ResourceKind::Group])
    } else {
        None
    }
}

async fn read_body(body: Body) -> Result<Object, Error> {
    let text = spool::collect(body, MAX_BODY_BYTES).await.map_err(Refusal::from)?;
    let invalid_syntax = |refusal: Refusal| Error::invalid_syntax(refusal.as_notice());
    let text = json::check_limits_with(MAX_JSON_VALUES, text).map_err(invalid_syntax)?;
    json::parse_object(text).await.map_err(invalid_syntax)
}

/// Looks a field up by its name in any letter case, as SCIM requires.
fn field<'a>(object: &'a Object, name: &str) -> Option<&'a Value> {
    object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Returns the items of a list, taking any other value for a list of one.
fn items_of(value: &Value) -> &[Value] {
    match value {
        Value::Array(items) => items,
        other => slice::from_ref(other),
    }
}

/// Returns one page of a list of `total` resources. `start_index` counts from 1.
fn list_response(page: Vec<Value>, total: usize, start_index: usize) -> Value {
    json!({
        "schemas": [format!("{MESSAGES}:ListResponse")],
        "totalResults": total,
        "startIndex": start_index,
        "itemsPerPage": page.len(),
        "Resources": page,
    })
}
