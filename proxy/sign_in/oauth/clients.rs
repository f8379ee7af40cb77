//! Who a client is: by dynamic registration (RFC 7591), or by the document at its id's URL.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use axum::body::Body;
use axum::extract::State;
use http::{Method, StatusCode};
use quick_cache::sync::Cache;
use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::Server;
use super::error::Error;
use super::redirect_uri::RedirectUri;
use crate::base::clock::Time;
use crate::base::names::DisplayName;
use crate::base::secret::{Secret, hex, random};
use crate::guard::own_routes::Visit;
use crate::outbound::{self, Outbound};
use crate::store::Client;
use crate::web::json::Json;
use crate::web::{Refusal, spool, subscriber};

pub const AUTH_METHODS: [&str; 3] = ["none", "client_secret_post", "client_secret_basic"];
const MAX_BYTES: usize = 16 << 10;
const MAX_REDIRECT_URIS: usize = 20;
const DOCUMENT_LASTS: Duration = Duration::from_secs(5 * 60);

/// What we use of a client's description of itself.
#[derive(Deserialize)]
struct Metadata {
    client_id: Option<String>,
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    token_endpoint_auth_method: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
}

impl Metadata {
    fn to_client(&self, id: String, unnamed: &str) -> Result<Client, Error> {
        let redirect_uris = self.redirect_uris.clone().unwrap_or_default();
        if !(1..=MAX_REDIRECT_URIS).contains(&redirect_uris.len())
            || !redirect_uris.iter().all(|uri| RedirectUri::parse(uri).is_some())
        {
            return Err(Error::new(
                "invalid_redirect_uri",
                "Give 1 to 20 redirect_uris, with no fragment: https, http on loopback, or an \
                 app's own scheme.",
            ));
        }
        let takes_codes = |all: &Vec<String>| all.iter().any(|one| one == "authorization_code");
        if !self.grant_types.as_ref().is_none_or(takes_codes) {
            return Err(bad_metadata("grant_types must have authorization_code."));
        }
        let name = [self.client_name.as_deref().unwrap_or_default(), unnamed];
        let name =
            name.into_iter().find_map(DisplayName::clean).unwrap_or_else(DisplayName::unnamed);
        Ok(Client { id, name, redirect_uris, secret: None })
    }
}

fn bad_metadata(why: &str) -> Error {
    Error::new("invalid_client_metadata", why)
}

pub async fn register(
    State(server): State<Arc<Server>>,
    visit: Visit,
    body: Body,
) -> Result<(StatusCode, Json), Error> {
    let (from, most) = (visit.target.client.address, server.config.limits.registrations_per_minute);
    server.registrations.spend(&subscriber(from), most, Instant::now())?;
    let body = spool::collect(body, MAX_BYTES).await.map_err(Refusal::from)?;
    let metadata: Metadata = serde_json::from_slice(&body)
        .map_err(|_| bad_metadata("The body must be a JSON object, as RFC 7591 has it."))?;
    let mut client = metadata.to_client(hex(&random::<16>()), "Unnamed client")?;
    let method = metadata.token_endpoint_auth_method.as_deref().unwrap_or("client_secret_basic");
    if !AUTH_METHODS.contains(&method) {
        return Err(bad_metadata(
            "token_endpoint_auth_method must be none, client_secret_post or client_secret_basic.",
        ));
    }
    let now = Time::now();
    let mut answer = json!({
        "client_id": client.id,
        "client_id_issued_at": now.0,
        "client_name": client.name,
        "redirect_uris": client.redirect_uris,
        "token_endpoint_auth_method": method,
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
    });
    if method != "none" {
        let secret = Secret::generate();
        client.secret = Some(secret.digest());
        answer["client_secret"] = secret.expose().into();
        answer["client_secret_expires_at"] = 0.into();
    }
    server.store.write(move |db| db.insert_client(&client, now)).await?;
    Ok((StatusCode::CREATED, Json(answer)))
}

/// The URL of a client's metadata document, if its id is one.
pub fn document_url(id: &str) -> Option<Url> {
    // Equal to its parsed form, so it has no dot segments and what is shown is what is fetched.
    id.parse().ok().filter(|url: &Url| {
        matches!(url.scheme(), "https" | "http")
            && url.as_str() == id
            && id.len() <= 2000
            && url.path() != "/"
            && url.fragment().is_none()
    })
}

pub struct Documents {
    outbound: Outbound,
    fetched: Cache<String, (Instant, Client)>,
}

impl Documents {
    pub fn new(outbound: Outbound) -> Self {
        Self { outbound, fetched: Cache::new(256) }
    }

    pub async fn client(&self, url: &Url) -> anyhow::Result<Client> {
        let id = url.as_str();
        if let Some((_, client)) =
            self.fetched.get(id).filter(|(at, _)| at.elapsed() < DOCUMENT_LASTS)
        {
            return Ok(client);
        }
        let request = self.outbound.guarded(Method::GET, url)?;
        let metadata: Metadata = outbound::send_for_up_to(MAX_BYTES, request).await?.json()?;
        ensure!(metadata.client_id.as_deref() == Some(id), "its client_id is not its own address");
        let mut methods = metadata.token_endpoint_auth_methods_supported.iter().flatten();
        let is_public =
            metadata.token_endpoint_auth_method.as_deref().is_none_or(|one| one == "none");
        ensure!(
            is_public || methods.any(|one| one == "none"),
            "its token_endpoint_auth_method is not `none`"
        );
        let client =
            metadata.to_client(id.into(), url.authority()).map_err(|error| match error {
                Error::OAuth(_, why) => anyhow!(why),
                Error::Other(refusal) => anyhow!("{refusal}"),
            })?;
        self.fetched.insert(id.into(), (Instant::now(), client.clone()));
        Ok(client)
    }
}
