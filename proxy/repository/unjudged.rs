//! The working tree of a worker's write that a crash interrupted, when the commit that it began
//! from was damaged too.
//!
//! Such a write cannot simply be rolled back, since the files are the only copy of the text that
//! the damaged commits had. Nor may it be committed, since nobody has judged it. So what differs
//! from the last whole commit is set aside in `unjudged/`, beside the repository, until the gateway
//! has.

use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;
use git2::Oid;
use serde::{Deserialize, Serialize};

use super::durable::{sync_folder_of, write_new};
use super::transaction::WriterRights;
use super::worktree::read_below;
use super::{Folder, Git, Transaction, recovery};

const NOTE: &str = "note.json";

#[derive(Serialize, Deserialize)]
pub struct Unjudged {
    pub rights: WriterRights,
    /// The last whole commit, which the files differ from.
    base: String,
    /// `None` until the working tree has been looked at.
    differences: Option<Differences>,
    /// Whether the working tree is back at the last whole commit.
    is_set_aside: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Differences {
    pub written: Vec<String>,
    pub removed: Vec<String>,
}

fn place(folder: &Folder) -> PathBuf {
    folder.path().join("unjudged")
}

impl Unjudged {
    pub fn is_there(folder: &Folder) -> bool {
        place(folder).symlink_metadata().is_ok()
    }

    /// Notes that the working tree is not to be committed as it is.
    pub(super) fn begin(folder: &Folder, rights: WriterRights, base: Oid) -> Result<()> {
        // One from an earlier crash would be mistaken for this one.
        Self::rescue(folder, &[])?;
        fs::create_dir_all(place(folder))?;
        sync_folder_of(&place(folder))?;
        Self { rights, base: base.to_string(), differences: None, is_set_aside: false }
            .write(folder)
    }

    /// `None` if there is nothing to judge.
    pub fn read(folder: &Folder) -> Option<Self> {
        let file = read_below(&place(folder), NOTE)?;
        serde_json::from_reader(std::io::BufReader::new(file.take(64 << 20))).ok()
    }

    fn write(&self, folder: &Folder) -> Result<()> {
        let (draft, note) = (place(folder).join("draft"), place(folder).join(NOTE));
        let _ = fs::remove_file(&draft);
        write_new(&draft, serde_json::to_string(self)?)?;
        fs::rename(draft, &note)?;
        sync_folder_of(&note)
    }

    /// Moves the files out of the working tree, if `begin` has asked for that. It can be cut short
    /// and run again.
    pub(super) fn set_aside(git: &Git, folder: &Folder) -> Result<()> {
        let Some(mut own) = Self::read(folder).filter(|own| !own.is_set_aside) else {
            return Ok(());
        };
        let repo = folder.repo();
        if own.differences.is_none() {
            let mut differences = Differences::default();
            for entry in recovery::status(git, &repo)?.split(|byte| *byte == 0) {
                let Some(path) = entry.get(3..) else { continue };
                match (str::from_utf8(path), repo.join(OsStr::from_bytes(path)).symlink_metadata())
                {
                    // Otterwiki never stores an empty page, so this one's text did not reach the
                    // disk.
                    (_, Ok(file)) if file.len() == 0 && entry[1] == b'M' => {}
                    (Ok(path), Ok(file)) if !file.is_dir() => differences.written.push(path.into()),
                    (Ok(path), _) => differences.removed.push(path.into()),
                    (Err(_), Ok(_)) => recovery::rescue(folder, OsStr::from_bytes(path))?,
                    (Err(_), Err(_)) => {}
                }
            }
            own.differences = Some(differences);
            own.write(folder)?;
        }
        for path in own.differences().written {
            let aside = place(folder).join("files").join(&path);
            if aside.symlink_metadata().is_err() && repo.join(&path).symlink_metadata().is_ok() {
                fs::create_dir_all(aside.parent().unwrap_or(&repo))?;
                fs::rename(repo.join(&path), &aside)?;
                sync_folder_of(&aside)?;
            }
        }
        Transaction::note(&repo, WriterRights::Nobody)?.undo(git, folder, false)?;
        Self { is_set_aside: true, ..own }.write(folder)
    }

    pub fn base(&self) -> Result<Oid> {
        Ok(self.base.parse()?)
    }

    pub fn differences(&self) -> Differences {
        self.differences.clone().unwrap_or_default()
    }

    pub fn has_written(&self, path: &str) -> bool {
        self.differences.iter().any(|all| all.written.iter().any(|written| written == path))
    }

    /// The content of a file that was written, if it is a plain one of at most `most_bytes`.
    pub fn content(folder: &Folder, path: &str, most_bytes: u64) -> Option<Vec<u8>> {
        let mut file = read_below(&place(folder), &format!("files/{path}"))?;
        file.metadata().ok().filter(|found| found.is_file() && found.len() <= most_bytes)?;
        let mut content = Vec::new();
        file.read_to_end(&mut content).ok().map(|_| content)
    }

    /// Ends it. The files that the wiki has not `taken` go to `rescued/`.
    pub fn rescue(folder: &Folder, taken: &[String]) -> Result<()> {
        if !Self::is_there(folder) {
            return Ok(());
        }
        let files = place(folder).join("files");
        let written = Self::read(folder).map(|own| own.differences().written).unwrap_or_default();
        let taken: std::collections::HashSet<&String> = taken.iter().collect();
        for path in written.iter().filter(|path| !taken.contains(path)) {
            if files.join(path).symlink_metadata().is_ok() {
                recovery::rescue_from(folder, &files, OsStr::new(path))?;
            }
        }
        fs::remove_dir_all(place(folder))?;
        sync_folder_of(&place(folder))
    }
}
