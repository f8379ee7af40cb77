//! Someone who has not heard of a rename would put at the old name what belongs with the pages, and
//! those may now be hidden from the old name's readers.

use std::collections::{HashMap, HashSet};

use http::StatusCode;

use super::{Intent, Review, forbidden};
use crate::access::{Area, Key, PastRename, Policy};
use crate::guard::permit::Permit;
use crate::repository::Change;
use crate::web::Refusal;
use crate::wiki::changes::acceptance::{Before, Effect};
use crate::wiki::{Error, Result};

/// The rename that a new file at `path` comes too late for.
///
/// That is so while nobody has used the old name again, which `is_vacant` tells; and at any time
/// for a `proposal` that was made before the rename.
pub(in crate::wiki) fn missed_rename<'a>(
    policy: &'a Policy,
    path: &str,
    proposal: Option<i64>,
    mut is_vacant: impl FnMut(&Area) -> Result<bool>,
) -> Result<Option<&'a PastRename>> {
    let key = std::cell::LazyCell::new(|| Key::of(path));
    for rule in policy.rules.iter().filter(|rule| rule.hides()) {
        for rename in rule.renames.iter().rev() {
            if !rename.refuses_late_writes
                || !rename.from.covers(&key)
                || rule.moved_to(&rename.from) != Some(&rename.to)
            {
                continue;
            }
            if proposal.is_some_and(|id| id <= rename.last_proposal) || is_vacant(&rename.from)? {
                return Ok(Some(rename));
            }
        }
    }
    Ok(None)
}

/// Refuses a new file below an old name, unless the same change takes that name into use again.
pub(in crate::wiki) fn check(
    permit: &Permit,
    before: &Before<'_>,
    effects: &[Effect<'_>],
    intent: &Intent,
) -> Result<()> {
    let Some(head) = before.head else { return Ok(()) };
    let added = || effects.iter().filter(|one| one.old_size.is_none() && one.new_size.is_some());
    let is_taken_again = |area: &Area| {
        let takes_it = |one: &Effect<'_>| {
            let key = Key::of(one.path);
            (one.is_page() && key == *area.key()) || (one.is_moved && area.covers(&key))
        };
        let meets_it = |key: Key| area.covers(&key) || area.key().is_within(&key);
        added().any(takes_it) || intent.renames.iter().any(|(_, new)| meets_it(Key::of_folder(new)))
    };
    let mut in_use = HashSet::new();
    for effect in added() {
        let is_vacant = |area: &Area| {
            if in_use.contains(area)
                || is_taken_again(area)
                || before.objects.has_files_in(head, area)?
            {
                in_use.insert(area.clone());
                return Ok(false);
            }
            Ok(true)
        };
        if let Some(rename) = missed_rename(&permit.wiki().policy, effect.path, None, is_vacant)? {
            return Err(refusal(permit, rename));
        }
    }
    Ok(())
}

impl Review<'_> {
    /// A pushed commit stays in the history, even if a later one moves or removes what it wrote. So
    /// it may not write at their old name, where more people would read it.
    pub(super) fn check_not_late(&self, own: &[Change]) -> Result<()> {
        let policy = &self.writer.permit.wiki().policy;
        let mut vacancy = HashMap::new();
        let mut is_vacant = |area: &Area| match vacancy.get(area) {
            Some(known) => Ok(*known),
            None => {
                let mut has_files = false;
                for commit in self.update.head.into_iter().chain([self.update.tip]) {
                    has_files |= self.update.objects.has_files_in(commit, area)?;
                }
                Ok(*vacancy.entry(area.clone()).or_insert(!has_files))
            }
        };
        for Change { path, old, .. } in own.iter().filter(|change| change.new.is_some()) {
            let Some(rename) = missed_rename(policy, path, None, &mut is_vacant)? else { continue };
            if policy.audience_of(path).is_within(&policy.audience_of(rename.to.as_str())) {
                continue;
            }
            let what = match self.writer.permit.show(rename.to.as_str()) {
                Some(new) => format!("A commit writes {path:?}, which has moved to {new}"),
                None if old.is_none() => format!("A commit adds {path:?}, whose page is gone"),
                // To them the page was only deleted, and they may have edited it before that.
                None => continue,
            };
            return Err(forbidden(
                what,
                "Run git pull --rebase, so that no commit has the old name.",
            ));
        }
        Ok(())
    }
}

pub(in crate::wiki) fn refusal(permit: &Permit, rename: &PastRename) -> Error {
    let old = &rename.from;
    let what = match permit.show(rename.to.as_str()) {
        Some(new) => format!("{old} has moved to {new}"),
        None => format!("{old} is no longer there"),
    };
    let hint =
        format!("Nothing was changed. To use the old name again, first create the page {old}.");
    Refusal::new(StatusCode::CONFLICT, what, hint).into()
}
