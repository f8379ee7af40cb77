//! `wiki list`: every wiki, with its settings and grants.

use anyhow::Result;
use serde_json::{Value, json};

use crate::base::names::{CustomAddress, Upstream};
use crate::cli::Platform;
use crate::cli::output::Listing;
use crate::platform::{self, ActorContext, subjects, wikis};
use crate::store::Wiki;

pub fn list(platform: &Platform, listing: &Listing) -> Result<()> {
    let rows: Vec<Value> =
        platform.read(|act| act.db.wikis()?.iter().map(|wiki| row(act, wiki)).collect())?;
    listing.print(&rows, &["slug", "visibility", "owners", "url", "upstream"]);
    if !listing.json {
        for row in rows.iter().filter(|row| row["certificate_failures"] != json!([])) {
            eprintln!("{} got no certificate; `ottergate check` says why.", row["slug"]);
        }
    }
    Ok(())
}

fn row(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Value> {
    let mut owners = Vec::new();
    let mut grant_rows = Vec::new();
    for (subject, grant) in act.db.grants(wiki.id)? {
        let label = subjects::label(act.db, &subject)?;
        grant_rows.push(json!({
            "subject": label,
            "role": grant.flags.describe(),
            "flags": grant.flags,
            "approved": grant.approved,
        }));
        if grant.makes_owner() {
            owners.push(label);
        }
    }
    let verified = act.db.domains(wiki.id)?.into_iter().filter(|domain| domain.verified);
    let domains: Vec<CustomAddress> = verified.map(|domain| domain.name).collect();
    Ok(json!({
        "slug": wiki.slug,
        "name": wiki.name,
        "url": act.config.wiki_url(&wiki.slug).to_string(),
        "visibility": wiki.visibility(),
        "levels": wiki.policy.levels,
        "owners": owners,
        "grants": grant_rows,
        "upstream": wiki.upstream.as_ref().map(Upstream::to_string),
        "created_at": wiki.created_at,
        "plan": act.config.plan_of(wiki).name,
        "disabled": wiki.disabled,
        "domains": domains,
        "semantic_search": wiki.semantic_search,
        "collaborator_tokens": wiki.collaborator_tokens,
        "history_for_editors": wiki.policy.history_for_editors,
        "certificate_failures": wikis::certificate_failures(act.db, act.config, wiki)?,
    }))
}
