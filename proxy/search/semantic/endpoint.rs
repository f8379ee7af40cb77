//! Asks an OpenAI-compatible endpoint for embeddings.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::vector::MAX_DIMENSIONS;
use crate::base::clock::Time;
use crate::base::names::WikiId;
use crate::config::{self, Embeddings, Roots};
use crate::outbound::{self, Outbound, Reply, TimedOut, explanation};
use crate::web::rate_limit::RateLimiter;

/// Someone is waiting for a query's vector, but the endpoint may have to load its model first.
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// This is enough for the largest vector in JSON that has one number to a line.
const MAX_REPLY_BYTES_PER_VECTOR: usize = MAX_DIMENSIONS * 40;

#[derive(Default)]
pub struct Endpoint {
    /// The client is made for the first request, and again when the trusted roots change.
    client: Mutex<Option<CachedClient>>,
    /// The end of the pause that the endpoint's last `Retry-After` asked for.
    paused_until: Mutex<Option<Instant>>,
    /// The size of a batch after a larger one has failed. Zero means the size in the config.
    pub batch_limit: AtomicUsize,
    /// Searches are limited because a hosted endpoint charges for each, and anyone can search a
    /// public wiki.
    pub searches: RateLimiter<WikiId>,
}

struct CachedClient {
    roots: Roots,
    outbound: Outbound,
}

/// Why the endpoint gave no vectors. Any reader may be shown the `Display` text, so it names no
/// address and quotes no answer.
///
/// An `explanation` is what the endpoint said, worded as the end of a sentence. It may be empty.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot be reached, or took too long")]
    Unreachable(anyhow::Error),
    #[error("answered {status}")]
    Status { status: StatusCode, explanation: String },
    #[error("has asked for a pause")]
    Paused,
    #[error("did not send one vector for each text")]
    Garbled { explanation: String },
}

impl Failure {
    /// Returns whether less text might get through. The statuses include 500 because llama.cpp
    /// answers that to a text that is too long.
    pub(super) fn may_be_due_to_input(&self) -> bool {
        match self {
            Self::Status { status, .. } => {
                matches!(status.as_u16(), 400 | 408 | 413 | 422 | 500 | 504 | 524)
            }
            Self::Unreachable(error) => error.is::<TimedOut>(),
            Self::Paused | Self::Garbled { .. } => false,
        }
    }

    /// Describes the failure for the operator, with what the endpoint said and what to check.
    pub fn in_detail(&self) -> String {
        match self {
            Self::Unreachable(error) => format!("{error:#}"),
            Self::Paused => format!("the endpoint {self}"),
            Self::Garbled { explanation } => format!("the endpoint {self}{explanation}"),
            Self::Status { status, explanation } => {
                format!("the endpoint {self}{explanation}{}", advice_for(*status))
            }
        }
    }
}

fn advice_for(status: StatusCode) -> &'static str {
    match status.as_u16() {
        401 | 403 => "; check embeddings.api_key_file",
        300..=399 | 404 | 405 => {
            "; check embeddings.url, which usually ends in /v1, and embeddings.model"
        }
        _ => "",
    }
}

impl Endpoint {
    /// Forgets the smaller batch size and the pause that earlier failures led to.
    pub fn reset_backoff(&self) {
        self.batch_limit.store(0, Relaxed);
        *self.paused_until.lock() = None;
    }

    /// Returns what is left of the pause that the endpoint asked for, if it has not ended.
    pub fn remaining_pause(&self) -> Option<Duration> {
        self.paused_until.lock().and_then(|end| end.checked_duration_since(Instant::now()))
    }

    pub async fn embed_query(
        &self,
        settings: &Embeddings,
        query: &str,
    ) -> Result<Vec<f32>, Failure> {
        let input = vec![format!("{}{query}", settings.query_prefix)];
        let timeout = settings.timeout.min(QUERY_TIMEOUT);
        let mut vectors = self.request_vectors(settings, input, timeout).await?;
        Ok(vectors.pop().unwrap_or_default())
    }

    /// Returns a vector for each of `texts`, which are passages of pages, from one request.
    pub async fn embed(
        &self,
        settings: &Embeddings,
        texts: &[&str],
    ) -> Result<Vec<Vec<f32>>, Failure> {
        let input = texts.iter().map(|text| format!("{}{text}", settings.document_prefix));
        self.request_vectors(settings, input.collect(), settings.timeout).await
    }

    async fn request_vectors(
        &self,
        settings: &Embeddings,
        input: Vec<String>,
        timeout: Duration,
    ) -> Result<Vec<Vec<f32>>, Failure> {
        if self.remaining_pause().is_some() {
            return Err(Failure::Paused);
        }
        // The endpoint is the operator's choice, so no address rule applies.
        let mut request = self
            .outbound(settings)
            .map_err(Failure::Unreachable)?
            .configured(Method::POST, &settings.url)
            .timeout(timeout)
            .json(&json!({ "model": settings.model, "input": input }));
        if let Some(key) = &settings.key {
            request = request.bearer_auth(key.expose());
        }
        let max_bytes = input.len() * MAX_REPLY_BYTES_PER_VECTOR;
        let reply =
            outbound::send_with_limit(max_bytes, request).await.map_err(Failure::Unreachable)?;
        if !reply.status.is_success() {
            if let Some(pause) = explanation::retry_after(&reply.headers, Time::now()) {
                *self.paused_until.lock() = Some(Instant::now() + pause);
            }
            return Err(Failure::Status {
                status: reply.status,
                explanation: reply.explanation_suffix(),
            });
        }
        read_vectors(&reply, input.len())
    }

    fn outbound(&self, settings: &Embeddings) -> anyhow::Result<Outbound> {
        let mut cached = self.client.lock();
        if let Some(client) = cached.as_ref()
            && client.roots == settings.roots
        {
            return Ok(client.outbound.clone());
        }
        let outbound = Outbound::new(&config::Outbound {
            roots: settings.roots.clone(),
            ..Default::default()
        })?;
        *cached = Some(CachedClient { roots: settings.roots.clone(), outbound: outbound.clone() });
        Ok(outbound)
    }
}

#[derive(Deserialize)]
struct Answer {
    data: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    /// The position, in the request, of the text that this is the embedding of.
    #[serde(default)]
    index: usize,
    embedding: Vec<f32>,
}

/// Returns the vectors of a successful reply, in the order of the texts. There must be one for each
/// text, all of the same size, and with only finite numbers.
fn read_vectors(reply: &Reply, text_count: usize) -> Result<Vec<Vec<f32>>, Failure> {
    let Ok(answer) = reply.json::<Answer>() else {
        return Err(Failure::Garbled { explanation: reply.explanation_suffix() });
    };
    let mut items = answer.data;
    items.sort_by_key(|item| item.index);
    let dimensions = items.first().map_or(0, |item| item.embedding.len());
    let is_valid = |item: &Item| {
        item.embedding.len() == dimensions && item.embedding.iter().all(|x| x.is_finite())
    };
    if items.len() != text_count
        || !(1..=MAX_DIMENSIONS).contains(&dimensions)
        || !items.iter().all(is_valid)
    {
        return Err(Failure::Garbled { explanation: String::new() });
    }
    Ok(items.into_iter().map(|item| item.embedding).collect())
}
