//! One wiki's folder: `repo/`, Otterwiki's `wiki.db`, and an `id` file.
//!
//! A slug can pass to a new wiki while a request for the old one still waits. The `id` file
//! tells them apart.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::{ObjectType, Oid};
use tempfile::TempDir;

use super::sandbox::Sandbox;
use super::transaction_note::TransactionNote;
use super::worktree::read_short_file;
use super::{Author, Git};
use crate::base::names::{ExcerptId, RepositoryId, Slug, WikiId};
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::base::secret::Digest;
use crate::config::data_dir::DataDir;

/// The first page of a new wiki. Otterwiki's own sends people to registration and mail settings,
/// which are closed.
const HOME_PAGE: &str = include_str!("home.md");

const FIRST_COMMIT_MESSAGE: &str = "Create the wiki";

/// The error for a wiki's folder that is not at its path. A rename or a deletion has usually moved
/// it since the request was routed, so another try finds the wiki, or finds that it has gone.
#[derive(Debug, thiserror::Error)]
#[error("{} has been moved, or its id file does not hold the id {}", .0.path.display(), .0.id())]
pub struct FolderMoved(Folder);

#[derive(Clone, Debug)]
pub struct Folder {
    path: PathBuf,
    wiki: WikiId,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The folder is the wiki itself, on one machine.
    Original,
    /// The folder is this gateway's copy of a wiki that several gateways share.
    Replica,
    /// The folder holds the part of a wiki that some reader may see.
    Excerpt(ExcerptId),
}

impl Folder {
    pub(super) fn of_original(data_dir: &DataDir, slug: &Slug, wiki: WikiId) -> Self {
        Self { path: data_dir.wiki(slug), wiki, kind: Kind::Original }
    }

    /// A replica's folder is named by the wiki's id, since another gateway may change its slug.
    pub fn of_replica(data_dir: &DataDir, wiki: WikiId) -> Self {
        Self { path: data_dir.wikis().join(wiki.to_string()), wiki, kind: Kind::Replica }
    }

    pub fn of_excerpt(data_dir: &DataDir, wiki: WikiId, excerpt: ExcerptId) -> Self {
        Self { path: data_dir.excerpt(excerpt).join("wiki"), wiki, kind: Kind::Excerpt(excerpt) }
    }

    /// Returns the place where a wiki's folder is kept while the wiki is deleted.
    pub fn of_deleted(data_dir: &DataDir, slug: &Slug, id: WikiId) -> Self {
        Self { path: data_dir.deleted_wiki(slug, id), wiki: id, kind: Kind::Original }
    }

    /// Returns this wiki's folder as it is while it is being put together at `path`.
    pub(super) fn staged_at(&self, path: &Path) -> Self {
        Self { path: path.into(), ..*self }
    }

    /// Finds the folder of a wiki that may have been renamed, by looking into every folder.
    pub fn search(data_dir: &DataDir, id: WikiId) -> Option<Self> {
        let entries = fs::read_dir(data_dir.wikis()).ok()?.flatten();
        entries
            .map(|entry| Self { path: entry.path(), wiki: id, kind: Kind::Original })
            .find(Self::is_ours)
    }

    /// Finds the folders that are under a slug that no wiki has, while their wiki's own folder is
    /// missing. Returns the path of each, with the folder that it should be.
    pub(super) fn strays(
        data_dir: &DataDir,
        slugs: &HashMap<WikiId, Slug>,
    ) -> Vec<(PathBuf, Self)> {
        let slugs_in_use: HashSet<&str> = slugs.values().map(Slug::as_str).collect();
        let is_unused_slug =
            |name: &str| !slugs_in_use.contains(name) && name.parse::<Slug>().is_ok();
        let mut strays = Vec::new();
        for entry in entries_of(&data_dir.wikis()) {
            if entry.file_name().to_str().is_some_and(is_unused_slug)
                && let Some(wiki) = wiki_id_in(&entry.path())
                && let Some(slug) = slugs.get(&wiki)
            {
                let proper_folder = Self::of_original(data_dir, slug, wiki);
                if !proper_folder.path.exists() {
                    strays.push((entry.path(), proper_folder));
                }
            }
        }
        strays
    }

    pub(super) fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether the folder may vanish at any time, in whole or in part, while its wiki lives on. The
    /// operator may empty a cache even during a write.
    pub fn may_vanish(&self) -> bool {
        match self.kind {
            Kind::Replica => true,
            Kind::Original | Kind::Excerpt(_) => false,
        }
    }

    /// Whether the folder holds only copies, so that it is not flushed, and is made again if it is
    /// lost.
    pub fn is_disposable(&self) -> bool {
        match self.kind {
            Kind::Replica | Kind::Excerpt(_) => true,
            Kind::Original => false,
        }
    }

    /// Whether this is still where the folder belongs, if its wiki has `slug`.
    pub fn is_in_place_for(&self, slug: &Slug) -> bool {
        match self.kind {
            Kind::Original => self.path.ends_with(slug.as_str()),
            Kind::Replica | Kind::Excerpt(_) => true,
        }
    }

    pub fn is_an_excerpt(&self) -> bool {
        matches!(self.kind, Kind::Excerpt(_))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn id(&self) -> RepositoryId {
        match self.kind {
            Kind::Original | Kind::Replica => RepositoryId::Wiki(self.wiki),
            Kind::Excerpt(excerpt) => RepositoryId::Excerpt(excerpt),
        }
    }

    /// Returns the wiki that this folder holds, or holds an excerpt of.
    pub fn wiki_id(&self) -> WikiId {
        self.wiki
    }

    pub fn repo(&self) -> PathBuf {
        self.path.join("repo")
    }

    pub fn sandbox(&self) -> Sandbox {
        Sandbox::default().writing(&self.path).disposable(self.is_disposable())
    }

    /// Returns the file with the key that signs Otterwiki's cookie.
    pub(super) fn secret_key_file(&self) -> PathBuf {
        self.path.join("secret_key")
    }

    /// Returns the key that signs Otterwiki's cookie, if every gateway has the same one for this
    /// folder. Only a replica's key is shared so.
    pub(super) fn shared_secret_key(&self) -> Option<String> {
        match self.kind {
            Kind::Replica => read_short_file(&self.secret_key_file()),
            Kind::Original | Kind::Excerpt(_) => None,
        }
    }

    /// Whether the folder exists, and its `id` file names this wiki or excerpt.
    pub fn is_ours(&self) -> bool {
        read_short_file(&id_file(&self.path)).is_some_and(|id| id.trim() == self.id().to_string())
    }

    /// Fails with `FolderMoved` if the wiki has left this path. A replica or an excerpt never
    /// moves.
    pub fn require_in_place(&self) -> Result<()> {
        if self.kind == Kind::Original && !self.is_ours() {
            return Err(FolderMoved(self.clone()).into());
        }
        Ok(())
    }

    /// Writes the `id` file without waiting for the disk.
    pub(super) fn write_id(&self) -> Result<()> {
        Ok(fs::write(id_file(&self.path), self.id().to_string())?)
    }

    /// Removes a replica's `id` file, so that the replica is made again when it is next needed.
    pub(super) fn spoil(&self) {
        let _ = fs::remove_file(id_file(&self.path));
    }

    /// Returns a text that changes whenever the branch moves, or `None` during a transaction. No
    /// repository is opened for it.
    pub fn branch_stamp(&self) -> Option<String> {
        let git_dir = self.repo().join(".git");
        let head = read_short_file(&git_dir.join("HEAD"))?;
        if TransactionNote::exists(&self.repo()) {
            return None;
        }
        let branch = head.trim_end().strip_prefix("ref: ")?;
        if branch.contains("..") || !branch.starts_with("refs/") {
            return None;
        }
        if let Some(commit) = read_short_file(&git_dir.join(branch)) {
            return Some(Self::stamp_of(commit.trim_end()));
        }
        // A branch with no file of its own is in `packed-refs`.
        let packed_at = git_dir.join("packed-refs").symlink_metadata().ok()?.modified().ok()?;
        Some(Self::stamp_of(&format!("{packed_at:?}")))
    }

    /// Returns the `branch_stamp` of a branch whose file names `commit`.
    pub fn stamp_of(commit: &str) -> String {
        Digest::of(format!("{commit}\n")).to_hex()
    }

    /// Makes the folder with a first page. The folder appears whole or not at all.
    pub fn create(&self, git: &Git) -> Result<()> {
        let staging = Self::staging_beside(&self.path)?;
        Self::write_first_commit(git, &staging.path().join("repo"))?;
        self.adopt(staging)
    }

    pub(super) fn write_first_commit(git: &Git, repo: &Path) -> Result<()> {
        fs::create_dir(repo)?;
        git.init(repo)?;
        fs::write(repo.join("home.md"), HOME_PAGE)?;
        git.run(repo, &["add", "home.md"])?;
        git.commit(repo, &Author::gateway(), FIRST_COMMIT_MESSAGE)
    }

    /// Whether `commit` is the first commit that `create` makes.
    pub fn was_made_with(commit: &git2::Commit<'_>) -> bool {
        let home_page = Oid::hash_object(ObjectType::Blob, HOME_PAGE.as_bytes()).ok();
        let has_only_the_home_page =
            |tree: git2::Tree<'_>| tree.iter().map(|file| file.id()).eq(home_page);
        // An amended commit keeps its author and message, so the tree is compared too.
        commit.parent_count() == 0
            && commit.tree().is_ok_and(has_only_the_home_page)
            && commit.message_bytes().trim_ascii() == FIRST_COMMIT_MESSAGE.as_bytes()
            && commit.author().email_bytes() == Author::gateway().email.as_bytes()
    }

    /// Makes an empty folder in which to put together what is to be at `path`.
    pub fn staging_beside(path: &Path) -> Result<TempDir> {
        let parent = path.parent().unwrap_or(path);
        make_private_dir(parent)?;
        private_scratch(parent, ".new-")
    }

    /// Makes a staging folder into this wiki's folder.
    pub fn adopt(&self, staging: TempDir) -> Result<()> {
        ensure!(
            !self.path.exists(),
            "{} already exists but is not this wiki's; move it away first",
            self.path.display()
        );
        let mut id = File::create(id_file(staging.path()))?;
        writeln!(id, "{}", self.id())?;
        id.sync_all()?;
        fs::rename(staging.path(), &self.path)?;
        let _ = staging.keep();
        Ok(())
    }

    /// Waits until no other process is writing. The lock lasts as long as the returned file.
    pub fn lock(&self) -> Result<File> {
        let locked = self.open_and_lock();
        if locked.is_err() {
            self.require_in_place()?;
        }
        locked
    }

    fn open_and_lock(&self) -> Result<File> {
        let folder = File::open(&self.path)
            .with_context(|| format!("cannot open {}", self.path.display()))?;
        folder.lock()?;
        ensure!(self.is_ours(), "{}/id does not hold the id {}", self.path.display(), self.id());
        Ok(folder)
    }

    /// Returns the bytes in the folder's files, less its workers' scratch files and what was
    /// rescued.
    pub fn size(&self) -> u64 {
        let uncounted = size_of(&self.path.join("tmp")) + size_of(&self.path.join("rescued"));
        size_of(&self.path).saturating_sub(uncounted)
    }

    pub fn history_size(&self) -> u64 {
        size_of(&self.repo().join(".git/objects"))
    }

    /// Renames `source` to this folder. The new name is on disk on return.
    pub fn move_from(&self, source: &Path) -> Result<()> {
        ensure!(!self.path.exists(), "{} is in the way; move it first", self.path.display());
        fs::rename(source, &self.path)
            .with_context(|| format!("cannot move {}", source.display()))?;
        let parent = File::open(self.path.parent().unwrap_or(&self.path))?;
        Ok(parent.sync_all()?)
    }

    pub fn move_to(&self, destination: &Path) -> Result<()> {
        make_private_dir(destination.parent().unwrap_or(destination))?;
        fs::rename(&self.path, destination)
            .with_context(|| format!("cannot move the wiki to {}", destination.display()))
    }
}

fn id_file(folder: &Path) -> PathBuf {
    folder.join("id")
}

fn wiki_id_in(folder: &Path) -> Option<WikiId> {
    let text = read_short_file(&id_file(folder))?;
    Some(WikiId(text.trim().parse().ok()?))
}

/// Returns the bytes in the files below `folder`. No symlink is followed, and a file that vanishes
/// during the count is skipped.
pub fn size_of(folder: &Path) -> u64 {
    let mut unvisited = vec![folder.to_owned()];
    let mut bytes = 0;
    while let Some(folder) = unvisited.pop() {
        for entry in entries_of(&folder) {
            let Ok(metadata) = entry.metadata() else { continue };
            if metadata.is_dir() {
                unvisited.push(entry.path());
            } else {
                bytes += metadata.len();
            }
        }
    }
    bytes
}

/// Lists a folder, leaving out whatever cannot be read. A missing folder has no entries.
pub(super) fn entries_of(folder: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}
