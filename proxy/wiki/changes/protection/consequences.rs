//! What a commit changes in the database, and the order that makes a crash safe.
//!
//! All that is stricter comes before the commit: rules gain names, and links and tokens end. The
//! rest is stored with it, and carried out once the commit has landed.

use git2::Oid;

use crate::access::Area;
use crate::guard::permit::Permit;
use crate::platform::protection::carry_out;
use crate::platform::{self, ActorContext, users};
use crate::store::{self, AfterCommit, Db, FolderGrant, GrantHolder, NewMove, Push, Share, Wiki};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

#[derive(Clone, Default)]
pub struct Consequences {
    pub(super) new_names: Vec<RuleRename>,
    /// What the rules are to remember.
    pub(super) renames: Vec<RuleRename>,
    /// What the wiki is to remember, for `late_writes`.
    pub(super) moves: Vec<NewMove>,
    pub(super) ended_links: Vec<Share>,
    pub(super) ended_grants: Vec<FolderGrant>,
    pub(super) push: Option<Push>,
    pub(super) after_commit: AfterCommit,
}

#[derive(Clone)]
pub(super) struct RuleRename {
    pub rule: i64,
    pub from: Area,
    pub to: Area,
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

    /// Among several gateways the commit is itself a statement, so one transaction has it all.
    pub fn along_with(
        self,
        writer: &WriteContext,
        commit: impl FnOnce(&Db<'_>) -> store::Result<Option<i64>> + Send + 'static,
    ) -> Result<Option<i64>> {
        writer.outside.write(&writer.permit, move |act, permit| {
            let Some(version) = commit(act.db)? else { return Ok(None) };
            self.tighten(act, permit.wiki())?;
            carry_out(act, permit.wiki(), &self.after_commit).map(|()| Some(version))
        })
    }

    /// For one machine. If anything fails or is killed before the rest has been carried out,
    /// `platform::protection::settle` later looks whether the commit was made.
    pub fn store_before_commit(self, writer: &WriteContext) -> Result<RestAfterCommit> {
        let rest = RestAfterCommit(self.after_commit.clone());
        if !self.is_empty() {
            writer.outside.write(&writer.permit, move |act, permit| {
                self.tighten(act, permit.wiki())?;
                if !self.after_commit.is_empty() {
                    act.db.set_after_commit(permit.wiki().id, Some(&self.after_commit))?;
                }
                Ok(())
            })?;
        }
        Ok(rest)
    }

    fn tighten(&self, act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<()> {
        let note = |action, detail: String| act.note(Some(wiki), false, action, detail);
        for RuleRename { rule, from, to } in &self.new_names {
            act.db.add_rule_name(*rule, to)?;
            note("protection.follow", format!("The rule for {from} followed its pages to {to}"))?;
        }
        for RuleRename { rule, from, to } in &self.renames {
            act.db.note_rule_rename(*rule, from, to)?;
        }
        act.db.note_moves(wiki.id, &self.moves)?;
        for Share { id, page, .. } in &self.ended_links {
            act.db.delete_share(id)?;
            note("share.revoke", format!("The link {id} ended with {page}"))?;
        }
        for FolderGrant { holder, folder, .. } in &self.ended_grants {
            let why = format!("a rename would have let it read more than its folder {folder}");
            match holder {
                GrantHolder::Token(id) => {
                    act.db.delete_token(id)?;
                    note("token.revoke", format!("The token {id} ended: {why}"))?;
                }
                GrantHolder::Consent(id) => {
                    act.db
                        .consent(id)?
                        .map(|one| users::disconnect(act, &one, &why))
                        .transpose()?;
                }
            }
        }
        Ok(self.push.as_ref().map_or(Ok(()), |push| act.db.insert_push(wiki.id, push))?)
    }
}

/// What has been stored to be done once a commit has landed.
#[must_use]
pub struct RestAfterCommit(AfterCommit);

impl RestAfterCommit {
    /// The commit has landed, so a failure here is no failure of the write.
    pub fn carry_out(self, writer: &WriteContext) {
        if self.0.is_empty() {
            return;
        }
        let finish = move |act: &ActorContext<'_>, permit: &Permit| {
            carry_out(act, permit.wiki(), &self.0)?;
            Ok(act.db.set_after_commit(permit.wiki().id, None)?)
        };
        if let Err(error) = writer.outside.write(&writer.permit, finish) {
            tracing::warn!(%error, "what follows a commit is left for the next request");
        }
    }
}
