//! Someone who has not heard of a rename would put at the old name what belongs with the pages, and
//! those may now be hidden from the old name's readers.

use std::collections::HashMap;

use git2::Oid;
use http::StatusCode;

use super::{Intent, Review, forbidden};
use crate::access::{Area, Key, PastRename, Policy};
use crate::guard::permit::Permit;
use crate::repository::{Change, Objects};
use crate::web::Refusal;
use crate::wiki::changes::acceptance::{Before, Effect};
use crate::wiki::changes::change_set::ChangeSet;
use crate::wiki::{Error, Result};

/// Finds the renames that new files come too late for.
struct LateWrites<'a, 'o> {
    policy: &'a Policy,
    objects: &'o Objects,
    /// An old name is in use again if one of these commits has a file there.
    commits: Vec<Oid>,
    /// An old name is also in use again if this says that the change itself takes it.
    is_taken_by_the_change: &'o dyn Fn(&Area) -> bool,
    /// Whether each old name that has been asked about is in use again.
    in_use: HashMap<Area, bool>,
}

impl<'a, 'o> LateWrites<'a, 'o> {
    fn new(
        policy: &'a Policy,
        objects: &'o Objects,
        commits: impl IntoIterator<Item = Oid>,
        is_taken_by_the_change: &'o dyn Fn(&Area) -> bool,
    ) -> Self {
        let commits = commits.into_iter().collect();
        Self { policy, objects, commits, is_taken_by_the_change, in_use: HashMap::new() }
    }

    /// The rename that a new file at `path` comes too late for.
    ///
    /// A file is late while nobody has used the old name again. It is late at any time if it is in
    /// a `proposal` that was made before the rename.
    fn missed_rename(
        &mut self,
        path: &str,
        proposal: Option<i64>,
    ) -> Result<Option<&'a PastRename>> {
        let key = std::cell::LazyCell::new(|| Key::of(path));
        for rule in self.policy.rules.iter().filter(|rule| rule.hides()) {
            for rename in rule.renames.iter().rev() {
                if !rename.refuses_late_writes
                    || !rename.from.covers(&key)
                    || rule.moved_to(&rename.from) != Some(&rename.to)
                {
                    continue;
                }
                let was_proposed_before = proposal.is_some_and(|id| id <= rename.last_proposal);
                if was_proposed_before || !self.is_in_use(&rename.from)? {
                    return Ok(Some(rename));
                }
            }
        }
        Ok(None)
    }

    fn is_in_use(&mut self, old_name: &Area) -> Result<bool> {
        if let Some(known) = self.in_use.get(old_name) {
            return Ok(*known);
        }
        let mut is_in_use = (self.is_taken_by_the_change)(old_name);
        for commit in &self.commits {
            is_in_use = is_in_use || self.objects.has_files_in(*commit, old_name)?;
        }
        self.in_use.insert(old_name.clone(), is_in_use);
        Ok(is_in_use)
    }
}

/// Refuses a change that leaves a new file below an old name, unless it also takes that name into
/// use again.
pub(in crate::wiki) fn check_result(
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
    let mut late = LateWrites::new(&permit.wiki().policy, before.objects, [head], &is_taken_again);
    for effect in added() {
        if let Some(rename) = late.missed_rename(effect.path, None)? {
            return Err(refusal(permit, rename));
        }
    }
    Ok(())
}

impl Review<'_> {
    /// Refuses a commit that writes at the old name of pages which have moved to where fewer people
    /// read. A pushed commit stays in the history, even if a later one moves or removes what it
    /// wrote. `own` is what the commit did itself.
    pub(super) fn check_commit_is_not_late(&self, own: &[Change]) -> Result<()> {
        let policy = &self.writer.permit.wiki().policy;
        let both_ends = self.update.head.into_iter().chain([self.update.tip]);
        let mut late = LateWrites::new(policy, self.update.objects, both_ends, &|_| false);
        for Change { path, old, .. } in own.iter().filter(|change| change.new.is_some()) {
            let Some(rename) = late.missed_rename(path, None)? else { continue };
            if policy.audience_of(path).is_within(&policy.audience_of(rename.to.as_str())) {
                continue;
            }
            let what = match self.writer.permit.show(rename.to.as_str()) {
                Some(new) => format!("A commit writes {path:?}, which has moved to {new}"),
                None if old.is_none() => format!("A commit adds {path:?}, whose page is gone"),
                // To this writer the page was only deleted, and they may have edited it before.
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

impl<'a> ChangeSet<'a> {
    /// The rename that a new `file` would come too late for, if it were staged next. `proposal` is
    /// the id of the proposal that has the file.
    pub(in crate::wiki) fn missed_rename(
        &self,
        file: &str,
        proposal: Option<i64>,
    ) -> Result<Option<&'a PastRename>> {
        let gets_files = |area: &Area| self.written().any(|file| area.covers(&Key::of(file)));
        LateWrites::new(self.wiki.policy, &self.wiki.objects, self.wiki.head, &gets_files)
            .missed_rename(file, proposal)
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
