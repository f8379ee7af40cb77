//! Embeds, in the background, the passages that have no vector yet.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::endpoint::Failure;
use super::{passages, settings, vector};
use crate::base::clock::{MINUTE, days};
use crate::base::names::WikiId;
use crate::base::secret::Digest;
use crate::config::Embeddings;
use crate::store::{Directory, Store};
use crate::wiki::background::{BackgroundJob, Next, Scheduler};
use crate::wiki::job_runner::Access;
use crate::wiki::{Consumer, JobContext, Pages};

pub struct Backlog {
    pub store: Store,
    pub pages: Arc<Pages>,
    pub reconfigured: Notify,
}

impl BackgroundJob for Backlog {
    const AT_ONCE: usize = 2;
    const LONGEST_PAUSE: Duration = MINUTE;

    async fn run(&self, wiki: WikiId) -> Next {
        self.embed_a_batch(wiki).await.unwrap_or_else(|error| {
            let error =
                error.downcast_ref().map_or_else(|| format!("{error:#}"), Failure::in_detail);
            tracing::warn!(wiki = wiki.0, error, "pages were not embedded");
            Next::Retry
        })
    }
}

impl Backlog {
    /// A wiki can be switched on by another process, so the database is watched.
    pub async fn watch(scheduler: Arc<Scheduler<Self>>, directory: Arc<Directory>) {
        let (Self { store, pages, reconfigured }, mut seen) = (&scheduler.job, None);
        loop {
            let config = pages.config();
            if config.embeddings.is_none() {
                reconfigured.notified().await;
                continue;
            }
            if let Ok(view) = directory.view().await
                && !seen.as_ref().is_some_and(|(old, generation)| {
                    Arc::ptr_eq(old, &config) && *generation == view.generation
                })
                && let Ok(wikis) = store.read(|db| db.wikis_with_semantic_search()).await
            {
                wikis
                    .into_iter()
                    .filter(|wiki| !scheduler.follows(*wiki))
                    .for_each(|wiki| scheduler.ask(wiki));
                seen = Some((config, view.generation));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn embed_a_batch(&self, id: WikiId) -> anyhow::Result<Next> {
        let (config, wiki) =
            (self.pages.config(), self.store.read(move |db| db.wiki_with_id(id)).await?);
        let wiki = wiki.filter(|wiki| !wiki.disabled && wiki.upstream.is_none()).map(Arc::new);
        let Some((wiki, Ok(settings))) = wiki.map(|wiki| (wiki.clone(), settings(&config, &wiki)))
        else {
            return Ok(Next::Stop);
        };
        let (model, batch) = (settings.signature(), settings.batch);
        let take = move |context: &JobContext<'_>| {
            crate::base::disk::require_room(context.indexes, 0)?;
            context.with_vectors(&model, |vectors| {
                let (mut texts, mut page) = (Vec::new(), Default::default());
                for id in vectors.waiting(batch)? {
                    for one in vectors.passages_of(id, 1)? {
                        texts.push(passages::to_embed(
                            &one.section,
                            &context.text_of_passage(&one, &mut page)?,
                        ));
                    }
                }
                Ok(texts)
            })
        };
        let texts = self.pages.run_in(wiki.clone(), Access::Read, Consumer::Script, take).await?;
        if texts.is_empty() {
            return Ok(Next::Rest(days(1)));
        }
        let embedded = self.embed(settings, &texts).await?;
        let (model, embedded): (_, Vec<_>) =
            (settings.signature(), texts.iter().map(Digest::of).zip(embedded).collect());
        let count = embedded.len();
        // After a reload, they may be of a model that is no longer the one.
        if Arc::ptr_eq(&config, &self.pages.config()) {
            let keep = move |context: &JobContext<'_>| {
                context.with_vectors(&model, |all| Ok(all.store(&embedded)?))
            };
            self.pages.run_in(wiki, Access::Read, Consumer::Script, keep).await?;
            tracing::debug!(wiki = id.0, passages = count, "embedded passages");
        }
        Ok(Next::Again)
    }

    /// One text that the endpoint will not take must not hold up the rest. It gets no bytes.
    async fn embed(
        &self,
        settings: &Embeddings,
        texts: &[String],
    ) -> Result<Vec<Vec<u8>>, Failure> {
        let ask = async |texts: &[&str]| match self.pages.endpoint.embed(settings, texts).await {
            Ok(vectors) => {
                Ok(Some(vectors.iter().map(|one| vector::encode(one)).collect::<Vec<_>>()))
            }
            // If it takes the plainest text, the fault is in these.
            Err(failure) if failure.may_be_the_input() => {
                self.pages.endpoint.embed(settings, &["text"]).await.map(|_| None)
            }
            Err(failure) => Err(failure),
        };
        let texts: Vec<&str> = texts.iter().map(String::as_str).collect();
        if let Some(vectors) = ask(&texts).await? {
            return Ok(vectors);
        }
        let mut vectors = Vec::new();
        for text in texts {
            let start = &text[..text.ceil_char_boundary(text.len() / 3)];
            let found = match ask(&[text]).await {
                Ok(None) => ask(&[start]).await,
                whole => whole,
            };
            match found {
                Ok(found) => vectors.push(found.and_then(|mut one| one.pop()).unwrap_or_default()),
                Err(failure) if vectors.is_empty() => return Err(failure),
                // What has been got is kept, or an endpoint with a low rate would never get through.
                Err(_) => break,
            }
        }
        Ok(vectors)
    }
}
