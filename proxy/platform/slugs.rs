//! Decides who may take a slug. Tokens, clones and links go on being sent to an address long after
//! its wiki has left it, so a slug stays with the owners of the wiki that had it.

use super::{ActorContext, Error, Result, root_wiki};
use crate::base::names::{Invalid, Slug, UserId};
use crate::store::{Db, Wiki};

/// How many slugs one wiki may keep from others, unless the operator renames it.
const MAX_FORMER_SLUGS: usize = 20;

/// Refuses a slug that is not free for a wiki with these `owners`.
pub(super) fn require_free(act: &ActorContext<'_>, slug: &Slug, owners: &[UserId]) -> Result<()> {
    if slug.is_reserved() || (act.config.has_wikis_at_paths && slug.is_a_platform_path()) {
        return Err(Invalid(format!("the name {slug} is reserved; choose another")).into());
    }
    // A root wiki's owners can run script on the platform host.
    if act.config.root_wiki.as_ref() == Some(slug) && !act.is_operator() {
        let why = format!("only the operator can make {slug}; choose another name");
        return Err(Error::Refused(why));
    }
    if act.db.wiki(slug)?.is_some() {
        let why = format!("a wiki named {slug} already exists; choose another name");
        return Err(Error::Conflict(why));
    }
    if let Some(renamed) = act.db.wiki_once_named(slug)?
        && !is_owned_by_any(act.db, &renamed, owners)?
    {
        return Err(Error::Conflict(format!(
            "{slug} is the old address of another wiki, and stays its owners'; choose another name"
        )));
    }
    if !act.is_operator() {
        for deleted in act.db.deleted_wikis_named(slug)? {
            if !is_owned_by_any(act.db, &deleted, owners)? {
                return Err(Error::Conflict(format!(
                    "{slug} belongs to a deleted wiki that can still be restored; choose another \
                     name"
                )));
            }
        }
    }
    if root_wiki::has_a_page_at(act, slug)? {
        return Err(Error::Conflict(format!(
            "a wiki named {slug} would hide the pages at {}; choose another name",
            act.config.own_url_of(slug)
        )));
    }
    Ok(())
}

fn is_owned_by_any(db: &Db<'_>, wiki: &Wiki, users: &[UserId]) -> Result<bool> {
    Ok(db.owners(wiki.id)?.iter().any(|owner| users.contains(owner)))
}

/// Refuses to let a wiki collect slugs without end. Going back to an old one frees a place.
pub(super) fn require_room_for_another(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    slug: &Slug,
) -> Result<()> {
    let former = act.db.former_slugs(wiki.id)?;
    if former.len() >= MAX_FORMER_SLUGS && !former.contains(slug) && !act.is_operator() {
        return Err(Error::Refused(format!(
            "this wiki has changed its address {MAX_FORMER_SLUGS} times; go back to an old one, or \
             ask the operator"
        )));
    }
    Ok(())
}

/// Makes the slug that `wiki` has just left redirect to it, unless something else is there.
pub(super) fn redirect_old_slug(act: &ActorContext<'_>, wiki: &Wiki) -> Result<()> {
    if act.db.wiki(&wiki.slug)?.is_none() && !root_wiki::has_a_page_at(act, &wiki.slug)? {
        act.db.add_former_slug(wiki.id, &wiki.slug)?;
    }
    Ok(())
}
