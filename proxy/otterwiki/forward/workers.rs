//! Passes a request to one of our own workers.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode;
use url::form_urlencoded;

use super::last_saves::LastSaves;
use super::writes::{Answer, BrowserWrite, can_publish, rename_in};
use super::{links, policy, request_headers, response_headers};
use crate::access::plans::Content;
use crate::access::{Cut, Flags};
use crate::base::erased::spawn_blocking;
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::guard::route::{Action, Target};
use crate::operations::renaming::mend_links;
use crate::otterwiki::supervisor::{Job, ReadSlot, Supervisor};
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::drafts::DraftTurn;
use crate::wiki::journal::{Reads, Use};
use crate::wiki::reading::disk_bytes;
use crate::wiki::{PreparedPermit, WikiServices};

/// Marks a response that is the same for all who have the same rights, and says what its render
/// read.
#[derive(Clone)]
pub struct Shareable(pub Reads);

/// Marks a response that shows a page, and has that page's path, percent-encoded.
#[derive(Clone)]
pub struct Visited(pub Arc<str>);

/// Smaller drafts are kept even by a wiki that has used up its plan's disk.
const SMALL_DRAFT_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub struct Workers {
    pub config: Arc<Config>,
    pub wikis: Arc<WikiServices>,
    pub supervisor: Supervisor,
    pub last_saves: LastSaves,
}

/// A request as it came, and what the gateway adds to it for a worker.
pub struct WorkerCall<'a> {
    pub head: &'a Parts,
    pub body: Spool,
    /// The gateway's own headers, which are added after the client's have been filtered.
    pub own_headers: Vec<(HeaderName, HeaderValue)>,
}

impl Workers {
    /// Waits behind the other reads of the same sender, and of the same address.
    pub async fn wait_for_read_slot(
        &self,
        permit: &PreparedPermit,
        target: &Target,
    ) -> Result<ReadSlot, Refusal> {
        let user = permit.user().map(|user| user.id);
        Ok(self.supervisor.wait_for_read_slot(permit.served(), user, target.client.address).await?)
    }

    /// Passes a request to a worker, as a write if it may change the wiki and else as a read.
    pub async fn ask(
        &self,
        permit: &PreparedPermit,
        target: &Target,
        request: WorkerCall<'_>,
    ) -> Result<Answer, Refusal> {
        let may_write =
            matches!(permit.action(), Action::Save | Action::Change | Action::ChangePreferences)
                && permit.is_for_a_write();
        if may_write {
            return Box::pin(self.write(permit, target, request)).await;
        }
        Ok(Answer::FromWorker(self.read(permit, target, request, None).await?))
    }

    /// Does what `ask` does, with the sender's drafts on loan. It finishes once it has begun, since
    /// a tab that closes sends its last draft and hangs up.
    pub async fn ask_with_drafts(
        &self,
        turn: DraftTurn,
        permit: &PreparedPermit,
        target: &Target,
        request: WorkerCall<'_>,
    ) -> Result<Answer, Refusal> {
        let workers = self.clone();
        let permit = permit.clone();
        let target = target.clone();
        let head = request.head.clone();
        let WorkerCall { body, own_headers, .. } = request;
        let ask = async move {
            let request = WorkerCall { head: &head, body, own_headers };
            let ask = Box::pin(workers.ask(&permit, &target, request));
            turn.lend_during(&head.method, &target.path, ask).await
        };
        self.supervisor.detach(ask).await?
    }

    /// A read that brings no `slot` waits for one.
    pub async fn read(
        &self,
        permit: &PreparedPermit,
        target: &Target,
        request: WorkerCall<'_>,
        slot: Option<ReadSlot>,
    ) -> Result<Response<Spool>, Refusal> {
        let mut job = job_for(permit, target, request)?;
        let saves_a_draft = permit.action() == Action::Draft;
        if saves_a_draft {
            self.check_room_for_draft(permit, &job.body).await?;
        }
        let slot = match slot {
            Some(slot) => slot,
            None => self.wait_for_read_slot(permit, target).await?,
        };
        if !saves_a_draft {
            self.offer_index(&mut job).await;
        }
        let response = self.supervisor.read(slot, job).await?;
        self.finish_response(permit, target, response).await
    }

    /// The write has a task of its own, so it finishes even if its client hangs up.
    async fn write(
        &self,
        permit: &PreparedPermit,
        target: &Target,
        request: WorkerCall<'_>,
    ) -> Result<Answer, Refusal> {
        let mut job = job_for(permit, target, request)?;
        if permit.action() == Action::Save {
            self.offer_index(&mut job).await;
        }
        job.head.headers.insert("x-ottergate-may-write", HeaderValue::from_static("1"));
        let write = BrowserWrite {
            config: self.config.clone(),
            wikis: self.wikis.clone(),
            last_saves: self.last_saves.clone(),
            permit: permit.clone(),
            path: target.path.clone(),
            job,
        };
        match self.supervisor.detach(write.run(self.supervisor.clone())).await?? {
            Answer::FromWorker(response) => {
                self.mend_links(permit, response.headers()).await;
                Ok(Answer::FromWorker(self.finish_response(permit, target, response).await?))
            }
            proposed => Ok(proposed),
        }
    }

    /// Tells the worker that it may use the index, if that is up to date. A worker that finds its
    /// index gone exits, so this is only for a request that can be sent again.
    async fn offer_index(&self, job: &mut Job) {
        if self.wikis.readers.index_builds().update_for_a_worker(&job.wiki).await {
            job.head.headers.insert("x-ottergate-indexed", HeaderValue::from_static("1"));
        }
    }

    async fn finish_response(
        &self,
        permit: &Permit,
        target: &Target,
        mut response: Response<Spool>,
    ) -> Result<Response<Spool>, Refusal> {
        if !target.site.url.path().is_empty() {
            response = Box::pin(links::add_prefix(response, target)).await?;
        }
        match refusal_in(permit, &response) {
            Some(refusal) => Err(refusal),
            None => Ok(rewrite_head(response, target, &self.config)),
        }
    }

    /// Updates the links to a page that has been renamed, if the worker's answer asks for that. The
    /// rename stands even if this fails.
    async fn mend_links(&self, permit: &PreparedPermit, answer: &HeaderMap) {
        if !answer.contains_key("x-ottergate-mend-links") {
            return;
        }
        let Some((old, new)) = rename_in(answer) else { return };
        if let Err(error) = mend_links(&self.wikis.writers, permit, &old, &new).await {
            let slug = &permit.wiki().slug;
            tracing::warn!(wiki = %slug, %error, "some links to a renamed page were not updated");
        }
    }

    async fn check_room_for_draft(
        &self,
        permit: &PreparedPermit,
        draft: &Spool,
    ) -> Result<(), Refusal> {
        let plan = self.config.plan_of(permit.wiki());
        if plan.disk_bytes.is_none() || draft.length() <= SMALL_DRAFT_BYTES {
            return Ok(());
        }
        let folder = permit.served().wiki_folder().clone();
        let store = self.wikis.drafts.store.clone();
        let used = spawn_blocking(move || disk_bytes(&store, &folder)).await;
        let used = used.map_err(anyhow::Error::from)??;
        let before = Content { disk_bytes: used, ..Content::default() };
        let after = Content { disk_bytes: used + draft.length(), ..Content::default() };
        Ok(plan.check_content(before, after, 0)?)
    }
}

/// Puts the headers that say who is asking in place of any that the client sent.
fn job_for(
    permit: &PreparedPermit,
    target: &Target,
    request: WorkerCall<'_>,
) -> Result<Job, Refusal> {
    let mut head = request.head.clone();
    request_headers::rewrite(&mut head, permit, target)?;
    let headers = &mut head.headers;
    headers.extend(request.own_headers);
    if permit.user().is_none() {
        headers.insert("x-ottergate-anonymous", HeaderValue::from_static("1"));
    }
    if permit.hides_addresses() {
        headers.insert("x-ottergate-hides-addresses", HeaderValue::from_static("1"));
    }
    if permit.may_publish() && can_publish(&target.path) {
        let readers = permit.wiki().visibility().in_words();
        headers.insert("x-ottergate-publishes-to", HeaderValue::from_static(readers));
    }
    Ok(Job { wiki: permit.served().clone(), head, body: request.body })
}

/// Sets the headers that the client gets. What the worker has told the gateway in headers of its
/// own is kept as extensions.
fn rewrite_head(response: Response<Spool>, target: &Target, config: &Config) -> Response<Spool> {
    let (mut head, body) = response.into_parts();
    let reads = head.headers.get("x-ottergate-shareable").map(parse_reads);
    let visited = visited_page(&head.headers);
    policy::apply(&mut head, target, config);
    response_headers::rewrite(&mut head, &target.site.url);
    if let Some(reads) = reads {
        head.extensions.insert(Shareable(reads));
    }
    if let Some(visited) = visited {
        head.extensions.insert(visited);
    }
    Response::from_parts(head, body)
}

/// The path goes into a cookie, so it counts only if it is percent-encoded.
fn visited_page(headers: &HeaderMap) -> Option<Visited> {
    let page = headers.get("x-ottergate-visited")?.to_str().ok()?;
    if !page.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%/-._~".contains(&byte)) {
        return None;
    }
    Some(Visited(page.into()))
}

/// Parses a query string of kinds and paths. Any other kind means that the worker does not know
/// what its render read.
fn parse_reads(list: &HeaderValue) -> Reads {
    let mut reads = Vec::new();
    for (kind, path) in form_urlencoded::parse(list.as_bytes()) {
        let kind = match &*kind {
            "path" => Use::Path,
            "titles" => Use::Titles,
            "headings" => Use::Headings,
            _ => return None,
        };
        reads.push((kind, path.into_owned()));
    }
    Some(reads)
}

/// Returns the refusal to show in place of a worker's error page, if the answer is one. Otterwiki's
/// bare error pages offer no way forward.
fn refusal_in(permit: &Permit, response: &Response<Spool>) -> Option<Refusal> {
    let decoded_header = |name| {
        let encoded = response.headers().get(name)?.as_bytes();
        Some(percent_decode(encoded).decode_utf8_lossy().into_owned())
    };
    match response.status() {
        StatusCode::FORBIDDEN if !response.headers().contains_key("x-ottergate-error") => {
            Some(permit.refusal_of(Flags::WRITE))
        }
        // Otterwiki would offer someone who came by a share link to create the page.
        StatusCode::NOT_FOUND if permit.cut().is_some_and(Cut::is_a_links) => {
            Some(Refusal::NOT_FOUND)
        }
        StatusCode::INSUFFICIENT_STORAGE => Some(Refusal::DISK_FULL),
        StatusCode::INTERNAL_SERVER_ERROR => Some(Refusal::INTERNAL),
        status => {
            let error = decoded_header("x-ottergate-error")?;
            let hint = decoded_header("x-ottergate-hint")?;
            Some(Refusal::new(status, error, hint))
        }
    }
}
