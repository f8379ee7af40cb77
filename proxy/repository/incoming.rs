//! Commits from outside. Their objects are kept apart until every rule has been checked, so a
//! refusal leaves nothing behind.

use std::fs::{self, DirEntry, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use anyhow::Context;
use tempfile::TempDir;

use super::commits::{Rejection, refuse};
use super::durable::sync_folder_of;
use super::folder::size_of;
use super::git::FailureCause;
use super::sandbox::Sandbox;
use super::{Folder, Git, Objects};

/// The sender is told no more than this of what git says about a bad pack.
const MAX_QUOTED_BYTES: usize = 400;
/// This much of it is searched for a full disk, which git names after a path of any length.
const MAX_STDERR_BYTES: usize = 16 << 10;

pub struct Incoming {
    /// The wiki's objects together with the new ones.
    objects: Objects,
    /// The folder that holds the new objects until they are admitted.
    quarantine: TempDir,
}

impl Incoming {
    /// Has git check that the pack is sound, and that all it refers to is in it or in the wiki.
    pub fn receive(
        git: &Git,
        folder: &Folder,
        scratch: &Path,
        pack: impl Read,
    ) -> Result<Self, Rejection> {
        let quarantine = make_quarantine(scratch)?;
        match index_pack(git, folder, quarantine.path(), scratch, pack)? {
            PackVerdict::Sound => {}
            PackVerdict::Bad { why } => {
                return refuse(format!("git did not accept these objects: {}", why.trim()));
            }
        }
        let mut objects = Objects::open(&folder.repo())?;
        objects.add_alternate(quarantine.path())?;
        Ok(Self { objects, quarantine })
    }

    /// Returns the bytes that the new objects take on disk.
    pub fn size(&self) -> u64 {
        size_of(self.quarantine.path())
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    /// Moves the objects into the wiki. git has already put their bytes on disk.
    pub fn admit(self) -> anyhow::Result<()> {
        let packs = self.objects.path.join(".git/objects/pack");
        fs::create_dir_all(&packs)?;
        let mut files: Vec<DirEntry> =
            fs::read_dir(self.quarantine.path().join("pack"))?.collect::<Result<_, _>>()?;
        // The pack's index goes last, since a reader that finds it expects the pack.
        let is_index = |file: &DirEntry| file.path().extension().is_some_and(|end| end == "idx");
        files.sort_by_key(is_index);
        for file in files {
            let destination = packs.join(file.file_name());
            if fs::rename(file.path(), &destination).is_err() {
                // The wiki is on another file system.
                let temporary = packs.join("tmp_incoming");
                fs::copy(file.path(), &temporary)?;
                File::open(&temporary)?.sync_all()?;
                fs::rename(temporary, &destination)?;
            }
            sync_folder_of(&destination)?;
        }
        Ok(())
    }
}

fn make_quarantine(scratch: &Path) -> anyhow::Result<TempDir> {
    let quarantine = tempfile::Builder::new().prefix("incoming-").tempdir_in(scratch)?;
    fs::create_dir(quarantine.path().join("pack"))?;
    Ok(quarantine)
}

enum PackVerdict {
    Sound,
    /// git refused the pack. `why` is the start of what it said, on one line.
    Bad {
        why: String,
    },
}

/// Has git check `pack` and store it in `quarantine`. A full disk is an error, and no verdict on
/// the pack.
fn index_pack(
    git: &Git,
    folder: &Folder,
    quarantine: &Path,
    scratch: &Path,
    mut pack: impl Read,
) -> anyhow::Result<PackVerdict> {
    let stderr_file = tempfile::tempfile_in(scratch)?;
    let sandbox = Sandbox::default().reading(folder.path()).writing(quarantine);
    let mut child = git
        .command_in(&sandbox, &folder.repo())
        .args(["index-pack", "--stdin", "--fix-thin", "--strict"])
        .env("GIT_OBJECT_DIRECTORY", quarantine)
        .env("GIT_ALTERNATE_OBJECT_DIRECTORIES", ".git/objects")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(stderr_file.try_clone()?)
        .spawn()?;
    let mut stdin = child.stdin.take().context("no pipe to git")?;
    // If git stops reading, its exit status says why.
    let _ = io::copy(&mut pack, &mut stdin);
    drop(stdin);
    let status = child.wait()?;

    let mut buffer = vec![0; MAX_STDERR_BYTES];
    let length = stderr_file.read_at(&mut buffer, 0)?;
    if status.success() {
        return Ok(PackVerdict::Sound);
    }
    let stderr = String::from_utf8_lossy(&buffer[..length]);
    let why = String::from_utf8_lossy(&buffer[..length.min(MAX_QUOTED_BYTES)]).replace('\n', " ");
    match FailureCause::of(&stderr) {
        FailureCause::DiskFull => Err(FailureCause::DiskFull.into_error(why)),
        FailureCause::InvalidPath | FailureCause::Other => Ok(PackVerdict::Bad { why }),
    }
}
