//! Commits from outside, by a push or by a mirror's pull.

use std::collections::HashMap;
use std::io::Read;

use anyhow::Context;
use git2::Oid;

use super::candidate::{Before, Candidate};
use super::intent::Intent;
use super::write_context::WriteContext;
use super::{WikiWriter, Writers};
use crate::access::Flags;
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::private_files::make_private_dir;
use crate::markdown::names;
use crate::repository;
use crate::repository::{Change, Entry, Folder, Incoming, Objects, Rejection};
use crate::wiki::reading::{Consumer, Readers, WikiReader};
use crate::wiki::{Error, PreparedPermit, Result};

pub const NEEDS: Flags = Flags::WRITE.union(Flags::UPLOAD);

const MOST_WARNINGS: usize = 20;

#[derive(Clone)]
pub struct Tip {
    /// Its full name.
    pub branch: String,
    pub commit: Option<Oid>,
    /// Whether it has only the commit that it was made with, which another history may replace.
    pub is_untouched: bool,
}

impl Tip {
    pub async fn read(readers: &Readers, permit: &PreparedPermit) -> Result<Self> {
        let read = |wiki: &WikiReader<'_>| {
            let commit = wiki.head.map(|head| wiki.objects.commit(head)).transpose()?;
            let is_untouched = commit.is_some_and(|commit| Folder::was_made_with(&commit))
                && !wiki.folder.is_an_excerpt();
            Ok(Self { branch: wiki.objects.branch()?, commit: wiki.head, is_untouched })
        };
        readers.read(permit, Consumer::Script, read).await
    }

    pub fn one_branch(&self) -> String {
        let short = self.branch.trim_start_matches("refs/heads/");
        format!("a wiki has one branch; use `git push origin HEAD:{short}`")
    }
}

pub enum Verdict {
    /// With what the sender should know of files that will not show as they expect.
    Taken { warnings: Vec<String> },
    /// The wiki has moved on.
    Overtaken,
    /// For the sender to read, on one line.
    Refused(String),
}

/// Commits that have come from outside, and where their sender wants the branch to be.
pub struct Push<Bytes> {
    /// The full name of the branch that the sender names.
    pub branch: String,
    pub to: Oid,
    pub pack: Bytes,
}

/// Moves the branch forward from `tip`. A history that replaces an untouched wiki's brings its own
/// name for the branch. `held` is dropped once the pack has been examined.
pub async fn take_commits(
    writers: &Writers,
    permit: &PreparedPermit,
    tip: &Tip,
    push: Push<impl Read + Send + 'static>,
    held: impl Send + 'static,
) -> Result<Verdict> {
    permit.require(NEEDS)?;
    let config = writers.config.get();
    let git = writers.git.clone();
    let folder = permit.folder().clone();
    let expected_head = tip.commit;
    let tip = tip.clone();
    let lock = writers.locks.of(folder.id());
    let rollbacks = lock.rollbacks();

    // This is the slow part, so it comes before the write lock is taken.
    let examine = move || {
        let _held = held;
        let scratch = config.data_dir.incoming(folder.id());
        make_private_dir(&scratch)?;
        folder.sandbox().writing(&scratch).run(|| {
            let incoming = Incoming::receive(&git, &folder, &scratch, push.pack)?;
            Pack::examine(incoming, &tip, push.branch, push.to, config.limits.upload_bytes)
        })
    };
    let mut pack = match spawn_blocking(examine).await? {
        Err(Rejection::Failed(error)) => return Err(error.into()),
        Err(Rejection::Refused(why)) => return Ok(Verdict::Refused(why)),
        Ok(examined) => examined,
    };

    let apply = move |wiki: &WikiWriter<'_>| {
        // After a rollback, objects that the pack was found to build on may have gone.
        if wiki.head != expected_head || lock.rollbacks() != rollbacks {
            return Ok(Verdict::Overtaken);
        }
        // A small pack can hold large files.
        disk::require_room(wiki.folder.path(), pack.file_bytes / 2)?;
        match wiki.accept(&mut pack) {
            Ok(_) => Ok(Verdict::Taken { warnings: pack.warnings(wiki)? }),
            Err(error) if error.is_a_refusal() => Ok(Verdict::Refused(error.to_string())),
            Err(error) => Err(error),
        }
    };
    writers.write(permit, NEEDS, Consumer::Script, apply).await
}

/// Commits whose objects are still kept apart.
struct Pack {
    /// `None` once they have been let in.
    incoming: Option<Incoming>,
    to: Oid,
    /// Set if the branch is to have another name.
    new_branch: Option<String>,
    changes: Vec<Change>,
    intent: Intent,
    sizes: HashMap<Oid, u64>,
    file_bytes: u64,
    history_bytes: u64,
}

impl Pack {
    fn examine(
        incoming: Incoming,
        tip: &Tip,
        branch: String,
        to: Oid,
        most_bytes: u64,
    ) -> std::result::Result<Self, Rejection> {
        let objects = incoming.objects();
        let replaces =
            tip.is_untouched && tip.commit.is_some_and(|first| !objects.has_ancestor(to, first));
        let new_branch = Some(branch).filter(|branch| *branch != tip.branch);
        let is_plain = |name: &str| {
            name.strip_prefix("refs/heads/").is_some_and(|name| {
                name.len() <= 100
                    && name.starts_with(char::is_alphanumeric)
                    && name
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
            })
        };
        if new_branch.as_ref().is_some_and(|name| !replaces || !is_plain(name)) {
            return Err(Rejection::Refused(tip.one_branch()));
        }
        let changes = match replaces {
            true => repository::examine(objects, None, to)
                .and_then(|_| Ok(objects.changes(tip.commit, Some(to))?))?,
            false => repository::examine(objects, tip.commit, to)?,
        };
        let (mut sizes, mut file_bytes) = (HashMap::new(), 0);
        for file in changes.iter().filter_map(|change| change.new) {
            let size = incoming.objects().size(file.id)?;
            sizes.insert(file.id, size);
            file_bytes += size;
        }
        if file_bytes > most_bytes {
            let why = format!("the new files hold over {} MiB; send fewer", most_bytes >> 20);
            return Err(Rejection::Refused(why));
        }
        let history_bytes = incoming.size();
        Ok(Self {
            incoming: Some(incoming),
            to,
            new_branch,
            changes,
            intent: Intent { is_a_push: true, ..Intent::default() },
            sizes,
            file_bytes,
            history_bytes,
        })
    }

    /// Once it has been let in.
    fn warnings(&self, wiki: &WikiWriter<'_>) -> Result<Vec<String>> {
        let mut warnings = wiki.warnings_of_names_gained()?;
        for Change { path, new, .. } in &self.changes {
            let Some(file) = new else { continue };
            if let Some(why) = names::why_not_shown(path, wiki.style.retain_case) {
                warnings.push(format!("Otterwiki does not show {path:?}: {why}."));
            } else if wiki.objects.is_lfs_pointer(*file) {
                warnings
                    .push(format!("{path:?} is only a Git LFS pointer. Commit the file itself."));
            }
        }
        if let Some(more) = warnings.len().checked_sub(MOST_WARNINGS).filter(|more| *more > 0) {
            warnings.splice(MOST_WARNINGS.., [format!("The same goes for {more} more files.")]);
        }
        let has_capitals = |one: &Change| {
            one.new.is_some() && one.path.ends_with(".md") && one.path.contains(char::is_uppercase)
        };
        if !wiki.style.retain_case && self.changes.iter().any(has_capitals) {
            warnings.push("To keep capitals in names, an owner can tick \"Retain page name case\" in the wiki's preferences, under Content and Editing.".into());
        }
        Ok(warnings)
    }
}

impl Candidate for &mut Pack {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.sizes.get(&file.id).copied().context("a file that the pack does not bring")
    }

    fn history_bytes(&self) -> Option<u64> {
        Some(self.history_bytes)
    }

    fn stage(&mut self, _: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        repository::is_clear_for(before.objects, &self.changes)?
            .then_some(self.to)
            .ok_or(Error::DirtyWorktree)
    }

    fn objects(&self) -> Option<&Objects> {
        self.incoming.as_ref().map(Incoming::objects)
    }

    fn new_branch(&self) -> Option<String> {
        self.new_branch.clone()
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        self.incoming.take().map(Incoming::admit).transpose()?;
        if let Some(name) = &self.new_branch {
            repository::rename_branch(before.objects, name)?;
        }
        writer.advance(before.objects, before.head, tip, &self.changes)
    }
}
