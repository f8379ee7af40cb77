//! What a commit changes in the database, and the order that makes a crash safe.
//!
//! All that is stricter comes before the commit: rules gain names, and links and tokens end. A note
//! of the rest is stored at the same time, and is carried out once the commit has landed.

use git2::Oid;

use crate::access::Subtree;
use crate::guard::permit::Permit;
use crate::platform::protection::carry_out;
use crate::platform::{self, ActingAs, ActorContext, users};
use crate::store::{self, AfterCommit, Db, FolderGrant, GrantHolder, NewMove, Push, Share, Wiki};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

/// All that changes in the database together with one move of the branch.
#[derive(Clone, Default)]
pub struct Consequences {
    /// The names that rules gain, each with the name that the rule's files come from.
    pub(super) new_names: Vec<RuleRename>,
    /// The renames that moved all of one of a rule's names, which the rule remembers.
    pub(super) renames: Vec<RuleRename>,
    /// The new entries in the wiki's log of moves, by which `late_writes` judges.
    pub(super) moves: Vec<NewMove>,
    pub(super) ended_links: Vec<Share>,
    pub(super) ended_grants: Vec<FolderGrant>,
    /// The record of who sent the commits, if they were pushed.
    pub(super) push: Option<Push>,
    /// The part that must wait until the commit has landed.
    pub(super) after_commit: AfterCommit,
}

#[derive(Clone)]
pub(super) struct RuleRename {
    /// The rule's id.
    pub rule: i64,
    pub from: Subtree,
    pub to: Subtree,
}

impl Consequences {
    pub(super) fn new(commit: Oid) -> Self {
        let after_commit = AfterCommit { commit: commit.to_string(), ..AfterCommit::default() };
        Self { after_commit, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.new_names.is_empty()
            && self.renames.is_empty()
            && self.moves.is_empty()
            && self.ended_links.is_empty()
            && self.ended_grants.is_empty()
            && self.push.is_none()
            && self.after_commit.is_empty()
    }

    /// Stores the consequences among several gateways. There a commit lands by the statement
    /// `move_head`, so one transaction has it all. Returns the head's new version, or `None` if the
    /// head did not move, and then nothing is stored.
    pub fn store_with_commit(
        self,
        writer: &WriteContext,
        move_head: impl FnOnce(&Db<'_>) -> store::Result<Option<i64>> + Send + 'static,
    ) -> Result<Option<i64>> {
        writer.outside.write(&writer.permit, move |act, permit| {
            let Some(version) = move_head(act.db)? else { return Ok(None) };
            self.store_stricter_part(act, permit.wiki())?;
            carry_out(act, permit.wiki(), &self.after_commit)?;
            Ok(Some(version))
        })
    }

    /// Stores the consequences on one machine, and returns what must wait for the commit. If
    /// anything fails or is killed before that has been carried out, `platform::protection::settle`
    /// later looks whether the commit was made.
    pub fn store_before_commit(self, writer: &WriteContext) -> Result<PendingConsequences> {
        let pending = PendingConsequences { after_commit: self.after_commit.clone() };
        if self.is_empty() {
            return Ok(pending);
        }
        writer.outside.write(&writer.permit, move |act, permit| {
            self.store_stricter_part(act, permit.wiki())?;
            if !self.after_commit.is_empty() {
                act.db.set_after_commit(permit.wiki().id, Some(&self.after_commit))?;
            }
            Ok(())
        })?;
        Ok(pending)
    }

    /// Stores all that does no harm if the commit then fails to land.
    fn store_stricter_part(&self, act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<()> {
        let audit = |action, detail: String| act.audit(Some(wiki), ActingAs::User, action, detail);
        for RuleRename { rule, from, to } in &self.new_names {
            act.db.add_rule_name(*rule, to)?;
            audit("protection.follow", format!("The rule for {from} followed its pages to {to}"))?;
        }
        for RuleRename { rule, from, to } in &self.renames {
            act.db.note_rule_rename(*rule, from, to)?;
        }
        act.db.note_moves(wiki.id, &self.moves)?;
        for Share { id, page, .. } in &self.ended_links {
            act.db.delete_share(id)?;
            audit("share.revoke", format!("The link {id} ended with {page}"))?;
        }
        for FolderGrant { holder, folder, .. } in &self.ended_grants {
            let why = format!("a rename would have let it read more than its folder {folder}");
            match holder {
                GrantHolder::Token(id) => {
                    act.db.delete_token(id)?;
                    audit("token.revoke", format!("The token {id} ended: {why}"))?;
                }
                GrantHolder::Consent(id) => {
                    if let Some(consent) = act.db.consent(id)? {
                        users::disconnect(act, &consent, &why)?;
                    }
                }
            }
        }
        if let Some(push) = &self.push {
            act.db.insert_push(wiki.id, push)?;
        }
        Ok(())
    }
}

/// The consequences that have been noted in the database, to be carried out once the commit has
/// landed.
#[must_use]
pub struct PendingConsequences {
    after_commit: AfterCommit,
}

impl PendingConsequences {
    /// The commit has landed, so a failure here is no failure of the write.
    pub fn carry_out(self, writer: &WriteContext) {
        if self.after_commit.is_empty() {
            return;
        }
        let finish = move |act: &ActorContext<'_>, permit: &Permit| {
            carry_out(act, permit.wiki(), &self.after_commit)?;
            Ok(act.db.set_after_commit(permit.wiki().id, None)?)
        };
        if let Err(error) = writer.outside.write(&writer.permit, finish) {
            tracing::warn!(%error, "what follows a commit is left for the next request");
        }
    }
}
