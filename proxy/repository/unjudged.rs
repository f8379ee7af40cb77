//! The working tree of a worker's write that a crash interrupted, when the commit that it began
//! from was damaged too.
//!
//! Such a write cannot simply be rolled back, since the files are the only copy of the text that
//! the damaged commits had. Nor may it be committed, since nobody has judged it. So what differs
//! from the last intact commit is set aside in `unjudged/`, beside the repository, until the
//! gateway has judged it.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io::{BufReader, Read};
use std::path::PathBuf;

use anyhow::Result;
use git2::Oid;
use serde::{Deserialize, Serialize};

use super::durable::{sync_folder_of, write_new};
use super::worktree::open_below;
use super::{Folder, Git, WriterRights, git_index, rescue, rollback};

const NOTE_NAME: &str = "note.json";
const MAX_NOTE_BYTES: u64 = 64 << 20;

/// The note in `unjudged/`, which says whose write it was and how far setting it aside has got.
#[derive(Serialize, Deserialize)]
pub struct Unjudged {
    pub rights: WriterRights,
    /// The id of the last intact commit, which the files differ from.
    base: String,
    /// How the working tree differed from `base`, or `None` until it has been looked at.
    differences: Option<Differences>,
    /// Whether the working tree is back at the last intact commit.
    is_set_aside: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Differences {
    pub written: Vec<String>,
    pub removed: Vec<String>,
}

fn unjudged_dir(folder: &Folder) -> PathBuf {
    folder.path().join("unjudged")
}

impl Unjudged {
    pub fn is_there(folder: &Folder) -> bool {
        unjudged_dir(folder).symlink_metadata().is_ok()
    }

    /// Notes that the working tree is not to be committed as it is.
    pub(super) fn begin(folder: &Folder, rights: WriterRights, base: Oid) -> Result<()> {
        // The files of an earlier crash would be mistaken for those of this one.
        Self::rescue(folder, &[])?;
        fs::create_dir_all(unjudged_dir(folder))?;
        sync_folder_of(&unjudged_dir(folder))?;
        let note = Self { rights, base: base.to_string(), differences: None, is_set_aside: false };
        note.write(folder)
    }

    /// Returns `None` if there is nothing to judge.
    pub fn read(folder: &Folder) -> Option<Self> {
        let file = open_below(&unjudged_dir(folder), NOTE_NAME)?;
        serde_json::from_reader(BufReader::new(file.take(MAX_NOTE_BYTES))).ok()
    }

    /// Replaces the note in one step.
    fn write(&self, folder: &Folder) -> Result<()> {
        let draft = unjudged_dir(folder).join("draft");
        let note_file = unjudged_dir(folder).join(NOTE_NAME);
        let _ = fs::remove_file(&draft);
        write_new(&draft, &serde_json::to_string(self)?)?;
        fs::rename(draft, &note_file)?;
        sync_folder_of(&note_file)
    }

    /// Moves the files out of the working tree, if `begin` has asked for that. This can be cut
    /// short and run again.
    pub(super) fn set_aside(git: &Git, folder: &Folder) -> Result<()> {
        let Some(mut note) = Self::read(folder) else { return Ok(()) };
        if note.is_set_aside {
            return Ok(());
        }
        if note.differences.is_none() {
            note.differences = Some(find_differences(git, folder)?);
            note.write(folder)?;
        }
        for path in note.differences().written {
            move_aside(folder, &path)?;
        }
        rollback::discard_uncommitted(git, folder)?;
        note.is_set_aside = true;
        note.write(folder)
    }

    pub fn base(&self) -> Result<Oid> {
        Ok(self.base.parse()?)
    }

    pub fn differences(&self) -> Differences {
        self.differences.clone().unwrap_or_default()
    }

    pub fn has_written(&self, path: &str) -> bool {
        let Some(differences) = &self.differences else { return false };
        differences.written.iter().any(|written| written == path)
    }

    /// Returns the content of a file that was written, if it is a plain one of at most `max_bytes`.
    pub fn content(folder: &Folder, path: &str, max_bytes: u64) -> Option<Vec<u8>> {
        let mut file = open_below(&unjudged_dir(folder), &format!("files/{path}"))?;
        let metadata = file.metadata().ok()?;
        if !metadata.is_file() || metadata.len() > max_bytes {
            return None;
        }
        let mut content = Vec::new();
        file.read_to_end(&mut content).ok()?;
        Some(content)
    }

    /// Removes `unjudged/`. The files that the wiki has not `taken` go to `rescued/` first.
    pub fn rescue(folder: &Folder, taken: &[String]) -> Result<()> {
        if !Self::is_there(folder) {
            return Ok(());
        }
        let files = unjudged_dir(folder).join("files");
        let written = Self::read(folder).map(|note| note.differences().written).unwrap_or_default();
        let taken: HashSet<&String> = taken.iter().collect();
        for path in &written {
            if !taken.contains(path) && files.join(path).symlink_metadata().is_ok() {
                rescue::from_below(folder, &files, OsStr::new(path))?;
            }
        }
        fs::remove_dir_all(unjudged_dir(folder))?;
        sync_folder_of(&unjudged_dir(folder))
    }
}

/// Lists what is not committed. A file whose name is not UTF-8 cannot go into the note, so it is
/// rescued at once.
fn find_differences(git: &Git, folder: &Folder) -> Result<Differences> {
    let repo = folder.repo();
    let mut differences = Differences::default();
    for file in git_index::status(git, &repo)? {
        let on_disk = repo.join(&file.path).symlink_metadata().ok();
        // Otterwiki never stores an empty page, so the text of this one did not reach the disk.
        if file.is_modified && on_disk.as_ref().map(Metadata::len) == Some(0) {
            continue;
        }
        let Some(path) = file.path.to_str() else {
            if on_disk.is_some() {
                rescue::from_repository(folder, &file.path)?;
            }
            continue;
        };
        if on_disk.is_some_and(|metadata| !metadata.is_dir()) {
            differences.written.push(path.into());
        } else {
            differences.removed.push(path.into());
        }
    }
    Ok(differences)
}

/// Moves a file from the working tree to `unjudged/files/`, unless an earlier run has done so.
fn move_aside(folder: &Folder, path: &str) -> Result<()> {
    let repo = folder.repo();
    let source = repo.join(path);
    let destination = unjudged_dir(folder).join("files").join(path);
    if destination.symlink_metadata().is_err() && source.symlink_metadata().is_ok() {
        fs::create_dir_all(destination.parent().unwrap_or(&repo))?;
        fs::rename(source, &destination)?;
        sync_folder_of(&destination)?;
    }
    Ok(())
}
