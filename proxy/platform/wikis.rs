//! Creates, changes, renames, deletes and restores wikis, and keeps their folders in step.

use std::path::PathBuf;
use std::time::Duration;

use super::removals::{self, AffectedUsers};
use super::{ActingAs, ActorContext, Error, Result, root_wiki, slugs};
use crate::access::plans::Feature;
use crate::access::{Flags, Grant, Subject};
use crate::base::clock::{Time, days};
use crate::base::names::{Slug, UserId};
use crate::config::Config;
use crate::config::data_dir::DataDir;
use crate::repository::{WikiFolders, WriteBlock};
use crate::store::{CertificateFailure, Db, JobKind, Store, User, Wiki, WikiSettings};

pub const RESTORABLE_FOR: Duration = days(30);

pub fn find(db: &Db<'_>, slug: &Slug) -> Result<Wiki> {
    let missing = || Error::NotFound(format!("there is no wiki named {slug}; check the spelling"));
    db.wiki(slug)?.ok_or_else(missing)
}

/// Counts the wikis that a user is the first owner of.
pub fn count_first_owned_by(db: &Db<'_>, user: UserId) -> Result<u64> {
    let granted = db.wikis_granted_to(&[Subject::User(user)])?;
    Ok(granted.iter().filter(|wiki| wiki.holder == Some(user)).count() as u64)
}

/// Refuses a slug that is not free, or an owner who has no room for another wiki.
pub fn check_room(act: &ActorContext<'_>, slug: &Slug, owner: &User) -> Result<()> {
    slugs::require_free(act, slug, &[owner.id])?;
    let plan = act.config.plans.get(owner.plan.as_deref());
    if plan.wikis.is_some() {
        plan.check_wikis(count_first_owned_by(act.db, owner.id)?)?;
    }
    Ok(())
}

pub fn create(
    act: &ActorContext<'_>,
    slug: &Slug,
    owner: &User,
    settings: &WikiSettings,
) -> Result<Wiki> {
    let wiki = register(act, slug, owner, settings)?;
    act.folders().create_if_missing(&wiki)?;
    Ok(wiki)
}

/// Makes the rows of a wiki, and not its folder.
pub fn register(
    act: &ActorContext<'_>,
    slug: &Slug,
    owner: &User,
    settings: &WikiSettings,
) -> Result<Wiki> {
    check_room(act, slug, owner)?;
    let id = act.db.insert_wiki(slug, settings, act.now)?;
    let grant = Grant { flags: Flags::OWNER, approved: true };
    act.db.put_grant(id, &Subject::User(owner.id), grant, act.now)?;
    let wiki = find(act.db, slug)?;
    root_wiki::refuse_an_upstream(act.config, &wiki)?;
    let detail = format!("Created it, {}, for {}", wiki.visibility(), owner.label());
    act.audit_wiki_change(&wiki, "wiki.create", detail)?;
    Ok(wiki)
}

pub fn update(act: &ActorContext<'_>, wiki: &Wiki, settings: &WikiSettings) -> Result<Wiki> {
    let change = || Ok(act.db.update_wiki(wiki.id, settings)?);
    if settings.levels.read == wiki.policy.levels.read {
        change()?;
    } else {
        let readers = AffectedUsers::in_wiki(act.db, wiki.id, &Subject::Everyone)?;
        removals::apply_change(act, &readers, change)?;
    }
    let updated = find(act.db, &wiki.slug)?;
    root_wiki::refuse_an_upstream(act.config, &updated)?;
    if updated.upstream.is_some()
        && (updated.policy.has_restrictions() || !updated.shares.is_empty())
    {
        let why = "an upstream cannot keep protected pages, share links or a hidden history; \
                   remove those first";
        return Err(Error::Conflict(why.into()));
    }
    record_changed_settings(act, wiki, &updated)?;
    if wiki.upstream.is_some() && updated.upstream.is_none() {
        // Its mirror, webhooks and watches stopped when it got the upstream.
        act.db.ask_for_job(JobKind::Mirror, wiki.id)?;
        act.db.ask_for_job(JobKind::Notices, wiki.id)?;
    }
    // A wiki that has just lost its upstream needs a folder for its pages.
    if wiki.upstream.is_some() {
        act.folders().create_if_missing(&updated)?;
    }
    Ok(updated)
}

fn record_changed_settings(act: &ActorContext<'_>, before: &Wiki, after: &Wiki) -> Result<()> {
    let record = |setting: &str, value_in: fn(&Wiki) -> String| {
        let old = value_in(before);
        let new = value_in(after);
        if old == new {
            return Ok(());
        }
        act.audit_wiki_change(
            before,
            "wiki.set",
            format!("Changed the {setting} from {old} to {new}"),
        )
    };
    record("name", |wiki| wiki.name.to_string())?;
    record("visibility", |wiki| wiki.visibility().to_string())?;
    record("write level", |wiki| wiki.policy.levels.write.to_string())?;
    record("attachment level", |wiki| wiki.policy.levels.attachments.to_string())?;
    record("upstream", |wiki| wiki.upstream.as_ref().map_or("none".into(), ToString::to_string))?;
    Ok(())
}

pub fn set_semantic_search(act: &ActorContext<'_>, wiki: &Wiki, is_on: bool) -> Result<()> {
    if is_on == wiki.semantic_search {
        return Ok(());
    }
    if is_on {
        if act.config.embeddings.is_none() || wiki.upstream.is_some() {
            let why =
                "semantic search needs [embeddings] in the config, and a wiki with no upstream";
            return Err(Error::Conflict(why.into()));
        }
        act.config.plan_of(wiki).require(Feature::SemanticSearch)?;
    }
    act.db.set_semantic_search(wiki.id, is_on)?;
    let detail = format!("Switched semantic search {}", if is_on { "on" } else { "off" });
    Ok(act.audit_wiki_change(wiki, "wiki.set", detail)?)
}

/// Switches collaborators' tokens on or off. While they are off, the existing ones do not work.
pub fn set_collaborator_tokens(act: &ActorContext<'_>, wiki: &Wiki, are_on: bool) -> Result<()> {
    if are_on == wiki.collaborator_tokens {
        return Ok(());
    }
    act.db.set_collaborator_tokens(wiki.id, are_on)?;
    let detail = format!("Switched collaborators' tokens {}", if are_on { "on" } else { "off" });
    Ok(act.audit_wiki_change(wiki, "wiki.set", detail)?)
}

/// Has every page embedded again for semantic search.
pub fn embed_again(act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
    if !wiki.semantic_search {
        let slug = &wiki.slug;
        return Err(Error::Conflict(format!(
            "semantic search is off; run `ottergate wiki set {slug} --semantic-search on`"
        )));
    }
    act.db.raise_embedding_round(wiki.id)?;
    Ok(act.audit_wiki_change(wiki, "wiki.embed", "Had every page embedded again")?)
}

pub fn set_disabled(act: &ActorContext<'_>, wiki: &Wiki, disabled: bool) -> Result<()> {
    act.db.set_wiki_disabled(wiki.id, disabled)?;
    let (action, detail) =
        if disabled { ("wiki.disable", "Disabled it") } else { ("wiki.enable", "Enabled it") };
    Ok(act.audit(Some(wiki), ActingAs::Operator, action, detail)?)
}

/// Says why the config gives a wiki no address that works, short of a custom domain.
pub fn why_unreachable(config: &Config, wiki: &Wiki) -> Option<String> {
    let slug = &wiki.slug;
    let why = if config.has_wikis_at_paths && wiki.upstream.is_some() {
        format!(
            "an upstream wiki needs a host of its own; run `ottergate wiki set {slug} --domain \
             DOMAIN`, or set wiki_addresses = \"subdomains\""
        )
    } else if config.root_wiki.as_ref() == Some(slug) {
        return None;
    } else if config.has_wikis_at_paths && slug.is_a_platform_path() {
        format!("that path is the platform's; run `ottergate wiki rename {slug} NEW`")
    } else {
        config.why_no_subdomains()?.into()
    };
    Some(format!("{slug} cannot be opened: {why}"))
}

/// Lists the wiki's hosts for which the last order from the ACME authority failed.
pub fn certificate_failures(
    db: &Db<'_>,
    config: &Config,
    wiki: &Wiki,
) -> Result<Vec<CertificateFailure>> {
    if config.tls.acme.is_none() {
        return Ok(Vec::new());
    }
    Ok(db.certificate_failures_of(wiki, config.own_url_of(&wiki.slug).host())?)
}

/// Changes a wiki's slug. Its old address redirects to it, and only its owners can give that
/// address to another wiki.
pub fn rename(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    slug: &Slug,
    block: &WriteBlock,
) -> Result<Wiki> {
    if *slug == wiki.slug {
        return Ok(wiki.clone());
    }
    if act.config.root_wiki.as_ref() == Some(&wiki.slug) {
        return Err(Error::Conflict(format!(
            "the config names {} as root_wiki, so it keeps that slug",
            wiki.slug
        )));
    }
    slugs::require_free(act, slug, &act.db.owners(wiki.id)?)?;
    slugs::require_room_for_another(act, wiki, slug)?;
    root_wiki::require_room_for(act, wiki, slug)?;
    act.db.rename_wiki(wiki.id, slug, act.now)?;
    slugs::redirect_old_slug(act, wiki)?;
    let renamed = find(act.db, slug)?;
    root_wiki::refuse_an_upstream(act.config, &renamed)?;
    act.audit_wiki_change(
        &renamed,
        "wiki.rename",
        format!("Changed its slug from {} to {slug}", wiki.slug),
    )?;
    act.folders().rename(wiki, slug, block)?;
    Ok(renamed)
}

/// Takes a wiki off the air. Returns where its folder is kept, if it has one.
pub fn delete(act: &ActorContext<'_>, wiki: &Wiki, block: &WriteBlock) -> Result<Option<PathBuf>> {
    act.db.mark_wiki_deleted(wiki.id, act.now)?;
    act.audit_wiki_change(wiki, "wiki.delete", "Deleted it")?;
    Ok(act.folders().delete(wiki, block)?)
}

pub fn is_restorable(wiki: &Wiki, now: Time) -> bool {
    wiki.deleted_at.is_some_and(|at| now < at + RESTORABLE_FOR)
}

/// Brings a deleted wiki back under `slug`, with its pages and grants. Its tokens, clients, domains
/// and mirror ended when it was deleted.
pub fn restore(act: &ActorContext<'_>, wiki: &Wiki, slug: &Slug) -> Result<Wiki> {
    let gone = |what| Error::NotFound(format!("{} cannot be restored: {what}", wiki.slug));
    let owner = match wiki.holder {
        Some(id) => act.db.user(id)?,
        None => None,
    };
    let owner = owner.ok_or_else(|| gone("its owner's account is gone"))?;
    check_room(act, slug, &owner)?;
    act.db.restore_wiki(wiki.id, slug)?;
    slugs::redirect_old_slug(act, wiki)?;
    let restored = find(act.db, slug)?;
    root_wiki::refuse_an_upstream(act.config, &restored)?;
    act.audit_wiki_change(&restored, "wiki.restore", "Restored it")?;
    if !act.folders().restore(wiki, slug)? {
        return Err(gone("its folder has been removed"));
    }
    Ok(restored)
}

/// Removes for good the wikis that can no longer be restored. It blocks.
pub fn purge(store: &Store, data_dir: &DataDir, now: Time) -> Result<()> {
    for wiki in store.read_blocking(|db| db.deleted_wikis(None))? {
        if is_restorable(&wiki, now) {
            continue;
        }
        WikiFolders::of(data_dir).purge(&wiki)?;
        store.write_blocking(|db| db.purge_wiki(wiki.id))?;
        tracing::info!(wiki = %wiki.slug, "removed a deleted wiki for good");
    }
    Ok(())
}
