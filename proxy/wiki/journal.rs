//! What each wiki's latest commits touched, so that a cached page can outlast those that left it alone.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Result, ensure};
use git2::Oid;
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use crate::base::erased::spawn_blocking;
use crate::base::names::RepositoryId;
use crate::markdown::MAX_PAGE_BYTES;
use crate::markdown::listing::Listing;
use crate::repository::{BranchMark, Change, Entry, Folder, Objects, is_unfinished};

const MOST_WIKIS: usize = 4096;
/// For each wiki. A page that was cached before all of these is rendered again.
const MOST_TOUCHES: usize = 512;

/// A moment in a wiki's journal. No two wikis share one, so a journal that was forgotten and begun
/// again vouches for nothing older.
pub type Position = u64;

fn next_position() -> Position {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// What a render took from a file or a folder. Each kind includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Use {
    /// The file's text and last commit, or the names below the folder.
    Path,
    /// How the sidebar spells the pages below it.
    Titles,
    Headings,
}

/// All that a render read. `None` stands for anything.
pub type Reads = Option<Vec<(Use, String)>>;

struct Touch {
    position: Position,
    path: String,
    /// The least use of a folder above it that would show the change.
    shows_in: Option<Use>,
}

impl Touch {
    fn changes(&self, (kind, path): &(Use, String)) -> bool {
        match self.path.strip_prefix(path.as_str()) {
            Some("") => true,
            Some(rest) if path.is_empty() || rest.starts_with('/') => {
                self.shows_in.is_some_and(|least| least <= *kind)
            }
            _ => false,
        }
    }
}

#[derive(Default)]
struct Entries {
    head: Option<Oid>,
    /// The branch on disk, when it was at `head`.
    mark: Option<BranchMark>,
    /// Nothing is known from before this.
    start: Position,
    now: Position,
    touches: VecDeque<Touch>,
}

/// One wiki's. The second lock is held while commits are read, and the first never for long.
#[derive(Default)]
pub struct WikiJournal(Mutex<Entries>, Mutex<()>);

impl WikiJournal {
    /// Whether a render that began at `since` would come out the same now.
    pub fn has_left_alone(&self, reads: &Reads, since: Position) -> bool {
        let entries = self.0.lock();
        let mut later = entries.touches.iter().rev().take_while(|touch| touch.position > since);
        let is_read = |touch: &Touch| {
            reads.as_ref().is_none_or(|reads| reads.iter().any(|read| touch.changes(read)))
        };
        since >= entries.start && !later.any(is_read)
    }

    fn catch_up(&self, objects: &Objects) -> Result<Position> {
        let _turn = self.1.lock();
        let (mark, head) = (BranchMark::of(objects), objects.head()?);
        let (old, is_new) = {
            let entries = self.0.lock();
            (entries.head, entries.now == 0)
        };
        let position = next_position();
        let touches =
            (old != head || is_new).then(|| touches(objects, old?, head?, position).ok().flatten());
        let mut entries = self.0.lock();
        (entries.head, entries.mark) = (head, mark);
        match touches {
            None => return Ok(entries.now),
            Some(Some(touches)) => entries.touches.extend(touches),
            Some(None) => (entries.start, entries.touches) = (position, VecDeque::new()),
        }
        while entries.touches.len() > MOST_TOUCHES {
            entries.start = entries.touches.pop_front().map_or(position, |touch| touch.position);
        }
        entries.now = position;
        Ok(position)
    }
}

/// `None` if it could be anything: after a merge, a reset, a large change, or one to a symlink.
fn touches(
    objects: &Objects,
    old: Oid,
    new: Oid,
    position: Position,
) -> Result<Option<Vec<Touch>>> {
    let (mut touches, mut id) = (Vec::new(), new);
    for _ in 0..MOST_TOUCHES {
        if id == old {
            return Ok(Some(touches));
        }
        let [parent] = objects.commit(id)?.parent_ids().collect::<Vec<_>>()[..] else { break };
        let changes = objects.changes(Some(parent), Some(id))?;
        let has_a_link =
            |one: &Change| [one.old, one.new].into_iter().flatten().any(Entry::is_link);
        if touches.len() + changes.len() > MOST_TOUCHES || changes.iter().any(has_a_link) {
            break;
        }
        for change in changes {
            touches.push(Touch {
                position,
                shows_in: shows_in(objects, &change)?,
                path: change.path,
            });
        }
        id = parent;
    }
    Ok(None)
}

fn shows_in(objects: &Objects, Change { path, old, new }: &Change) -> Result<Option<Use>> {
    let Some((old, new)) = old.zip(*new) else { return Ok(Some(Use::Path)) };
    if !path.ends_with(".md") {
        return Ok(None);
    }
    if objects.size(old.id)?.max(objects.size(new.id)?) > MAX_PAGE_BYTES {
        return Ok(Some(Use::Titles));
    }
    let listing = |file: Entry| anyhow::Ok(Listing::of(path, objects.blob(file.id)?.content()));
    let (old, new) = (listing(old)?, listing(new)?);
    Ok(if old.top != new.top {
        Some(Use::Titles)
    } else {
        (old.headings != new.headings || new.headings.is_none()).then_some(Use::Headings)
    })
}

pub struct Journal(Cache<RepositoryId, Arc<WikiJournal>>);

impl Default for Journal {
    fn default() -> Self {
        Self(Cache::new(MOST_WIKIS))
    }
}

impl Journal {
    /// With every commit so far, whichever program made it.
    pub async fn of(&self, folder: &Folder) -> Result<(Arc<WikiJournal>, Position)> {
        let journal = self.0.get_or_insert_with(&folder.id(), || anyhow::Ok(Arc::default()))?;
        let (mark, now) = {
            let entries = journal.0.lock();
            (entries.mark.clone(), entries.now)
        };
        // Only this process writes to an excerpt, and notes each write.
        if mark.is_some_and(|mark| folder.is_an_excerpt() || mark.still_holds()) {
            return Ok((journal, now));
        }
        let folder = folder.clone();
        let read = move || {
            let now = folder.sandbox().run(|| journal.catch_up(&Objects::open(&folder.repo())?))?;
            // A page that was rendered now could be older than the branch.
            ensure!(!is_unfinished(&folder.repo()), "a write has yet to reach the working tree");
            Ok((journal, now))
        };
        spawn_blocking(read).await?
    }

    /// Spares the next reader the work. If this fails, they do it.
    pub fn note_write(&self, wiki: RepositoryId, objects: &Objects) {
        if let Some(journal) =
            self.0.peek(&wiki).filter(|journal| journal.catch_up(objects).is_err())
        {
            journal.0.lock().mark = None;
        }
    }
}
