//! Tells cheaply that a wiki's branch has not moved, whichever program might have moved it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::transaction_note::TransactionNote;
use super::worktree::read_short_file;
use super::{Objects, checkout};

/// The state, at one moment, of the files that say where the branch is.
///
/// git replaces these files and never writes in them, so a file's inode and time tell whether it
/// has changed. The branch's own file is the exception: it can be replaced twice within one tick of
/// the clock, so its content is compared.
#[derive(Clone)]
pub struct BranchMark(Arc<RefFiles>);

struct RefFiles {
    head: StampedFile,
    branch_file: PathBuf,
    /// The content of `branch_file`, or `None` if the branch has no file of its own.
    branch_content: Option<String>,
    /// The file that says where the branch is, if the branch has no file of its own.
    packed_refs: StampedFile,
}

impl BranchMark {
    /// Takes a mark, which must be done before the branch is read. Returns `None` during a write,
    /// whose end may change the wiki's commit or its pages without changing any of these files.
    pub fn of(objects: &Objects) -> Option<Self> {
        let git_dir = objects.path.join(".git");
        let head = StampedFile::at(git_dir.join("HEAD"));
        let packed_refs = StampedFile::at(git_dir.join("packed-refs"));
        let branch_file = git_dir.join(objects.checked_out_branch().ok()?);
        let branch_content = read_short_file(&branch_file);
        if TransactionNote::exists(&objects.path) || checkout::is_unfinished(&objects.path) {
            return None;
        }
        Some(Self(Arc::new(RefFiles { head, branch_file, branch_content, packed_refs })))
    }

    /// Whether the branch is still where it was. This takes a few system calls that are answered
    /// from memory, so it may be called on an async thread.
    pub fn still_holds(&self) -> bool {
        let RefFiles { head, branch_file, branch_content, packed_refs } = &*self.0;
        head.is_unchanged()
            && read_short_file(branch_file) == *branch_content
            && (branch_content.is_some() || packed_refs.is_unchanged())
    }
}

struct StampedFile {
    path: PathBuf,
    /// The file's stamp when the mark was taken, or `None` if there was no such file.
    stamp: Option<Stamp>,
}

impl StampedFile {
    fn at(path: PathBuf) -> Self {
        Self { stamp: Stamp::of(&path), path }
    }

    fn is_unchanged(&self) -> bool {
        Stamp::of(&self.path) == self.stamp
    }
}

#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    ctime: i64,
    ctime_nsec: i64,
}

impl Stamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.symlink_metadata().ok()?;
        Some(Self { inode: file.ino(), ctime: file.ctime(), ctime_nsec: file.ctime_nsec() })
    }
}
