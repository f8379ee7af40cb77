//! Answers a browser's requests to a supervised wiki, with as little of a worker as will do.
//!
//! Everything here comes after authorization.

mod attachments;
mod page_cache;
mod protection;
mod recent;
mod reply;
mod statics;

use std::sync::Arc;

use axum::response::Response;
use http::Method;
use http::request::Parts;
use page_cache::PageCache;
use protection::Notice;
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
        // Otterwiki's `/-/` pages take any method but GET for a submitted form. hyper drops the body.
        if head.method == Method::HEAD {
            head.method = Method::GET;
        }
        let is_read = head.method == Method::GET && permit.action() == Action::Read;
        let (at_page, notice) =
            protection::at_page(&self.workers.wikis.preferences, permit, target, &head).await;
        let permit = at_page.as_ref().unwrap_or(permit);
        let kept = if is_read {
            self.without_a_worker(permit, notice, target, &head).await?
        } else {
            None
        };
        let mut response = match kept {
            Some(response) => response,
            None => match self.ask_a_worker(permit, notice, target, &head, body).await? {
                Answer::Proposed(proposed) => return Ok(proposed.answer(&head)),
                Answer::FromWorker(response) => {
                    match Reply::of_worker(response, reply::takes_gzip(&head.headers)).await? {
                        Ok(reply) if is_read => reply.to(&head.headers),
                        Ok(reply) => reply.to(&http::HeaderMap::new()),
                        Err(as_it_came) => as_it_came.map(Spool::into_body),
                    }
                }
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
        let own_headers = recent::header(head, target).into_iter().chain(notice.header()).collect();
        let request = WorkerCall { head, body, own_headers };
        if protection::concerns_drafts(permit, target, head)
            && let Some(turn) = self.workers.wikis.drafts.wait_for_turn(permit).await
        {
            return Box::pin(self.workers.ask_with_drafts(turn, permit, target, request)).await;
        }
        self.workers.ask(permit, target, request).await
    }

    async fn without_a_worker(
        &self,
        permit: &PreparedPermit,
        notice: Notice,
        target: &Target,
        head: &Parts,
    ) -> Result<Option<Response>, Refusal> {
        if let Some(name) = target.path.decoded().strip_prefix("/static/") {
            return self.statics.answer(name, &head.headers).await.map(Some);
        }
        let folder = permit.folder();
        if let Some(address) = attachments::Address::of(&target.path)
            && let Some(preferences) =
                permit.served().preferences(&self.workers.wikis.preferences).await
        {
            let lock = self.locks.of(folder.id());
            let _no_writer = lock.read().await;
            // After a crash, the files may be of a write that was never accepted.
            if !Transaction::is_open(&folder.repo())
                && let Some(response) =
                    address.answer(folder.clone(), &preferences.style, &head.headers).await?
            {
                return Ok(Some(response));
            }
        }
        match &self.cache {
            Some(cache) => cache.answer(&self.workers, permit, notice, target, head).await,
            None => Ok(None),
        }
    }
}
