//! Embeds, in the background, the passages that have no vector yet.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{settings, signature};
use crate::base::clock::{MINUTE, days};
use crate::base::names::WikiId;
use crate::base::secret::{Digest, random};
use crate::jobs::{BackgroundJob, Next, Scheduler};
use crate::operations::OperationServices;
use crate::search::semantic::endpoint::Failure;
use crate::search::semantic::passages;
use crate::store::shared::Shared;
use crate::store::{Db, Directory, Store, Wiki};
use crate::wiki::Served;
use crate::wiki::reading::Snapshot;

pub struct Backlog {
    store: Store,
    services: Arc<OperationServices>,
    reconfigured: Notify,
    /// When each wiki's refused passages were last tried, and the pause before the next try.
    retries: Mutex<HashMap<WikiId, (Instant, Duration)>>,
}

/// A refusal may have been the endpoint's passing fault. The pause grows from this to a day.
const FIRST_RETRY: Duration = Duration::from_secs(5);

impl BackgroundJob for Backlog {
    const KIND: &str = "embed";
    const AT_ONCE: usize = 2;
    const LONGEST_PAUSE: Duration = MINUTE;

    async fn run(&self, wiki: WikiId) -> Next {
        self.embed_a_batch(wiki).await.unwrap_or_else(|error| {
            let error =
                error.downcast_ref().map_or_else(|| format!("{error:#}"), Failure::in_detail);
            tracing::warn!(wiki = wiki.0, error, "pages were not embedded");
            self.services.embeddings.wait().map_or(Next::Retry, Next::After)
        })
    }
}

impl Backlog {
    pub fn new(store: Store, services: Arc<OperationServices>) -> Self {
        Self { store, services, reconfigured: Notify::new(), retries: Mutex::default() }
    }

    /// The endpoint may be another one now, or have been mended.
    pub fn reconfigure(&self) {
        self.retries.lock().clear();
        self.services.embeddings.start_afresh();
        self.reconfigured.notify_one();
    }

    /// Among several gateways: whether this one has been started with another model than the last.
    pub async fn has_a_new_model(&self, shared: &Arc<Shared>) -> anyhow::Result<bool> {
        let Some(settings) = &self.services.config().embeddings else { return Ok(false) };
        let model = format!("{}\n{}", settings.model, settings.document_prefix);
        let key = Digest::of("embedding model");
        let note = move |db: &Db<'_>| {
            let last: Option<String> = db.note(key)?;
            db.put_note((key, key), &model, days(365)).map(|()| last != Some(model))
        };
        shared.ask(note).await
    }

    /// A wiki can be switched on by another process, so the database is watched.
    pub async fn watch(scheduler: Arc<Scheduler<Self>>, directory: Arc<Directory>) {
        let (Self { store, services, reconfigured, .. }, mut seen) = (&scheduler.job, None);
        let mut rounds = HashMap::new();
        loop {
            let config = services.config();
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
                for (wiki, round) in &wikis {
                    if !scheduler.follows(*wiki) || rounds.get(wiki) != Some(round) {
                        scheduler.ask(*wiki);
                    }
                }
                rounds = wikis;
                seen = Some((config, view.generation));
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn embed_a_batch(&self, id: WikiId) -> anyhow::Result<Next> {
        let (config, wiki) =
            (self.services.config(), self.store.read(move |db| db.wiki_with_id(id)).await?);
        // Nothing watches the database for it there, so it waits for a plan or a config that allows it.
        let may_come =
            self.store.shared().is_some() && wiki.as_ref().is_some_and(|wiki| wiki.semantic_search);
        let wiki = wiki
            .filter(|wiki| !wiki.disabled && wiki.upstream.is_none())
            .map(|wiki| Arc::new(wiki));
        let Some((wiki, Ok(settings))) = wiki.map(|wiki| (wiki.clone(), settings(&config, &wiki)))
        else {
            return Ok(if may_come { Next::Rest(crate::base::clock::HOUR) } else { Next::Stop });
        };
        let served = Served::whole(wiki.clone(), &config.data_dir);
        let readers = &self.services.wikis.readers;
        let limit = &self.services.embeddings.batch_limit;
        let batch = Some(limit.load(Relaxed)).filter(|limit| *limit > 0).unwrap_or(settings.batch);
        let (model, retries) = (signature(settings, &wiki), self.take_retry(id));
        let take = move |context: &Snapshot<'_>| {
            crate::base::disk::require_room(context.indexes, 0)?;
            context.with_vectors(&model, |vectors| {
                if retries {
                    vectors.forget_refusals()?;
                }
                let (mut texts, mut page) = (Vec::new(), Default::default());
                for id in vectors.waiting(batch)? {
                    for one in vectors.passages_of(id, 1)? {
                        let text = passages::to_embed(
                            &one.section,
                            &context.text_of_passage(&one, &mut page)?,
                        );
                        texts.push((one.file, text));
                    }
                }
                if let Some(shared) = context.outside.store.shared().filter(|_| texts.is_empty()) {
                    let all = vectors.digests()?;
                    shared.ask_blocking(|db| db.keep_vectors(id, &model, &all))?;
                }
                Ok((texts, vectors.count_missing()?.1))
            })
        };
        let (passages, refused) = readers.inspect(&served, take).await?;
        if passages.is_empty() {
            return Ok(Next::Rest(self.next_retry(id, refused > 0)));
        }
        let texts: Vec<&str> = passages.iter().map(|(_, text)| text.as_str()).collect();
        let outcomes = self.services.embeddings.embed_passages(settings, &texts).await?;
        // Batches grow again slowly, so that few of them meet a timeout.
        if outcomes.len() == batch && batch < settings.batch && random::<1>()[0] < 32 {
            limit.store(settings.batch.min(batch * 2), Relaxed);
        }
        let kept = |((file, text), outcome): (&(String, String), Result<_, Failure>)| {
            let vector = outcome.inspect_err(|failure| {
                tracing::warn!(wiki = %wiki.slug, file, error = failure.in_detail(), "a passage was not embedded");
            });
            (Digest::of(text), vector.unwrap_or_default())
        };
        let embedded: Vec<_> = passages.iter().zip(outcomes).map(kept).collect();
        let (model, count) = (signature(settings, &wiki), embedded.len());
        // After a reload, they may be of a model that is no longer the one.
        if Arc::ptr_eq(&config, &self.services.config()) {
            let row = Wiki::clone(&wiki);
            let keep = move |context: &Snapshot<'_>| {
                if let Some((_, one)) = embedded.iter().find(|(_, vector)| !vector.is_empty())
                    && !context.expect_shared_size(&row, &model, one.len())?
                {
                    return Ok(());
                }
                let share = |shared: &Arc<Shared>| {
                    shared.change_blocking(|db| db.put_vectors(id, &model, &embedded))
                };
                context.outside.store.shared().map(share).transpose()?;
                context.with_vectors(&model, |all| Ok(all.store(&embedded)?))
            };
            readers.inspect(&served, keep).await?;
            tracing::debug!(wiki = id.0, passages = count, "embedded passages");
        }
        Ok(Next::Again)
    }

    /// Whether it is time to try the refused passages again, as it is at a wiki's first run.
    fn take_retry(&self, wiki: WikiId) -> bool {
        let mut retries = self.retries.lock();
        let pause = match retries.get(&wiki) {
            Some((last, pause)) if last.elapsed() < *pause => return false,
            Some((_, pause)) => (*pause * 4).min(days(1)),
            None => FIRST_RETRY,
        };
        retries.insert(wiki, (Instant::now(), pause));
        true
    }

    fn next_retry(&self, wiki: WikiId, has_refusals: bool) -> Duration {
        let mut retries = self.retries.lock();
        if !has_refusals {
            retries.remove(&wiki);
        }
        // Only on one machine can a commit come untold. Elsewhere, looking would fetch the wiki.
        let rest = days(if self.store.shared().is_some() { 365 } else { 1 });
        retries.get(&wiki).map_or(rest, |(last, pause)| pause.saturating_sub(last.elapsed()))
    }
}
