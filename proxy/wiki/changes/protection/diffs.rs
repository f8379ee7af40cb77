//! Splits an update into the differences between each commit and its parents, and finds the files
//! that each of those moves.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::moves::FileMove;
use super::pairing::{MoveSearch, find_moves};
use super::{BranchUpdate, Review};
use crate::access::Rule;
use crate::repository::Change;
use crate::wiki::Result;

/// The difference between two commits, in the files that the writer may read.
pub(super) struct CommitDiff {
    /// The earlier commit, which is `None` if the later one begins a history.
    pub from: Option<Oid>,
    pub to: Oid,
    pub changes: Vec<Change>,
    pub moves: Vec<FileMove>,
    /// Whether this is one of the diffs that lead from the head to the tip, one after the other.
    /// Share links and tokens follow only the moves in those, while rules follow every diff's.
    pub is_on_main_line: bool,
}

/// Which of the slower and less certain ways of finding moves are used.
#[derive(Clone, Copy)]
struct Guessing {
    /// Whether every removed file is followed by its text, and not only those that a rule concerns.
    traces_all_removals: bool,
    /// Whether a file that goes and one that comes are paired for their name alone.
    pairs_by_name: bool,
}

struct NewCommit {
    id: Oid,
    parents: Vec<Oid>,
}

impl Review<'_> {
    /// Returns a diff from each parent of each new commit, parents first, and then one for the
    /// whole update. An update of a single commit has only that last diff.
    pub(super) fn diffs(&self, traces_all_removals: bool) -> Result<Vec<CommitDiff>> {
        if self.update.is_one_commit()? {
            let pairs_by_name = !self.intent.lists_its_moves;
            return Ok(vec![self.whole_diff(Guessing { traces_all_removals, pairs_by_name })?]);
        }
        let BranchUpdate { objects, head, tip, .. } = self.update;
        let mut commits = Vec::new();
        for id in objects.commits_between(head, tip)? {
            commits.push(NewCommit { id, parents: objects.commit(id)?.parent_ids().collect() });
        }
        let main_line = main_line(&commits, head, tip);

        let mut diffs = Vec::new();
        let guessing = Guessing { traces_all_removals, pairs_by_name: true };
        for commit in &commits {
            if commit.parents.is_empty() {
                diffs.push(self.commit_diff(commit, None, false, guessing)?);
            }
            for parent in &commit.parents {
                let is_on_main_line = main_line.get(&commit.id) == Some(parent);
                diffs.push(self.commit_diff(commit, Some(*parent), is_on_main_line, guessing)?);
            }
        }
        let mut whole = self.whole_diff(Guessing { traces_all_removals, pairs_by_name: false })?;
        // A history that replaces an untouched wiki's has no line of commits from the head.
        whole.is_on_main_line = main_line.is_empty();
        diffs.push(whole);
        Ok(diffs)
    }

    /// Returns the diff from the head to the tip.
    fn whole_diff(&self, guessing: Guessing) -> Result<CommitDiff> {
        let BranchUpdate { head, tip, changes, .. } = self.update;
        let changes = self.visible_to_writer(changes.to_vec());
        let moves = self.moves_in(&changes, &HashSet::new(), guessing)?;
        Ok(CommitDiff { from: head, to: tip, changes, moves, is_on_main_line: true })
    }

    fn commit_diff(
        &self,
        commit: &NewCommit,
        parent: Option<Oid>,
        is_on_main_line: bool,
        guessing: Guessing,
    ) -> Result<CommitDiff> {
        let changes = self.visible_to_writer(self.update.objects.changes(parent, Some(commit.id))?);
        // What a merge takes from another parent has been judged there, or is in the wiki.
        let from_other_parents = if is_on_main_line {
            HashSet::new()
        } else {
            self.taken_from_other_parents(commit, parent, &changes)?
        };
        let moves = self.moves_in(&changes, &from_other_parents, guessing)?;
        Ok(CommitDiff { from: parent, to: commit.id, changes, moves, is_on_main_line })
    }

    /// Returns the paths among `changes` at which `commit` is the same as one of its parents other
    /// than `parent`.
    fn taken_from_other_parents(
        &self,
        commit: &NewCommit,
        parent: Option<Oid>,
        changes: &[Change],
    ) -> Result<HashSet<String>> {
        let mut taken = HashSet::new();
        for &other_parent in &commit.parents {
            if Some(other_parent) == parent {
                continue;
            }
            let differences = self.update.objects.changes(Some(other_parent), Some(commit.id))?;
            let differing: HashSet<String> =
                differences.into_iter().map(|change| change.path).collect();
            for change in changes {
                if !differing.contains(&change.path) {
                    taken.insert(change.path.clone());
                }
            }
        }
        Ok(taken)
    }

    fn visible_to_writer(&self, mut changes: Vec<Change>) -> Vec<Change> {
        changes.retain(|change| self.writer_sees(&change.path));
        changes
    }

    fn moves_in(
        &self,
        changes: &[Change],
        from_other_parents: &HashSet<String>,
        guessing: Guessing,
    ) -> Result<Vec<FileMove>> {
        if changes.len() < 2 {
            return Ok(Vec::new());
        }
        let is_hidden =
            |change: &Change| self.policy.rules_covering(&change.path).any(Rule::limits_reading);
        let adds_a_hidden_file =
            changes.iter().any(|change| change.old.is_none() && is_hidden(change));
        // If a call by REST or MCP cuts text from one page and writes it into another, its sender
        // has typed the text there, and that is no move.
        let is_typed = self.intent.lists_its_moves && self.intent.accepts.is_none();
        let is_traced = |source: &Change| {
            if source.new.is_some() {
                return !is_typed && is_hidden(source);
            }
            guessing.traces_all_removals
                || adds_a_hidden_file
                || self.policy.protection_of(&source.path).is_some()
        };
        let search = MoveSearch {
            from_other_parents,
            is_traced: &is_traced,
            pairs_by_name: guessing.pairs_by_name,
        };
        find_moves(self.update.objects, changes, self.intent, &search)
    }
}

/// Finds a line of commits that leads from `head` to `tip`, and maps each of them to its parent on
/// that line. The map is empty if there is no such line. `commits` must have parents first.
fn main_line(commits: &[NewCommit], head: Option<Oid>, tip: Oid) -> HashMap<Oid, Oid> {
    let mut parent_towards_head = HashMap::new();
    for commit in commits {
        let leads_to_head =
            |parent: &Oid| Some(*parent) == head || parent_towards_head.contains_key(parent);
        if let Some(parent) = commit.parents.iter().copied().find(leads_to_head) {
            parent_towards_head.insert(commit.id, parent);
        }
    }
    let mut line = HashMap::new();
    let mut commit = tip;
    while let Some(&parent) = parent_towards_head.get(&commit) {
        line.insert(commit, parent);
        commit = parent;
    }
    line
}
