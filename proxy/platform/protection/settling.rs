//! Brings the database into line with a wiki's branch: after a commit, after a crash in the middle
//! of one, and after an upgrade from schema 9.

use std::collections::HashSet;

use git2::Oid;

use super::names::seal;
use super::versions::SubtreeVersions;
use crate::access::Subtree;
use crate::config::Config;
use crate::platform::{ActorContext, Error, Result, proposals};
use crate::repository::{Folder, Objects};
use crate::store::{
    Acceptance, AfterCommit, FileVersion, Proposal, ProposalStatus, Store, UnsealedName, Wiki,
};

/// Finishes what a wiki has left unsettled, and returns the wiki as it is afterwards. The caller
/// holds its lock, or has fetched its replica. It blocks.
pub fn settle(store: &Store, config: &Config, folder: &Folder) -> Result<Wiki> {
    let read = || {
        let wiki = store.read_blocking(|db| db.wiki_with_id(folder.wiki_id()))?;
        wiki.ok_or_else(|| Error::NotFound("the wiki has been deleted".into()))
    };
    let wiki = read()?;
    if !wiki.is_unsettled() {
        return Ok(wiki);
    }
    let unsealed = store.read_blocking(|db| db.unsealed_names(wiki.id))?;
    let branch = folder.sandbox().run(|| BranchState::read(folder, &wiki, &unsealed))?;
    store.write_blocking(|db| -> Result<()> {
        let act = ActorContext::new(db, config, None);
        if let Some(work) = &wiki.after_commit {
            if branch.has_commit_landed {
                carry_out(&act.through("Recovery"), &wiki, work)?;
            }
            db.set_after_commit(wiki.id, None)?;
        }
        for (name, past) in unsealed.iter().zip(branch.pasts) {
            convert_former_name(&act, &wiki, name, past)?;
        }
        Ok(db.remove_empty_rules(wiki.id)?)
    })?;
    read()
}

/// What a wiki's branch says about the things that its database has left unsettled.
struct BranchState {
    /// Whether the commit that the wiki's `after_commit` waits for has landed.
    has_commit_landed: bool,
    /// What `past_if_reused` found for each unsealed name, in their order.
    pasts: Vec<Option<Vec<FileVersion>>>,
}

impl BranchState {
    fn read(folder: &Folder, wiki: &Wiki, unsealed: &[UnsealedName]) -> anyhow::Result<Self> {
        let objects = Objects::open(&folder.repo())?;
        let head = objects.head()?;
        let pending = wiki.after_commit.as_ref().and_then(|work| work.commit.parse().ok());
        let has_commit_landed =
            head.zip(pending).is_some_and(|(head, pending)| objects.has_ancestor(head, pending));
        let mut pasts = Vec::new();
        for name in unsealed {
            let past = past_if_reused(&objects, head, name).unwrap_or_else(|error| {
                tracing::warn!(%error, "a rule keeps a former name whose history cannot be read");
                None
            });
            pasts.push(past);
        }
        Ok(Self { has_commit_landed, pasts })
    }
}

/// Does what was to follow a commit that has landed.
pub fn carry_out(act: &ActorContext<'_>, wiki: &Wiki, work: &AfterCommit) -> Result<()> {
    for link in &work.moved_links {
        act.db.move_share(link)?;
    }
    for grant in &work.moved_folders {
        act.db.move_folder_grant(grant)?;
    }
    if let Some(page) = &work.instructions {
        act.db.set_agent_instructions(wiki.id, Some(page))?;
    }
    let Some(Acceptance { proposal, reviewer }) = work.accepted else { return Ok(()) };
    // The proposal and the reviewer may each have gone with a deleted account.
    let Some(proposal) = act.db.proposal(wiki.id, proposal)? else { return Ok(()) };
    let user = act.db.user(reviewer)?;
    let reviewer = user.as_ref().map(|user| user.name().to_string());
    let accepted = Proposal { status: ProposalStatus::Accepted, reviewer, ..proposal };
    let as_reviewer = ActorContext { actor: user.as_ref(), through: None, ..*act };
    proposals::decide(&as_reviewer, wiki, &accepted)
}

/// Returns the versions that schema 9 hid at a rule's former name, if open pages have been there
/// since. Those versions are to be sealed. Schema 9 hid such a name in every commit that did not
/// descend from its `until`.
fn past_if_reused(
    objects: &Objects,
    head: Option<Oid>,
    name: &UnsealedName,
) -> anyhow::Result<Option<Vec<FileVersion>>> {
    let Some(head) = head else { return Ok(None) };
    let Ok(until) = name.until.parse::<Oid>() else { return Ok(None) };
    let mut descendants = HashSet::from([until]);
    let mut before = Vec::new();
    let mut after = Vec::new();
    for id in objects.commits_between(None, head)? {
        if id == until
            || objects.commit(id)?.parent_ids().any(|parent| descendants.contains(&parent))
        {
            descendants.insert(id);
            after.push(id);
        } else {
            before.push(id);
        }
    }
    if objects.versions_written(&after, &name.subtree)?.is_empty() {
        return Ok(None);
    }
    let mut past = objects.versions_written(&before, &name.subtree)?;
    for version in SubtreeVersions::read_present(objects, head, &name.subtree)?.present {
        past.remove(&version);
    }
    Ok(Some(past.into_iter().collect()))
}

/// Converts a former name that schema 9 stored. If it has a `past`, that is sealed and the name is
/// free. Otherwise the rule holds at the name again.
fn convert_former_name(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    name: &UnsealedName,
    past: Option<Vec<FileVersion>>,
) -> Result<()> {
    let former_names = act.db.unsealed_names(wiki.id)?;
    if !act.db.take_unsealed_name(name)? {
        return Ok(());
    }
    let Some(rule) = wiki.policy.rules.iter().find(|rule| rule.id() == name.rule) else {
        return Ok(());
    };
    // Schema 9 did not note where the pages went. It named the rule's last live name, and so does
    // this.
    let is_former = |subtree: &Subtree| {
        former_names.iter().any(|former| former.rule == name.rule && former.subtree == *subtree)
    };
    if let Some(to) = rule.names.covered.iter().rev().find(|subtree| !is_former(subtree)) {
        act.db.note_rule_rename(name.rule, &name.subtree, to)?;
    }
    match past {
        None => act.db.add_rule_name(name.rule, &name.subtree)?,
        Some(past) if rule.limits_reading() => seal(act, wiki, name.rule, &name.subtree, past)?,
        Some(_) => {}
    }
    Ok(())
}
