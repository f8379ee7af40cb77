//! Takes in commits from outside, which come by a push or by a mirror's pull.

mod pack;

use std::io::Read;

use git2::Oid;
use pack::Pack;

use super::{WikiWriter, Writers};
use crate::access::Flags;
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::private_files::make_private_dir;
use crate::repository::{Folder, Incoming, Rejection};
use crate::wiki::reading::{Consumer, Readers, WikiReader};
use crate::wiki::{PreparedPermit, Result};

/// The flags that a permit needs in order to push.
pub const PUSH_FLAGS: Flags = Flags::WRITE.union(Flags::UPLOAD);

/// The state of a repository's branch, as a sender is told it.
#[derive(Clone)]
pub struct CurrentBranch {
    /// The branch's full name.
    pub branch: String,
    pub commit: Option<Oid>,
    /// Whether the wiki has only the commit that it was made with, which another history may
    /// replace.
    pub is_untouched: bool,
}

impl CurrentBranch {
    pub async fn read(readers: &Readers, permit: &PreparedPermit) -> Result<Self> {
        let read = |wiki: &WikiReader<'_>| {
            let is_at_its_first_commit = match wiki.head {
                Some(head) => Folder::is_first_commit(&wiki.objects.commit(head)?),
                None => false,
            };
            let is_untouched = is_at_its_first_commit && !wiki.folder.is_an_excerpt();
            Ok(Self { branch: wiki.objects.branch()?, commit: wiki.head, is_untouched })
        };
        readers.read(permit, Consumer::Script, read).await
    }

    /// Returns the reason that a sender is given for the refusal of a push to any other branch.
    pub fn other_branch_refusal(&self) -> String {
        let short_name = self.branch.trim_start_matches("refs/heads/");
        format!("a wiki has one branch; use `git push origin HEAD:{short_name}`")
    }
}

pub enum Verdict {
    /// The commits are the wiki's. The warnings tell of files that will not show as their sender
    /// expects.
    Taken { warnings: Vec<String> },
    /// The wiki has changed since the sender saw its tip, so nothing was taken.
    Overtaken,
    /// The commits were refused. The reason is one line, for the sender to read.
    Refused(String),
}

/// Commits that have come from outside, and where their sender wants the branch to be.
pub struct IncomingPush<Bytes> {
    /// The full name of the branch that the sender names.
    pub branch: String,
    /// The commit that the branch is to move to.
    pub to: Oid,
    pub pack: Bytes,
}

/// Moves the branch forward from `tip`. A history that replaces an untouched wiki's brings its own
/// name for the branch. `held` is dropped once the pack has been examined.
pub async fn take_commits(
    writers: &Writers,
    permit: &PreparedPermit,
    tip: &CurrentBranch,
    push: IncomingPush<impl Read + Send + 'static>,
    held: impl Send + 'static,
) -> Result<Verdict> {
    permit.require(PUSH_FLAGS)?;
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
        let examined = folder.sandbox().writing(&scratch).run(|| {
            let incoming = Incoming::receive(&git, &folder, &scratch, push.pack)?;
            Pack::examine(incoming, &tip, push.branch, push.to, config.limits.upload_bytes)
        });
        // A sound pack seems bad to git if a rename moves the folder meanwhile.
        folder.require_in_place()?;
        examined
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
    writers.write(permit, PUSH_FLAGS, Consumer::Script, apply).await
}
