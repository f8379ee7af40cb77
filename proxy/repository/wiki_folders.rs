//! Where the wikis' folders are kept, and what each step in a wiki's life does to its folder.
//!
//! Callers name the step, and need not know which of the two set-ups they run in. Every step
//! blocks.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Result;
use git2::Oid;
use tempfile::TempDir;

use super::replica::{self, Contents};
use super::{Folder, Git};
use crate::base::names::{Slug, WikiId};
use crate::config::data_dir::DataDir;
use crate::store::shared::Shared;
use crate::store::{self, Db, Store, Wiki};

#[derive(Clone, Copy)]
pub struct WikiFolders<'a> {
    data_dir: &'a DataDir,
    kept_as: KeptAs<'a>,
}

#[derive(Clone, Copy)]
enum KeptAs<'a> {
    /// On one machine each folder is the wiki itself. It is named by the slug, and moves with it.
    Originals,
    /// Among several gateways each folder is a copy of what they share. It is named by the wiki's
    /// id, and is fetched when it is needed.
    Replicas(&'a Arc<Shared>),
}

/// Keeps writers out of a wiki that is to be deleted or renamed.
pub struct WriteBlock {
    /// The wiki's write lock. It is `None` if the wiki has no folder that would have to move.
    lock: Option<File>,
}

/// The contents of a wiki that the database has yet to be told of.
pub enum StagedWiki {
    InAFolder(TempDir),
    InTheBucket(Contents),
}

/// A wiki's size, or the folder to measure for it once the transaction has ended.
pub enum WikiSize {
    InFolder(Folder),
    Recorded(u64),
}

impl Folder {
    /// Returns the folder of the whole wiki on this gateway.
    pub fn of(data_dir: &DataDir, slug: &Slug, wiki: WikiId) -> Self {
        match WikiFolders::of(data_dir).kept_as {
            KeptAs::Originals => Self::of_original(data_dir, slug, wiki),
            KeptAs::Replicas(_) => Self::of_replica(data_dir, wiki),
        }
    }
}

impl<'a> WikiFolders<'a> {
    pub fn of(data_dir: &'a DataDir) -> Self {
        let kept_as = match data_dir.shared() {
            None => KeptAs::Originals,
            Some(shared) => KeptAs::Replicas(shared),
        };
        Self { data_dir, kept_as }
    }

    fn folder_of(self, wiki: &Wiki) -> Folder {
        Folder::of(self.data_dir, &wiki.slug, wiki.id)
    }

    /// Makes a wiki's folder, if it needs one and has none.
    pub fn create_if_missing(self, wiki: &Wiki) -> Result<()> {
        let folder = self.folder_of(wiki);
        match self.kept_as {
            KeptAs::Originals if wiki.upstream.is_none() && !folder.is_ours() => {
                folder.create(&Git::find()?)
            }
            // A replica is made by the first gateway that opens the wiki.
            KeptAs::Originals | KeptAs::Replicas(_) => Ok(()),
        }
    }

    /// Makes a folder that an import has filled ready for `adopt`. This can be slow, so call it
    /// outside a transaction.
    pub fn stage(self, git: &Git, filled: TempDir) -> Result<StagedWiki> {
        Ok(match self.kept_as {
            KeptAs::Originals => StagedWiki::InAFolder(filled),
            KeptAs::Replicas(shared) => {
                StagedWiki::InTheBucket(Contents::upload(git, shared, filled.path())?)
            }
        })
    }

    /// Makes `staged` the contents of a wiki that the transaction of `db` has made.
    pub fn adopt(self, db: &Db<'_>, wiki: &Wiki, staged: StagedWiki) -> Result<()> {
        match staged {
            StagedWiki::InAFolder(staging) => self.folder_of(wiki).adopt(staging),
            StagedWiki::InTheBucket(contents) => contents.record(db, wiki.id),
        }
    }

    /// Makes sure that the wiki's folder has every write so far, for a caller that has no server to
    /// ask.
    pub fn catch_up(self, wiki: &Wiki) -> Result<()> {
        match self.kept_as {
            KeptAs::Replicas(shared) if wiki.upstream.is_none() => {
                replica::fetch_and_catch_up(shared, self.data_dir, &self.folder_of(wiki))
            }
            KeptAs::Replicas(_) | KeptAs::Originals => Ok(()),
        }
    }

    /// Does as `catch_up` does, but fails after `time_limit`. The work then goes on by itself.
    pub fn catch_up_within(self, wiki: &Wiki, time_limit: Duration) -> Result<()> {
        match self.kept_as {
            KeptAs::Originals => Ok(()),
            KeptAs::Replicas(_) => {
                let data_dir = self.data_dir.clone();
                let wiki = wiki.clone();
                let (sender, receiver) = mpsc::channel();
                std::thread::spawn(move || sender.send(WikiFolders::of(&data_dir).catch_up(&wiki)));
                receiver.recv_timeout(time_limit)?
            }
        }
    }

    /// Begins a change that depends on the wiki's pages, and that calls `confirm_head` in its
    /// transaction. Keep the result until that has ended.
    pub fn hold_head(self, wiki: &Wiki) -> Result<Option<File>> {
        match self.kept_as {
            KeptAs::Originals => Ok(Some(self.folder_of(wiki).lock()?)),
            // No lock on this machine would keep the other gateways' writers out.
            KeptAs::Replicas(_) => Ok(None),
        }
    }

    /// Returns whether the wiki is still at `head`, which was read after `hold_head`. If it is, no
    /// write that was judged before the transaction of `db` can land after it.
    pub fn confirm_head(self, db: &Db<'_>, wiki: WikiId, head: Option<Oid>) -> store::Result<bool> {
        match self.kept_as {
            KeptAs::Originals => Ok(true),
            KeptAs::Replicas(_) => db.hold_head(wiki, head.map(|id| id.to_string())),
        }
    }

    /// Waits for a write that has begun, and keeps further ones out of a folder that is to move.
    /// Call it outside a transaction, which would be held up.
    pub fn block_writes(self, wiki: &Wiki) -> Result<WriteBlock> {
        let folder = self.folder_of(wiki);
        let lock = match self.kept_as {
            KeptAs::Originals if folder.is_ours() => Some(folder.lock()?),
            KeptAs::Originals | KeptAs::Replicas(_) => None,
        };
        Ok(WriteBlock { lock })
    }

    /// Has the wiki's folder follow it to `new_slug`.
    pub fn rename(self, wiki: &Wiki, new_slug: &Slug, block: &WriteBlock) -> Result<()> {
        if block.lock.is_none() {
            return Ok(());
        }
        Folder::of(self.data_dir, new_slug, wiki.id).move_from(self.folder_of(wiki).path())
    }

    /// Undoes each rename that was cut short, and so has moved the folder without changing the
    /// database.
    pub fn put_strays_back(self, store: &Store) -> Result<()> {
        if let KeptAs::Replicas(_) = self.kept_as {
            return Ok(());
        }
        let strays = |db: &Db<'_>| anyhow::Ok(Folder::strays(self.data_dir, &db.slugs()?));
        if store.read_blocking(strays)?.is_empty() {
            return Ok(());
        }
        // They are listed again inside a write transaction, where no rename can be under way.
        store.write_blocking(|db| {
            for (path, folder) in strays(db)? {
                let outcome = folder.move_from(&path);
                let from = path.display();
                tracing::warn!(%from, ?outcome, "moving a wiki's folder back to its slug");
            }
            Ok(())
        })
    }

    /// Puts a deleted wiki's folder aside. Returns where it is kept, if it had to move.
    pub fn delete(self, wiki: &Wiki, block: &WriteBlock) -> Result<Option<PathBuf>> {
        if block.lock.is_none() {
            return Ok(None);
        }
        let kept = self.data_dir.deleted_wiki(&wiki.slug, wiki.id);
        self.folder_of(wiki).move_to(&kept)?;
        self.data_dir.remove_index(wiki.id);
        Ok(Some(kept))
    }

    /// Brings a deleted wiki's pages back under `slug`. Returns `false` if they have been removed.
    pub fn restore(self, wiki: &Wiki, slug: &Slug) -> Result<bool> {
        let kept = self.data_dir.deleted_wiki(&wiki.slug, wiki.id);
        match self.kept_as {
            KeptAs::Originals if kept.exists() => {
                Folder::of(self.data_dir, slug, wiki.id).move_from(&kept)?;
                Ok(true)
            }
            // An upstream wiki needs no folder.
            KeptAs::Originals => Ok(wiki.upstream.is_some()),
            KeptAs::Replicas(_) => Ok(true),
        }
    }

    /// Removes a deleted wiki's folder for good.
    pub fn purge(self, wiki: &Wiki) -> Result<()> {
        let kept = self.data_dir.deleted_wiki(&wiki.slug, wiki.id);
        match self.kept_as {
            KeptAs::Originals if kept.exists() => Ok(fs::remove_dir_all(kept)?),
            // A folder that is there among several gateways is data that one machine has left.
            KeptAs::Originals | KeptAs::Replicas(_) => Ok(()),
        }
    }

    /// Finds how much a wiki takes in the place that keeps it.
    pub fn size(self, db: &Db<'_>, wiki: &Wiki) -> store::Result<WikiSize> {
        Ok(match self.kept_as {
            KeptAs::Originals => WikiSize::InFolder(self.folder_of(wiki)),
            KeptAs::Replicas(_) => WikiSize::Recorded(db.stored_bytes(wiki.id)?),
        })
    }
}

impl WikiSize {
    pub fn measure(self) -> u64 {
        match self {
            Self::InFolder(folder) => folder.size(),
            Self::Recorded(bytes) => bytes,
        }
    }
}
