//! The outsider's guesses at secret names, with which a case ends.

use git2::Oid;
use http::Method;
use serde_json::json;

use crate::server::harness::{Edit, MergeStrategy};
use crate::server::two_worlds::allowed_differences::may_be_probed;
use crate::server::two_worlds::case::Case;
use crate::server::two_worlds::cast::Actor;
use crate::server::two_worlds::names::stem;
use crate::server::two_worlds::oracles::Checked;
use crate::server::two_worlds::requests::{OWN_VALUE, Request};

/// How many secret names the outsider tries.
const MAX_PROBES: usize = 2;

impl Case<'_> {
    /// The outsider writes at the first world's secret names, in both worlds. This comes last in a
    /// case, because such a name is then a secret in one world only.
    pub fn probe_secret_names(&mut self) -> Checked {
        let mut pages: Vec<_> = self.model.last_seen.clone().into_iter().collect();
        pages.retain(|(path, _)| path.ends_with(".md") && may_be_probed(&self.model, path));
        // A name that has been left is the more likely to be guarded badly.
        pages.sort_by_key(|(path, _)| self.model.files.contains_key(path));
        for (path, last_seen) in pages.into_iter().take(MAX_PROBES) {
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
        self.wikis.fetch(Actor::Outsider)?;
        Ok(())
    }

    /// Adds and removes `path` on a branch from `base`, and pushes that branch's merge. The
    /// outsider has the same commits in both worlds.
    fn probe_on_a_side_branch(&mut self, path: &str, base: Oid, tip: Oid) -> Checked {
        let actor = Actor::Outsider;
        let mut branch = [base; 2];
        for edit in [Edit::write(path, "A guess\n"), Edit::remove(path)] {
            let edits = [edit];
            let commits = [0, 1].map(|world| {
                let client = self.wikis.client(world, actor);
                client.commit(branch[world], &edits, &actor.email(), self.wikis.now())
            });
            let [Some(first), Some(second)] = commits else { return Ok(()) };
            self.wikis.tell_of_commit(actor, branch, [first, second], &edits);
            branch = [first, second];
        }
        if let Some(merged) = self.wikis.merge(actor, branch, [tip; 2], MergeStrategy::Usual) {
            self.wikis.push(actor, [tip; 2], merged)?;
        }
        Ok(())
    }
}
