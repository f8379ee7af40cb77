//! Protects pages and folders, and hides a wiki's history.

mod listing;
mod names;
mod rules;
mod settling;
mod survey;
mod versions;

pub use listing::{Protection, Protections, in_words, list};
pub use rules::{protect, unprotect};
pub use settling::{carry_out, settle};
pub use survey::{Purpose, Survey, with_survey};

use super::{ActorContext, Error, Result};
use crate::access::{Subject, Subtree};
use crate::store::Wiki;

/// Those whom a rule leaves a right to, beside owners. `None` leaves it to all who have it.
pub type Allowed = Option<Vec<Subject>>;

/// Refuses an upstream wiki, whose pages the gateway does not hold.
pub fn require_own_pages(wiki: &Wiki) -> Result<()> {
    if wiki.upstream.is_some() {
        return Err(Error::Conflict(format!(
            "the pages of {} are with its upstream, so it can only be shared whole",
            wiki.slug
        )));
    }
    Ok(())
}

pub fn set_history_for_editors(act: &ActorContext<'_>, wiki: &Wiki, is_on: bool) -> Result<()> {
    if is_on == wiki.policy.history_for_editors {
        return Ok(());
    }
    require_own_pages(wiki)?;
    act.db.set_history_for_editors(wiki.id, is_on)?;
    let whom = if is_on { "editors only" } else { "all readers" };
    Ok(act.audit_wiki_change(wiki, "wiki.set", format!("Showed the history to {whom}"))?)
}

/// A page, with what the wiki's repository has at its name.
#[derive(Clone, Copy)]
pub struct SurveyedPage<'a> {
    pub page: &'a Subtree,
    pub survey: &'a Survey,
}

/// Sets or removes the page of instructions for agents.
/// Agents trust the page as its owners' word, so it is locked unless it has a rule already.
pub fn set_agent_instructions(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    chosen: Option<SurveyedPage<'_>>,
) -> Result<()> {
    let page = chosen.map(|chosen| chosen.page);
    if let Some(SurveyedPage { page, survey }) = chosen
        && wiki.policy.protection_of(page.as_str()).is_none()
    {
        let only_owners = Some(Vec::new());
        protect(act, wiki, survey, page, None, only_owners)?;
    } else if page == wiki.agent_instructions.as_ref() {
        return Ok(());
    }
    act.db.set_agent_instructions(wiki.id, page)?;
    let detail = match page {
        Some(page) => format!("Made {page} the instructions for agents"),
        None => "Removed the instructions for agents".into(),
    };
    Ok(act.audit_wiki_change(wiki, "wiki.set", detail)?)
}
