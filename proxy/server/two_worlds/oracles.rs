//! What must hold, whatever steps are taken.

use std::collections::BTreeSet;

use git2::Oid;
use http::Method;
use serde_json::json;

use super::allowed_differences::may_be_probed;
use super::case::{Case, Outcome};
use super::cast::Actor;
use super::model::Diff;
use super::names::stem;
use super::requests::{OWN_VALUE, Request};
use crate::server::harness::{Edit, MergeStrategy};

/// How many secret names the outsider tries at the end of a case.
const MOST_PROBES: usize = 2;
/// How many of the latest proposals an outsider reads in full at each look.
const MOST_PROPOSALS_READ: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Oracle {
    /// Every answer to an outsider is the same in both worlds, and so is their mail.
    SameAnswers,
    /// An outsider is shown the same last commit in both worlds. Its id stands for all history.
    SameHistory,
    /// A protected file is changed only by those who may change it.
    OnlyAllowedChanges,
    /// A link shows the page that was shared, and nothing else.
    LinkShowsItsPage,
    /// A folder's token shows its folder, and nothing else.
    TokenShowsItsFolder,
    /// Someone who has left has no link and no token that works.
    LeaverHasNothing,
    /// A proposal is accepted if and only if it has landed.
    StatusTellsWhatLanded,
    /// An acceptance or an undo writes no line that its preview did not show.
    WhatWasShownLands,
    /// No file lands below the old name of a page that has moved under a rule.
    NoLateWrite,
    /// An undo takes back what a `merge -s ours` dropped.
    UndoTakesBackAMerge,
    /// A watcher hears of a push, whatever author its commits name.
    WatcherIsTold,
    /// The gateway fails only where the test has made it crash.
    NoServerError,
    /// What an insider asks is done in both worlds or in neither. If not, the test means nothing.
    WorldsStayAlike,
}

pub struct Failure {
    pub oracle: Oracle,
    pub detail: String,
}

pub type Checked<T = ()> = Result<T, Failure>;

impl Oracle {
    pub fn fail<T>(self, detail: String) -> Checked<T> {
        Err(Failure { oracle: self, detail })
    }
}

pub fn require(holds: bool, oracle: Oracle, detail: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { oracle.fail(detail()) }
}

impl Case<'_> {
    pub fn check_rights(&self, authors: &[Actor], diff: &Diff) -> Checked {
        for path in &diff.paths {
            if let Some(author) = authors.iter().find(|one| !self.model.may_change(**one, path)) {
                let detail = format!("{path} has changed, which {author:?} may not change");
                return Oracle::OnlyAllowedChanges.fail(detail);
            }
        }
        Ok(())
    }

    /// `shown` is the diff of the preview. A line that only moves to another file is not new.
    pub fn check_against_preview(&self, shown: &str, diff: &Diff) -> Checked {
        let old_files = diff.paths.iter().filter_map(|path| diff.before.get(path));
        let old_lines: BTreeSet<&str> = old_files.flat_map(|file| file.text.lines()).collect();
        for path in diff.paths.iter().filter(|path| path.ends_with(".md")) {
            let mut lines = diff.after.get(path).into_iter().flat_map(|file| file.text.lines());
            if let Some(line) =
                lines.find(|line| !old_lines.contains(line) && !shown.contains(line))
            {
                let detail = format!("{path} gained {line:?}, and the preview was {shown:?}");
                return Oracle::WhatWasShownLands.fail(detail);
            }
        }
        Ok(())
    }

    /// Every outsider looks at all that they are shown.
    pub fn look(&mut self) -> Checked<Outcome> {
        self.look_at_history(Actor::Outsider)?;
        self.look_at_history(Actor::Anonymous)?;
        for actor in [Actor::Outsider, Actor::OutsideContributor] {
            let [listing, _] = self.wikis.ask(actor, &Request::get("/proposals"))?;
            let listing = listing.json();
            for proposal in
                listing["proposals"].as_array().unwrap().iter().take(MOST_PROPOSALS_READ)
            {
                self.wikis.ask(actor, &Request::get(&format!("/proposals/{}", proposal["id"])))?;
            }
        }
        self.check_folder_tokens()?;
        self.check_leavers()?;
        Ok(Outcome::Done)
    }

    pub fn look_at_history(&mut self, actor: Actor) -> Checked {
        self.wikis.ask(actor, &Request::get("/changelog?limit=1")).map(drop)
    }

    /// Answers often differ only in a commit's id. A fetch can then say which commit differs, and
    /// how.
    pub fn explain(&mut self, failure: Failure) -> Failure {
        if failure.oracle != Oracle::SameAnswers || self.wikis.worlds.have_diverged {
            return failure;
        }
        self.wikis.fetch(Actor::Outsider).err().unwrap_or(failure)
    }

    /// The outsider writes at the first world's secret names, in both worlds. This comes last in a
    /// case, because such a name is then a secret in one world only.
    pub fn probe_secret_names(&mut self) -> Checked {
        let mut pages: Vec<_> = self.model.last_seen.clone().into_iter().collect();
        pages.retain(|(path, _)| path.ends_with(".md") && may_be_probed(&self.model, path));
        // A name that has been left is the more likely to be guarded badly.
        pages.sort_by_key(|(path, _)| self.model.files.contains_key(path));
        for (path, last_seen) in pages.into_iter().take(MOST_PROBES) {
            let Some(tip) = self.wikis.fetch(Actor::Outsider)? else { break };
            let client = self.wikis.client(0, Actor::Outsider);
            let history = client.history(tip[0]);
            let base = history.into_iter().find(|commit| client.time_of(*commit) <= last_seen);
            self.probe_on_a_side_branch(&path, base.unwrap_or(tip[0]), tip[0])?;

            let page = format!("/pages/{OWN_VALUE}");
            let name = [stem(&path); 2].map(String::from);
            let write = Request::rest(Method::PUT, &page).json(json!({ "content": "A guess" }));
            self.wikis.ask(Actor::Outsider, &write.with_own(name.clone()))?;
            self.wikis
                .ask(Actor::Outsider, &Request::rest(Method::DELETE, &page).with_own(name))?;
        }
        self.wikis.fetch(Actor::Outsider).map(drop)
    }

    /// Adds and removes `path` on a branch from `base`, and pushes that branch's merge. The
    /// outsider has the same commits in both worlds.
    fn probe_on_a_side_branch(&mut self, path: &str, base: Oid, tip: Oid) -> Checked {
        let actor = Actor::Outsider;
        let mut branch = [base; 2];
        for edit in [Edit::write(path, "A guess\n"), Edit::remove(path)] {
            let edits = [edit];
            let [Some(first), Some(second)] = [0, 1].map(|world| {
                let client = self.wikis.client(world, actor);
                client.commit(branch[world], &edits, &actor.email(), self.wikis.now())
            }) else {
                return Ok(());
            };
            self.wikis.tell_of_commit(actor, branch, [first, second], &edits);
            branch = [first, second];
        }
        match self.wikis.merge(actor, branch, [tip; 2], MergeStrategy::Usual) {
            Some(merged) => self.wikis.push(actor, [tip; 2], merged).map(drop),
            None => Ok(()),
        }
    }
}
