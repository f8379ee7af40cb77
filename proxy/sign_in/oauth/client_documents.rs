//! Clients that do not register, and whose id is the URL of a document that describes them.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use http::Method;
use quick_cache::sync::Cache;
use url::Url;

use super::client_metadata::{MAX_METADATA_BYTES, Metadata, PRIVATE_KEY_JWT};
use crate::outbound::{self, Outbound};
use crate::store::Client;

const MAX_URL_BYTES: usize = 2000;
const MAX_DOCUMENT_AGE: Duration = Duration::from_secs(5 * 60);

/// Returns the URL of a client's metadata document, if its id is one.
pub fn document_url(client_id: &str) -> Option<Url> {
    let url: Url = client_id.parse().ok()?;
    // An id that equals its parsed form has no dot segments, so what is shown is what is fetched.
    let is_acceptable = url.as_str() == client_id
        && matches!(url.scheme(), "https" | "http")
        && client_id.len() <= MAX_URL_BYTES
        && url.path() != "/"
        && url.fragment().is_none();
    is_acceptable.then_some(url)
}

/// Fetches clients' documents, and keeps them for a few minutes.
pub struct ClientDocuments {
    outbound: Outbound,
    by_client_id: Cache<String, CachedClient>,
}

#[derive(Clone)]
struct CachedClient {
    client: Client,
    fetched_at: Instant,
}

impl ClientDocuments {
    pub fn new(outbound: Outbound) -> Self {
        Self { outbound, by_client_id: Cache::new(256) }
    }

    /// Returns the client that the document at `url` describes.
    pub async fn client(&self, url: &Url) -> Result<Client> {
        if let Some(cached) = self.by_client_id.get(url.as_str())
            && cached.fetched_at.elapsed() < MAX_DOCUMENT_AGE
        {
            return Ok(cached.client);
        }
        let request = self.outbound.guarded(Method::GET, url)?;
        let metadata = outbound::send_with_limit(MAX_METADATA_BYTES, request).await?.json()?;
        let client = client_described_by(&metadata, url)?;
        let cached = CachedClient { client: client.clone(), fetched_at: Instant::now() };
        self.by_client_id.insert(url.as_str().into(), cached);
        Ok(client)
    }
}

/// A client that does not register has no secret, so it must be public or sign assertions.
fn client_described_by(metadata: &Metadata, url: &Url) -> Result<Client> {
    let id = url.as_str();
    ensure!(metadata.client_id.as_deref() == Some(id), "its client_id is not its own address");
    let signs_assertions = metadata.supports_auth_method(PRIVATE_KEY_JWT);
    let is_public = metadata.supports_auth_method("none")
        || (metadata.token_endpoint_auth_method.is_none() && !signs_assertions);
    let keys = if signs_assertions { metadata.keys(!is_public) } else { None };
    ensure!(
        is_public || keys.is_some(),
        "its token_endpoint_auth_method is neither `none`, nor `private_key_jwt` with keys"
    );
    let client = metadata
        .to_client(id.into(), url.authority())
        .map_err(|error| anyhow!(error.description))?;
    Ok(Client { keys, ..client })
}
