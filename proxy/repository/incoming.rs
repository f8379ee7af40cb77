//! Commits from outside. Their objects are kept apart until every rule has been checked, so a
//! refusal leaves nothing behind.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use anyhow::Context;
use git2::Oid;
use tempfile::TempDir;

use super::checkout::sync_folder_of;
use super::objects::{MAX_CHANGES, TooBig};
use super::{Change, Entry, Folder, Git, Objects, names};
use crate::sandbox::Sandbox;

const MAX_LINKS: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    /// For the sender to read, on one line.
    #[error("{0}")]
    Refused(String),
    #[error("{0:#}")]
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for Rejection {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<TooBig>() { Self::Refused(error.to_string()) } else { Self::Failed(error) }
    }
}

fn refuse<T>(why: impl Into<String>) -> Result<T, Rejection> {
    Err(Rejection::Refused(why.into()))
}

fn within_budget(touched: usize) -> Result<(), Rejection> {
    if touched > MAX_CHANGES { refuse(TooBig.to_string()) } else { Ok(()) }
}

/// Otterwiki could not show its changelog again after a date that Python cannot hold.
fn vet_dates(commit: &git2::Commit<'_>) -> Result<(), Rejection> {
    let is_sane = |when: git2::Time| (0..250_000_000_000).contains(&when.seconds());
    // libgit2 reads a zone that is out of range as UTC, so the text is judged.
    let has_sane_zone = |field| {
        let line = commit.header_field_bytes(field).map(|line| line.to_vec()).unwrap_or_default();
        let zone =
            line.last_chunk::<4>().and_then(|zone| str::from_utf8(zone).ok()?.parse::<u32>().ok());
        zone.is_some_and(|zone| zone < 2400 && zone % 100 < 60)
    };
    let are_sane = is_sane(commit.author().when())
        && is_sane(commit.committer().when())
        && has_sane_zone("author")
        && has_sane_zone("committer");
    if are_sane { Ok(()) } else { refuse("a commit's date or time zone is out of range") }
}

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
            if crate::disk::is_cause_of(&complaint) {
                return Err(anyhow::anyhow!(complaint).into());
            }
            return refuse(format!("git did not accept these objects: {}", complaint.trim()));
        }
        let objects = Objects::open(&repo)?;
        objects.borrow_from(quarantine.path())?;
        Ok(Self { objects, quarantine })
    }

    /// Checks a move of the branch, and returns what it would change.
    pub fn vet(
        &self,
        from: Option<Oid>,
        to: Oid,
        max_bytes: u64,
    ) -> Result<Vec<Change>, Rejection> {
        let objects = &self.objects;
        if objects.commit(to).is_err() {
            return refuse("what was sent is not a commit");
        }
        if from.is_some_and(|from| !objects.has_ancestor(to, from)) {
            return refuse("a force push would discard edits; pull first, then push");
        }
        // An older commit counts too, since Otterwiki can revert to it.
        let mut touched = 0;
        for id in objects.commits_between(from, to)? {
            let commit = objects.commit(id)?;
            // Each parent's difference is worked out, however little of it is the commit's own.
            for parent in commit.parent_ids().skip(1) {
                touched += objects.changes(Some(parent), Some(id))?.len() + 1;
                within_budget(touched)?;
            }
            let changes = objects.changes(commit.parent_ids().next(), Some(id))?;
            touched += changes.iter().map(|change| 1 + change.path.len() / 128).sum::<usize>();
            within_budget(touched)?;
            let verdict = vet_dates(&commit)
                .and_then(|()| changes.iter().try_for_each(|one| self.vet_kind(one)));
            verdict.or_else(|error| match error {
                Rejection::Refused(why) => refuse(format!("{why} (commit {id:.7})")),
                failure => Err(failure),
            })?;
        }
        // The index must be able to read the whole tree, and follows each symlink at each change.
        let tree = objects.changes(None, Some(to))?;
        if tree.iter().filter(|file| file.new.is_some_and(Entry::is_link)).count() > MAX_LINKS {
            return refuse(format!("a wiki may have {MAX_LINKS} symlinks"));
        }
        let changes = objects.changes(from, Some(to))?;
        let mut bytes = 0;
        for change @ Change { path, new, .. } in &changes {
            let Some(new) = new else { continue };
            self.vet_kind(change)?;
            if let Some(fault) = names::fault_of(path) {
                return refuse(format!("{path:?} cannot be in a wiki: {fault}; remove it"));
            }
            bytes += objects.size(new.id)?;
        }
        if bytes > max_bytes {
            return refuse(format!("the new files hold over {} MiB; send fewer", max_bytes >> 20));
        }
        Ok(changes)
    }

    fn vet_kind(&self, Change { path, new, .. }: &Change) -> Result<(), Rejection> {
        match *new {
            Some(link) if link.is_link() => match self.objects.link_target(path, link)? {
                Some(_) => Ok(()),
                None => refuse(format!("{path:?} is a symlink that points outside the wiki")),
            },
            Some(other) if !other.is_file() => {
                refuse(format!("{path:?} is a submodule, which a wiki cannot hold"))
            }
            _ => Ok(()),
        }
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
                let draft = packs.join("tmp_incoming");
                fs::copy(file.path(), &draft)?;
                fs::File::open(&draft)?.sync_all()?;
                fs::rename(draft, &destination)?;
            }
            sync_folder_of(&destination)?;
        }
        Ok(())
    }
}
