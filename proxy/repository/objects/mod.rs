//! A repository's commits, trees and blobs, read and written in this process by libgit2.
//!
//! No text is read from the working tree, so no symlink on disk is ever followed.

mod comparison;
mod entry;
mod subtrees;
mod symlinks;
mod writing;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
pub(super) use comparison::{MAX_CHANGES, MAX_DEPTH, TooBig};
pub(super) use entry::are_nested;
pub use entry::{Change, Entry, FileEntry};
use git2::{ConfigLevel, ErrorCode, Oid, Repository, RepositoryOpenFlags, Sort, StatusOptions};

use super::tampering::refuse_ways_out;
use super::transaction_note::TransactionNote;

const LFS_POINTER_START: &[u8] = b"version https://git-lfs.github.com/spec/";
/// Git LFS keeps every pointer file below this size.
const MAX_LFS_POINTER_BYTES: u64 = 1024;

pub struct Objects {
    pub(super) repo: Repository,
    /// The folder of the working tree, which has `.git` in it.
    pub(super) path: PathBuf,
    /// A second folder of objects that is read, such as the quarantine of a push.
    pub(super) alternate: Option<PathBuf>,
}

/// Keeps libgit2 from the operator's own git settings, which a confined thread could not read.
/// This must be called before any other thread starts.
pub fn ignore_personal_config() -> Result<()> {
    for level in [ConfigLevel::System, ConfigLevel::XDG, ConfigLevel::Global] {
        // SAFETY: this writes libgit2's global state with no lock, and there is no other thread.
        #[allow(unsafe_code)]
        unsafe {
            git2::opts::set_search_path(level, "")?;
        }
    }
    Ok(())
}

impl Objects {
    /// Opens the repository at `path`. A wiki's repository must be opened inside its sandbox.
    pub fn open(path: &Path) -> Result<Self> {
        refuse_ways_out(path)?;
        let flags = RepositoryOpenFlags::NO_SEARCH | RepositoryOpenFlags::NO_DOTGIT;
        let ceiling_dirs: [&str; 0] = [];
        let repo = Repository::open_ext(path.join(".git"), flags, ceiling_dirs)
            .with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Self { repo, path: path.into(), alternate: None })
    }

    /// Makes the objects in `folder` readable too, until `self` is dropped.
    pub(super) fn add_alternate(&mut self, folder: &Path) -> Result<()> {
        self.alternate = Some(folder.into());
        let folder = folder.to_str().context("data_dir is not UTF-8")?;
        Ok(self.repo.odb()?.add_disk_alternate(folder)?)
    }

    /// Returns the wiki's folder, which has the repository in it.
    pub(super) fn wiki_folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Returns the full name of the branch that Otterwiki shows. During a transaction, that is the
    /// branch on which the transaction began.
    pub fn branch(&self) -> Result<String> {
        match TransactionNote::read(&self.path) {
            Some(note) => Ok(note.branch),
            None => self.checked_out_branch(),
        }
    }

    pub(super) fn checked_out_branch(&self) -> Result<String> {
        let head = self.repo.find_reference("HEAD")?;
        Ok(head.symbolic_target()?.context("HEAD is not on a branch")?.to_owned())
    }

    /// Returns the last commit that has been accepted, or `None` before the first.
    pub fn head(&self) -> Result<Option<Oid>> {
        loop {
            let tip_before = self.tip();
            if let Some(note) = TransactionNote::read(&self.path) {
                return Ok(note.base);
            }
            // `tip_before` may be the commit of a transaction that was rolled back just before its
            // note was looked for, so the branch is read again.
            let tip_after = self.tip()?;
            if tip_before.is_ok_and(|tip_before| tip_before == tip_after) {
                return Ok(tip_after);
            }
        }
    }

    /// Returns the commit that the branch is at, even if that is a worker's commit that has yet to
    /// be judged.
    pub(super) fn tip(&self) -> Result<Option<Oid>> {
        match self.repo.refname_to_id("HEAD") {
            Ok(id) => Ok(Some(id)),
            Err(error) if matches!(error.code(), ErrorCode::NotFound | ErrorCode::UnbornBranch) => {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Whether the working tree and git's index hold just what the branch does.
    pub(super) fn is_clean(&self) -> Result<bool> {
        let mut options = StatusOptions::new();
        options.include_untracked(true).recurse_untracked_dirs(true).exclude_submodules(true);
        options.include_ignored(true).recurse_ignored_dirs(true);
        // GitPython leaves a file's times out of the index, so the file would be read again each
        // time. They are therefore written to the index here, unless that fails.
        let mut statuses = self.repo.statuses(Some(options.update_index(true)));
        if statuses.is_err() {
            statuses = self.repo.statuses(Some(options.update_index(false)));
        }
        Ok(statuses.map_err(TooBig::if_too_deep)?.is_empty())
    }

    pub fn commit(&self, id: Oid) -> Result<git2::Commit<'_>> {
        Ok(self.repo.find_commit(id)?)
    }

    /// Returns `None` unless the id of exactly one object starts with `prefix`, and that object is
    /// a commit.
    pub fn commit_starting(&self, prefix: &str) -> Option<Oid> {
        self.repo.find_commit_by_prefix(prefix).ok().map(|commit| commit.id())
    }

    /// Returns the commit that git takes `name` for, such as `HEAD~2` or the start of an id.
    pub fn commit_named(&self, name: &str) -> Option<git2::Commit<'_>> {
        self.repo.revparse_single(name).ok()?.peel_to_commit().ok()
    }

    /// Whether `ancestor` is in the history of `commit`, or is `commit` itself.
    pub fn has_ancestor(&self, commit: Oid, ancestor: Oid) -> bool {
        commit == ancestor || self.repo.graph_descendant_of(commit, ancestor).unwrap_or(false)
    }

    /// Returns the commits that `new` has and `old` lacks, parents first.
    pub fn commits_between(&self, old: Option<Oid>, new: Oid) -> Result<Vec<Oid>> {
        let mut walk = self.repo.revwalk()?;
        walk.set_sorting(Sort::TOPOLOGICAL | Sort::TIME | Sort::REVERSE)?;
        walk.push(new)?;
        if let Some(old) = old {
            walk.hide(old)?;
        }
        Ok(walk.collect::<Result<_, _>>()?)
    }

    /// Returns the bytes in an object, without reading its content.
    pub fn size(&self, id: Oid) -> Result<u64> {
        let (size, _type) = self.repo.odb()?.read_header(id)?;
        Ok(size as u64)
    }

    pub fn blob(&self, id: Oid) -> Result<git2::Blob<'_>> {
        Ok(self.repo.find_blob(id)?)
    }

    /// Whether `file` only points to content that Git LFS keeps on another server.
    pub fn is_lfs_pointer(&self, file: Entry) -> bool {
        self.size(file.id).is_ok_and(|size| size < MAX_LFS_POINTER_BYTES)
            && self.blob(file.id).is_ok_and(|blob| blob.content().starts_with(LFS_POINTER_START))
    }

    /// Returns what a commit has at `path`. No symlink is followed.
    pub fn entry(&self, commit: Oid, path: &str) -> Result<Option<Entry>> {
        let tree = self.commit(commit)?.tree()?;
        Ok(tree.get_path(Path::new(path)).ok().as_ref().map(Entry::of))
    }

    /// Returns the name and the entry of each plain file that is directly in `folder`.
    pub fn files_in(&self, commit: Oid, folder: &str) -> Result<Vec<(String, Entry)>> {
        let Some(folder) = self.entry(commit, folder)?.filter(|entry| entry.is_folder()) else {
            return Ok(Vec::new());
        };
        let mut files = Vec::new();
        for child in &self.repo.find_tree(folder.id)? {
            let entry = Entry::of(&child);
            if entry.is_file()
                && let Ok(name) = str::from_utf8(child.name_bytes())
            {
                files.push((name.to_owned(), entry));
            }
        }
        Ok(files)
    }
}
