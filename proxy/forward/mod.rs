//! Passes a permitted request to its Otterwiki: a worker of ours, or the operator's upstream.

mod request_headers;
mod response_headers;
mod upstream;

use std::sync::Arc;

use axum::response::Response;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use upstream::Upstreams;

use crate::access::Flags;
use crate::config::Config;
use crate::pages::{Desk, Growth, Pages, Reader};
use crate::permit::Permit;
use crate::route::{Action, Target};
use crate::spool::{self, Payload, Spool};
use crate::supervisor::{self, Effect, Job, Supervisor, Vet};
use crate::web::Refusal;

pub struct Forwarder {
    config: Arc<Config>,
    pages: Arc<Pages>,
    supervisor: Supervisor,
    upstreams: Upstreams,
}

impl Forwarder {
    pub fn new(
        config: Arc<Config>,
        tls: rustls::ClientConfig,
        supervisor: Supervisor,
        pages: Arc<Pages>,
    ) -> Self {
        Self { supervisor, upstreams: Upstreams::new(tls, config.workers.timeout), config, pages }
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
        let can_write = permit.flags() != Flags::READ;
        let effect = match permit.action() {
            Action::Save => Effect::RepeatableWrite,
            Action::Change | Action::ChangePreferences if can_write => Effect::Write,
            _ => Effect::Read,
        };
        if permit.user().is_none() {
            head.headers.insert("x-ottergate-anonymous", HeaderValue::from_static("1"));
        }

        if let Some(client) = permit.client() {
            let name = HeaderValue::from_bytes(client.as_str().as_bytes());
            head.headers.insert("x-ottergate-via", name.map_err(anyhow::Error::from)?);
        }

        let author = permit.author();
        let is_limited =
            effect != Effect::Read && self.config.plan_of(permit.wiki()).limits_content();
        let vet = is_limited.then(|| quota(self.pages.clone(), permit.clone()));
        let job = Job { wiki: permit.wiki().clone(), effect, author, head, body, vet };
        Err(match self.supervisor.run(job).await {
            Ok(response) => match own_words(permit, &response) {
                None => return Ok(response.map(Spool::into_body)),
                Some(refusal) => refusal,
            },
            Err(supervisor::Error::Busy) => {
                Refusal::BUSY.retry_after(std::time::Duration::from_secs(2))
            }
            Err(supervisor::Error::Down { retry_in }) => Refusal::WIKI_DOWN.retry_after(retry_in),
            Err(supervisor::Error::Refused(refusal)) => refusal,
            Err(supervisor::Error::TimedOut) => Refusal::TIMED_OUT,
            Err(supervisor::Error::Died) if effect == Effect::Read => Refusal::WIKI_UNREACHABLE,
            Err(supervisor::Error::Died) => Refusal::WRITE_INTERRUPTED,
            Err(supervisor::Error::Failed(error)) => error.into(),
        })
    }
}

fn quota(pages: Arc<Pages>, permit: Permit) -> Vet {
    Box::new(move |estimate| {
        let (pages, permit) = (pages.clone(), permit.clone());
        Box::pin(async move {
            let text = spool::collect(estimate.into_body(), 16 << 20).await?;
            let files: Option<Vec<Growth>> =
                serde_json::from_slice(&text).map_err(anyhow::Error::from)?;
            let Some(files) = files else { return Ok(()) };
            // It only reads: the supervisor has the write lock.
            let check = move |wiki: &Desk<'_>| wiki.check_quota(&files, None);
            Ok(pages.run(&permit, Flags::READ, Reader::Script, check).await?)
        })
    })
}

/// Otterwiki's bare error pages offer no way forward, so they are told again as ours.
fn own_words(permit: &Permit, response: &Response<Spool>) -> Option<Refusal> {
    let text = |name| {
        let encoded = response.headers().get(name)?.as_bytes();
        Some(percent_encoding::percent_decode(encoded).decode_utf8_lossy().into_owned())
    };
    match response.status() {
        StatusCode::FORBIDDEN => Some(permit.refusal_of(Flags::WRITE)),
        StatusCode::INTERNAL_SERVER_ERROR => Some(Refusal::INTERNAL),
        status => Some(Refusal::new(status, text("x-ottergate-error")?, text("x-ottergate-hint")?)),
    }
}
