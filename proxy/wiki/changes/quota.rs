//! Holds a change to the wiki's plan. The caller has the write lock, so what is measured here is
//! what the change will find.

use super::acceptance::Effect;
use crate::access::plans::{Content, Plan};
use crate::operations::JobContext;
use crate::web::Refusal;
use crate::wiki::Result;

/// A commit and its trees, roughly.
const OVERHEAD: u64 = 1024;
/// Deletions are let through at the disk limit, unless they bring more history than this.
const SMALL_HISTORY: u64 = 64 << 10;

impl JobContext<'_> {
    /// With no disk limit the folder is not walked, unless `with_disk` asks for it.
    pub fn content(&self, with_disk: bool) -> Result<Content> {
        let (pages, attachments_bytes) = self.index.totals()?;
        let is_needed = with_disk || self.plan.disk_bytes.is_some();
        Ok(Content {
            pages,
            attachments_bytes,
            disk_bytes: if is_needed { disk_bytes(&self.outside.config, self.folder)? } else { 0 },
        })
    }
}

/// With its drafts, wherever those are kept. It blocks.
pub fn disk_bytes(
    config: &crate::config::Config,
    folder: &crate::repository::Folder,
) -> anyhow::Result<u64> {
    let drafts = config
        .data_dir
        .shared()
        .map(|shared| shared.ask_blocking(|db| db.draft_bytes(folder.id())));
    Ok(folder.size() + drafts.transpose()?.unwrap_or(0) as u64)
}

pub fn check(
    plan: &Plan,
    before: Content,
    effects: &[Effect<'_>],
    history_bytes: Option<u64>,
) -> Result<()> {
    let (mut after, mut largest, mut brought) = (before, 0, 0);
    for effect @ Effect { old_size, new_size, .. } in effects {
        let (new, was) = (new_size.unwrap_or(0), old_size.unwrap_or(0));
        if effect.is_page() {
            let pages = after.pages + u64::from(new_size.is_some());
            after.pages = pages.saturating_sub(old_size.is_some().into());
        } else {
            after.attachments_bytes = (after.attachments_bytes + new).saturating_sub(was);
            largest = largest.max(effect.brings().unwrap_or(0));
        }
        if let Some(new) = effect.brings() {
            after.disk_bytes += new.saturating_sub(was);
            brought += new;
        }
    }
    let only_removes = !effects.is_empty() && effects.iter().all(|one| one.new_size.is_none());
    if !only_removes || history_bytes.is_some_and(|bytes| bytes > SMALL_HISTORY) {
        after.disk_bytes += history_bytes.unwrap_or(brought + OVERHEAD);
    }
    Ok(plan.check_content(before, after, largest).map_err(Refusal::from)?)
}
