//! Whoever may not read all of a wiki is served from an excerpt, which does not hold the rest.
//!
//! An excerpt is a cache. It is made when it is first needed, catches up when it is asked for, and
//! does not outlast the server. Its lock is always taken before the wiki's.

mod catching_up;
mod pictures;
mod preferences;
mod replay;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
pub use replay::Origin;
use tokio::sync::{OnceCell, Semaphore};

use super::preferences::Read;
use super::{Error, Pages, Result};
use crate::access::{Bound, Cut};
use crate::base::names::{Slug, WikiId};
use crate::config::data_dir::DataDir;
use crate::guard::permit::Permit;
use crate::guard::served::Served;
use crate::repository::Folder;
use crate::repository::excerpt::Filter;
use crate::web::Refusal;

/// Each keeps about 200 bytes in memory for each commit.
const MOST: usize = 512;
const BUILT_AT_ONCE: usize = 2;
const IDLE: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Excerpts {
    all: Mutex<HashMap<WikiId, HashMap<Cut, Arc<Excerpt>>>>,
    last_id: AtomicI64,
    builds: Arc<Semaphore>,
}

pub struct Excerpt {
    cut: Cut,
    folder: Folder,
    /// The wiki's.
    source: Folder,
    slug: Slug,
    /// Holds its folder, its index and its scratch files.
    root: PathBuf,
    scratch: PathBuf,
    is_made: OnceCell<()>,
    /// Used under its write lock.
    filter: Mutex<Filter>,
    /// The moment in the wiki's journal that it has caught up with.
    position: AtomicU64,
    /// `None` while they are being copied.
    preferences: Mutex<Option<Arc<Read>>>,
    /// Empty unless it is a share link's.
    pictures: Mutex<Arc<pictures::Pictures>>,
    /// It cannot catch up any more, and another is to take its place.
    is_spoiled: AtomicBool,
    /// Its size on disk, and the position at which that was measured.
    measured: Mutex<(u64, u64)>,
    last_used: Mutex<Instant>,
}

impl Drop for Excerpt {
    fn drop(&mut self) {
        let root = std::mem::take(&mut self.root);
        std::thread::spawn(move || std::fs::remove_dir_all(root));
    }
}

impl Excerpt {
    pub fn of(served: &Served) -> Option<Arc<Self>> {
        served.lease.clone()?.downcast().ok()
    }

    pub fn preferences(&self) -> Option<Arc<Read>> {
        self.preferences.lock().clone()
    }
}

impl Default for Excerpts {
    fn default() -> Self {
        Self {
            all: Mutex::default(),
            last_id: AtomicI64::new(0),
            builds: Semaphore::new(BUILT_AT_ONCE).into(),
        }
    }
}

impl Excerpts {
    fn get(&self, data_dir: &DataDir, permit: &Permit, cut: &Cut) -> Arc<Excerpt> {
        let (wiki, mut all) = (permit.wiki(), self.all.lock());
        let of_wiki = all.entry(wiki.id).or_default();
        let is_good = |one: &&Arc<Excerpt>| {
            let is_in_place = match one.source.is_a_replica() {
                true => !one.is_made.initialized() || one.root.exists(),
                false => one.source.path().ends_with(wiki.slug.as_str()),
            };
            is_in_place && !one.is_spoiled.load(SeqCst)
        };
        if let Some(known) = of_wiki.get(cut).filter(is_good) {
            *known.last_used.lock() = Instant::now();
            return known.clone();
        }
        let id = WikiId(self.last_id.fetch_sub(1, SeqCst) - 1);
        let excerpt = Arc::new(Excerpt {
            cut: cut.clone(),
            folder: Folder::of(data_dir, &wiki.slug, id),
            source: Folder::of(data_dir, &wiki.slug, wiki.id),
            slug: wiki.slug.clone(),
            root: data_dir.excerpt(id),
            scratch: data_dir.incoming(id),
            is_made: OnceCell::new(),
            filter: Filter::new(cut.clone()).into(),
            position: 0.into(),
            preferences: None.into(),
            pictures: Mutex::default(),
            is_spoiled: false.into(),
            measured: Mutex::default(),
            last_used: Instant::now().into(),
        });
        of_wiki.insert(cut.clone(), excerpt.clone());
        excerpt
    }

    /// Drops those of deleted wikis, those long unused, and the least used of what is over `budget`.
    /// It blocks.
    pub fn trim(&self, budget: u64) {
        let mut all: Vec<Arc<Excerpt>> =
            self.all.lock().values().flat_map(HashMap::values).cloned().collect();
        all.sort_by_cached_key(|one| std::cmp::Reverse(*one.last_used.lock()));
        let mut bytes = 0;
        for (count, one) in all.iter().enumerate() {
            let (position, mut measured) = (one.position.load(SeqCst), one.measured.lock());
            if measured.1 != position {
                *measured = (crate::repository::size_of(&one.root), position);
            }
            bytes += measured.0;
            let idle = one.last_used.lock().elapsed();
            let is_over = (bytes > budget || count >= MOST) && Arc::strong_count(one) == 2;
            if is_over || idle > IDLE || !one.source.is_ours() {
                bytes -= measured.0;
                one.is_spoiled.store(true, SeqCst);
            }
        }
        self.all.lock().retain(|_, of_wiki| {
            of_wiki.retain(|_, one| !one.is_spoiled.load(SeqCst));
            !of_wiki.is_empty()
        });
    }
}

impl Pages {
    /// What the permit's repository calls a commit that was seen under other rules.
    pub fn translate(&self, permit: &Permit, revision: &str) -> Option<String> {
        let all: Vec<Arc<Excerpt>> =
            self.excerpts.all.lock().get(&permit.wiki().id)?.values().cloned().collect();
        let source = all.iter().find_map(|one| one.filter.try_lock()?.source_starting(revision));
        match Excerpt::of(permit.served()) {
            Some(own) => own
                .filter
                .try_lock()?
                .made_from(&source.map_or(revision.into(), |id| id.to_string())),
            None => source,
        }
        .map(|id| id.to_string())
    }

    /// Binds a permit to its replica and its excerpt, if it needs them, with every write so far.
    /// `version` is as `fetch` takes it. `Error::Outdated` asks for a new permit.
    pub async fn prepare(&self, permit: &mut Permit, version: Option<i64>) -> Result<()> {
        if permit.wiki().is_unsettled() {
            Box::pin(self.settle_for(permit)).await?;
        }
        let replica = self.fetch(permit.wiki(), version).await?;
        if matches!(permit.bound(), Some(Bound::Folder(_))) {
            let source = self.folder(&permit.on_the_wiki());
            if self.preferences.read(&source).await?.style.retain_case {
                permit.retain_case();
            }
        }
        if let Some(replica) = replica {
            permit.keep(replica);
        }
        let Some(cut) = permit.cut() else { return Ok(()) };
        let excerpt = self.excerpts.get(&self.config().data_dir, permit, cut);
        // The cut may come of a rename that `version` is from before, and would then miss the old name.
        if version.is_some() && excerpt.preferences().is_none() {
            self.fetch(permit.wiki(), None).await?;
        }
        let position = self.journal.of(&excerpt.source).await.map(|(_, now)| now).ok();
        let digest = self.preferences.read(&excerpt.source).await?.digest;
        if position.is_none_or(|now| excerpt.position.load(SeqCst) < now)
            || excerpt.preferences().is_none_or(|own| own.digest != digest)
        {
            let (pages, excerpt) = (self.this.upgrade().ok_or(Refusal::INTERNAL)?, excerpt.clone());
            let update =
                tokio::spawn(async move { pages.update(&excerpt, position, digest).await });
            let done = tokio::time::timeout(self.config().workers.timeout, update).await;
            done.map_err(|_| Error::from(Refusal::BUSY.retry_after(Duration::from_secs(5))))?
                .map_err(anyhow::Error::from)??;
        }
        permit.bind(excerpt.folder.id(), excerpt);
        Ok(())
    }
}
