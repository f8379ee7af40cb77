//! Holds a change to the wiki's plan. The caller has the write lock, so what is measured here is
//! what the change will find.

use super::candidate::Effect;
use crate::access::plans::{Content, Plan};
use crate::web::Refusal;
use crate::wiki::Result;

/// Roughly the bytes that a commit and its trees take.
const COMMIT_OVERHEAD_BYTES: u64 = 1024;
/// A change that only deletes is let through at the disk limit, unless it brings more history than
/// this.
const MAX_FREE_HISTORY_BYTES: u64 = 64 << 10;

/// Refuses a change that would take the wiki over a limit. `history_bytes` is the room that the
/// change's git objects take, or `None` if that must be estimated.
pub fn check(
    plan: &Plan,
    before: Content,
    effects: &[Effect<'_>],
    history_bytes: Option<u64>,
) -> Result<()> {
    let mut after = before;
    let mut largest_new_attachment = 0;
    let mut new_content_bytes = 0;
    for effect in effects {
        let old_size = effect.old_size.unwrap_or(0);
        let new_size = effect.new_size.unwrap_or(0);
        if effect.is_page() {
            if effect.new_size.is_some() {
                after.pages += 1;
            }
            if effect.old_size.is_some() {
                after.pages = after.pages.saturating_sub(1);
            }
        } else {
            after.attachments_bytes = (after.attachments_bytes + new_size).saturating_sub(old_size);
            largest_new_attachment = largest_new_attachment.max(effect.new_bytes().unwrap_or(0));
        }
        if let Some(new_bytes) = effect.new_bytes() {
            // The working tree grows by this much. The history's growth is added below.
            after.disk_bytes += new_bytes.saturating_sub(old_size);
            new_content_bytes += new_bytes;
        }
    }
    let only_deletes =
        !effects.is_empty() && effects.iter().all(|effect| effect.new_size.is_none());
    let brings_much_history = history_bytes.is_some_and(|bytes| bytes > MAX_FREE_HISTORY_BYTES);
    if !only_deletes || brings_much_history {
        after.disk_bytes += history_bytes.unwrap_or(new_content_bytes + COMMIT_OVERHEAD_BYTES);
    }
    Ok(plan.check_content(before, after, largest_new_attachment).map_err(Refusal::from)?)
}
