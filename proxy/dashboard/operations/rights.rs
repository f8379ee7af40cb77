//! Who may manage a wiki, and who collaborates in it. Owners and operators manage it.

use crate::access::{self, Flags, Visibility};
use crate::platform::{ActorContext, Error, Result, seats, wikis};
use crate::store::{User, Wiki};

pub fn owns(wiki: &Wiki, user: &User) -> bool {
    access::decide(&wiki.policy, user.caller()).contains(Flags::ADMIN)
}

/// Whether the actor is an owner of the wiki. Being an operator is not enough.
pub fn actor_owns(act: &ActorContext<'_>, wiki: &Wiki) -> bool {
    act.actor.is_some_and(|user| owns(wiki, user))
}

pub fn manages(act: &ActorContext<'_>, wiki: &Wiki, user: &User) -> bool {
    owns(wiki, user) || act.is_operator()
}

/// Finds a wiki that `user` manages.
pub fn find_managed(act: &ActorContext<'_>, user: &User, slug: &str) -> Result<Wiki> {
    let wiki = find(act, slug)?;
    if !manages(act, &wiki, user) {
        return Err(Error::Refused("only the owners of this wiki can manage it".into()));
    }
    Ok(wiki)
}

/// Finds a wiki that `user` manages and is about to change. Unless they are an operator, that takes
/// a collaborator's seat if they need one.
pub fn find_to_change(act: &ActorContext<'_>, user: &User, slug: &str) -> Result<Wiki> {
    let wiki = find_managed(act, user, slug)?;
    if !act.is_operator() {
        seats::take(act, &wiki, user)?;
    }
    Ok(wiki)
}

/// Finds a wiki that `user` manages or collaborates in. Being able to read a public one is neither.
pub fn find_shared(act: &ActorContext<'_>, user: &User, slug: &str) -> Result<Wiki> {
    let wiki = find(act, slug)?;
    let is_shared_with_them = wiki.visibility() == Visibility::Internal
        || user.status.as_grantee().has_a_grant_in(&wiki.policy);
    let can_read = !access::decide(&wiki.policy, user.caller()).is_empty();
    if manages(act, &wiki, user) || (is_shared_with_them && can_read) {
        return Ok(wiki);
    }
    Err(Error::Refused("this wiki is not shared with you".into()))
}

fn find(act: &ActorContext<'_>, slug: &str) -> Result<Wiki> {
    let Ok(slug) = slug.parse() else {
        return Err(Error::NotFound("there is no such wiki; check the spelling".into()));
    };
    wikis::find(act.db, &slug)
}
