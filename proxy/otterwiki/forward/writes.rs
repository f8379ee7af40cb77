//! A request that may change a wiki. Its worker runs under the write lock, and the gateway then
//! accepts what the worker did, or rolls it back.

use std::sync::Arc;

use http::{HeaderMap, Response, StatusCode};

use super::last_saves::LastSaves;
use super::proposed::Proposed;
use super::saves::Save;
use crate::config::Config;
use crate::guard::own_routes::is_form;
use crate::guard::route::{Action, RequestPath};
use crate::markdown::MAX_PAGE_BYTES;
use crate::otterwiki::supervisor::{Error, Job, MAX_ATTEMPTS, Supervisor, WriteSlot};
use crate::web::Refusal;
use crate::web::spool::{self, Spool};
use crate::wiki::changes::Outcome;
use crate::wiki::changes::intent::Rename;
use crate::wiki::changes::worker_write::{WorkerRequest, WorkerWrite};
use crate::wiki::{self, PreparedPermit, WikiServices};

/// The outcome of a browser's request.
pub enum Answer {
    FromWorker(Response<Spool>),
    /// The worker's answer is dropped, since it tells of a change that has not been made.
    Proposed(Proposed),
}

enum Attempt {
    Answered(Answer),
    WorkerDied,
    /// Another gateway's write, or a change of the wiki's grants, rules or settings, came first.
    Overtaken,
}

/// One request that may write. It owns all that it needs, so that it can run in a task of its own.
pub(super) struct BrowserWrite {
    pub config: Arc<Config>,
    pub wikis: Arc<WikiServices>,
    pub last_saves: LastSaves,
    pub permit: PreparedPermit,
    pub path: RequestPath,
    pub job: Job,
}

impl BrowserWrite {
    pub async fn run(self, supervisor: Supervisor) -> Result<Answer, Refusal> {
        let Self { config, wikis, last_saves, permit, path, job } = &self;
        if config.plan_of(permit.wiki()).limits_content() {
            wikis.readers.require_index(&permit.served().whole_wiki()).await?;
        }
        let (slot, mut guard) = supervisor.lock(permit.served()).await?;
        let save = Save::of(last_saves, permit, path, job).await?;
        let publishes = permit.may_publish() && asks_to_publish(path, job).await?;
        let request = WorkerRequest { address: path.decoded().into(), publishes };
        for _ in 0..MAX_ATTEMPTS {
            let write = WorkerWrite::begin(&wikis.writers, permit, guard, request.clone()).await?;
            let attempt = self.attempt(&slot, &write, save.as_ref()).await;
            if permit.action() == Action::ChangePreferences {
                write.share_preferences().await?;
            }
            match attempt? {
                Attempt::Answered(answer) => return Ok(answer),
                // Anything but a save may have done something that cannot be rolled back.
                Attempt::WorkerDied if permit.action() != Action::Save => break,
                Attempt::WorkerDied | Attempt::Overtaken => {
                    guard = write.into_guard().ok_or(Refusal::INTERNAL)?;
                }
            }
        }
        Err(Refusal::WRITE_INTERRUPTED)
    }

    /// Sends the request to a worker once, and ends `write` one way or the other.
    async fn attempt(
        &self,
        slot: &WriteSlot,
        write: &WorkerWrite,
        save: Option<&Save>,
    ) -> Result<Attempt, Refusal> {
        let rebased = match save {
            Some(save) => save.rebased(&self.wikis.rebaser, write, &self.job).await,
            None => self.follow_renamed_page(write).await,
        };
        let rebased = match rebased {
            Ok(rebased) => rebased,
            Err(refusal) => {
                write.finish(None).await?;
                return Err(refusal);
            }
        };
        match slot.send(rebased.as_ref().unwrap_or(&self.job)).await {
            Ok(response) if response.status() < StatusCode::BAD_REQUEST => {
                self.accept(write, response, save, rebased.is_some()).await
            }
            failure => {
                write.roll_back().await?;
                match failure {
                    Ok(response) => Ok(Attempt::Answered(Answer::FromWorker(response))),
                    Err(Error::Died) => Ok(Attempt::WorkerDied),
                    Err(error) => Err(error.into()),
                }
            }
        }
    }

    /// Has the gateway judge what the worker did, once the worker has answered with success.
    async fn accept(
        &self,
        write: &WorkerWrite,
        response: Response<Spool>,
        save: Option<&Save>,
        was_rebased: bool,
    ) -> Result<Attempt, Refusal> {
        let commit = match write.finish(rename_in(response.headers())).await {
            Ok(Outcome::Committed(commit)) => Some(commit),
            Ok(Outcome::Unchanged) => write.base(),
            Ok(Outcome::Proposed(id)) => {
                if let Some(save) = save {
                    save.discard_draft(write).await;
                }
                let page = save.map(Save::opened_at);
                let proposed = Proposed::new(&self.config, self.permit.wiki(), id, page);
                return Ok(Attempt::Answered(Answer::Proposed(proposed)));
            }
            Err(wiki::Error::Overtaken) => return Ok(Attempt::Overtaken),
            Err(error) => return Err(error.into()),
        };
        if let Some(save) = save {
            let commit_as_sent = if was_rebased { None } else { commit };
            save.finish(write, commit_as_sent).await;
        }
        Ok(Attempt::Answered(Answer::FromWorker(response)))
    }

    /// A picture may be pasted into an editor whose page has been renamed since it was opened. This
    /// then returns the request for the page's new name.
    async fn follow_renamed_page(&self, write: &WorkerWrite) -> Result<Option<Job>, Refusal> {
        let page = self.path.decoded()[1..].strip_suffix("/inline_attachment");
        let Some(page) = page else { return Ok(None) };
        let Some(revision) = self.path.query_value("began_at") else { return Ok(None) };
        let Some(new_name) = self.wikis.rebaser.renamed_since(write, page, &revision).await? else {
            return Ok(None);
        };
        let mut head = self.job.head.clone();
        head.uri = RequestPath::of_decoded(&format!("/{new_name}/inline_attachment")).to_uri()?;
        Ok(Some(Job { wiki: self.job.wiki.clone(), head, body: self.job.body.clone() }))
    }
}

/// Returns a page's path before and after, if the worker's answer says that it has renamed one.
pub(super) fn rename_in(answer: &HeaderMap) -> Option<Rename> {
    url::form_urlencoded::parse(answer.get("x-ottergate-renamed")?.as_bytes()).into_owned().next()
}

/// The forms for a rename and for a revert have a box with which an owner lets more people read.
pub(super) fn can_publish(path: &RequestPath) -> bool {
    let path = path.decoded();
    path.trim_end_matches('/').ends_with("/rename") || path.starts_with("/-/revert/")
}

async fn asks_to_publish(path: &RequestPath, job: &Job) -> Result<bool, Refusal> {
    if !can_publish(path) || !is_form(&job.head.headers) {
        return Ok(false);
    }
    let form = spool::collect(job.body.clone().into_body(), MAX_PAGE_BYTES as usize).await?;
    Ok(url::form_urlencoded::parse(&form).any(|(name, value)| name == "publish" && value == "1"))
}
