//! A token or a consent for one folder follows that folder, or ends. It never comes to open
//! another. Both are called a *folder grant* here.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::diffs::CommitDiff;
use super::moves::FileMove;
use super::subtree_moves::SubtreeMove;
use crate::access::{AccessLimits, Coverage, ExactFolder, Flags, Subtree};
use crate::guard::permit::exact_folder;
use crate::repository::Objects;
use crate::store::{FolderGrant, FormerFolder};
use crate::wiki::Result;

/// How many of its folder's former names a grant remembers.
const MAX_FORMER_NAMES: usize = 20;

/// Where the whole folder of a grant has gone.
struct FolderMove {
    to: Subtree,
    /// Whether at least one of the folder's files is known to have moved, and not only guessed to.
    is_known: bool,
}

impl Review<'_> {
    pub(super) fn folder_grants(&self) -> Result<Vec<FolderGrant>> {
        let wiki = self.writer.permit.wiki().id;
        self.writer.outside.read(move |db| db.folder_grants(wiki))
    }

    /// Notes which of `grants` follow their folder to a new name, and which end.
    pub(super) fn update_folder_grants(
        &mut self,
        main_line: &[&CommitDiff],
        grants: Vec<FolderGrant>,
    ) -> Result<()> {
        let mut diffs = main_line.to_vec();
        diffs.retain(|diff| !diff.moves.is_empty());
        if grants.is_empty() || diffs.is_empty() {
            return Ok(());
        }
        let retains_case = self.naming_style()?.retain_case;
        let mut unused_names = UnusedNames::default();
        for before in grants {
            let mut after = Some(before.clone());
            for diff in &diffs {
                let Some(grant) = after else { break };
                after = self.grant_after(diff, grant, retains_case, &mut unused_names)?;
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

    /// Returns the grant as `diff` leaves it, or `None` if `diff` ends it.
    fn grant_after(
        &self,
        diff: &CommitDiff,
        mut grant: FolderGrant,
        retains_case: bool,
        unused_names: &mut UnusedNames,
    ) -> Result<Option<FolderGrant>> {
        let folder = exact_folder(&grant.folder, retains_case);
        if let Some(moved) = self.move_of_folder(diff, &grant.folder, &folder)? {
            if !moved.is_known || !self.may_follow(diff, &grant, &moved.to, unused_names)? {
                return Ok(None);
            }
            let name = std::mem::replace(&mut grant.folder, moved.to);
            grant.former.push(FormerFolder { name, left_at: diff.to.to_string() });
            let excess = grant.former.len().saturating_sub(MAX_FORMER_NAMES);
            grant.former.drain(..excess);
            return Ok(Some(grant));
        }
        if self.another_folder_takes_the_name(diff, &grant.folder, &folder)? {
            return Ok(None);
        }
        Ok(Some(grant))
    }

    /// Returns where `diff` moves the whole of a grant's folder, if it does. `name` is the folder's
    /// name, and `folder` is just what the grant opens.
    fn move_of_folder(
        &self,
        diff: &CommitDiff,
        name: &Subtree,
        folder: &ExactFolder,
    ) -> Result<Option<FolderMove>> {
        let leaves = |file: &&FileMove| contains(folder, &file.from) && !contains(folder, &file.to);
        let leaving: Vec<&FileMove> = diff.moves.iter().filter(leaves).collect();
        if leaving.is_empty() {
            return Ok(None);
        }
        let in_the_folder = |path: &str, is_folder: bool| folder.coverage(path, is_folder);
        let is_emptied = !self.update.objects.has_files_where(diff.to, in_the_folder)?;
        let Some(subtree_move) = SubtreeMove::find(name, &leaving, is_emptied, self.intent) else {
            return Ok(None);
        };
        // One file that is moved out looks just like the rename of a folder that had no other.
        let is_ambiguous = !subtree_move.is_explicit && leaving.len() == 1;
        if !subtree_move.is_complete || is_ambiguous {
            return Ok(None);
        }
        let is_known = leaving.iter().any(|file| file.is_known());
        Ok(Some(FolderMove { to: subtree_move.to, is_known }))
    }

    /// Whether `diff` renames another folder to the name of a grant's folder.
    fn another_folder_takes_the_name(
        &self,
        diff: &CommitDiff,
        name: &Subtree,
        folder: &ExactFolder,
    ) -> Result<bool> {
        let arrives =
            |file: &&FileMove| contains(folder, &file.to) && !contains(folder, &file.from);
        let sources: HashSet<Subtree> =
            diff.moves.iter().filter(arrives).filter_map(|file| file.old_name_of(name)).collect();
        if sources.is_empty() {
            return Ok(false);
        }
        let renames = &self.intent.renames;
        if !renames.is_empty() {
            return Ok(renames.iter().any(|rename| name.key().is_within(&rename.new_key())));
        }
        // No rename was asked for. It counts as one if the grant's folder keeps none of its files,
        // and the folder that the new files come from keeps none either.
        if !self.loses_every_file(diff, |path, is_folder| folder.coverage(path, is_folder))? {
            return Ok(false);
        }
        for source in sources {
            if self.loses_every_file(diff, |path, is_folder| source.coverage(path, is_folder))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `diff` removes or moves every file that `place` had. That is true of an empty place.
    fn loses_every_file(
        &self,
        diff: &CommitDiff,
        place: impl Fn(&str, bool) -> Coverage,
    ) -> Result<bool> {
        let Some(before) = diff.from else { return Ok(true) };
        let removals = diff.changes.iter().filter(|change| change.new.is_none());
        let mut lost: HashSet<&str> = removals.map(|change| change.path.as_str()).collect();
        lost.extend(diff.moves.iter().map(|file| file.from.as_str()));
        let staying = |path: &str, is_folder: bool| {
            if lost.contains(path) && !is_folder {
                Coverage::Nothing
            } else {
                place(path, is_folder)
            }
        };
        Ok(!self.update.objects.has_files_where(before, staying)?)
    }

    /// Whether the grant would show nothing more at `new_name`: no other page, present or past, and
    /// no name that is hidden from its user.
    fn may_follow(
        &self,
        diff: &CommitDiff,
        grant: &FolderGrant,
        new_name: &Subtree,
        unused_names: &mut UnusedNames,
    ) -> Result<bool> {
        let user_id = grant.user;
        let Some(user) = self.writer.outside.read(move |db| db.user(user_id))? else {
            return Ok(false);
        };
        let users_limits = AccessLimits::of(&self.policy, user.caller(), Flags::OWNER, None);
        if users_limits.read_limits.visible_name(new_name.as_str()).is_none() {
            return Ok(false);
        }
        let Some(before) = diff.from else { return Ok(true) };
        let objects = self.update.objects;
        // If the folder returns to a former name, the grant has already shown what was there until
        // the folder left.
        let former = grant.former.iter().rev().find(|former| former.name == *new_name);
        let left_at = former.and_then(|former| former.left_at.parse::<Oid>().ok());
        let since = left_at.filter(|commit| objects.has_ancestor(before, *commit));
        unused_names
            .is_unused(objects, NameInHistory { name: new_name.clone(), since, until: before })
    }
}

fn contains(folder: &ExactFolder, file: &str) -> bool {
    folder.coverage(file, false) == Coverage::All
}

/// A name during a stretch of the history.
#[derive(PartialEq, Eq, Hash)]
struct NameInHistory {
    name: Subtree,
    /// The commit after which the stretch begins, or `None` if it begins with the wiki.
    since: Option<Oid>,
    until: Oid,
}

/// Remembers which names were unused, since that is slow to tell and many grants may ask.
#[derive(Default)]
struct UnusedNames(HashMap<NameInHistory, bool>);

impl UnusedNames {
    /// Whether nothing was written at the name during the stretch, and no file is there at its end.
    fn is_unused(&mut self, objects: &Objects, stretch: NameInHistory) -> Result<bool> {
        if let Some(is_unused) = self.0.get(&stretch) {
            return Ok(*is_unused);
        }
        let is_unused = if objects.has_files_in(stretch.until, &stretch.name)? {
            false
        } else {
            let commits = objects.commits_between(stretch.since, stretch.until)?;
            objects.versions_written(&commits, &stretch.name)?.is_empty()
        };
        self.0.insert(stretch, is_unused);
        Ok(is_unused)
    }
}
