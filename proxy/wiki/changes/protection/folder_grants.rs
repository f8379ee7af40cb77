//! A token or a consent for one folder follows that folder, or ends. It never comes to open
//! another.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::moves::{Evidence, Move};
use super::steps::Step;
use crate::access::{Area, Flags, Key, Outlook, Sight};
use crate::guard::permit::exact_folder;
use crate::store::{FolderGrant, FormerFolder};
use crate::wiki::Result;
use crate::wiki::changes::intent::Rename;

/// How many of its folder's former names a grant remembers.
const MOST_FORMER: usize = 20;

/// Whether nothing was written at a name between two commits. Many grants may ask, and it is slow
/// to tell.
type UnusedNames = HashMap<(Area, Option<Oid>, Oid), bool>;

impl Review<'_> {
    pub(super) fn folder_grants(&self) -> Result<Vec<FolderGrant>> {
        let wiki = self.writer.permit.wiki().id;
        self.writer.outside.read(move |db| db.folder_grants(wiki))
    }

    pub(super) fn carry_folder_grants(
        &mut self,
        line: &[&Step],
        grants: Vec<FolderGrant>,
    ) -> Result<()> {
        let moving: Vec<&&Step> = line.iter().filter(|step| !step.moves.is_empty()).collect();
        if grants.is_empty() || moving.is_empty() {
            return Ok(());
        }
        let retains_case = self.naming_style()?.retain_case;
        let mut unused = HashMap::new();
        for before in grants {
            let mut after = Some(before.clone());
            for step in &moving {
                let Some(grant) = after else { break };
                after = self.grant_after(step, grant, retains_case, &mut unused)?;
            }
            match after {
                None => self.consequences.ended_grants.push(before),
                Some(after) if after.folder.as_str() != before.folder.as_str() => {
                    self.consequences.after_commit.moved_folders.push(after);
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// `None` if the grant ends in this step.
    fn grant_after(
        &self,
        step: &Step,
        mut grant: FolderGrant,
        retains_case: bool,
        unused: &mut UnusedNames,
    ) -> Result<Option<FolderGrant>> {
        let (objects, area) = (self.update.objects, &grant.folder);
        let folder = exact_folder(area, retains_case);
        let is_inside = |path: &str| folder.sight(path, false) == Sight::All;
        let has_files = |commit| {
            objects.has_files_where(commit, |path, is_folder| folder.sight(path, is_folder))
        };

        let leaving: Vec<&Move> =
            step.moves.iter().filter(|one| is_inside(&one.from) && !is_inside(&one.to)).collect();
        if !leaving.is_empty()
            && let Some(whole) = self.area_move(area, &leaving, !has_files(step.to)?)
            // One file that is moved out looks just like the rename of a folder that had no other.
            && whole.is_complete
            && (whole.is_told || leaving.len() > 1)
        {
            let is_known = leaving.iter().any(|one| one.evidence == Evidence::Known);
            if !is_known || !self.may_follow(step, &grant, &whole.to, unused)? {
                return Ok(None);
            }
            let name = std::mem::replace(&mut grant.folder, whole.to);
            grant.former.push(FormerFolder { name, left_at: step.to.to_string() });
            grant.former.drain(..grant.former.len().saturating_sub(MOST_FORMER));
            return Ok(Some(grant));
        }

        let arriving = step.moves.iter().filter(|one| is_inside(&one.to) && !is_inside(&one.from));
        let sources: HashSet<Area> = arriving.filter_map(|one| one.old_root(area)).collect();
        let takes_the_name = |(_, new): &Rename| area.key().is_within(&Key::of_folder(new));
        if sources.is_empty() || !self.intent.renames.is_empty() {
            let is_taken = !sources.is_empty() && self.intent.renames.iter().any(takes_the_name);
            return Ok((!is_taken).then_some(grant));
        }
        if self.loses_every_file(step, |path, is_folder| folder.sight(path, is_folder))? {
            for old in sources {
                if self.loses_every_file(step, |path, is_folder| old.sight(path, is_folder))? {
                    return Ok(None);
                }
            }
        }
        Ok(Some(grant))
    }

    /// Whether the step removes or moves each file that was in a place, if there was any.
    fn loses_every_file(&self, step: &Step, place: impl Fn(&str, bool) -> Sight) -> Result<bool> {
        let Some(from) = step.from else { return Ok(true) };
        let removed = step.changes.iter().filter(|one| one.new.is_none()).map(|one| &*one.path);
        let lost: HashSet<&str> = removed.chain(step.moves.iter().map(|one| &*one.from)).collect();
        let stays = |path: &str, is_folder: bool| match lost.contains(path) && !is_folder {
            true => Sight::Nothing,
            false => place(path, is_folder),
        };
        Ok(!self.update.objects.has_files_where(from, stays)?)
    }

    /// Whether the grant would show nothing more at `new`: no other page, present or past, and no
    /// name that is hidden from its person.
    fn may_follow(
        &self,
        step: &Step,
        grant: &FolderGrant,
        new: &Area,
        unused: &mut UnusedNames,
    ) -> Result<bool> {
        let id = grant.user;
        let Some(user) = self.writer.outside.read(move |db| db.user(id))? else { return Ok(false) };
        let theirs = Outlook::of(&self.policy, user.caller(), Flags::OWNER, None);
        if theirs.cut.show(new.as_str()).is_none() {
            return Ok(false);
        }
        let Some(from) = step.from else { return Ok(true) };
        let objects = self.update.objects;
        let left = grant.former.iter().rev().find(|former| former.name == *new);
        let left = left.and_then(|former| former.left_at.parse().ok());
        let since = left.filter(|commit| objects.has_ancestor(from, *commit));
        let question = (new.clone(), since, from);
        if let Some(known) = unused.get(&question) {
            return Ok(*known);
        }
        let is_unused = !objects.has_files_in(from, new)?
            && objects.versions_written(&objects.commits_between(since, from)?, new)?.is_empty();
        Ok(*unused.entry(question).or_insert(is_unused))
    }
}
