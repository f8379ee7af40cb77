//! Passes a request to one of our own workers.

use std::borrow::Cow;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Response, StatusCode};

use super::{policy, request_headers, response_headers};
use crate::access::plans::Content;
use crate::access::{Cut, Flags};
use crate::base::erased::spawn_blocking;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::guard::route::{Action, Target};
use crate::otterwiki::supervisor::{self, Job, Supervisor, Turn};
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::journal::{Reads, Use};
use crate::wiki::{Loan, Pages};

/// On a response that is the same for all who have the same rights.
#[derive(Clone)]
pub struct Shareable(pub Reads);

/// On a response that shows a page: its path, percent-encoded.
#[derive(Clone)]
pub struct Visited(pub Arc<str>);

/// Smaller drafts are kept even by a wiki that has used up its plan's disk.
const SMALL_DRAFT_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub struct Workers {
    pub config: Arc<Config>,
    pub pages: Arc<Pages>,
    pub supervisor: Supervisor,
}

impl Workers {
    pub async fn turn(&self, permit: &Permit, target: &Target) -> Result<Turn, Refusal> {
        let user = permit.user().map(|user| user.id);
        self.supervisor.turn(permit.served(), user, target.client.address).await.map_err(refusal_of)
    }

    /// `extra` are headers of the gateway's own. A read that brings no `turn` waits for one.
    pub async fn ask(
        &self,
        permit: &Permit,
        target: &Target,
        (head, body): (&Parts, Spool),
        extra: impl IntoIterator<Item = (HeaderName, HeaderValue)>,
        turn: Option<Turn>,
    ) -> Result<Response<Spool>, Refusal> {
        let mut job = Job { wiki: permit.served().clone(), head: head.clone(), body };
        request_headers::rewrite(&mut job.head, permit, target)?;
        let headers = &mut job.head.headers;
        headers.extend(extra);
        match permit.user() {
            Some(user) => headers.insert("x-ottergate-user", user.id.0.into()),
            None => headers.insert("x-ottergate-anonymous", HeaderValue::from_static("1")),
        };
        if permit.hides_addresses() {
            headers.insert("x-ottergate-hides-addresses", HeaderValue::from_static("1"));
        }
        if permit.may_publish() && super::writes::can_publish(&target.path) {
            let readers = permit.wiki().visibility().in_words();
            headers.insert("x-ottergate-publishes-to", HeaderValue::from_static(readers));
        }
        let may_write = match permit.action() {
            Action::Save | Action::Change | Action::ChangePreferences => permit.is_for_a_write(),
            Action::Draft => self.check_room_for_draft(permit, &job.body).await.map(|()| false)?,
            _ => false,
        };
        let turn = match turn {
            None if !may_write => Some(self.turn(permit, target).await?),
            turn => turn,
        };
        // A worker that finds its index gone exits, so it is offered only for what can be sent again.
        let can_use_index = if may_write {
            permit.action() == Action::Save
        } else {
            permit.action() != Action::Draft
        };
        if can_use_index && self.pages.update_index(permit.served()).await {
            headers.insert("x-ottergate-indexed", HeaderValue::from_static("1"));
        }
        let response = match turn.filter(|_| !may_write) {
            Some(turn) => self.supervisor.read(turn, job).await.map_err(refusal_of)?,
            None => {
                headers.insert("x-ottergate-may-write", HeaderValue::from_static("1"));
                let response = Box::pin(self.write(permit, target, job)).await?;
                Box::pin(self.mend_links(permit, response.headers())).await;
                response
            }
        };
        let response = match target.site.url.path() {
            "" => response,
            _ => Box::pin(super::links::mend(response, target)).await?,
        };
        own_words(permit, &response).map_or_else(|| Ok(tidy(response, target, &self.config)), Err)
    }

    /// It finishes once it has begun, since a tab that closes sends its last draft and hangs up.
    pub async fn ask_with_drafts(
        &self,
        loan: Loan,
        (permit, target): (&Permit, &Target),
        (head, body): (&Parts, Spool),
        extra: Vec<(HeaderName, HeaderValue)>,
    ) -> Result<Response<Spool>, Refusal> {
        let (this, permit, target, head) =
            (self.clone(), permit.clone(), target.clone(), head.clone());
        let ask = async move {
            let response = this.ask(&permit, &target, (&head, body), extra, None).await;
            loan.take_back().await?;
            response
        };
        self.supervisor.detach(ask).await?
    }

    /// The rename stands even if this fails.
    async fn mend_links(&self, permit: &Permit, answer: &http::HeaderMap) {
        let Some((old, new)) =
            renamed(answer).filter(|_| answer.contains_key("x-ottergate-mend-links"))
        else {
            return;
        };
        if let Err(error) = self.pages.mend_links(permit, &old, &new).await {
            tracing::warn!(wiki = %permit.wiki().slug, %error, "some links to a renamed page were not updated");
        }
    }

    async fn check_room_for_draft(&self, permit: &Permit, draft: &Spool) -> Result<(), Refusal> {
        let plan = self.config.plan_of(permit.wiki());
        if plan.disk_bytes.is_none() || draft.length() <= SMALL_DRAFT_BYTES {
            return Ok(());
        }
        let folder = self.pages.folder(&permit.on_the_wiki());
        let config = self.config.clone();
        let used = spawn_blocking(move || crate::wiki::changes::disk_bytes(&config, &folder)).await;
        let used = used.map_err(anyhow::Error::from)??;
        let holding = |disk_bytes| Content { disk_bytes, ..Content::default() };
        Ok(plan.check_content(holding(used), holding(used + draft.length()), 0)?)
    }
}

/// A page's path before and after, if the worker says that it has renamed one.
pub(super) fn renamed(answer: &http::HeaderMap) -> Option<(String, String)> {
    url::form_urlencoded::parse(answer.get("x-ottergate-renamed")?.as_bytes()).into_owned().next()
}

pub(super) fn refusal_of(error: supervisor::Error) -> Refusal {
    match error {
        supervisor::Error::Busy => Refusal::BUSY.retry_after(std::time::Duration::from_secs(2)),
        supervisor::Error::Down { retry_in } => Refusal::WIKI_DOWN.retry_after(retry_in),
        supervisor::Error::TimedOut => Refusal::TIMED_OUT,
        supervisor::Error::Died => Refusal::WIKI_UNREACHABLE,
        supervisor::Error::Failed(error) => error.into(),
    }
}

/// Takes in what the worker tells the gateway, before those headers are dropped.
fn tidy(response: Response<Spool>, target: &Target, config: &Config) -> Response<Spool> {
    let (mut head, body) = response.into_parts();
    let shareable = head.headers.get("x-ottergate-shareable").map(|list| Shareable(reads(list)));
    let visited = head.headers.get("x-ottergate-visited").and_then(|value| value.to_str().ok());
    let is_encoded = |page: &&str| {
        page.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%/-._~".contains(&byte))
    };
    let visited = visited.filter(is_encoded).map(|page| Visited(page.into()));
    policy::apply(&mut head, target, config);
    response_headers::rewrite(&mut head, &target.site.url);
    if let Some(shareable) = shareable {
        head.extensions.insert(shareable);
    }
    if let Some(visited) = visited {
        head.extensions.insert(visited);
    }
    Response::from_parts(head, body)
}

/// A query string of kinds and paths. Anything else means that the worker does not know.
fn reads(list: &HeaderValue) -> Reads {
    let read = |(kind, path): (Cow<'_, str>, Cow<'_, str>)| match &*kind {
        "path" => Some((Use::Path, path.into_owned())),
        "titles" => Some((Use::Titles, path.into_owned())),
        "headings" => Some((Use::Headings, path.into_owned())),
        _ => None,
    };
    url::form_urlencoded::parse(list.as_bytes()).map(read).collect()
}

/// Otterwiki's bare error pages offer no way forward, so they are told again as ours.
fn own_words(permit: &Permit, response: &Response<Spool>) -> Option<Refusal> {
    let text = |name| {
        let encoded = response.headers().get(name)?.as_bytes();
        Some(percent_encoding::percent_decode(encoded).decode_utf8_lossy().into_owned())
    };
    match response.status() {
        StatusCode::FORBIDDEN if text("x-ottergate-error").is_none() => {
            Some(permit.refusal_of(Flags::WRITE))
        }
        // Otterwiki would offer a guest to create the page.
        StatusCode::NOT_FOUND if permit.cut().is_some_and(Cut::is_a_links) => {
            Some(Refusal::NOT_FOUND)
        }
        StatusCode::INSUFFICIENT_STORAGE => Some(Refusal::DISK_FULL),
        StatusCode::INTERNAL_SERVER_ERROR => Some(Refusal::INTERNAL),
        status => Some(Refusal::new(status, text("x-ottergate-error")?, text("x-ottergate-hint")?)),
    }
}
