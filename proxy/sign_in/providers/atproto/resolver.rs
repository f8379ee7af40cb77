//! Resolves a handle to a DID, a DID to its document, and a document to the authorization server
//! that speaks for the account.

use anyhow::{Context, Result, ensure};
use http::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use url::Url;

use crate::base::names::{Did, Handle};
use crate::config;
use crate::outbound::{self, Outbound};
use crate::sign_in::providers::url_below;

pub struct Resolver {
    pub settings: config::Atproto,
    pub outbound: Outbound,
}

/// The fields of a DID document that we use.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Document {
    id: String,
    #[serde(default)]
    also_known_as: Vec<String>,
    #[serde(default)]
    service: Vec<Service>,
}

#[derive(Deserialize)]
struct Service {
    id: String,
    #[serde(rename = "type", deserialize_with = "text_only")]
    kind: Option<String>,
    #[serde(rename = "serviceEndpoint", deserialize_with = "text_only")]
    endpoint: Option<String>,
}

/// Reads a text, and anything else as `None`. Services of other kinds may have a list or a map.
fn text_only<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Value::deserialize(from)?.as_str().map(str::to_owned))
}

/// The fields of an authorization server's metadata that we use.
#[derive(Deserialize)]
pub struct Server {
    pub issuer: String,
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
    pub pushed_authorization_request_endpoint: Url,
    pub revocation_endpoint: Option<Url>,
}

impl Document {
    /// Returns the handle that the document names. That is only a claim, until the handle is seen
    /// to point back to the DID.
    pub fn claimed_handle(&self) -> Option<Handle> {
        self.also_known_as.iter().find_map(|name| name.strip_prefix("at://"))?.parse().ok()
    }

    fn data_server(&self) -> Option<Url> {
        let is_pds = |service: &&Service| {
            let fragment = service.id.strip_prefix(&self.id).unwrap_or(&service.id);
            fragment == "#atproto_pds"
                && service.kind.as_deref() == Some("AtprotoPersonalDataServer")
        };
        self.service.iter().find(is_pds)?.endpoint.as_ref()?.parse().ok()
    }
}

impl Resolver {
    /// Returns the DID that `handle` points to. If the config names no resolver service, the
    /// handle's DNS records are asked, and then its host.
    pub async fn did_of(&self, handle: &Handle) -> Result<Option<Did>> {
        if let Some(service) = &self.settings.handle_resolver {
            return self.did_from_service(service, handle).await;
        }
        let records =
            self.outbound.dns.texts(&format!("_atproto.{handle}")).await.unwrap_or_default();
        let dids: Vec<&str> =
            records.iter().filter_map(|record| record.strip_prefix("did=")).collect();
        match dids[..] {
            [] => self.did_from_host(handle).await,
            [only] => Ok(only.parse().ok()),
            _ => Ok(None),
        }
    }

    async fn did_from_service(&self, service: &Url, handle: &Handle) -> Result<Option<Did>> {
        let mut url = url_below(service, "xrpc/com.atproto.identity.resolveHandle");
        url.query_pairs_mut().append_pair("handle", handle.as_str());
        let reply = outbound::send(self.outbound.configured(Method::GET, &url)).await?;
        if reply.status == StatusCode::BAD_REQUEST {
            return Ok(None);
        }
        let answer: Value = reply.json()?;
        Ok(answer["did"].as_str().and_then(|did| did.parse().ok()))
    }

    async fn did_from_host(&self, handle: &Handle) -> Result<Option<Did>> {
        let url = format!("https://{handle}/.well-known/atproto-did").parse()?;
        let reply = self.outbound.follow(&url).await?;
        if !reply.status.is_success() {
            return Ok(None);
        }
        Ok(String::from_utf8_lossy(&reply.body).parse().ok())
    }

    /// Returns `None` if the DID has no document, or no longer has one.
    pub async fn document(&self, did: &Did) -> Result<Option<Document>> {
        let request = match did.web_authority() {
            None => {
                let url = url_below(&self.settings.plc_url, did.as_str());
                self.outbound.configured(Method::GET, &url)
            }
            Some(authority) => {
                let scheme = if authority.starts_with("localhost:") { "http" } else { "https" };
                let url = format!("{scheme}://{authority}/.well-known/did.json").parse()?;
                self.outbound.guarded(Method::GET, &url)?
            }
        };
        let reply = outbound::send_guarded(request).await?;
        if matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE) {
            return Ok(None);
        }
        let document: Document = reply.json()?;
        ensure!(document.id == did.as_str(), "the document found for {did} is another DID's");
        Ok(Some(document))
    }

    pub async fn authorization_server(&self, document: &Document) -> Result<Server> {
        #[derive(Deserialize)]
        struct Resource {
            authorization_servers: [Url; 1],
        }

        let data_server = document.data_server().context("the account names no data server")?;
        let Resource { authorization_servers: [issuer] } =
            self.well_known(&data_server, "oauth-protected-resource").await?;
        let server: Server = self.well_known(&issuer, "oauth-authorization-server").await?;
        ensure!(
            server.issuer == issuer.origin().ascii_serialization(),
            "its authorization server claims another's name"
        );
        // The browser is sent there, so it must not be a script's URL.
        config::server_url(server.authorization_endpoint.as_str())?;
        Ok(server)
    }

    /// Fetches a document under `/.well-known/`. No redirect is followed, since the answer must be
    /// that origin's own.
    async fn well_known<T: DeserializeOwned>(&self, origin: &Url, name: &str) -> Result<T> {
        let url = origin.join(&format!("/.well-known/{name}"))?;
        outbound::send_guarded(self.outbound.guarded(Method::GET, &url)?).await?.json()
    }
}
