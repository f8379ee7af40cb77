//! Holds a change to the wiki's plan. The caller has the write lock, so what is measured here is
//! what the change will find.

use super::candidate::Effect;
use crate::access::plans::{Content, Plan};
use crate::web::Refusal;
use crate::wiki::Result;

/// A commit and its trees, roughly.
const OVERHEAD: u64 = 1024;
/// Deletions are let through at the disk limit, unless they bring more history than this.
const SMALL_HISTORY: u64 = 64 << 10;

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
            largest = largest.max(effect.new_bytes().unwrap_or(0));
        }
        if let Some(new) = effect.new_bytes() {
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
