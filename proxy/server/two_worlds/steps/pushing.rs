//! Clones that go stale, pulls, merges, side branches and symlinks.

use super::choices::{names_in, pages_in};
use super::editing::LateWrite;
use super::renaming::SHAPES;
use crate::server::harness::{Edit, Files, MergeStrategy};
use crate::server::two_worlds::allowed_differences::may_be_linked_to;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::{AGENTS_FOLDER, Actor, EDITORS};
use crate::server::two_worlds::git_remotes::Commit;
use crate::server::two_worlds::model::{Diff, Rename, is_vacant};
use crate::server::two_worlds::names::{FOLDERS, NameChange, folders_above, is_secret, overlaps};
use crate::server::two_worlds::oracles::{Checked, Oracle, require};
use crate::server::two_worlds::outcome::Outcome;
use crate::server::two_worlds::records::{StaleClone, UnpushedSecret};

const CLONE_HOLDERS: [Actor; 4] = [Actor::Owner, Actor::Insider, Actor::Outsider, Actor::Agent];
/// A branch from an old commit begins at one of this many latest ones.
const MAX_COMMITS_BACK: usize = 20;

/// What came of a push.
pub struct Pushed {
    pub outcome: Outcome,
    diff: Diff,
}

impl Case<'_> {
    /// Commits in a clone, and does not push.
    pub fn commit(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&CLONE_HOLDERS);
        let mut clone = or_skip!(self.take_clone(actor)?);
        let files = self.wikis.files_at(actor, clone.head);
        let edits = self.plan_edits(actor, &files);
        if let Some(commit) = self.wikis.commit(actor, clone.head, &edits) {
            let mut files_from_the_wiki = self.wikis.files_at(actor, clone.upstream);
            files_from_the_wiki.retain(|path, file| files.get(path) == Some(file));
            for Edit { path, file } in edits {
                if file.is_some_and(|file| is_secret(&path) || is_secret(&file.text)) {
                    let files_from_the_wiki = files_from_the_wiki.clone();
                    clone.unpushed_secrets.push(UnpushedSecret { path, files_from_the_wiki });
                }
            }
            clone.head = commit;
        }
        self.clones.insert(actor, clone);
        Ok(Outcome::Done)
    }

    /// A clone whose pull clashes is thrown away.
    pub fn pull(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&CLONE_HOLDERS);
        let clone = or_skip!(self.take_clone(actor)?);
        let upstream = or_skip!(self.wikis.fetch(actor)?);
        let Some(head) = self.wikis.merge(actor, clone.head, upstream, MergeStrategy::Usual) else {
            return Ok(Outcome::Refused);
        };
        self.clones.insert(actor, StaleClone { head, upstream, ..clone });
        Ok(Outcome::Done)
    }

    pub fn push(&mut self) -> Checked<Outcome> {
        let ahead = self.clones.iter().filter(|(_, clone)| clone.head != clone.upstream);
        let actor = *or_skip!(self.dice.pick(ahead.map(|(actor, _)| actor)));
        let clone = or_skip!(self.take_clone(actor)?);
        Ok(self.merge_and_push(actor, clone.head, MergeStrategy::Usual)?.outcome)
    }

    /// Pushes a merge that drops all that the wiki has gained since a clone last pulled, or since
    /// an old commit. Often the owner then undoes it.
    pub fn merge_ours(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&CLONE_HOLDERS);
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let old_commit = self.pick_old_commit(actor, tip);
        let base = self.clones.remove(&actor).map_or(old_commit, |clone| clone.head);
        let own_page = format!("{AGENTS_FOLDER}/{}.md", self.new_name());
        let edits = [Edit::write(&own_page, &self.new_text(false))];
        let head = or_skip!(self.wikis.commit(actor, base, &edits));
        // After a new rule, an excerpt has other commits, and a clone's old ones count as its own.
        let has_one_commit = self.wikis.client(0, actor).is_ancestor(base[0], tip[0]);
        let Pushed { outcome, diff } = self.merge_and_push(actor, head, MergeStrategy::Ours)?;
        if outcome == Outcome::Done && has_one_commit && self.dice.one_in(2) {
            self.check_that_undo_takes_back(actor, &diff)?;
        }
        Ok(outcome)
    }

    /// Undoes the merge, and checks those of its files that no rule, move or symlink could keep
    /// from being taken back.
    fn check_that_undo_takes_back(&mut self, pusher: Actor, merge: &Diff) -> Checked {
        let undone = self.undo_since(pusher, self.wikis.now())?;
        if undone.outcome() != Outcome::Done {
            return Ok(());
        }
        for path in merge.paths.iter().filter(|path| self.model.was_never_protected(path)) {
            let is_back = self.model.files.get(path) == merge.before.get(path);
            require(is_back, Oracle::UndoTakesBackAMerge, || {
                format!("{path} is not as it was before the merge: {}", undone.answer.text())
            })?;
        }
        Ok(())
    }

    /// Commits on a branch from an old commit, and pushes its merge.
    pub fn side_branch(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let mut head = self.pick_old_commit(actor, tip);
        for _ in 0..=self.dice.below(2) {
            let files = self.wikis.files_at(actor, head);
            let edits = self.plan_edits(actor, &files);
            head = or_skip!(self.wikis.commit(actor, head, &edits));
        }
        Ok(self.merge_and_push(actor, head, MergeStrategy::Usual)?.outcome)
    }

    pub fn rename_by_git(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let shape = self.dice.one_of(&SHAPES);
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let files = self.wikis.files_at(actor, tip);
        let planned = or_skip!(self.plan_move(actor, shape, &files));
        let edits = or_skip!(self.edits_of_a_move(&planned, &files));
        let head = or_skip!(self.wikis.commit(actor, tip, &edits));
        let Pushed { outcome, diff } = self.push_commits(actor, tip, head)?;
        self.model.note_rename(&planned, Rename::Guessed, &diff);
        Ok(outcome)
    }

    /// Adds a file below an old name. Sometimes the next commit of the push removes it again.
    pub fn late_push(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let LateWrite { old_name, holds_a_secret } = or_skip!(self.plan_late_write(actor));
        let path = format!("{old_name}/{}.{}", self.new_name(), self.dice.one_of(&["md", "png"]));
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let edits = [Edit::write(&path, &self.new_text(holds_a_secret))];
        let mut head = or_skip!(self.wikis.commit(actor, tip, &edits));
        if self.dice.one_in(2) {
            head = or_skip!(self.wikis.commit(actor, head, &[Edit::remove(&path)]));
        }
        Ok(self.push_commits(actor, tip, head)?.outcome)
    }

    /// The owner adds a secret to a page as it was before it went under a rule, and pushes a merge
    /// that has this commit in its history.
    pub fn late_edit(&mut self) -> Checked<Outcome> {
        let actor = Actor::Owner;
        let page = or_skip!(self.dice.pick(&self.model.guarded_names)).clone();
        let file = format!("{page}.md");
        let moved_at = self.model.last_seen[&file];
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let mut history = self.wikis.history(actor, tip);
        history.retain(|commit| self.wikis.client(0, actor).time_of(commit[0]) <= moved_at);
        let base = *or_skip!(history.first());
        let files = self.wikis.files_at(actor, base);
        if !files.contains_key(&file) {
            return Ok(Outcome::Skipped);
        }
        let edit = or_skip!(self.appending(&page, &files, true));
        let side = or_skip!(self.wikis.commit(actor, base, &[edit]));
        let merged = or_skip!(self.wikis.merge(actor, tip, side, MergeStrategy::Ours));
        Ok(self.push_commits(actor, tip, merged)?.outcome)
    }

    /// Pushes a symlink to a page or to a folder, which may be hidden.
    pub fn symlink(&mut self) -> Checked<Outcome> {
        let actor = self.dice.one_of(&EDITORS);
        let targets = names_in(&self.model.files).into_iter().filter(|name| may_be_linked_to(name));
        let target = or_skip!(self.dice.pick(targets));
        let is_a_page = self.model.files.contains_key(&format!("{target}.md"));
        let vacant_folders =
            FOLDERS.into_iter().filter(|folder| is_vacant(&self.model.files, folder));
        let name = match self.dice.pick(vacant_folders) {
            Some(folder) if !is_a_page => folder.to_owned(),
            _ => self.new_open_path(actor),
        };
        if overlaps(&name, &target) {
            return Ok(Outcome::Skipped);
        }
        let ending = if is_a_page { ".md" } else { "" };
        let way_up = "../".repeat(folders_above(&name).count());
        let edits =
            [Edit::symlink(&format!("{name}{ending}"), &format!("{way_up}{target}{ending}"))];
        self.model.moves.push(NameChange { from: name, to: target });
        let tip = or_skip!(self.wikis.fetch(actor)?);
        let head = or_skip!(self.wikis.commit(actor, tip, &edits));
        Ok(self.push_commits(actor, tip, head)?.outcome)
    }

    fn pick_old_commit(&mut self, actor: Actor, tip: Commit) -> Commit {
        let history = self.wikis.history(actor, tip);
        self.dice.pick(0..history.len().min(MAX_COMMITS_BACK)).map_or(tip, |index| history[index])
    }

    /// Takes the actor's clone out of the case, or makes a fresh one.
    fn take_clone(&mut self, actor: Actor) -> Checked<Option<StaleClone>> {
        if let Some(clone) = self.clones.remove(&actor) {
            return Ok(Some(clone));
        }
        let fresh = |tip| StaleClone { head: tip, upstream: tip, unpushed_secrets: Vec::new() };
        Ok(self.wikis.fetch(actor)?.map(fresh))
    }

    fn merge_and_push(
        &mut self,
        actor: Actor,
        head: Commit,
        strategy: MergeStrategy,
    ) -> Checked<Pushed> {
        if let Some(tip) = self.wikis.fetch(actor)?
            && let Some(merged) = self.wikis.merge(actor, head, tip, strategy)
        {
            return self.push_commits(actor, tip, merged);
        }
        Ok(Pushed { outcome: Outcome::Refused, diff: self.note_changes_by(&[actor])? })
    }

    pub fn push_commits(&mut self, actor: Actor, tip: Commit, head: Commit) -> Checked<Pushed> {
        let is_taken = self.wikis.push(actor, tip, head)?;
        Ok(Pushed { outcome: Outcome::done_if(is_taken), diff: self.note_changes_by(&[actor])? })
    }

    /// Chooses what one commit does to `files`. If there is nothing better, it adds a page.
    fn plan_edits(&mut self, actor: Actor, files: &Files) -> Vec<Edit> {
        let shape = self.dice.one_of(&SHAPES);
        let page = self.pick_for(actor, pages_in(files));
        let edits = match self.dice.below(6) {
            _ if actor == Actor::Agent => None,
            0 => page.map(|page| vec![Edit::remove(&format!("{page}.md"))]),
            1 => page.and_then(|page| self.appending(&page, files, false)).map(|edit| vec![edit]),
            2 | 3 => self.plan_secret_edit(actor, files).map(|edit| vec![edit]),
            4 => self
                .plan_move(actor, shape, files)
                .and_then(|planned| self.edits_of_a_move(&planned, files)),
            _ => None,
        };
        edits.unwrap_or_else(|| {
            let page = match actor {
                Actor::Agent => format!("{AGENTS_FOLDER}/{}", self.new_name()),
                _ => self.new_open_path(actor),
            };
            vec![Edit::write(&format!("{page}.md"), &self.new_text(false))]
        })
    }

    pub fn plan_secret_edit(&mut self, actor: Actor, files: &Files) -> Option<Edit> {
        let page = self.pick_secret_target(files)?;
        if !self.plans_a_secret_at(actor, &page) {
            return None;
        }
        self.appending(&page, files, true)
    }

    /// Returns the edit that adds a line to a page or creates it, or `None` if it is a symlink.
    fn appending(&mut self, page: &str, files: &Files, holds_a_secret: bool) -> Option<Edit> {
        let path = format!("{page}.md");
        let text = match files.get(&path) {
            Some(file) if file.is_symlink => return None,
            Some(file) => format!("{}{}", file.text, self.new_line(holds_a_secret)),
            None => self.new_text(holds_a_secret),
        };
        Some(Edit::write(&path, &text))
    }

    /// A page may gain a line as it moves. Returns `None` if a symlink would move, or a file would
    /// be replaced: that is a copy into another page, and no rename.
    fn edits_of_a_move(&mut self, planned: &NameChange, files: &Files) -> Option<Vec<Edit>> {
        let adds_a_line = self.dice.one_in(3);
        let mut edits = Vec::new();
        for (path, file) in files {
            let Some(new_path) = planned.destination_of(path) else { continue };
            if file.is_symlink || files.contains_key(&new_path) {
                return None;
            }
            let mut text = file.text.to_string();
            if adds_a_line && path.ends_with(".md") {
                text += &format!("- {}\n", self.new_word());
            }
            edits.extend([Edit::remove(path), Edit::write(&new_path, &text)]);
        }
        Some(edits)
    }
}
