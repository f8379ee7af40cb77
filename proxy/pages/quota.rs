//! Holds every way of writing to the wiki's plan. The caller has the write lock, so what is
//! measured here is what the write will find.

use std::collections::HashSet;

use serde::Deserialize;

use super::{Desk, Result};
use crate::plans::Content;
use crate::repository::{Change, Entry};
use crate::web::Refusal;

/// A commit and its trees, roughly.
const OVERHEAD: u64 = 1024;
/// A push of deletions is let through at the disk limit, unless it brings more than this.
const SMALL_PACK: u64 = 64 << 10;

/// What a write would do to one file.
#[derive(Deserialize)]
pub struct Growth {
    path: String,
    /// `None` for a removal.
    size: Option<u64>,
    /// Whether the content is the wiki's already, under another name.
    #[serde(default)]
    moved: bool,
}

impl Growth {
    pub fn bytes(files: &[Self]) -> u64 {
        files.iter().filter_map(|file| file.size).sum()
    }

    pub fn of(
        changes: &[Change],
        size: impl Fn(Entry) -> anyhow::Result<u64>,
    ) -> Result<Vec<Self>> {
        let is_page = |change: &Change| change.path.ends_with(".md");
        let removed = changes.iter().filter(|change| change.new.is_none());
        let mut removed: HashSet<_> =
            removed.filter_map(|change| Some((change.old?.id, is_page(change)))).collect();
        let growth = |change: &Change| {
            Ok(Self {
                path: change.path.clone(),
                size: change.new.map(&size).transpose()?,
                moved: change.new.is_some_and(|new| removed.remove(&(new.id, is_page(change)))),
            })
        };
        changes.iter().map(growth).collect()
    }
}

impl Desk<'_> {
    /// With no disk limit the folder is not walked, unless `with_disk` asks for it.
    pub fn content(&self, with_disk: bool) -> Result<Content> {
        let (pages, attachments_bytes) = self.index.totals()?;
        let is_needed = with_disk || self.plan.disk_bytes.is_some();
        Ok(Content {
            pages,
            attachments_bytes,
            disk_bytes: if is_needed { self.folder.size() } else { 0 },
        })
    }

    /// `pack` is the size of the history that comes with a push.
    pub fn check_quota(&self, files: &[Growth], pack: Option<u64>) -> Result<()> {
        if !self.plan.limits_content() {
            return Ok(());
        }
        let before = self.content(false)?;
        let (mut after, mut largest) = (before, 0);
        for Growth { path, size, moved } in files {
            let old = self.index.file(path)?.map(|file| file.size);
            let (new, was) = (size.unwrap_or(0), old.unwrap_or(0));
            if path.ends_with(".md") {
                after.pages =
                    (after.pages + u64::from(size.is_some())).saturating_sub(old.is_some().into());
            } else {
                after.attachments_bytes = (after.attachments_bytes + new).saturating_sub(was);
                largest = largest.max(if *moved { 0 } else { new });
            }
            if !moved {
                // Once in the working tree, and once in the history.
                after.disk_bytes += new.saturating_sub(was) + if pack.is_none() { new } else { 0 };
            }
        }
        let only_removes = !files.is_empty() && files.iter().all(|file| file.size.is_none());
        if !only_removes || pack.is_some_and(|pack| pack > SMALL_PACK) {
            after.disk_bytes += pack.unwrap_or(OVERHEAD);
        }
        Ok(self.plan.check_content(before, after, largest).map_err(Refusal::from)?)
    }
}
