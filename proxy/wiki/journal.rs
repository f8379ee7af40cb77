//! Records which files each wiki's latest commits touched, so that a cached page can outlast the
//! commits that left it alone.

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

const MAX_WIKIS: usize = 4096;
/// How many touches a wiki's journal keeps. A page that was cached before all of them is rendered
/// again.
const MAX_TOUCHES: usize = 512;

/// A moment in a wiki's journal. No two wikis share one, so a journal that was forgotten and begun
/// again vouches for nothing older.
pub type JournalPosition = u64;

fn next_position() -> JournalPosition {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// What a render took from a file or a folder. Each kind includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum ReadKind {
    /// The render read the file's text and last commit, or the names below the folder.
    Path,
    /// The render also read how the sidebar spells the pages below the folder.
    Titles,
    /// The render also read the headings of the pages below the folder.
    Headings,
}

/// The paths that a render read, each with what it took from there. `None` means that it may have
/// read anything.
pub type Reads = Option<Vec<PathRead>>;

#[derive(Clone)]
pub struct PathRead {
    pub kind: ReadKind,
    pub path: String,
}

/// The journals of all wikis and excerpts.
pub struct Journal(Cache<RepositoryId, Arc<WikiJournal>>);

impl Default for Journal {
    fn default() -> Self {
        Self(Cache::new(MAX_WIKIS))
    }
}

impl Journal {
    /// Returns a repository's journal and its current position. The journal has every commit so
    /// far, whichever program made it.
    pub async fn of(&self, folder: &Folder) -> Result<(Arc<WikiJournal>, JournalPosition)> {
        let journal = self.0.get_or_insert_with(&folder.id(), || anyhow::Ok(Arc::default()))?;
        if let Some(now) = journal.position_if_current(folder) {
            return Ok((journal, now));
        }
        let folder = folder.clone();
        let catch_up = move || {
            let now = folder.sandbox().run(|| journal.catch_up(&Objects::open(&folder.repo())?))?;
            // A page that was rendered now could be older than the branch.
            ensure!(!is_unfinished(&folder.repo()), "a write has yet to reach the working tree");
            Ok((journal, now))
        };
        spawn_blocking(catch_up).await?
    }

    /// Brings a repository's journal up to date after a write, to spare the next reader that work.
    /// If this fails, that reader does it.
    pub fn note_write(&self, repository: RepositoryId, objects: &Objects) {
        let Some(journal) = self.0.peek(&repository) else { return };
        if journal.catch_up(objects).is_err() {
            journal.entries.lock().branch_mark = None;
        }
    }
}

/// The journal of one wiki or excerpt.
#[derive(Default)]
pub struct WikiJournal {
    /// This lock is never held for long.
    entries: Mutex<Entries>,
    /// This lock is held while commits are read.
    catching_up: Mutex<()>,
}

#[derive(Default)]
struct Entries {
    /// The commit that the journal has caught up with.
    head: Option<Oid>,
    /// The state of the branch's files when the branch was at `head`.
    branch_mark: Option<BranchMark>,
    /// Nothing is known from before this position.
    start: JournalPosition,
    /// The position of `head`. It is zero until the journal has first caught up.
    now: JournalPosition,
    /// The latest touches, with the highest positions last.
    touches: VecDeque<Touch>,
}

impl WikiJournal {
    /// Whether a render that began at `since` would come out the same now.
    pub fn has_left_alone(&self, reads: &Reads, since: JournalPosition) -> bool {
        let entries = self.entries.lock();
        if since < entries.start {
            return false;
        }
        let mut later = entries.touches.iter().rev().take_while(|touch| touch.position > since);
        !later.any(|touch| touch.affects_any(reads))
    }

    /// Returns the journal's position, or `None` if the branch may have moved since.
    fn position_if_current(&self, folder: &Folder) -> Option<JournalPosition> {
        let entries = self.entries.lock();
        let branch_mark = entries.branch_mark.clone()?;
        let now = entries.now;
        drop(entries);
        // Only this process writes to an excerpt, and it notes each write.
        if folder.is_an_excerpt() || branch_mark.still_holds() { Some(now) } else { None }
    }

    /// Records the commits that the journal lacks, and returns its new position.
    fn catch_up(&self, objects: &Objects) -> Result<JournalPosition> {
        let _catching_up = self.catching_up.lock();
        let branch_mark = BranchMark::of(objects);
        let head = objects.head()?;

        let mut entries = self.entries.lock();
        let old_head = entries.head;
        if old_head == head && entries.now != 0 {
            entries.branch_mark = branch_mark;
            return Ok(entries.now);
        }
        drop(entries);

        let position = next_position();
        let touches = match (old_head, head) {
            (Some(old), Some(new)) => touches_between(objects, old, new, position).unwrap_or(None),
            _ => None,
        };
        let mut entries = self.entries.lock();
        entries.head = head;
        entries.branch_mark = branch_mark;
        entries.record(touches, position);
        Ok(position)
    }
}

impl Entries {
    /// Moves the journal on to `position`. If `touches` is `None`, anything may have changed, so
    /// the journal begins again.
    fn record(&mut self, touches: Option<Vec<Touch>>, position: JournalPosition) {
        match touches {
            Some(touches) => self.touches.extend(touches),
            None => {
                self.start = position;
                self.touches = VecDeque::new();
            }
        }
        while self.touches.len() > MAX_TOUCHES
            && let Some(oldest) = self.touches.pop_front()
        {
            self.start = oldest.position;
        }
        self.now = position;
    }
}

/// The change of one file by one commit.
struct Touch {
    position: JournalPosition,
    path: String,
    /// The least use of a folder above the file that would show the change. `None` means that no
    /// use would.
    shows_in: Option<ReadKind>,
}

impl Touch {
    fn affects_any(&self, reads: &Reads) -> bool {
        let Some(reads) = reads else { return true };
        reads.iter().any(|read| self.affects(read.kind, &read.path))
    }

    /// Whether this touch changes what a render took from `read_path`, which may be a folder.
    fn affects(&self, kind: ReadKind, read_path: &str) -> bool {
        let Some(rest) = self.path.strip_prefix(read_path) else { return false };
        if rest.is_empty() {
            return true;
        }
        let is_below_it = read_path.is_empty() || rest.starts_with('/');
        is_below_it && self.shows_in.is_some_and(|least| least <= kind)
    }
}

/// Returns the touches of the commits after `old`, up to `new`. Returns `None` if anything may have
/// changed: after a merge, a reset, a large change, or a change to a symlink.
fn touches_between(
    objects: &Objects,
    old: Oid,
    new: Oid,
    position: JournalPosition,
) -> Result<Option<Vec<Touch>>> {
    let mut touches = Vec::new();
    let mut commit = new;
    for _ in 0..MAX_TOUCHES {
        if commit == old {
            return Ok(Some(touches));
        }
        let parents: Vec<Oid> = objects.commit(commit)?.parent_ids().collect();
        let [parent] = parents[..] else { return Ok(None) };
        let changes = objects.changes(Some(parent), Some(commit))?;
        if touches.len() + changes.len() > MAX_TOUCHES || changes.iter().any(involves_a_symlink) {
            return Ok(None);
        }
        for change in changes {
            let shows_in = least_read_that_shows(objects, &change)?;
            touches.push(Touch { position, path: change.path, shows_in });
        }
        commit = parent;
    }
    Ok(None)
}

fn involves_a_symlink(change: &Change) -> bool {
    change.old.is_some_and(Entry::is_link) || change.new.is_some_and(Entry::is_link)
}

/// Returns the least kind of read of a folder above the changed file that would show the change, or
/// `None` if no kind would.
fn least_read_that_shows(objects: &Objects, change: &Change) -> Result<Option<ReadKind>> {
    let (Some(old), Some(new)) = (change.old, change.new) else { return Ok(Some(ReadKind::Path)) };
    if !change.path.ends_with(".md") {
        return Ok(None);
    }
    if objects.size(old.id)?.max(objects.size(new.id)?) > MAX_PAGE_BYTES {
        return Ok(Some(ReadKind::Titles));
    }
    let old = Listing::of(&change.path, objects.blob(old.id)?.content());
    let new = Listing::of(&change.path, objects.blob(new.id)?.content());
    if old.top != new.top {
        return Ok(Some(ReadKind::Titles));
    }
    // Headings that only a render can tell may have changed too.
    if old.headings != new.headings || new.headings.is_none() {
        return Ok(Some(ReadKind::Headings));
    }
    Ok(None)
}
