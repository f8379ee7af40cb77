//! The excerpts that this gateway has, which are held to a budget.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use git2::Oid;
use parking_lot::Mutex;

use super::Excerpt;
use crate::access::ReadLimits;
use crate::base::clock::days;
use crate::base::names::{ExcerptId, WikiId};
use crate::config::data_dir::DataDir;
use crate::store::Wiki;

/// Each excerpt keeps about 200 bytes in memory for each commit.
const MAX_EXCERPTS: usize = 512;
const MAX_IDLE_TIME: Duration = days(1);

/// All readers from whom the same pages are hidden share one excerpt.
#[derive(Default)]
pub struct Excerpts {
    by_wiki: Mutex<HashMap<WikiId, HashMap<ReadLimits, Arc<Excerpt>>>>,
    last_id: AtomicU64,
}

impl Excerpts {
    /// Returns the excerpt that leaves out `read_limits`, which may be new, or behind its wiki.
    pub(in crate::wiki) fn get(
        &self,
        data_dir: &DataDir,
        wiki: &Wiki,
        read_limits: &ReadLimits,
    ) -> Arc<Excerpt> {
        let mut by_wiki = self.by_wiki.lock();
        let excerpts = by_wiki.entry(wiki.id).or_default();
        if let Some(known) = excerpts.get(read_limits).filter(|known| known.is_usable_for(wiki)) {
            *known.last_used.lock() = Instant::now();
            return known.clone();
        }
        let id = ExcerptId(self.last_id.fetch_add(1, Ordering::SeqCst) + 1);
        let excerpt = Arc::new(Excerpt::new(data_dir, wiki, id, read_limits));
        excerpts.insert(read_limits.clone(), excerpt.clone());
        excerpt
    }

    /// The same commit has another id in each excerpt. This takes a `revision` that was seen in any
    /// repository of the wiki, and returns its id in `target`, or in the wiki itself for `None`.
    pub(in crate::wiki) fn translate(
        &self,
        wiki: WikiId,
        revision: &str,
        target: Option<&Arc<Excerpt>>,
    ) -> Option<Oid> {
        let excerpts: Vec<Arc<Excerpt>> =
            self.by_wiki.lock().get(&wiki)?.values().cloned().collect();
        let source_of =
            |excerpt: &Arc<Excerpt>| excerpt.filter.try_lock()?.wiki_commit_for(revision);
        let in_the_wiki = excerpts.iter().find_map(source_of);
        let Some(target) = target else { return in_the_wiki };
        let source = in_the_wiki.map_or(revision.to_owned(), |id| id.to_string());
        target.filter.try_lock()?.excerpt_commit_for(&source)
    }

    /// Drops the excerpts of deleted wikis, those that have long been unused, and the least
    /// recently used of those that are over `budget`. It blocks.
    pub(in crate::wiki) fn trim(&self, budget: u64) {
        let mut excerpts: Vec<Arc<Excerpt>> =
            self.by_wiki.lock().values().flat_map(HashMap::values).cloned().collect();
        excerpts.sort_by_cached_key(|excerpt| Reverse(*excerpt.last_used.lock()));
        let mut kept_bytes = 0;
        for (position, excerpt) in excerpts.iter().enumerate() {
            let size = excerpt.size();
            let is_over_budget = kept_bytes + size > budget || position >= MAX_EXCERPTS;
            // The map and this function each hold it once.
            let is_in_use = Arc::strong_count(excerpt) > 2;
            let is_idle = excerpt.last_used.lock().elapsed() > MAX_IDLE_TIME;
            if (is_over_budget && !is_in_use) || is_idle || !excerpt.wiki_folder.has_own_id() {
                excerpt.spoil();
            } else {
                kept_bytes += size;
            }
        }
        self.by_wiki.lock().retain(|_, excerpts| {
            excerpts.retain(|_, excerpt| !excerpt.is_spoiled());
            !excerpts.is_empty()
        });
    }
}
