//! Recording what becomes of a proposal.

use serde_json::json;

use super::{ActorContext, Error, Result};
use crate::config::Config;
use crate::store::{Proposal, ProposalStatus, Wiki};

pub fn address_of(config: &Config, wiki: &Wiki, id: i64) -> String {
    format!("{}/app/wikis/{}/proposals?id={id}", config.public_url, wiki.slug)
}

/// Stores the status, the reviewer and the reason that `decided` has.
pub fn decide(act: &ActorContext<'_>, wiki: &Wiki, decided: &Proposal) -> Result<()> {
    if !act.db.decide_proposal(wiki.id, decided, act.now)? {
        return Err(Error::Conflict("The proposal has been decided already.".into()));
    }
    announce(act, wiki, decided)
}

/// Tells the audit log and the webhooks of its status.
pub fn announce(act: &ActorContext<'_>, wiki: &Wiki, proposal: &Proposal) -> Result<()> {
    let Proposal { id, author, via, message, status, reviewer, reason, .. } = proposal;
    let event = if *status == ProposalStatus::Open { "created" } else { status.as_str() };
    let kind = format!("proposal.{event}");
    act.note(Some(wiki), false, &kind, format!("Proposal {id}, by {author}, was {event}"))?;
    let data = json!({
        "wiki": wiki.slug, "id": id, "author": author, "via": via, "message": message, "reviewer": reviewer,
        "reason": reason, "url": address_of(act.config, wiki, *id),
        "files": proposal.files.iter().take(100).map(|file| &file.path).collect::<Vec<_>>(),
    });
    for hook in act.db.webhooks(wiki.id)? {
        act.db.queue_event(hook.id, &kind, &data, act.now)?;
    }
    Ok(())
}
