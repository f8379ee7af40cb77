//! Lends a worker one person's drafts, for one request.
//!
//! Drafts are stored in the platform's database, but Otterwiki looks for them in its own `wiki.db`.
//! So they are copied there before a request, and taken out after it. What the worker has changed
//! meanwhile is checked against the `limits`, and stored. An excerpt's worker is lent only the
//! drafts of pages that the excerpt shows.
//!
//! Nothing else in `wiki.db` is ever read back, so the copies that a crash leaves cannot bring back
//! a draft. They are removed before that folder's next loan.

mod limits;

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Weak};

use http::Method;
use limits::DraftChanges;
use parking_lot::Mutex;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use super::{Error, PreparedPermit, Result};
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::names::{RepositoryId, UserId, WikiId};
use crate::base::secret::random;
use crate::guard::route::RequestPath;
use crate::platform::drafts::move_out_of_folder;
use crate::repository::Folder;
use crate::store::{Draft, DraftAuthor, ListedDraft, OtterwikiDrafts, ReturnedDrafts, Store};
use crate::web::Refusal;

/// One run of the server makes fewer loans than this.
const MARKS_PER_RUN: i64 = 1 << 40;

pub struct DraftLender {
    pub store: Store,
    queues: Mutex<HashMap<QueueKey, Weak<AsyncMutex<()>>>>,
    /// Each loan has a mark of its own. Those of this run of the server are in a range that begins
    /// at random, which tells them from the loans that a crash has left.
    live_marks: Range<i64>,
    next_mark: AtomicI64,
}

/// Requests with the same key are lent drafts one after another.
#[derive(PartialEq, Eq, Hash)]
struct QueueKey {
    repository: RepositoryId,
    /// This is `None` for an excerpt, which holds one person's drafts at a time. A whole wiki holds
    /// one loan for each person.
    user: Option<UserId>,
}

/// A request's turn to be lent its sender's drafts.
pub struct DraftTurn {
    store: Store,
    /// The permit also keeps the worker's folder from being removed.
    permit: PreparedPermit,
    author: DraftAuthor,
    began: Time,
    mark: i64,
    live_marks: Range<i64>,
    _head_of_the_queue: OwnedMutexGuard<()>,
}

/// Drafts that are in a worker's database until they are taken back.
struct LentDrafts {
    turn: DraftTurn,
    drafts: Vec<Draft>,
}

impl DraftLender {
    pub(super) fn new(store: Store) -> Self {
        // Halving it leaves room for the range.
        let first_mark = i64::from_le_bytes(random()) / 2;
        Self {
            store,
            queues: Mutex::default(),
            live_marks: first_mark..first_mark + MARKS_PER_RUN,
            next_mark: first_mark.into(),
        }
    }

    /// Returns `None` if the permit is not a user's.
    pub async fn wait_for_turn(&self, permit: &PreparedPermit) -> Option<DraftTurn> {
        let user = permit.user()?;
        let head_of_the_queue = self.queue_for(permit.folder(), user.id).lock_owned().await;
        Some(DraftTurn {
            store: self.store.clone(),
            permit: permit.clone(),
            author: DraftAuthor::of(user),
            began: self.store.time_for_drafts(),
            mark: self.next_mark.fetch_add(1, Ordering::Relaxed),
            live_marks: self.live_marks.clone(),
            _head_of_the_queue: head_of_the_queue,
        })
    }

    fn queue_for(&self, folder: &Folder, user: UserId) -> Arc<AsyncMutex<()>> {
        let user = if folder.is_an_excerpt() { None } else { Some(user) };
        let key = QueueKey { repository: folder.id(), user };
        let mut queues = self.queues.lock();
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = queues.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        queues.insert(key, Arc::downgrade(&queue));
        queue
    }
}

impl DraftTurn {
    /// Lends the drafts while `ask_the_worker` runs, and then stores what the worker has changed.
    /// The answer is a refusal if that cannot be stored.
    pub async fn lend_during<T>(
        self,
        method: &Method,
        path: &RequestPath,
        ask_the_worker: impl Future<Output = std::result::Result<T, Refusal>>,
    ) -> std::result::Result<T, Refusal> {
        let only_reads = method.is_safe();
        let is_a_rename = path.decoded().ends_with("/rename");
        let lend = move || self.lend(only_reads, is_a_rename);
        let Some(lent) = spawn_blocking(lend).await.map_err(Error::from)?? else {
            return ask_the_worker.await;
        };
        let answer = ask_the_worker.await;
        if only_reads {
            // Nothing is to be stored, so the answer stands even if the copies are left behind.
            if let Ok(Err(error)) = spawn_blocking(move || lent.take_back()).await {
                tracing::warn!(%error, "lent drafts were not taken back");
            }
            return answer;
        }
        let stored = spawn_blocking(move || lent.store_changes()).await.map_err(Error::from)?;
        // If the request itself has failed, its own refusal says more.
        let answer = answer?;
        stored?;
        Ok(answer)
    }

    /// Returns `None` if the worker has no draft to show, and cannot save one. So opening the
    /// editor usually writes nothing.
    fn lend(self, only_reads: bool, is_a_rename: bool) -> Result<Option<LentDrafts>> {
        let wiki_folder = self.permit.served().wiki_folder();
        move_out_of_folder(&self.store, self.permit.wiki(), wiki_folder)?;
        let drafts = self.read_drafts()?;
        let listing = if is_a_rename { self.list_drafts()? } else { Vec::new() };
        let needs_a_loan = !only_reads || !drafts.is_empty() || !listing.is_empty();
        let address = &self.author.address;
        self.in_workers_database(|path| {
            if let Some(database) = OtterwikiDrafts::open(path)? {
                database.remove_leftovers(address, &self.live_marks)?;
            }
            if needs_a_loan {
                OtterwikiDrafts::open_or_make(path)?.lend(address, self.mark, &drafts, &listing)?;
            }
            Ok(())
        })?;
        Ok(if needs_a_loan { Some(LentDrafts { turn: self, drafts }) } else { None })
    }

    /// Returns the sender's drafts that the worker may see. Any that were imported become the
    /// account's, so that they do not pass on with its address.
    fn read_drafts(&self) -> Result<Vec<Draft>> {
        let stored = self.store.read_drafts(|db| db.drafts_of(self.wiki(), &self.author))?;
        if stored.iter().any(|draft| draft.author.user.is_none()) {
            self.store.write_drafts(|db| db.claim_drafts(self.wiki(), &self.author))?;
        }
        let drafts = stored.into_iter().map(|stored| stored.draft);
        Ok(drafts.filter(|draft| self.shows(&draft.page)).collect())
    }

    /// The rename form warns of anyone's draft of the page. An excerpt is told of nobody else's.
    fn list_drafts(&self) -> Result<Vec<ListedDraft>> {
        let mut listing = self.store.read_drafts(|db| db.list_drafts(self.wiki(), &self.author))?;
        if self.permit.folder().is_an_excerpt() {
            listing.retain(|draft| draft.address == self.author.address && self.shows(&draft.page));
        }
        Ok(listing)
    }

    fn wiki(&self) -> WikiId {
        self.permit.wiki().id
    }

    fn shows(&self, page: &str) -> bool {
        self.permit.cut().is_none_or(|cut| cut.shows(page))
    }

    /// Runs `job` in the sandbox of the worker's folder, with the path of its database.
    fn in_workers_database<T: Send>(
        &self,
        job: impl FnOnce(&Path) -> anyhow::Result<T> + Send,
    ) -> Result<T> {
        let folder = self.permit.folder();
        if !folder.is_ours() {
            // A folder that is not made again has gone with a deletion or a rename.
            let refusal =
                if folder.is_disposable() { Refusal::BUSY } else { Refusal::UNKNOWN_HOST };
            return Err(refusal.into());
        }
        let path = folder.path().join("wiki.db");
        Ok(folder.sandbox().run(|| job(&path))?)
    }
}

impl LentDrafts {
    fn take_back(&self) -> Result<ReturnedDrafts> {
        let DraftTurn { author, mark, .. } = &self.turn;
        let max_bytes = limits::max_returned_bytes(&self.drafts);
        self.turn.in_workers_database(|path| match OtterwikiDrafts::open(path)? {
            Some(database) => database.take_back(&author.address, *mark, max_bytes),
            None => Ok(ReturnedDrafts::Lost),
        })
    }

    /// Ends the loan, and stores only what differs from the drafts that were lent. So a draft that
    /// another request has saved or discarded meanwhile stays as that request left it.
    fn store_changes(self) -> Result<()> {
        let turn = &self.turn;
        let mut returned = match self.take_back()? {
            ReturnedDrafts::Drafts(drafts) => drafts,
            ReturnedDrafts::TooLarge => return Err(limits::PERSON_HAS_TOO_MANY.into()),
            ReturnedDrafts::Lost => return Err(Refusal::BUSY.into()),
        };
        returned.retain(|draft| turn.shows(&draft.page));
        let changes = DraftChanges::between(&self.drafts, &returned);
        if changes.is_empty() {
            return Ok(());
        }
        changes.check()?;
        let wiki = turn.wiki();
        let had_room = turn.store.write_drafts(|db| {
            db.lock_drafts_of(wiki, &turn.author)?;
            if changes.need_the_wikis_room() && !changes.fit_in_the_wiki(&db.draft_usage(wiki)?) {
                return Ok(false);
            }
            for page in &changes.discarded_pages {
                db.discard_draft(wiki, &turn.author, page, turn.began)?;
            }
            for draft in &changes.saved {
                db.put_draft(wiki, &turn.author, draft, turn.began)?;
            }
            Ok(true)
        })?;
        if !had_room {
            return Err(limits::WIKI_HAS_TOO_MANY.into());
        }
        Ok(())
    }
}
