//! One wiki's folder: `repo/`, Otterwiki's `wiki.db`, and an `id` file.
//!
//! A slug can pass to a new wiki while a request for the old one still waits. The `id` file
//! tells them apart.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Mode, OFlags};
use tempfile::TempDir;

use super::sandbox::Sandbox;
use super::{Author, Git};
use crate::base::names::{ExcerptId, RepositoryId, Slug, WikiId};
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::config::data_dir::DataDir;

/// Otterwiki's own first page sends people to registration and mail settings, which are closed.
const HOME_PAGE: &str = include_str!("home.md");

const FIRST_MESSAGE: &str = "Create the wiki";

#[derive(Clone, Debug)]
pub struct Folder {
    path: PathBuf,
    wiki: WikiId,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// The folder is the wiki itself, on one machine.
    Original,
    /// The folder is this gateway's copy of a wiki that several gateways share.
    Replica,
    Excerpt(ExcerptId),
}

impl Folder {
    /// The folder of the whole wiki on this gateway.
    pub fn of(data_dir: &DataDir, slug: &Slug, wiki: WikiId) -> Self {
        if data_dir.shared().is_some() {
            return Self::of_replica(data_dir, wiki);
        }
        Self { path: data_dir.wiki(slug), wiki, kind: Kind::Original }
    }

    /// A replica's folder is named by the wiki's id, since another gateway may change its slug.
    pub fn of_replica(data_dir: &DataDir, wiki: WikiId) -> Self {
        Self { path: data_dir.wikis().join(wiki.to_string()), wiki, kind: Kind::Replica }
    }

    pub fn of_excerpt(data_dir: &DataDir, wiki: WikiId, excerpt: ExcerptId) -> Self {
        Self { path: data_dir.excerpt(excerpt).join("wiki"), wiki, kind: Kind::Excerpt(excerpt) }
    }

    /// The same wiki, while it is being put together.
    pub(super) fn at(&self, path: &Path) -> Self {
        Self { path: path.into(), ..*self }
    }

    pub fn is_a_replica(&self) -> bool {
        self.kind == Kind::Replica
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

    /// The wiki that this folder holds, or holds an excerpt of.
    pub fn wiki_id(&self) -> WikiId {
        self.wiki
    }

    pub fn repo(&self) -> PathBuf {
        self.path.join("repo")
    }

    pub fn sandbox(&self) -> Sandbox {
        Sandbox::default().writing(&self.path).disposable(self.kind != Kind::Original)
    }

    pub fn is_ours(&self) -> bool {
        read_note(&self.path.join("id")).is_some_and(|id| id.trim() == self.id().to_string())
    }

    /// For a wiki that may have been renamed. It looks into every folder.
    pub fn search(data_dir: &DataDir, id: WikiId) -> Option<Self> {
        let all = fs::read_dir(data_dir.wikis()).ok()?.flatten();
        all.map(|entry| Self { path: entry.path(), wiki: id, kind: Kind::Original })
            .find(Self::is_ours)
    }

    /// Folders that are under a slug that no wiki has, each with the missing one that it is.
    pub fn strays(data_dir: &DataDir, slugs: &HashMap<WikiId, Slug>) -> Vec<(PathBuf, Self)> {
        let known: HashSet<&str> = slugs.values().map(Slug::as_str).collect();
        let stray = |entry: fs::DirEntry| {
            entry
                .file_name()
                .to_str()
                .filter(|name| !known.contains(name))?
                .parse::<Slug>()
                .ok()?;
            let id = WikiId(read_note(&entry.path().join("id"))?.trim().parse().ok()?);
            Some((entry.path(), Self::of(data_dir, slugs.get(&id)?, id)))
                .filter(|(_, own)| !own.path.exists())
        };
        fs::read_dir(data_dir.wikis()).into_iter().flatten().flatten().filter_map(stray).collect()
    }

    /// Changes whenever the branch moves. `None` during a write. It opens no repository.
    pub fn branch_stamp(&self) -> Option<String> {
        let git = self.repo().join(".git");
        let head =
            read_note(&git.join("HEAD")).filter(|_| !super::Transaction::is_open(&self.repo()))?;
        let branch = head
            .trim_end()
            .strip_prefix("ref: ")
            .filter(|name| !name.contains("..") && name.starts_with("refs/"))?;
        let packed = || {
            Some(format!("{:?}", git.join("packed-refs").symlink_metadata().ok()?.modified().ok()?))
        };
        read_note(&git.join(branch)).or_else(packed).map(|text| Self::stamp_of(text.trim_end()))
    }

    pub fn stamp_of(commit: &str) -> String {
        crate::base::secret::Digest::of(format!("{commit}\n")).to_hex()
    }

    /// Makes the folder with a first page. It appears whole or not at all.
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
        git.commit(repo, &Author::gateway(), FIRST_MESSAGE)
    }

    /// Whether it is the commit that `create` makes.
    pub fn was_made_with(commit: &git2::Commit<'_>) -> bool {
        let home = git2::Oid::hash_object(git2::ObjectType::Blob, HOME_PAGE.as_bytes()).ok();
        commit.parent_count() == 0
            // An amended commit keeps its author and message.
            && commit.tree().is_ok_and(|tree| tree.iter().map(|file| file.id()).eq(home))
            && commit.message_bytes().trim_ascii() == FIRST_MESSAGE.as_bytes()
            && commit.author().email_bytes() == Author::gateway().email.as_bytes()
    }

    /// An empty folder in which to put together what is to be at `path`.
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
        let mut id = File::create(staging.path().join("id"))?;
        writeln!(id, "{}", self.id())?;
        id.sync_all()?;
        fs::rename(staging.path(), &self.path)?;
        let _ = staging.keep();
        Ok(())
    }

    /// Where its folder is kept while the wiki is deleted.
    pub fn of_deleted(data_dir: &DataDir, slug: &Slug, id: WikiId) -> Self {
        Self { path: data_dir.deleted_wiki(slug, id), wiki: id, kind: Kind::Original }
    }

    /// Waits until no other process is writing. The lock lasts as long as the returned file.
    pub fn lock(&self) -> Result<File> {
        let folder = File::open(&self.path)
            .with_context(|| format!("cannot open {}", self.path.display()))?;
        folder.lock()?;
        ensure!(self.is_ours(), "{}/id does not hold the id {}", self.path.display(), self.id());
        Ok(folder)
    }

    /// The bytes in its files, less its workers' scratch files and what was rescued.
    pub fn size(&self) -> u64 {
        let not_its_own = ["tmp", "rescued"].map(|name| size_of(&self.path.join(name)));
        size_of(&self.path).saturating_sub(not_its_own.iter().sum())
    }

    pub fn history_size(&self) -> u64 {
        size_of(&self.repo().join(".git/objects"))
    }

    pub fn move_from(&self, source: &Path) -> Result<()> {
        ensure!(!self.path.exists(), "{} is in the way; move it first", self.path.display());
        fs::rename(source, &self.path)
            .with_context(|| format!("cannot move {}", source.display()))?;
        Ok(File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()?)
    }

    pub fn move_to(&self, destination: &Path) -> Result<()> {
        make_private_dir(destination.parent().unwrap_or(destination))?;
        fs::rename(&self.path, destination)
            .with_context(|| format!("cannot move the wiki to {}", destination.display()))
    }
}

/// A short file, which a worker can replace with a symlink or a very long one.
pub(super) fn read_note(path: &Path) -> Option<String> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = rustix::fs::open(path, flags, Mode::empty()).ok()?;
    std::io::read_to_string(File::from(file).take(1024)).ok()
}

/// It follows no symlink, and skips what vanishes while it counts.
pub fn size_of(folder: &Path) -> u64 {
    let (mut folders, mut bytes) = (vec![folder.to_owned()], 0);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(found) if found.is_dir() => folders.push(entry.path()),
                found => bytes += found.map_or(0, |file| file.len()),
            }
        }
    }
    bytes
}
