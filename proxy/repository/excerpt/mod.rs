//! An excerpt: a repository that is derived from a wiki's, and lacks some of it.
//!
//! A worker can put anything in either folder, so no thread may open both. What goes from one to the
//! other is handed over, by a `Supply` or a `Parcel`.

mod commit_text;
mod filter;
mod pack;
mod parcel;

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
pub use filter::{Filter, Missing};
use git2::{Oid, Repository, RepositoryInitOptions};
use pack::{FEW, NewObjects};
pub use parcel::Parcel;

use super::git::output;
use super::sandbox::Sandbox;
use super::{Folder, Git, Move, Objects, WriteGuard, checkout, refs};
use crate::base::private_files::make_private_dir;

/// What brings an excerpt up to date.
pub struct Supply {
    from: Option<Oid>,
    to: Oid,
    branch: String,
    /// The objects that the filter made.
    made: NewObjects,
    /// A pack of the wiki's own objects, with its index beside it.
    copied: Option<PathBuf>,
    lacks_history: bool,
}

pub fn create(folder: &Folder, source: &Folder, cut: &crate::access::Cut) -> Result<()> {
    make_private_dir(&folder.repo())?;
    // The same on every gateway, as a replica's is, and of no use in the wiki itself.
    if let Some(key) = super::folder::read_note(&source.path().join("secret_key"))
        .filter(|_| source.is_a_replica())
    {
        let own = crate::base::secret::Digest::of(format!("{cut:?} {key}"));
        fs::write(folder.path().join("secret_key"), own.to_hex())?;
    }
    fs::write(folder.path().join("id"), folder.id().to_string())?;
    let mut options = RepositoryInitOptions::new();
    options.external_template(false).initial_head("main");
    // Without an index it would look like a repository that a crash has left.
    Ok(Repository::init_opts(folder.repo(), &options)?.index()?.write()?)
}

impl Supply {
    /// In the wiki's sandbox, which may also write to `scratch`.
    pub fn gather(
        git: &Git,
        objects: &Objects,
        head: Option<Oid>,
        filter: &mut Filter,
        scratch: &Path,
    ) -> Result<Self> {
        let made = NewObjects::new(scratch);
        let (from, mut missing) = (filter.tip, Missing { made: Some(made), copied: Vec::new() });
        let to = filter.run(objects, head, &mut missing)?;
        let Missing { made: Some(mut made), copied } = missing else {
            anyhow::bail!("the pack is gone")
        };
        let are_few = copied.len() < FEW.0
            && copied.iter().map(|id| objects.size(*id)).sum::<Result<u64>>()? < FEW.1;
        let copied = if are_few {
            let odb = objects.repo.odb()?;
            for id in copied {
                let object = odb.read(id)?;
                made.add(object.kind(), object.data().into())?;
            }
            None
        } else {
            Some(pack_of(git, objects, &copied, scratch)?)
        };
        let lacks_history = filter.cut().lacks_history;
        Ok(Self { from, to, branch: objects.branch()?, made, copied, lacks_history })
    }

    pub fn changes_nothing(&self) -> bool {
        self.from == Some(self.to)
    }

    /// In the excerpt's sandbox, which may also write to `scratch`.
    pub fn deliver(self, git: &Git, guard: &WriteGuard) -> Result<Objects> {
        let repo = guard.folder().repo();
        let take = |pack: File, args: &[&str]| {
            output(
                git.command(&repo).args(["-c", "core.fsync=none"]).args(args).stdin(pack),
                args[0],
            )
        };
        // Only loose objects can be removed one by one.
        match self.copied {
            Some(pack) if self.lacks_history => {
                take(File::open(&pack)?, &["unpack-objects", "-q"])?;
                ["pack", "idx"]
                    .into_iter()
                    .try_for_each(|end| fs::remove_file(pack.with_extension(end)))?;
            }
            Some(pack) => {
                for file in ["pack", "idx"].map(|end| pack.with_extension(end)) {
                    let name = file.file_name().unwrap_or_default();
                    fs::rename(&file, repo.join(".git/objects/pack").join(name))?;
                }
            }
            None => {}
        }
        match self.made {
            NewObjects::Few { objects, .. } => {
                let own = Objects::open(&repo)?;
                let store = own.repo.odb()?;
                objects
                    .iter()
                    .try_for_each(|(kind, content)| store.write(*kind, content).map(drop))?;
            }
            NewObjects::Many(pack) if self.lacks_history => {
                drop(take(pack.finish()?, &["unpack-objects", "-q"])?)
            }
            NewObjects::Many(pack) => drop(take(pack.finish()?, &["index-pack", "--stdin"])?),
        }

        if self.from.is_none() {
            refs::force(&repo, &self.branch, None)?;
        }
        let objects = Objects::open(&repo)?;
        let changes = objects.changes(self.from, Some(self.to))?;
        ensure!(objects.branch()? == self.branch, "the wiki's branch has another name");
        checkout::advance(
            git,
            &objects,
            guard,
            &Move { from: self.from, to: self.to, changes: &changes },
        )?;
        if self.lacks_history && self.from.is_some() {
            git.run(&repo, &["prune"])?;
        }
        Ok(objects)
    }
}

/// git keeps the deltas that it has, and looks for no more.
fn pack_of(git: &Git, objects: &Objects, ids: &[Oid], scratch: &Path) -> Result<PathBuf> {
    let mut list = tempfile::tempfile_in(scratch)?;
    list.write_all(ids.iter().map(|id| format!("{id}\n")).collect::<String>().as_bytes())?;
    list.rewind()?;
    let sandbox =
        Sandbox::default().reading(objects.path.parent().unwrap_or(&objects.path)).writing(scratch);
    let mut command = git.command_in(&sandbox, &objects.path);
    // It would write its temporary files among the wiki's objects.
    command
        .env("GIT_OBJECT_DIRECTORY", scratch)
        .env("GIT_ALTERNATE_OBJECT_DIRECTORIES", ".git/objects");
    command.args([
        "-c",
        "core.fsync=none",
        "-c",
        "pack.writeReverseIndex=false",
        "-c",
        "pack.packSizeLimit=0",
    ]);
    command
        .args(["pack-objects", "-q", "--window=0", "--delta-base-offset"])
        .arg(scratch.join("pack"));
    let name = String::from_utf8(output(command.stdin(list), "pack-objects")?)?;
    ensure!(name.trim().parse::<Oid>().is_ok(), "git pack-objects named no pack");
    Ok(scratch.join(format!("pack-{}.pack", name.trim())))
}
