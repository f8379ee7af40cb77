//! Answers a browser's requests to a supervised wiki, without a worker where that is possible.
//!
//! Everything here comes after authorization.

mod attachments;
mod page_cache;
mod protection;
mod recent;
mod reply;
mod statics;

use std::sync::Arc;

use attachments::Attachment;
use axum::response::Response;
use http::request::Parts;
use http::{HeaderMap, Method};
use page_cache::{PageCache, PageRequest};
use protection::{Notice, PageProtection};
use reply::Reply;
use statics::Statics;

use super::forward::{Answer, WorkerCall, Workers};
use super::supervisor::StaticFiles;
use crate::config::Config;
use crate::guard::route::{Action, Target};
use crate::repository::{Locks, Transaction};
use crate::web::Refusal;
use crate::web::spool::Spool;
use crate::wiki::PreparedPermit;

pub struct Delivery {
    workers: Workers,
    locks: Arc<Locks>,
    statics: Statics,
    cache: Option<PageCache>,
}

impl Delivery {
    pub fn new(config: &Config, workers: Workers, locks: Arc<Locks>, files: StaticFiles) -> Self {
        let cache = (config.cache_bytes > 0).then(|| PageCache::new(config.cache_bytes));
        Self { workers, locks, statics: Statics::new(files), cache }
    }

    pub async fn answer(
        &self,
        permit: &PreparedPermit,
        target: &Target,
        mut head: Parts,
        body: Spool,
    ) -> Result<Response, Refusal> {
        // Otterwiki's `/-/` pages take any method but GET for a submitted form. So a HEAD goes on
        // as a GET, and hyper drops the body of the answer.
        if head.method == Method::HEAD {
            head.method = Method::GET;
        }
        let is_read = head.method == Method::GET && permit.action() == Action::Read;
        let preferences = &self.workers.wikis.preferences;
        let PageProtection { notice, page_permit } =
            protection::at_page(preferences, permit, target, &head).await;
        let permit = page_permit.as_ref().unwrap_or(permit);
        let ready = if is_read {
            self.answer_from_disk_or_cache(permit, notice, target, &head).await?
        } else {
            None
        };
        let mut response = match ready {
            Some(response) => response,
            None => match self.ask_a_worker(permit, notice, target, &head, body).await? {
                Answer::Proposed(proposed) => return Ok(proposed.answer(&head)),
                Answer::FromWorker(response) => pass_on(response, &head.headers, is_read).await?,
            },
        };
        recent::note_visit(&head.headers, target, &mut response)?;
        Ok(response)
    }

    async fn ask_a_worker(
        &self,
        permit: &PreparedPermit,
        notice: Notice,
        target: &Target,
        head: &Parts,
        body: Spool,
    ) -> Result<Answer, Refusal> {
        let mut own_headers = Vec::new();
        if let Some(pages) = recent::header_value(head, target) {
            own_headers.push((recent::HEADER, pages));
        }
        if let Some(word) = notice.header_value() {
            own_headers.push((Notice::HEADER, word));
        }
        let request = WorkerCall { head, body, own_headers };
        if protection::concerns_drafts(permit, target, head)
            && let Some(turn) = self.workers.wikis.drafts.wait_for_turn(permit).await
        {
            return Box::pin(self.workers.ask_with_drafts(turn, permit, target, request)).await;
        }
        self.workers.ask(permit, target, request).await
    }

    /// Returns `None` if the request must go to a worker as it is.
    async fn answer_from_disk_or_cache(
        &self,
        permit: &PreparedPermit,
        notice: Notice,
        target: &Target,
        head: &Parts,
    ) -> Result<Option<Response>, Refusal> {
        if let Some(name) = target.path.decoded().strip_prefix("/static/") {
            return Ok(Some(self.statics.answer(name, &head.headers).await?));
        }
        if let Some(attachment) = Attachment::at(&target.path)
            && let Some(response) = self.answer_attachment(permit, attachment, head).await?
        {
            return Ok(Some(response));
        }
        let Some(cache) = &self.cache else { return Ok(None) };
        cache.answer(&PageRequest { workers: &self.workers, permit, notice, target, head }).await
    }

    async fn answer_attachment(
        &self,
        permit: &PreparedPermit,
        attachment: Attachment<'_>,
        head: &Parts,
    ) -> Result<Option<Response>, Refusal> {
        let preferences = permit.served().preferences(&self.workers.wikis.preferences).await;
        let Some(preferences) = preferences else { return Ok(None) };
        let folder = permit.folder();
        let lock = self.locks.of(folder.id());
        let _no_writers = lock.read().await;
        // After a crash, the files may be of a write that was never accepted.
        if Transaction::is_open(&folder.repo()) {
            return Ok(None);
        }
        Ok(attachment.answer(folder.clone(), &preferences.style, &head.headers).await?)
    }
}

/// Compresses a page from a worker, and gives it an ETag. Any other answer goes on as it came.
async fn pass_on(
    response: http::Response<Spool>,
    request: &HeaderMap,
    is_read: bool,
) -> Result<Response, Refusal> {
    if !reply::is_page(&response) {
        return Ok(response.map(Spool::into_body));
    }
    let reply = Reply::load(response).await?.finish(reply::accepts_gzip(request)).await?;
    // Only a read may be answered with 304.
    Ok(if is_read { reply.respond_to(request) } else { reply.respond_to(&HeaderMap::new()) })
}
