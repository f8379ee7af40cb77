//! Passes a permitted request to its Otterwiki: a worker of ours, or the operator's upstream.

mod request_headers;
mod response_headers;
mod upstream;

use std::path::PathBuf;

use axum::body::Body;
use axum::response::Response;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use upstream::Upstreams;

use crate::access::Flags;
use crate::config::Config;
use crate::permit::Permit;
use crate::route::{Action, Target};
use crate::spool::Spool;
use crate::supervisor::{self, Effect, Job, Supervisor};
use crate::web::{Refusal, UnsavedEdit};

/// Enough for a search form. Someone who cannot write has no reason to fill the disk.
const READER_BODY_BYTES: u64 = 64 * 1024;

/// A request's body.
pub enum Payload {
    None,
    Whole(Spool),
    Stream(Body),
}

impl Payload {
    pub fn whole(&self) -> Option<Spool> {
        match self {
            Self::Whole(spool) => Some(spool.clone()),
            Self::None | Self::Stream(_) => None,
        }
    }
}

pub struct Forwarder {
    supervisor: Supervisor,
    upstreams: Upstreams,
    spool_folder: PathBuf,
    upload_bytes: u64,
}

impl Forwarder {
    pub fn new(config: &Config, tls: rustls::ClientConfig, supervisor: Supervisor) -> Self {
        Self {
            supervisor,
            upstreams: Upstreams::new(tls, config.workers.timeout),
            spool_folder: config.data_dir.run(),
            upload_bytes: config.limits.upload_bytes,
        }
    }

    /// Takes in the body, if it is one that must be whole before it goes on.
    pub async fn receive(
        &self,
        permit: &Permit,
        head: &Parts,
        body: Body,
    ) -> Result<Payload, Refusal> {
        // Otterwiki reads a form from a GET's body: a write that no CSRF check or lock had seen.
        if head.method.is_safe() {
            return Ok(Payload::None);
        }
        let limit = match permit.action() {
            Action::Save => UnsavedEdit::MAX_BYTES as u64,
            _ if permit.wiki().upstream.is_some() => return Ok(Payload::Stream(body)),
            _ if permit.flags() == Flags::READ => READER_BODY_BYTES,
            Action::Change if permit.flags().contains(Flags::UPLOAD) => self.upload_bytes,
            _ => UnsavedEdit::MAX_BYTES as u64,
        };
        Ok(Payload::Whole(Spool::fill(body, limit, &self.spool_folder).await?))
    }

    /// Takes in a save that has been refused, to hand its text back.
    pub async fn receive_refused(&self, body: Body) -> Option<UnsavedEdit> {
        let form = Spool::fill(body, UnsavedEdit::MAX_BYTES as u64, &self.spool_folder).await;
        UnsavedEdit::read(form.ok()?).await
    }

    pub async fn forward(
        &self,
        permit: &Permit,
        target: &Target,
        mut head: Parts,
        body: Payload,
    ) -> Result<Response, Refusal> {
        // Otterwiki's `/-/` pages take any method but GET for a submitted form.
        if head.method == Method::HEAD && target.path.decoded().starts_with("/-/") {
            head.method = Method::GET;
        }
        head.uri = target.path.to_uri()?;
        head.version = http::Version::HTTP_11;
        head.extensions.clear();
        head.headers = request_headers::rewrite(&head, permit, target)?;

        let mut response = match &permit.wiki().upstream {
            Some(upstream) => self.upstreams.send(upstream, head, body).await?,
            None => self.to_worker(permit, head, body.whole().unwrap_or_default()).await?,
        };
        response_headers::rewrite(response.headers_mut());
        *response.version_mut() = http::Version::HTTP_11;
        response.extensions_mut().clear();
        Ok(response)
    }

    async fn to_worker(
        &self,
        permit: &Permit,
        mut head: Parts,
        body: Spool,
    ) -> Result<Response, Refusal> {
        if !permit.action().is_browsing() {
            return Err(Refusal::NOT_FOUND);
        }
        let can_write = permit.flags() != Flags::READ;
        let effect = match permit.action() {
            Action::Save => Effect::RepeatableWrite,
            Action::Change | Action::ChangePreferences if can_write => Effect::Write,
            _ => Effect::Read,
        };
        if permit.user().is_none() {
            head.headers.insert("x-ottergate-anonymous", HeaderValue::from_static("1"));
        }

        let author = request_headers::author(permit);
        let job = Job { wiki: permit.wiki().clone(), effect, author, head, body };
        Err(match self.supervisor.run(job).await {
            Ok(response) => match own_words(permit, &response) {
                None => return Ok(response.map(Spool::into_body)),
                Some(refusal) => refusal,
            },
            Err(supervisor::Error::Busy) => {
                Refusal::BUSY.retry_after(std::time::Duration::from_secs(2))
            }
            Err(supervisor::Error::Down { retry_in }) => Refusal::WIKI_DOWN.retry_after(retry_in),
            Err(supervisor::Error::TimedOut) => Refusal::TIMED_OUT,
            Err(supervisor::Error::Died) if effect == Effect::Read => Refusal::WIKI_UNREACHABLE,
            Err(supervisor::Error::Died) => Refusal::WRITE_INTERRUPTED,
            Err(supervisor::Error::Failed(error)) => error.into(),
        })
    }
}

/// Otterwiki's bare error pages offer no way forward, so they are told again as ours.
fn own_words(permit: &Permit, response: &Response<Spool>) -> Option<Refusal> {
    let text = |name| {
        let encoded = response.headers().get(name)?.as_bytes();
        Some(percent_encoding::percent_decode(encoded).decode_utf8_lossy().into_owned())
    };
    match response.status() {
        StatusCode::FORBIDDEN => Some(permit.falls_short()),
        StatusCode::INTERNAL_SERVER_ERROR => Some(Refusal::INTERNAL),
        status => Some(Refusal::new(status, text("x-ottergate-error")?, text("x-ottergate-hint")?)),
    }
}
