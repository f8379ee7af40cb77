//! Commits from outside, by a push or by a mirror's pull. Both pass the same checks here.

use std::io::Read;

use git2::Oid;

use super::{Desk, Error, Growth, Pages, Reader, Result};
use crate::access::Flags;
use crate::data_dir::make_private_dir;
use crate::disk;
use crate::permit::Permit;
use crate::repository::{self, Incoming, Rejection};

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
        let read = |wiki: &Desk<'_>| Ok((wiki.objects.branch()?, wiki.head));
        self.run(permit, Flags::READ, Reader::Script, read).await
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
        // The slow part, before the write lock is taken.
        let examine = move || {
            let (_held, scratch) = (held, config.data_dir.incoming(folder.id()));
            make_private_dir(&scratch)?;
            folder.sandbox().writing(&scratch).run(|| {
                let incoming = Incoming::receive(&git, &folder, &scratch, pack)?;
                let changes = incoming.vet(from, to, config.limits.upload_bytes)?;
                let growth = Growth::of(&changes, |entry| incoming.objects().size(entry.id));
                Ok((incoming.size(), Some(incoming), changes, growth.map_err(anyhow::Error::from)?))
            })
        };
        let (bytes, mut incoming, changes, growth) =
            match tokio::task::spawn_blocking(examine).await.map_err(anyhow::Error::from)? {
                Err(Rejection::Failed(error)) => return Err(error.into()),
                Err(Rejection::Refused(why)) => return Ok(Verdict::Refused(why)),
                Ok(examined) => examined,
            };
        let apply = move |wiki: &Desk<'_>| {
            if wiki.head != from {
                return Ok(Verdict::Overtaken);
            }
            match wiki.check_quota(&growth, Some(bytes)) {
                Err(Error::Refused(limit)) => return Ok(Verdict::Refused(limit.to_string())),
                verdict => verdict?,
            }
            // A small pack can hold large files.
            disk::require_room(wiki.folder.path(), Growth::bytes(&growth) / 2)?;
            if !repository::is_clear_for(&wiki.objects, &changes)? {
                return Err(Error::Untidy);
            }
            incoming.take().map(Incoming::admit).transpose()?;
            wiki.advance(to, &changes)?;
            Ok(Verdict::Taken)
        };
        self.run(permit, NEEDS, Reader::Script, apply).await
    }
}
