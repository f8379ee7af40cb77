//! Commits from outside. Their objects are kept apart until every rule has been checked, so a
//! refusal leaves nothing behind.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use anyhow::Context;
use tempfile::TempDir;

use super::commits::{Rejection, refuse};
use super::durable::sync_folder_of;
use super::sandbox::Sandbox;
use super::{Folder, Git, Objects};

pub struct Incoming {
    /// Sees both the wiki's objects and the new ones.
    objects: Objects,
    quarantine: TempDir,
}

impl Incoming {
    /// Has git check that the pack is sound, and that all it refers to is in it or in the wiki.
    pub fn receive(
        git: &Git,
        folder: &Folder,
        scratch: &std::path::Path,
        mut pack: impl Read,
    ) -> Result<Self, Rejection> {
        let repo = folder.repo();
        let mut index = || -> anyhow::Result<_> {
            let quarantine = tempfile::Builder::new().prefix("incoming-").tempdir_in(scratch)?;
            fs::create_dir(quarantine.path().join("pack"))?;
            let complaints = tempfile::tempfile_in(scratch)?;
            let sandbox = Sandbox::default().reading(folder.path()).writing(quarantine.path());
            let mut child = git
                .command_in(&sandbox, &repo)
                .args(["index-pack", "--stdin", "--fix-thin", "--strict"])
                .env("GIT_OBJECT_DIRECTORY", quarantine.path())
                .env("GIT_ALTERNATE_OBJECT_DIRECTORIES", ".git/objects")
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(complaints.try_clone()?)
                .spawn()?;
            // If git stops reading, its exit status says why.
            let _ = std::io::copy(&mut pack, &mut child.stdin.take().context("no pipe to git")?);
            let mut start = vec![0; 400];
            let is_sound = child.wait()?.success();
            let length = std::os::unix::fs::FileExt::read_at(&complaints, &mut start, 0)?;
            let complaint = String::from_utf8_lossy(&start[..length]).replace('\n', " ");
            Ok((quarantine, (!is_sound).then_some(complaint)))
        };
        let (quarantine, complaint) = index()?;
        if let Some(complaint) = complaint {
            if crate::base::disk::is_cause_of(&complaint) {
                return Err(anyhow::anyhow!(complaint).into());
            }
            return refuse(format!("git did not accept these objects: {}", complaint.trim()));
        }
        let mut objects = Objects::open(&repo)?;
        objects.borrow_from(quarantine.path())?;
        Ok(Self { objects, quarantine })
    }

    /// The room that its objects take on disk.
    pub fn size(&self) -> u64 {
        super::folder::size_of(self.quarantine.path())
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    /// Moves the objects into the wiki. git has already put their bytes on disk.
    pub fn admit(self) -> anyhow::Result<()> {
        let packs = self.objects.path.join(".git/objects/pack");
        fs::create_dir_all(&packs)?;
        let mut files: Vec<_> =
            fs::read_dir(self.quarantine.path().join("pack"))?.collect::<Result<_, _>>()?;
        // A reader that finds the index expects the pack.
        files.sort_by_key(|file| file.path().extension().is_some_and(|end| end == "idx"));
        for file in files {
            let destination = packs.join(file.file_name());
            if fs::rename(file.path(), &destination).is_err() {
                // The wiki is on another file system.
                let temporary = packs.join("tmp_incoming");
                fs::copy(file.path(), &temporary)?;
                fs::File::open(&temporary)?.sync_all()?;
                fs::rename(temporary, &destination)?;
            }
            sync_folder_of(&destination)?;
        }
        Ok(())
    }
}
