//! Tells cheaply that a wiki's branch has not moved, whichever program might have moved it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::folder::read_note;
use super::{Objects, Transaction, is_unfinished};

/// git replaces these files, and never writes in them. So their inodes and times tell, apart from
/// the branch's own, which can be replaced twice within one tick of the clock.
#[derive(Clone)]
pub struct BranchMark(Arc<Files>);

struct Files {
    head: (PathBuf, Stamp),
    branch: (PathBuf, Option<String>),
    /// Where the branch is, if it has no file.
    packed: (PathBuf, Stamp),
}

type Stamp = Option<(u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    path.symlink_metadata().ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
}

impl BranchMark {
    /// Take it before reading the branch. `None` during a write, whose end may change the wiki's
    /// commit or its pages, and none of these files.
    pub fn of(objects: &Objects) -> Option<Self> {
        let git = objects.path.join(".git");
        let stamped = |name| (git.join(name), stamp(&git.join(name)));
        let (head, packed) = (stamped("HEAD"), stamped("packed-refs"));
        let branch = git.join(objects.checked_out_branch().ok()?);
        let files = Files { head, packed, branch: (branch.clone(), read_note(&branch)) };
        (!Transaction::is_open(&objects.path) && !is_unfinished(&objects.path))
            .then(|| Self(files.into()))
    }

    /// A few system calls, answered from memory, so they may be made on the async thread.
    pub fn still_holds(&self) -> bool {
        let Files { head, branch, packed } = &*self.0;
        let is_same = |(path, then): &(PathBuf, Stamp)| stamp(path) == *then;
        is_same(head) && read_note(&branch.0) == branch.1 && (branch.1.is_some() || is_same(packed))
    }
}
