//! One excerpt, and how far it has caught up with its wiki.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::pictures::Pictures;
use crate::access::{Cut, Key};
use crate::base::names::{ExcerptId, Slug};
use crate::config::data_dir::DataDir;
use crate::repository::excerpt::Filter;
use crate::repository::{Folder, size_of};
use crate::store::Wiki;
use crate::wiki::journal::Position;
use crate::wiki::preferences::PreferenceSummary;

pub struct Excerpt {
    /// What the excerpt leaves out.
    pub(super) cut: Cut,
    pub folder: Folder,
    pub wiki_folder: Folder,
    pub(super) slug: Slug,
    /// The folder that holds the excerpt's own folder, its index and its scratch files.
    root: PathBuf,
    pub scratch: PathBuf,
    /// This is set once the excerpt's empty repository has been made.
    pub(super) created: OnceCell<()>,
    /// The filter makes the excerpt's commits from the wiki's. It runs under the excerpt's write
    /// lock.
    pub filter: Mutex<Filter>,
    /// The moment in the wiki's journal that the excerpt has caught up with.
    pub(super) position: AtomicU64,
    /// This is `None` until the preferences have been copied, and while they are copied again.
    pub(super) preferences: Mutex<Option<Arc<PreferenceSummary>>>,
    /// The pictures that a share link's pages show. Any other excerpt has none.
    pub(super) pictures: Mutex<Arc<Pictures>>,
    is_spoiled: AtomicBool,
    last_measured: Mutex<MeasuredSize>,
    pub(super) last_used: Mutex<Instant>,
}

/// The state of a wiki, with which its excerpts must catch up.
#[derive(Clone, Copy)]
pub struct WikiState {
    /// This is `None` if the wiki's journal cannot tell, and an excerpt must look for itself.
    pub position: Option<Position>,
    pub preferences_digest: u64,
}

#[derive(Default)]
struct MeasuredSize {
    bytes: u64,
    at_position: Position,
}

impl Excerpt {
    /// Nothing is written to disk until the excerpt first catches up.
    pub(super) fn new(data_dir: &DataDir, wiki: &Wiki, id: ExcerptId, cut: &Cut) -> Self {
        let folder = Folder::of_excerpt(data_dir, wiki.id, id);
        Self {
            cut: cut.clone(),
            scratch: data_dir.incoming(folder.id()),
            folder,
            wiki_folder: Folder::of(data_dir, &wiki.slug, wiki.id),
            slug: wiki.slug.clone(),
            root: data_dir.excerpt(id),
            created: OnceCell::new(),
            filter: Mutex::new(Filter::new(cut.clone())),
            position: AtomicU64::new(0),
            preferences: Mutex::new(None),
            pictures: Mutex::default(),
            is_spoiled: AtomicBool::new(false),
            last_measured: Mutex::default(),
            last_used: Mutex::new(Instant::now()),
        }
    }

    pub fn preferences(&self) -> Option<Arc<PreferenceSummary>> {
        self.preferences.lock().clone()
    }

    pub fn is_behind(&self, wiki: WikiState) -> bool {
        self.may_lack_commits(wiki) || self.has_other_preferences(wiki)
    }

    pub(super) fn may_lack_commits(&self, wiki: WikiState) -> bool {
        wiki.position.is_none_or(|position| self.position.load(SeqCst) < position)
    }

    pub(super) fn has_other_preferences(&self, wiki: WikiState) -> bool {
        self.preferences().is_none_or(|copied| copied.digest != wiki.preferences_digest)
    }

    /// Marks the excerpt as one that cannot catch up any more, so that a new one takes its place.
    pub fn spoil(&self) {
        self.is_spoiled.store(true, SeqCst);
    }

    pub(super) fn is_spoiled(&self) -> bool {
        self.is_spoiled.load(SeqCst)
    }

    /// Whether the excerpt can go on serving `wiki`.
    pub(super) fn is_usable_for(&self, wiki: &Wiki) -> bool {
        // Whatever empties the cache that has the wiki's folder takes the excerpt along.
        let has_vanished =
            self.wiki_folder.may_vanish() && self.created.initialized() && !self.root.exists();
        self.wiki_folder.is_in_place_for(&wiki.slug) && !has_vanished && !self.is_spoiled()
    }

    /// Whether a share link's pages show the picture at `address`, and no rule hides it.
    pub fn shows_picture(&self, address: &str) -> bool {
        let key = Key::of(address);
        let is_hidden = self.cut.hidden.iter().any(|names| names.covers(&key));
        !is_hidden && self.pictures.lock().contains(address)
    }

    /// Returns the bytes that the excerpt takes, measured again only if it has caught up since.
    pub(super) fn size(&self) -> u64 {
        let position = self.position.load(SeqCst);
        let mut measured = self.last_measured.lock();
        if measured.at_position != position {
            *measured = MeasuredSize { bytes: size_of(&self.root), at_position: position };
        }
        measured.bytes
    }
}

impl Drop for Excerpt {
    fn drop(&mut self) {
        let root = std::mem::take(&mut self.root);
        std::thread::spawn(move || std::fs::remove_dir_all(root));
    }
}
