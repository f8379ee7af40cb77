//! Cuts an update into steps, each the difference between two commits, with the files that it
//! moves.

use std::collections::{HashMap, HashSet};

use git2::Oid;

use super::Review;
use super::moves::{Evidence, Move, Pairing, Search};
use crate::access::{Area, Key, Rule};
use crate::repository::Change;
use crate::wiki::Result;

pub(super) struct Step {
    pub from: Option<Oid>,
    pub to: Oid,
    pub changes: Vec<Change>,
    pub moves: Vec<Move>,
    /// Whether it is one of those that lead from the head to the tip, one after the other. Links
    /// and tokens follow these alone, and rules follow every step.
    pub is_on_the_line: bool,
}

/// Where all of an area has gone in one step.
pub(super) struct AreaMove {
    pub to: Area,
    /// Whether that is more than a guess from the names of its files: it was asked for, or the
    /// area's own page went there.
    pub is_told: bool,
    /// Whether nothing was left behind.
    pub is_complete: bool,
}

impl Review<'_> {
    /// One step from each parent of each commit, parents first, and then one for the whole update.
    /// `traces_all` follows every removed file by its text, and not only those that a rule
    /// concerns.
    pub(super) fn steps(&self, traces_all: bool) -> Result<Vec<Step>> {
        let (objects, head, tip) = (self.update.objects, self.update.head, self.update.tip);
        if objects.commit(tip)?.parent_ids().eq(head) {
            return Ok(vec![self.as_one_step(traces_all, !self.intent.lists_its_moves)?]);
        }
        let mut commits = Vec::new();
        for id in objects.commits_between(head, tip)? {
            commits.push((id, objects.commit(id)?.parent_ids().collect::<Vec<_>>()));
        }
        let line = line_through(&commits, head, tip);
        let mut steps = Vec::new();
        for (id, parents) in &commits {
            for from in parents.iter().copied().map(Some).chain(parents.is_empty().then_some(None))
            {
                let is_on_the_line = from.is_some_and(|from| line.contains(&[from, *id]));
                let changes = objects.changes(from, Some(*id))?;
                let mut one = Step { is_on_the_line, ..self.step(from, *id, changes) };
                // What a merge takes from another parent has been judged there, or is in the wiki.
                let mut taken_over = HashSet::new();
                for other in parents.iter().filter(|other| !is_on_the_line && from != Some(**other))
                {
                    let differing = objects.changes(Some(*other), Some(*id))?;
                    let differing: HashSet<String> =
                        differing.into_iter().map(|one| one.path).collect();
                    let paths = one.changes.iter().map(|change| &change.path);
                    taken_over.extend(paths.filter(|path| !differing.contains(*path)).cloned());
                }
                one.moves = self.moves_in(&one, &taken_over, traces_all, true)?;
                steps.push(one);
            }
        }
        // A history that replaces an untouched wiki's has no line from the head.
        steps
            .push(Step { is_on_the_line: line.is_empty(), ..self.as_one_step(traces_all, false)? });
        Ok(steps)
    }

    /// The whole update, from the head to the tip.
    fn as_one_step(&self, traces_all: bool, pairs_by_name: bool) -> Result<Step> {
        let mut whole = self.step(self.update.head, self.update.tip, self.update.changes.to_vec());
        whole.moves = self.moves_in(&whole, &HashSet::new(), traces_all, pairs_by_name)?;
        Ok(whole)
    }

    /// A step on the line, whose moves have yet to be found.
    fn step(&self, from: Option<Oid>, to: Oid, mut changes: Vec<Change>) -> Step {
        changes.retain(|change| self.writer_sees(&change.path));
        Step { from, to, changes, moves: Vec::new(), is_on_the_line: true }
    }

    fn moves_in(
        &self,
        step: &Step,
        taken_over: &HashSet<String>,
        traces_all: bool,
        pairs_by_name: bool,
    ) -> Result<Vec<Move>> {
        if step.changes.len() < 2 {
            return Ok(Vec::new());
        }
        let is_hidden = |change: &Change| self.policy.rules_over(&change.path).any(Rule::hides);
        let enters_a_rule = step.changes.iter().any(|one| one.old.is_none() && is_hidden(one));
        // What a call cuts from one page and writes into another, its sender has typed there.
        let is_typed = self.intent.lists_its_moves && self.intent.accepts.is_none();
        let is_traced = |change: &Change| match change.new {
            None => {
                traces_all || enters_a_rule || self.policy.protection_of(&change.path).is_some()
            }
            Some(_) => !is_typed && is_hidden(change),
        };
        let search = Search { taken_over, is_traced: &is_traced, pairs_by_name };
        Pairing::find(self.update.objects, &step.changes, self.intent, &search)
    }

    /// Where the whole of `area` has gone, if it has. `moves` are those out of it, and `is_emptied`
    /// says whether the step leaves no file there.
    pub(super) fn area_move(
        &self,
        area: &Area,
        moves: &[&Move],
        is_emptied: bool,
    ) -> Option<AreaMove> {
        let asked = || self.intent.renames.iter().map(|(old, _)| Key::of_folder(old));
        let is_asked = asked().any(|old| area.key().is_within(&old));
        let is_a_part = asked().any(|old| old != *area.key() && area.covers(&old));
        let is_its_page =
            |one: &&&Move| one.from.ends_with(".md") && Key::of(&one.from) == *area.key();
        let has_gone = |one: &&&Move| one.is_removed || one.evidence != Evidence::Alike;
        let own_page = moves.iter().filter(has_gone).find(is_its_page);
        let to = own_page.or(moves.first())?.new_root(area)?;
        let is_told = is_asked || own_page.is_some();
        let agrees = |one: &&Move| one.new_root(area).as_ref() == Some(&to);
        let is_a_fair_guess = is_emptied && !is_a_part && moves.iter().all(agrees);
        let is_complete = is_asked || is_emptied;
        ((is_told || is_a_fair_guess) && to != *area).then_some(AreaMove {
            to,
            is_told,
            is_complete,
        })
    }
}

/// The pairs of a parent and a commit that lead from `head` to `tip`. `commits` has parents first.
fn line_through(commits: &[(Oid, Vec<Oid>)], head: Option<Oid>, tip: Oid) -> HashSet<[Oid; 2]> {
    let mut way_back = HashMap::new();
    for (id, parents) in commits {
        let leads_to_the_head =
            |parent: &&Oid| Some(**parent) == head || way_back.contains_key(*parent);
        if let Some(parent) = parents.iter().find(leads_to_the_head) {
            way_back.insert(*id, *parent);
        }
    }
    let back = |id: &Oid| Some([*way_back.get(id)?, *id]);
    std::iter::successors(back(&tip), |[parent, _]| back(parent)).collect()
}
