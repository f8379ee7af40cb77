//! Passes a request to one of our own workers.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::{request_headers, response_headers};
use crate::access::Flags;
use crate::config::Config;
use crate::pages::{Desk, Growth, Pages, Reader};
use crate::permit::Permit;
use crate::route::{Action, Target};
use crate::spool::{self, Spool};
use crate::supervisor::{self, Effect, Job, Supervisor, Vet};
use crate::web::Refusal;

/// On a response that is the same for all who have the same rights.
#[derive(Clone)]
pub struct Shareable;

/// On a response that shows a page: its path, percent-encoded.
#[derive(Clone)]
pub struct Visited(pub Arc<str>);

pub struct Workers {
    pub config: Arc<Config>,
    pub pages: Arc<Pages>,
    pub supervisor: Supervisor,
}

impl Workers {
    /// `extra` is a header of the gateway's own.
    pub async fn ask(
        &self,
        permit: &Permit,
        target: &Target,
        head: &Parts,
        body: Spool,
        extra: &Option<(HeaderName, HeaderValue)>,
    ) -> Result<Response<Spool>, Refusal> {
        let can_write = permit.flags() != Flags::READ;
        let effect = match permit.action() {
            Action::Save => Effect::RepeatableWrite,
            Action::Change | Action::ChangePreferences if can_write => Effect::Write,
            _ => Effect::Read,
        };
        let mut head = head.clone();
        request_headers::rewrite(&mut head, permit, target)?;
        head.headers.extend(extra.clone());
        if permit.user().is_none() {
            head.headers.insert("x-ottergate-anonymous", HeaderValue::from_static("1"));
        }
        if let Some(client) = permit.client() {
            let name = HeaderValue::from_bytes(client.as_str().as_bytes());
            head.headers.insert("x-ottergate-via", name.map_err(anyhow::Error::from)?);
        }

        let is_limited =
            effect != Effect::Read && self.config.plan_of(permit.wiki()).limits_content();
        let vet = is_limited.then(|| quota(self.pages.clone(), permit.clone()));
        let job =
            Job { wiki: permit.wiki().clone(), effect, author: permit.author(), head, body, vet };
        Err(match self.supervisor.run(job).await {
            Ok(response) => match own_words(permit, &response) {
                None => return Ok(tidy(response)),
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

/// Takes in what the worker tells the gateway, before those headers are dropped.
fn tidy(response: Response<Spool>) -> Response<Spool> {
    let (mut head, body) = response.into_parts();
    let is_shareable = head.headers.contains_key("x-ottergate-shareable");
    let visited = head.headers.get("x-ottergate-visited").and_then(|value| value.to_str().ok());
    let is_encoded = |page: &&str| {
        page.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%/-._~".contains(&byte))
    };
    let visited = visited.filter(is_encoded).map(|page| Visited(page.into()));
    response_headers::rewrite(&mut head);
    if is_shareable {
        head.extensions.insert(Shareable);
    }
    if let Some(visited) = visited {
        head.extensions.insert(visited);
    }
    Response::from_parts(head, body)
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
        StatusCode::INSUFFICIENT_STORAGE => Some(crate::disk::FULL),
        StatusCode::INTERNAL_SERVER_ERROR => Some(Refusal::INTERNAL),
        status => Some(Refusal::new(status, text("x-ottergate-error")?, text("x-ottergate-hint")?)),
    }
}
