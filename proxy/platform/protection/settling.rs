//! Brings the database into line with a wiki's branch: after a commit, after a crash in the middle
//! of one, and after an upgrade from schema 9.

use std::collections::HashSet;

use git2::Oid;

use super::survey::Name;
use crate::config::Config;
use crate::platform::{ActorContext, Error, Result, proposals};
use crate::repository::{Folder, Objects};
use crate::store::{
    Acceptance, AfterCommit, FileVersion, Proposal, ProposalStatus, Store, UnsealedName, Wiki,
};

/// Returns the wiki as it is then. The caller holds its lock, or has fetched its replica. It
/// blocks.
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
    let (has_landed, reused) = folder.sandbox().run(|| {
        let objects = Objects::open(&folder.repo())?;
        let head = objects.head()?;
        let commit = wiki.after_commit.as_ref().and_then(|work| work.commit.parse().ok());
        let has_landed = head.zip(commit).is_some_and(|(head, id)| objects.has_ancestor(head, id));
        let past_of = |name| {
            past_if_reused(&objects, head, name).unwrap_or_else(|error| {
                tracing::warn!(%error, "a rule keeps a former name whose history cannot be read");
                None
            })
        };
        anyhow::Ok((has_landed, unsealed.iter().map(past_of).collect::<Vec<_>>()))
    })?;
    store.write_blocking(|db| -> Result<()> {
        let act = ActorContext::new(db, config, None);
        if let Some(work) = &wiki.after_commit {
            has_landed.then(|| carry_out(&act.by("Recovery"), &wiki, work)).transpose()?;
            db.set_after_commit(wiki.id, None)?;
        }
        for (name, past) in unsealed.iter().zip(reused) {
            convert(&act, &wiki, name, past)?;
        }
        Ok(db.remove_empty_rules(wiki.id)?)
    })?;
    read()
}

/// Does what was to follow a commit that has landed.
pub fn carry_out(act: &ActorContext<'_>, wiki: &Wiki, work: &AfterCommit) -> Result<()> {
    work.moved_links.iter().try_for_each(|link| act.db.move_share(link))?;
    work.moved_folders.iter().try_for_each(|grant| act.db.move_folder_grant(grant))?;
    if let Some(page) = &work.instructions {
        act.db.set_agent_instructions(wiki.id, Some(page))?;
    }
    let Some(Acceptance { proposal, reviewer }) = work.accepted else { return Ok(()) };
    // Either may have gone with a deleted account.
    let Some(proposal) = act.db.proposal(wiki.id, proposal)? else { return Ok(()) };
    let user = act.db.user(reviewer)?;
    let reviewer = user.as_ref().map(|user| user.name().to_string());
    let accepted = Proposal { status: ProposalStatus::Accepted, reviewer, ..proposal };
    proposals::decide(
        &ActorContext { actor: user.as_ref(), through: None, ..*act },
        wiki,
        &accepted,
    )
}

/// Schema 9 hid such a name in every commit that did not descend from its `until`. If open pages
/// have been there since, this returns the versions that it hid, which are to be sealed.
fn past_if_reused(
    objects: &Objects,
    head: Option<Oid>,
    name: &UnsealedName,
) -> anyhow::Result<Option<Vec<FileVersion>>> {
    let Some((head, until)) = head.zip(name.until.parse::<Oid>().ok()) else { return Ok(None) };
    let mut later = HashSet::from([until]);
    let (mut before, mut after) = (Vec::new(), Vec::new());
    for id in objects.commits_between(None, head)? {
        if id == until || objects.commit(id)?.parent_ids().any(|parent| later.contains(&parent)) {
            later.insert(id);
            after.push(id);
        } else {
            before.push(id);
        }
    }
    if objects.versions_written(&after, &name.area)?.is_empty() {
        return Ok(None);
    }
    let mut past = objects.versions_written(&before, &name.area)?;
    for version in Name::of(objects, head, &name.area)?.present {
        past.remove(&version);
    }
    Ok(Some(past.into_iter().collect()))
}

fn convert(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    name: &UnsealedName,
    past: Option<Vec<FileVersion>>,
) -> Result<()> {
    let others = act.db.unsealed_names(wiki.id)?;
    if !act.db.take_unsealed_name(name)? {
        return Ok(());
    }
    let Some(rule) = wiki.policy.rules.iter().find(|rule| rule.id() == name.rule) else {
        return Ok(());
    };
    // Schema 9 did not note where the pages went. It named the rule's last live name, and so does
    // this.
    let is_live = |area: &&_| !others.iter().any(|one| one.rule == name.rule && one.area == **area);
    if let Some(to) = rule.names.held.iter().rev().find(is_live) {
        act.db.note_rule_rename(name.rule, &name.area, to)?;
    }
    match past {
        None => act.db.add_rule_name(name.rule, &name.area)?,
        Some(past) if rule.hides() => super::seal(act, wiki, name.rule, &name.area, past)?,
        Some(_) => {}
    }
    Ok(())
}
