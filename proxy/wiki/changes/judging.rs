//! Judges what a candidate does to the files, and never what was asked for.

use super::candidate::{Before, Candidate, Effect, effects_of};
use super::protection::late_writes;
use super::write_context::WriteContext;
use super::{quota, root_names};
use crate::access::{Flags, plans};
use crate::markdown::MAX_PAGE_BYTES;
use crate::markdown::page_path::check_storable;
use crate::wiki::{Error, Result};

/// Refuses a candidate that its writer may not make, or that the wiki may not hold.
pub fn judge(writer: &WriteContext, before: &Before<'_>, candidate: &impl Candidate) -> Result<()> {
    let effects = effects_of(candidate, before.objects)?;
    for effect in &effects {
        writer.permit.require(flags_needed(effect, before)?)?;
        writer.permit.require_to_change(effect.path)?;
        check_name(effect)?;
        check_size(effect, writer.config.limits.upload_bytes)?;
    }
    root_names::check(writer, before, &effects)?;
    late_writes::check_result(writer, before, &effects, candidate.intent())?;
    if let Some(content) = before.content {
        let plan = writer.config.plan_of(writer.permit.wiki());
        quota::check(plan, content, &effects, candidate.history_bytes())?;
    }
    Ok(())
}

/// As in Otterwiki, adding an attachment takes UPLOAD, and all else takes WRITE.
fn flags_needed(effect: &Effect<'_>, before: &Before<'_>) -> Result<Flags> {
    if effect.is_page() || effect.new_bytes().is_none() {
        return Ok(Flags::WRITE);
    }
    if would_hide_a_page(effect.path, before)? {
        return Ok(Flags::UPLOAD | Flags::WRITE);
    }
    Ok(Flags::UPLOAD)
}

/// Otterwiki shows an attachment in place of a page that has the same name.
fn would_hide_a_page(attachment: &str, before: &Before<'_>) -> Result<bool> {
    let Some(head) = before.head else { return Ok(false) };
    let file_name = attachment.rsplit('/').next().unwrap_or_default();
    if file_name.contains('.') {
        return Ok(false);
    }
    for stem in [attachment, &attachment.to_lowercase()] {
        if before.objects.entry(head, &format!("{stem}.md"))?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A page that the operator put there can still be edited, whatever its name.
fn check_name(effect: &Effect<'_>) -> Result<()> {
    let is_a_known_page = effect.is_page() && effect.old_size.is_some();
    if is_a_known_page || effect.new_size.is_none() {
        return Ok(());
    }
    Ok(check_storable(effect.path)?)
}

/// A file that is over its limit already may move, and may shrink.
fn check_size(effect: &Effect<'_>, upload_bytes: u64) -> Result<()> {
    let limit = if effect.is_page() { MAX_PAGE_BYTES } else { upload_bytes };
    let allowed = limit.max(effect.old_size.unwrap_or(0));
    if effect.new_bytes().is_none_or(|size| size <= allowed) {
        return Ok(());
    }
    let limit = plans::format_size(limit);
    let path = effect.path;
    Err(Error::TooLarge(if effect.is_page() {
        format!("A page may hold {limit}, and {path:?} has more. Split it into several.")
    } else {
        format!("An attachment may hold {limit}, and {path:?} has more. Make it smaller.")
    }))
}
