//! Asks an OpenAI-compatible endpoint for embeddings.

use std::time::Duration;

use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::OnceCell;

use super::vector::MAX_DIMENSIONS;
use crate::base::names::WikiId;
use crate::config::{self, Embeddings};
use crate::outbound::{self, Outbound, tls};
use crate::web::rate_limit::RateLimiter;

/// Someone is waiting, but a model may have to be loaded first.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// In JSON, one number to a line.
const BYTES_FOR_A_VECTOR: usize = MAX_DIMENSIONS * 40;

#[derive(Default)]
pub struct Endpoint {
    /// Made for the first request.
    outbound: OnceCell<Outbound>,
    /// A hosted endpoint charges for each, and anyone can search a public wiki.
    pub(super) searches: RateLimiter<WikiId>,
}

/// Its text is for any reader, so it names no address and quotes no answer.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot be reached, or took too long")]
    Unreachable(anyhow::Error),
    #[error("answered {0}")]
    Status(StatusCode),
    #[error("did not send one vector for each text")]
    Garbled,
}

impl Failure {
    /// Whether it may be the fault of a text. llama.cpp answers 500 to one that is too long.
    pub fn may_be_the_input(&self) -> bool {
        matches!(self, Self::Status(status) if matches!(status.as_u16(), 400 | 413 | 422 | 500))
    }

    /// For the operator.
    pub fn in_detail(&self) -> String {
        let advice = match self {
            Self::Unreachable(error) => return format!("{error:#}"),
            Self::Status(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => "api_key_file",
            _ => "url, which usually ends in /v1, and embeddings.model",
        };
        format!("the endpoint {self}; check embeddings.{advice}")
    }
}

#[derive(Deserialize)]
struct Answer {
    data: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    #[serde(default)]
    index: usize,
    embedding: Vec<f32>,
}

impl Endpoint {
    /// The endpoint is the operator's choice, so no address rule applies.
    async fn outbound(&self) -> Result<&Outbound, Failure> {
        let make = async || Outbound::new(&config::Outbound::default(), &tls::client_config()?);
        self.outbound.get_or_try_init(make).await.map_err(Failure::Unreachable)
    }

    pub async fn embed_query(
        &self,
        settings: &Embeddings,
        query: &str,
    ) -> Result<Vec<f32>, Failure> {
        let input = vec![format!("{}{query}", settings.query_prefix)];
        let mut vectors = self.ask(settings, input, settings.timeout.min(QUERY_TIMEOUT)).await?;
        vectors.pop().ok_or(Failure::Garbled)
    }

    pub async fn embed(
        &self,
        settings: &Embeddings,
        texts: &[&str],
    ) -> Result<Vec<Vec<f32>>, Failure> {
        let input = texts.iter().map(|text| format!("{}{text}", settings.document_prefix));
        self.ask(settings, input.collect(), settings.timeout).await
    }

    async fn ask(
        &self,
        settings: &Embeddings,
        input: Vec<String>,
        limit: Duration,
    ) -> Result<Vec<Vec<f32>>, Failure> {
        let request = self.outbound().await?.configured(Method::POST, &settings.url).timeout(limit);
        let mut request = request.json(&json!({ "model": settings.model, "input": input }));
        if let Some(key) = &settings.key {
            request = request.bearer_auth(key.expose());
        }
        let reply = outbound::send_for_up_to(input.len() * BYTES_FOR_A_VECTOR, request).await;
        let reply = reply.map_err(Failure::Unreachable)?;
        if !reply.status.is_success() {
            return Err(Failure::Status(reply.status));
        }
        let mut items = reply.json::<Answer>().map_err(|_| Failure::Garbled)?.data;
        items.sort_by_key(|item| item.index);
        let size = items.first().map_or(0, |item| item.embedding.len());
        let is_sound =
            |one: &Item| one.embedding.len() == size && one.embedding.iter().all(|x| x.is_finite());
        if items.len() != input.len()
            || !(1..=MAX_DIMENSIONS).contains(&size)
            || !items.iter().all(is_sound)
        {
            return Err(Failure::Garbled);
        }
        Ok(items.into_iter().map(|item| item.embedding).collect())
    }
}
