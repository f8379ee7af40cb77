//! Records what becomes of a proposal.

use serde_json::json;

use super::{ActingAs, ActorContext, Error, Result};
use crate::config::Config;
use crate::store::{Proposal, ProposalStatus, Wiki};

/// How many of a proposal's files a webhook is told of.
const MAX_FILES_IN_EVENT: usize = 100;

/// Returns the address of a proposal's page in the dashboard.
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

/// Tells the audit log and the webhooks of a proposal's status.
pub fn announce(act: &ActorContext<'_>, wiki: &Wiki, proposal: &Proposal) -> Result<()> {
    let Proposal { id, author, via, message, status, reviewer, reason, .. } = proposal;
    let event = if *status == ProposalStatus::Open { "created" } else { status.as_str() };
    let kind = format!("proposal.{event}");
    act.audit(
        Some(wiki),
        ActingAs::User,
        &kind,
        format!("Proposal {id}, by {author}, was {event}"),
    )?;
    let files: Vec<_> =
        proposal.files.iter().take(MAX_FILES_IN_EVENT).map(|file| &file.path).collect();
    let data = json!({
        "wiki": wiki.slug,
        "id": id,
        "author": author,
        "via": via,
        "message": message,
        "reviewer": reviewer,
        "reason": reason,
        "url": address_of(act.config, wiki, *id),
        "files": files,
    });
    for hook in act.db.webhooks(wiki.id)? {
        act.db.queue_event(hook.id, &kind, &data, act.now)?;
    }
    Ok(())
}
