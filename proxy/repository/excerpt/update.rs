//! Carries new commits from a wiki to an excerpt. They are gathered in the wiki's sandbox, and
//! delivered in the excerpt's.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::Oid;

use super::filter::{Filter, Missing};
use super::pack::{MIN_PACK_BYTES, MIN_PACK_OBJECTS, NewObjects};
use crate::repository::git::output;
use crate::repository::sandbox::Sandbox;
use crate::repository::{BranchMove, Git, Objects, WriteGuard, checkout, refs};

/// The extensions of a pack and of its index, in the order in which they must appear.
const PACK_EXTENSIONS: [&str; 2] = ["pack", "idx"];

/// What brings an excerpt up to date.
pub struct ExcerptUpdate {
    /// The excerpt's commit before the delivery, or `None` if the excerpt is new.
    from: Option<Oid>,
    /// The excerpt's commit after the delivery.
    to: Oid,
    branch: String,
    /// The objects that the filter made, and those of the wiki's own if they are few.
    new_objects: NewObjects,
    /// A pack of the wiki's own objects, with its index beside it, if they are many.
    copied_pack: Option<PathBuf>,
    /// Whether the excerpt keeps only its last commit. It then gets no packs, since only loose
    /// objects can be removed one by one.
    lacks_history: bool,
}

impl ExcerptUpdate {
    /// Runs `filter` up to `head`, and collects the objects that the excerpt lacks. This must run
    /// in the wiki's sandbox, with the right to write to `scratch` too.
    pub fn gather(
        git: &Git,
        objects: &Objects,
        head: Option<Oid>,
        filter: &mut Filter,
        scratch: &Path,
    ) -> Result<Self> {
        let from = filter.excerpt_head;
        let mut missing = Missing { made: Some(NewObjects::new(scratch)), copied: Vec::new() };
        let to = filter.run(objects, head, &mut missing)?;
        let mut new_objects = missing.made.context("the pack is gone")?;
        let mut copied_pack = None;
        if are_worth_a_pack(objects, &missing.copied)? {
            copied_pack = Some(write_pack(git, objects, &missing.copied, scratch)?);
        } else {
            let odb = objects.repo.odb()?;
            for id in missing.copied {
                let object = odb.read(id)?;
                new_objects.add(object.kind(), object.data().into())?;
            }
        }
        let lacks_history = filter.read_limits().hides_history;
        Ok(Self { from, to, branch: objects.branch()?, new_objects, copied_pack, lacks_history })
    }

    pub fn changes_nothing(&self) -> bool {
        self.from == Some(self.to)
    }

    /// Stores the objects in the excerpt, and moves its branch and its files. This must run in the
    /// excerpt's sandbox, with the right to write to the `scratch` that `gather` was given.
    pub fn deliver(self, git: &Git, guard: &WriteGuard) -> Result<Objects> {
        let Self { from, to, branch, new_objects, copied_pack, lacks_history } = self;
        let repo = guard.folder().repo();
        match copied_pack {
            Some(pack) if lacks_history => unpack_and_remove(git, &repo, &pack)?,
            Some(pack) => move_pack_into(&repo, &pack)?,
            None => {}
        }
        match new_objects {
            NewObjects::InMemory { objects, .. } => {
                let excerpt = Objects::open(&repo)?;
                let odb = excerpt.repo.odb()?;
                for object in objects {
                    odb.write(object.kind, &object.content)?;
                }
            }
            NewObjects::Packed(pack) if lacks_history => {
                git.unpack_objects(&repo, pack.finish()?)?
            }
            NewObjects::Packed(pack) => {
                git.index_pack(&repo, pack.finish()?)?;
            }
        }

        if from.is_none() {
            refs::force(&repo, &branch, None)?;
        }
        let objects = Objects::open(&repo)?;
        let changes = objects.changes(from, Some(to))?;
        ensure!(objects.branch()? == branch, "the wiki's branch has another name");
        checkout::advance(git, &objects, guard, &BranchMove { from, to, changes: &changes })?;
        if lacks_history && from.is_some() {
            git.run(&repo, &["prune"])?;
        }
        Ok(objects)
    }
}

fn are_worth_a_pack(objects: &Objects, ids: &[Oid]) -> Result<bool> {
    if ids.len() >= MIN_PACK_OBJECTS {
        return Ok(true);
    }
    let mut bytes = 0;
    for id in ids {
        bytes += objects.size(*id)?;
    }
    Ok(bytes >= MIN_PACK_BYTES)
}

/// Has git pack these objects of the wiki's into `scratch`, and returns the pack's path.
fn write_pack(git: &Git, objects: &Objects, ids: &[Oid], scratch: &Path) -> Result<PathBuf> {
    let lines: String = ids.iter().map(|id| format!("{id}\n")).collect();
    let mut input_file = tempfile::tempfile_in(scratch)?;
    input_file.write_all(lines.as_bytes())?;
    input_file.rewind()?;

    let sandbox = Sandbox::default().reading(objects.wiki_folder()).writing(scratch);
    let mut command = git.command_in(&sandbox, &objects.path);
    // git would otherwise write its temporary files among the wiki's objects.
    command.env("GIT_OBJECT_DIRECTORY", scratch);
    command.env("GIT_ALTERNATE_OBJECT_DIRECTORIES", ".git/objects");
    for setting in ["core.fsync=none", "pack.writeReverseIndex=false", "pack.packSizeLimit=0"] {
        command.args(["-c", setting]);
    }
    // With no window, git keeps the deltas that it has, and looks for no more.
    command.args(["pack-objects", "-q", "--window=0", "--delta-base-offset"]);
    command.arg(scratch.join("pack")).stdin(input_file);
    let printed = String::from_utf8(output(&mut command, "pack-objects")?)?;
    let hash = printed.trim();
    ensure!(hash.parse::<Oid>().is_ok(), "git pack-objects named no pack");
    Ok(scratch.join(format!("pack-{hash}.pack")))
}

fn unpack_and_remove(git: &Git, repo: &Path, pack: &Path) -> Result<()> {
    git.unpack_objects(repo, File::open(pack)?)?;
    for extension in PACK_EXTENSIONS {
        fs::remove_file(pack.with_extension(extension))?;
    }
    Ok(())
}

fn move_pack_into(repo: &Path, pack: &Path) -> Result<()> {
    for extension in PACK_EXTENSIONS {
        let file = pack.with_extension(extension);
        let name = file.file_name().unwrap_or_default();
        fs::rename(&file, repo.join(".git/objects/pack").join(name))?;
    }
    Ok(())
}
