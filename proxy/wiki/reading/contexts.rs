//! What a job that reads is given. Neither type has a way to write.

use std::ops::Deref;
use std::path::Path;

use git2::Oid;

use super::open_wiki::OpenWiki;
use crate::access::Policy;
use crate::access::plans::{Content, Plan};
use crate::config::Config;
use crate::guard::permit::Permit;
use crate::repository::Folder;
use crate::search::index::Totals;
use crate::store::{OtterwikiDrafts, Store};
use crate::wiki::Result;
use crate::wiki::outside_sandbox::OutsideSandbox;

const MAX_DIFF_BYTES_FOR_A_MODEL: usize = 30_000;
const MAX_DIFF_BYTES_FOR_A_SCRIPT: usize = 2 << 20;

/// A repository as one job sees it, with its index at its last commit. The gateway's own work,
/// which is for no caller, gets only this.
#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    pub(super) open_wiki: &'a OpenWiki,
    pub outside: &'a OutsideSandbox,
    pub config: &'a Config,
    pub policy: &'a Policy,
    pub plan: &'a Plan,
    pub folder: &'a Folder,
    /// The folder that holds the repository's index and vectors.
    pub indexes: &'a Path,
}

/// A snapshot that is being read for a caller.
#[derive(Clone, Copy)]
pub struct WikiReader<'a> {
    pub(in crate::wiki) snapshot: Snapshot<'a>,
    pub permit: &'a Permit,
    pub consumer: Consumer,
}

/// Who reads an answer. A script takes everything at once. A model's context is small, so it gets a
/// part at a time.
#[derive(Clone, Copy, PartialEq)]
pub enum Consumer {
    Script,
    Model,
}

impl Snapshot<'_> {
    /// Measures what the plan limits. Walking the folder is slow, so its bytes are counted only if
    /// the plan limits the disk.
    pub fn content_under_quota(&self) -> Result<Content> {
        if self.plan.disk_bytes.is_some() {
            return self.content();
        }
        let Totals { pages, attachments_bytes } = self.index.totals()?;
        Ok(Content { pages, attachments_bytes, disk_bytes: 0 })
    }

    /// Measures all that the wiki holds.
    pub fn content(&self) -> Result<Content> {
        let Totals { pages, attachments_bytes } = self.index.totals()?;
        let store = self.outside.store.clone();
        let folder = self.folder.clone();
        let disk_bytes = self.outside.run(move || disk_bytes(&store, &folder))??;
        Ok(Content { pages, attachments_bytes, disk_bytes })
    }
}

/// Returns the bytes that a wiki takes: its folder, and its drafts. It blocks, and cannot be called
/// in a sandbox.
pub fn disk_bytes(store: &Store, folder: &Folder) -> anyhow::Result<u64> {
    let draft_bytes = store.read_drafts(|db| db.draft_usage(folder.wiki_id()))?.bytes as u64;
    // Drafts that are on loan are in the folder too, and must not count twice.
    let measure_loans = || match OtterwikiDrafts::open(&folder.path().join("wiki.db"))? {
        Some(database) => database.lent_bytes(),
        None => Ok(0),
    };
    let lent_bytes = folder.sandbox().run(measure_loans).unwrap_or(0);
    Ok(folder.size().saturating_sub(lent_bytes) + draft_bytes)
}

impl WikiReader<'_> {
    /// Cuts a long diff short, since a caller cannot ask for a diff a part at a time.
    pub fn cut_short(&self, mut diff: String) -> String {
        let max_bytes = match self.consumer {
            Consumer::Model => MAX_DIFF_BYTES_FOR_A_MODEL,
            Consumer::Script => MAX_DIFF_BYTES_FOR_A_SCRIPT,
        };
        if diff.len() > max_bytes {
            diff.truncate(diff.floor_char_boundary(max_bytes));
            diff += "\n@@ The rest is left out, for its size. @@\n";
        }
        diff
    }

    /// Whether more people read the file `new_path` than may read the version `blob` of `old_path`.
    pub fn would_expose(&self, old_path: &str, blob: Oid, new_path: &str) -> Result<bool> {
        let policy = &self.permit.wiki().policy;
        let seals = self.outside.seals_on(self.permit, [old_path])?;
        let old_readers = policy.readers_of_version(old_path, blob, &seals);
        Ok(!policy.readers_of(new_path).is_subset_of(&old_readers))
    }
}

impl Deref for Snapshot<'_> {
    type Target = OpenWiki;

    fn deref(&self) -> &OpenWiki {
        self.open_wiki
    }
}

impl<'a> Deref for WikiReader<'a> {
    type Target = Snapshot<'a>;

    fn deref(&self) -> &Snapshot<'a> {
        &self.snapshot
    }
}
