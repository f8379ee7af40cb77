//! Commits from outside, by a push or by a mirror's pull.

use std::collections::HashMap;
use std::io::Read;

use anyhow::Context;
use git2::Oid;

use super::acceptance::{Before, Candidate};
use crate::access::Flags;
use crate::base::disk;
use crate::base::private_files::make_private_dir;
use crate::guard::permit::Permit;
use crate::repository::{self, Change, Entry, Incoming, Rejection};
use crate::wiki::operations::WriteContext;
use crate::wiki::{Consumer, Error, JobContext, Pages, Result};

pub const NEEDS: Flags = Flags::WRITE.union(Flags::UPLOAD);

pub enum Verdict {
    Taken,
    /// The wiki is no longer at `from`.
    Overtaken,
    /// For the sender to read, on one line.
    Refused(String),
}

impl Pages {
    /// The full name of the wiki's branch, and its commit.
    pub async fn tip(&self, permit: &Permit) -> Result<(String, Option<Oid>)> {
        let read = |wiki: &JobContext<'_>| Ok((wiki.objects.branch()?, wiki.head));
        self.run(permit, Flags::READ, Consumer::Script, read).await
    }

    /// Moves the branch forward to `to`. `held` is dropped once the pack has been examined.
    pub async fn take_commits(
        &self,
        permit: &Permit,
        (from, to): (Option<Oid>, Oid),
        pack: impl Read + Send + 'static,
        held: impl Send + 'static,
    ) -> Result<Verdict> {
        permit.require(NEEDS)?;
        let (config, git, folder) = (self.config(), self.git().clone(), self.folder(permit));
        let lock = self.locks.of(folder.id());
        let rollbacks = lock.rollbacks();
        // The slow part, before the write lock is taken.
        let examine = move || {
            let (_held, scratch) = (held, config.data_dir.incoming(folder.id()));
            make_private_dir(&scratch)?;
            folder.sandbox().writing(&scratch).run(|| {
                let incoming = Incoming::receive(&git, &folder, &scratch, pack)?;
                Pack::examine(incoming, (from, to), config.limits.upload_bytes)
            })
        };
        let mut pack =
            match tokio::task::spawn_blocking(examine).await.map_err(anyhow::Error::from)? {
                Err(Rejection::Failed(error)) => return Err(error.into()),
                Err(Rejection::Refused(why)) => return Ok(Verdict::Refused(why)),
                Ok(examined) => examined,
            };
        let apply = move |wiki: &JobContext<'_>| {
            // After a rollback, objects that the pack was found to build on may have gone.
            if wiki.head != from || lock.rollbacks() != rollbacks {
                return Ok(Verdict::Overtaken);
            }
            // A small pack can hold large files.
            disk::require_room(wiki.folder.path(), pack.file_bytes / 2)?;
            match wiki.accept(&mut pack) {
                Err(why @ (Error::Refused(_) | Error::Invalid(_) | Error::TooLarge(_))) => {
                    Ok(Verdict::Refused(why.to_string()))
                }
                outcome => outcome.map(|_| Verdict::Taken),
            }
        };
        self.run(permit, NEEDS, Consumer::Script, apply).await
    }
}

/// Commits whose objects are still kept apart.
struct Pack {
    /// `None` once they have been let in.
    incoming: Option<Incoming>,
    to: Oid,
    changes: Vec<Change>,
    sizes: HashMap<Oid, u64>,
    file_bytes: u64,
    history_bytes: u64,
}

impl Pack {
    fn examine(
        incoming: Incoming,
        (from, to): (Option<Oid>, Oid),
        most_bytes: u64,
    ) -> std::result::Result<Self, Rejection> {
        let changes = repository::examine(incoming.objects(), from, to)?;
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
        Ok(Self { incoming: Some(incoming), to, changes, sizes, file_bytes, history_bytes })
    }
}

impl Candidate for &mut Pack {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.sizes.get(&file.id).copied().context("a file that the pack does not bring")
    }

    fn history_bytes(&self) -> Option<u64> {
        Some(self.history_bytes)
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        if !repository::is_clear_for(before.objects, &self.changes)? {
            return Err(Error::DirtyWorktree);
        }
        self.incoming.take().map(Incoming::admit).transpose()?;
        writer.advance(before, self.to, &self.changes)
    }
}
