//! A request that may change a wiki. Its worker runs under the write lock, and the gateway then
//! accepts what the worker did, or rolls it back.

use http::{Response, StatusCode};

use super::saves::Save;
use super::workers::{Workers, refusal_of, renamed};
use crate::guard::own_routes::is_form;
use crate::guard::permit::Permit;
use crate::guard::route::{Action, RequestPath, Target};
use crate::otterwiki::supervisor::{ATTEMPTS, Error, Job, Writing};
use crate::otterwiki::unsaved::Proposed;
use crate::web::Refusal;
use crate::web::spool::{self, Spool};
use crate::wiki::{self, MAX_PAGE_BYTES, WorkerRequest, WorkerWrite};

enum Attempt {
    Answered(Response<Spool>),
    WorkerDied,
    /// By another gateway's write, or by a change of the wiki's grants, rules or settings.
    Overtaken,
}

impl Workers {
    /// It runs in a task of its own, so it finishes even if its client hangs up.
    pub(super) async fn write(
        &self,
        permit: &Permit,
        target: &Target,
        job: Job,
    ) -> Result<Response<Spool>, Refusal> {
        let (workers, permit, path) = (self.clone(), permit.clone(), target.path.clone());
        let write = async move {
            if workers.config.plan_of(permit.wiki()).limits_content() {
                workers.pages.require_index(permit.on_the_wiki().served()).await?;
            }
            let (writing, mut guard) =
                workers.supervisor.lock(permit.served()).await.map_err(refusal_of)?;
            let save = Save::of(&workers.config, &permit, &path, &job).await?;
            let publishes = permit.may_publish() && asks_to_publish(&path, &job).await?;
            let request = WorkerRequest { address: path.decoded().into(), publishes };
            for _ in 0..ATTEMPTS {
                let write =
                    workers.pages.begin_worker_write(&permit, guard, request.clone()).await?;
                let outcome =
                    workers.attempt(&permit, &writing, &write, &job, &path, save.as_ref()).await;
                if permit.action() == Action::ChangePreferences {
                    write.share_preferences().await?;
                }
                match outcome? {
                    Attempt::Answered(response) => return Ok(response),
                    // Anything but a save may have done something that cannot be rolled back.
                    Attempt::WorkerDied if permit.action() != Action::Save => break,
                    _ => guard = write.into_guard().ok_or(Refusal::INTERNAL)?,
                }
            }
            Err(Refusal::WRITE_INTERRUPTED)
        };
        self.supervisor.detach(write).await?
    }

    /// What to send in place of a picture that is pasted into an editor, if its page has been
    /// renamed since that was opened.
    async fn following_its_page(
        &self,
        write: &WorkerWrite,
        job: &Job,
        path: &RequestPath,
    ) -> Result<Option<Job>, Refusal> {
        let page = path.decoded()[1..].strip_suffix("/inline_attachment");
        let Some((page, revision)) = page.zip(path.query_value("began_at")) else {
            return Ok(None);
        };
        let Some(now) = self.pages.renamed_since(write, page, &revision).await? else {
            return Ok(None);
        };
        let mut head = job.head.clone();
        head.uri = RequestPath::of_decoded(&format!("/{now}/inline_attachment")).to_uri()?;
        Ok(Some(Job { wiki: job.wiki.clone(), head, body: job.body.clone() }))
    }

    /// Ends `write`, one way or the other.
    async fn attempt(
        &self,
        permit: &Permit,
        writing: &Writing,
        write: &WorkerWrite,
        job: &Job,
        path: &RequestPath,
        save: Option<&Save>,
    ) -> Result<Attempt, Refusal> {
        let merged = match save {
            Some(save) => save.rebased(&self.pages, write, job).await,
            None => self.following_its_page(write, job, path).await,
        };
        let merged = match merged {
            Ok(merged) => merged,
            Err(refusal) => {
                return write.settle(None).await.map_err(Refusal::from).and(Err(refusal));
            }
        };
        match writing.send(merged.as_ref().unwrap_or(job)).await {
            Ok(response) if response.status() < StatusCode::BAD_REQUEST => {
                let commit = match write.settle(renamed(response.headers())).await {
                    Err(wiki::Error::Proposed(id)) => {
                        if let Some(save) = save {
                            save.discard_draft(write).await;
                        }
                        return Err(Proposed::answer(
                            &self.config,
                            permit,
                            id,
                            save.map(Save::opened_at),
                        ));
                    }
                    Err(wiki::Error::Overtaken) => return Ok(Attempt::Overtaken),
                    outcome => outcome?,
                };
                if let Some(save) = save {
                    save.finish(write, commit.filter(|_| merged.is_none())).await;
                }
                Ok(Attempt::Answered(response))
            }
            failure => {
                write.roll_back().await?;
                match failure {
                    Err(Error::Died) => Ok(Attempt::WorkerDied),
                    other => other.map(Attempt::Answered).map_err(refusal_of),
                }
            }
        }
    }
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
