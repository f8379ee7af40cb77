//! From a handle to a DID, to its document, to the authorization server that speaks for it.

use anyhow::{Context, Result, ensure};
use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use crate::base::names::{Did, Handle};
use crate::config;
use crate::outbound::{self, Outbound};
use crate::sign_in::providers::below;

pub struct Resolver {
    pub settings: config::Atproto,
    pub outbound: Outbound,
}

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

/// Services of other kinds may have a list or a map here.
fn text_only<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(serde_json::Value::deserialize(from)?.as_str().map(str::to_owned))
}

#[derive(Deserialize)]
pub struct Server {
    pub issuer: String,
    pub authorization_endpoint: Url,
    pub token_endpoint: Url,
    pub pushed_authorization_request_endpoint: Url,
    pub revocation_endpoint: Option<Url>,
}

impl Document {
    /// A claim only, until the handle is seen to point back.
    pub fn claimed_handle(&self) -> Option<Handle> {
        self.also_known_as.iter().find_map(|name| name.strip_prefix("at://"))?.parse().ok()
    }

    fn data_server(&self) -> Option<Url> {
        let is_pds = |Service { id, kind, .. }: &&Service| {
            id.strip_prefix(&self.id).unwrap_or(id) == "#atproto_pds"
                && kind.as_deref() == Some("AtprotoPersonalDataServer")
        };
        self.service.iter().find(is_pds)?.endpoint.as_ref()?.parse().ok()
    }
}

impl Resolver {
    pub async fn did_of(&self, handle: &Handle) -> Result<Option<Did>> {
        if let Some(service) = &self.settings.handle_resolver {
            let mut url = below(service, "xrpc/com.atproto.identity.resolveHandle");
            url.query_pairs_mut().append_pair("handle", handle.as_str());
            let reply = outbound::send(self.outbound.configured(Method::GET, &url)).await?;
            if reply.status == 400 {
                return Ok(None);
            }
            return Ok(reply.json::<serde_json::Value>()?["did"]
                .as_str()
                .and_then(|did| did.parse().ok()));
        }
        let records =
            self.outbound.dns.texts(&format!("_atproto.{handle}")).await.unwrap_or_default();
        match records.iter().filter_map(|record| record.strip_prefix("did=")).collect::<Vec<_>>()[..]
        {
            [] => {}
            [only] => return Ok(only.parse().ok()),
            _ => return Ok(None),
        }
        let reply = self
            .outbound
            .follow(&format!("https://{handle}/.well-known/atproto-did").parse()?)
            .await?;
        Ok(String::from_utf8_lossy(&reply.body).parse().ok().filter(|_| reply.status.is_success()))
    }

    pub async fn document(&self, did: &Did) -> Result<Option<Document>> {
        let request = match did.web_authority() {
            None => {
                self.outbound.configured(Method::GET, &below(&self.settings.plc_url, did.as_str()))
            }
            Some(authority) => {
                let scheme = if authority.starts_with("localhost:") { "http" } else { "https" };
                let url = format!("{scheme}://{authority}/.well-known/did.json").parse()?;
                self.outbound.guarded(Method::GET, &url)?
            }
        };
        let reply = outbound::send_guarded(request).await?;
        if matches!(reply.status.as_u16(), 404 | 410) {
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

    /// No redirect is followed: the answer must be that origin's own.
    async fn well_known<T: DeserializeOwned>(&self, origin: &Url, name: &str) -> Result<T> {
        let url = origin.join(&format!("/.well-known/{name}"))?;
        outbound::send_guarded(self.outbound.guarded(Method::GET, &url)?).await?.json()
    }
}
