//! Asks an OpenAI-compatible endpoint for embeddings.

use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::vector::MAX_DIMENSIONS;
use crate::base::clock::Time;
use crate::base::names::WikiId;
use crate::config::{self, Embeddings, Roots};
use crate::outbound::{self, Outbound, TimedOut, explanation};
use crate::web::rate_limit::RateLimiter;

/// Someone is waiting, but a model may have to be loaded first.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// In JSON, one number to a line.
const BYTES_FOR_A_VECTOR: usize = MAX_DIMENSIONS * 40;

#[derive(Default)]
pub struct Endpoint {
    /// Made for the first request.
    outbound: Mutex<Option<(Roots, Outbound)>>,
    /// What its last `Retry-After` asked.
    not_before: Mutex<Option<Instant>>,
    /// The size of a batch, after a larger one has failed. Zero for the config's.
    pub batch_limit: AtomicUsize,
    /// A hosted endpoint charges for each, and anyone can search a public wiki.
    pub searches: RateLimiter<WikiId>,
}

/// Its text is for any reader, so it names no address and quotes no answer.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot be reached, or took too long")]
    Unreachable(anyhow::Error),
    #[error("answered {0}")]
    Status(StatusCode, String),
    #[error("has asked for a pause")]
    Paused,
    #[error("did not send one vector for each text")]
    Garbled(String),
}

impl Failure {
    /// Whether less text might get through. llama.cpp answers 500 to one that is too long.
    pub fn may_be_the_input(&self) -> bool {
        match self {
            Self::Status(status, _) => {
                matches!(status.as_u16(), 400 | 408 | 413 | 422 | 500 | 504 | 524)
            }
            Self::Unreachable(error) => error.is::<TimedOut>(),
            Self::Paused | Self::Garbled(_) => false,
        }
    }

    /// For the operator.
    pub fn in_detail(&self) -> String {
        let (said, key) = match self {
            Self::Unreachable(error) => return format!("{error:#}"),
            Self::Paused => ("", None),
            Self::Garbled(said) => (&**said, None),
            Self::Status(status, said) => (
                &**said,
                match status.as_u16() {
                    401 | 403 => Some("api_key_file"),
                    300..=399 | 404 | 405 => {
                        Some("url, which usually ends in /v1, and embeddings.model")
                    }
                    _ => None,
                },
            ),
        };
        let advice = key.map(|key| format!("; check embeddings.{key}")).unwrap_or_default();
        format!("the endpoint {self}{said}{advice}")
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
    fn outbound(&self, settings: &Embeddings) -> anyhow::Result<Outbound> {
        let mut held = self.outbound.lock();
        if let Some((_, outbound)) = held.as_ref().filter(|(roots, _)| *roots == settings.roots) {
            return Ok(outbound.clone());
        }
        let outbound = Outbound::new(&config::Outbound {
            roots: settings.roots.clone(),
            ..Default::default()
        })?;
        *held = Some((settings.roots.clone(), outbound.clone()));
        Ok(outbound)
    }

    pub fn start_afresh(&self) {
        self.batch_limit.store(0, std::sync::atomic::Ordering::Relaxed);
        *self.not_before.lock() = None;
    }

    /// What is left of the pause that it asked for.
    pub fn wait(&self) -> Option<Duration> {
        self.not_before.lock().and_then(|end| end.checked_duration_since(Instant::now()))
    }

    pub async fn embed_query(
        &self,
        settings: &Embeddings,
        query: &str,
    ) -> Result<Vec<f32>, Failure> {
        let input = vec![format!("{}{query}", settings.query_prefix)];
        let mut vectors = self.ask(settings, input, settings.timeout.min(QUERY_TIMEOUT)).await?;
        Ok(vectors.pop().unwrap_or_default())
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
        if self.wait().is_some() {
            return Err(Failure::Paused);
        }
        let request = self
            .outbound(settings)
            .map_err(Failure::Unreachable)?
            .configured(Method::POST, &settings.url)
            .timeout(limit);
        let mut request = request.json(&json!({ "model": settings.model, "input": input }));
        if let Some(key) = &settings.key {
            request = request.bearer_auth(key.expose());
        }
        let reply = outbound::send_for_up_to(input.len() * BYTES_FOR_A_VECTOR, request).await;
        let reply = reply.map_err(Failure::Unreachable)?;
        if !reply.status.is_success() {
            if let Some(wait) = explanation::retry_after(&reply.headers, Time::now()) {
                *self.not_before.lock() = Some(Instant::now() + wait);
            }
            return Err(Failure::Status(reply.status, reply.said()));
        }
        let mut items = reply.json::<Answer>().map_err(|_| Failure::Garbled(reply.said()))?.data;
        items.sort_by_key(|item| item.index);
        let size = items.first().map_or(0, |item| item.embedding.len());
        let is_sound =
            |one: &Item| one.embedding.len() == size && one.embedding.iter().all(|x| x.is_finite());
        if items.len() != input.len()
            || !(1..=MAX_DIMENSIONS).contains(&size)
            || !items.iter().all(is_sound)
        {
            return Err(Failure::Garbled(String::new()));
        }
        Ok(items.into_iter().map(|item| item.embedding).collect())
    }
}
