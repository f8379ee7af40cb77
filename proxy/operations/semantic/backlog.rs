//! Embeds, in the background, the passages that have no vector yet.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;

use super::shared_vectors::SharedVectors;
use super::vectors::PassageReader;
use super::{model_signature, settings};
use crate::base::clock::{HOUR, MINUTE, days};
use crate::base::disk;
use crate::base::names::WikiId;
use crate::base::secret::{Digest, random};
use crate::config::{Config, Embeddings};
use crate::jobs::{BackgroundJob, Backoff, JobKind, Next};
use crate::operations::OperationServices;
use crate::search::semantic::database::Vectors;
use crate::search::semantic::endpoint::Failure;
use crate::search::semantic::passages;
use crate::store::shared::Shared;
use crate::store::{Db, Store, Wiki};
use crate::wiki::heads::Heads;
use crate::wiki::reading::Snapshot;
use crate::wiki::{self, Served};

/// The pauses between the tries of passages that the endpoint refused. That may have been a passing
/// fault of its own.
const REFUSAL_BACKOFF: Backoff = Backoff { first: Duration::from_secs(5), factor: 4, max: days(1) };

pub struct Backlog {
    store: Store,
    services: Arc<OperationServices>,
    refusal_tries: Mutex<HashMap<WikiId, LastTry>>,
}

/// When a wiki's refused passages were last tried.
struct LastTry {
    at: Instant,
    /// How long after that they are tried again.
    pause: Duration,
}

/// The passages that are to be embedded next.
struct Batch {
    passages: Vec<WaitingPassage>,
    /// Whether the wiki also has passages that the endpoint refused.
    has_refusals: bool,
}

struct WaitingPassage {
    file: String,
    text: String,
}

/// A passage's digest, and its vector. That is empty if the endpoint refused the passage.
type Embedded = (Digest, Vec<u8>);

impl BackgroundJob for Backlog {
    type Subject = WikiId;

    const KIND: JobKind = JobKind::Embedding;
    const AT_ONCE: usize = 2;
    const BACKOFF: Backoff = Backoff::doubling_to(MINUTE);

    fn is_on(&self) -> bool {
        self.services.config().embeddings.is_some()
    }

    async fn run(&self, wiki: WikiId) -> Next {
        self.embed_if_allowed(wiki).await.unwrap_or_else(|error| {
            let error = match error.downcast_ref::<Failure>() {
                Some(failure) => failure.in_detail(),
                None => format!("{error:#}"),
            };
            tracing::warn!(wiki = wiki.0, error, "pages were not embedded");
            match self.services.embeddings.wait() {
                Some(asked_pause) => Next::After(asked_pause),
                None => Next::Retry,
            }
        })
    }
}

impl Backlog {
    pub fn new(store: Store, services: Arc<OperationServices>) -> Self {
        Self { store, services, refusal_tries: Mutex::default() }
    }

    /// Forgets the endpoint's failures, since a new config may name another or have mended it.
    pub fn reconfigure(&self) {
        self.refusal_tries.lock().clear();
        self.services.embeddings.start_afresh();
    }

    /// Notes this gateway's model, and says whether the last gateway to start had another.
    pub async fn has_a_new_model(&self, shared: &Arc<Shared>) -> Result<bool> {
        let Some(settings) = &self.services.config().embeddings else { return Ok(false) };
        let model = format!("{}\n{}", settings.model, settings.document_prefix);
        let key = Digest::of("embedding model");
        let note = move |db: &Db<'_>| {
            let last_model: Option<String> = db.note(key)?;
            db.put_note(key, key, &model, days(365))?;
            Ok(last_model != Some(model))
        };
        shared.ask(note).await
    }

    async fn embed_if_allowed(&self, id: WikiId) -> Result<Next> {
        let config = self.services.config();
        let wiki = self.store.read(move |db| db.wiki_with_id(id)).await?;
        let Some(wiki) = wiki.filter(|wiki| wiki.semantic_search) else { return Ok(Next::Stop) };
        match settings(&config, &wiki) {
            Ok(settings) if !wiki.disabled && wiki.upstream.is_none() => {
                self.embed_a_batch(&config, settings, Arc::new(wiki)).await
            }
            // The job stays in the queue, since a plan or a config may yet allow it.
            _ => Ok(Next::Rest(HOUR)),
        }
    }

    async fn embed_a_batch(
        &self,
        config: &Arc<Config>,
        settings: &Embeddings,
        wiki: Arc<Wiki>,
    ) -> Result<Next> {
        let id = wiki.id;
        let served = Served::whole(wiki.clone(), &config.data_dir);
        let readers = &self.services.wikis.readers;
        let batch_size = self.batch_size(settings);
        let model = model_signature(settings, &wiki);
        let retries_refusals = self.begin_retry_if_due(id);
        let read =
            move |wiki: &Snapshot<'_>| next_batch(wiki, &model, batch_size, retries_refusals);
        let Batch { passages, has_refusals } = readers.inspect(&served, read).await?;
        if passages.is_empty() {
            return Ok(Next::Rest(self.time_to_rest(id, has_refusals)));
        }

        let embedded = self.embed(settings, &wiki, &passages).await?;
        if embedded.len() == batch_size {
            self.maybe_grow_batches(settings, batch_size);
        }
        // After a reload, the vectors may be of a model that is no longer in use.
        if Arc::ptr_eq(config, &self.services.config()) {
            let count = embedded.len();
            let model = model_signature(settings, &wiki);
            let keep =
                move |snapshot: &Snapshot<'_>| store_vectors(snapshot, &wiki, &model, &embedded);
            readers.inspect(&served, keep).await?;
            tracing::debug!(wiki = id.0, passages = count, "embedded passages");
        }
        Ok(Next::Again)
    }

    async fn embed(
        &self,
        settings: &Embeddings,
        wiki: &Wiki,
        passages: &[WaitingPassage],
    ) -> Result<Vec<Embedded>> {
        let texts: Vec<&str> = passages.iter().map(|passage| passage.text.as_str()).collect();
        let outcomes = self.services.embeddings.embed_passages(settings, &texts).await?;
        let mut embedded = Vec::new();
        for (WaitingPassage { file, text }, outcome) in passages.iter().zip(outcomes) {
            if let Err(failure) = &outcome {
                let error = failure.in_detail();
                tracing::warn!(wiki = %wiki.slug, file, error, "a passage was not embedded");
            }
            embedded.push((Digest::of(text), outcome.unwrap_or_default()));
        }
        Ok(embedded)
    }

    /// The config's size, unless batches of that size have failed.
    fn batch_size(&self, settings: &Embeddings) -> usize {
        match self.services.embeddings.batch_limit.load(Relaxed) {
            0 => settings.batch,
            reduced => reduced,
        }
    }

    /// A reduced size doubles after one full batch in eight, so that few batches meet a timeout.
    fn maybe_grow_batches(&self, settings: &Embeddings, batch_size: usize) {
        let [chance] = random::<1>();
        if batch_size < settings.batch && chance < 32 {
            let doubled = settings.batch.min(batch_size * 2);
            self.services.embeddings.batch_limit.store(doubled, Relaxed);
        }
    }

    /// Whether the refused passages are to be tried again in this run, as in a wiki's first.
    fn begin_retry_if_due(&self, wiki: WikiId) -> bool {
        let mut tries = self.refusal_tries.lock();
        let pause = match tries.get(&wiki) {
            Some(last) if last.at.elapsed() < last.pause => return false,
            Some(last) => REFUSAL_BACKOFF.pause_after(last.pause),
            None => REFUSAL_BACKOFF.first,
        };
        tries.insert(wiki, LastTry { at: Instant::now(), pause });
        true
    }

    /// How long a wiki that has no passage waiting is left alone, unless it changes.
    fn time_to_rest(&self, wiki: WikiId, has_refusals: bool) -> Duration {
        let mut tries = self.refusal_tries.lock();
        if !has_refusals {
            tries.remove(&wiki);
        }
        if let Some(last) = tries.get(&wiki) {
            return last.pause.saturating_sub(last.at.elapsed());
        }
        match self.services.wikis.heads {
            // A commit can be made by hand there, which nothing tells of.
            Heads::OnThisDisk => days(1),
            // The queue is told of every commit, and looking for one would fetch the wiki.
            Heads::Shared(_) => days(365),
        }
    }
}

fn next_batch(
    wiki: &Snapshot<'_>,
    model: &str,
    size: usize,
    retries_refusals: bool,
) -> wiki::Result<Batch> {
    disk::require_room(wiki.indexes, 0)?;
    wiki.with_vectors(model, |vectors| {
        if retries_refusals {
            vectors.forget_refusals()?;
        }
        let passages = waiting_passages(wiki, vectors, size)?;
        if passages.is_empty() {
            SharedVectors::of(wiki, model).remove_unused(vectors)?;
        }
        let (_, refused) = vectors.count_missing()?;
        Ok(Batch { passages, has_refusals: refused > 0 })
    })
}

/// Passages with the same text share a vector, so only one of them is returned.
fn waiting_passages(
    wiki: &Snapshot<'_>,
    vectors: &Vectors,
    limit: usize,
) -> wiki::Result<Vec<WaitingPassage>> {
    let mut reader = PassageReader::new(wiki);
    let mut waiting = Vec::new();
    for text_id in vectors.waiting(limit)? {
        for passage in vectors.passages_of(text_id, 1)? {
            let text = passages::to_embed(&passage.section, &reader.text_of(&passage)?);
            waiting.push(WaitingPassage { file: passage.file, text });
        }
    }
    Ok(waiting)
}

fn store_vectors(
    snapshot: &Snapshot<'_>,
    wiki: &Wiki,
    model: &str,
    embedded: &[Embedded],
) -> wiki::Result<()> {
    let shared = SharedVectors::of(snapshot, model);
    if let Some((_, vector)) = embedded.iter().find(|(_, vector)| !vector.is_empty())
        && !shared.expect_size(wiki, vector.len())?
    {
        return Ok(());
    }
    shared.add(embedded)?;
    snapshot.with_vectors(model, |vectors| Ok(vectors.store(embedded)?))
}
