//! Decides whether a one-time link still works, and uses it.

use crate::access::Subject;
use crate::base::names::DisplayName;
use crate::base::secret::Digest;
use crate::platform::sign_in::{self, Verdict, VerifiedIdentity};
use crate::platform::{ActorContext, Error, Result, claims, grants, holders, subjects, users};
use crate::store::{Db, Identity, LinkEnd, LinkKind, SignInLink, User, Wiki};

pub enum LinkState {
    Open(SignInLink),
    Used(SignInLink),
    /// The link is an invitation, and its address has since got an account with a way in.
    Needless(SignInLink),
    Withdrawn,
    /// The link has expired, has been replaced, or never existed.
    Unknown,
}

pub fn look_up(act: &ActorContext<'_>, secret: Digest) -> Result<LinkState> {
    let Some(link) = act.db.link(secret, act.now)? else { return Ok(LinkState::Unknown) };
    let user = act.db.user_named(&Subject::Email(link.email.clone()))?;
    match link.ended {
        Some(LinkEnd::Used) => return Ok(LinkState::Used(link)),
        Some(LinkEnd::Withdrawn) => return Ok(LinkState::Withdrawn),
        None => {}
    }
    if user.as_ref().is_some_and(|user| user.disabled) {
        return Ok(LinkState::Unknown);
    }
    let is_an_invitation = matches!(link.kind, LinkKind::Invitation | LinkKind::CopiedInvitation);
    if is_an_invitation && claims::is_claimed_by_someone_disabled(act.db, &link.email)? {
        return Ok(LinkState::Unknown);
    }
    if link.kind == LinkKind::SignIn && !act.config.auth.by_mail {
        return Ok(LinkState::Unknown);
    }
    // An owner's invitation makes a first way in, and never a second.
    if is_an_invitation && user.is_some_and(|user| user.has_signed_in) {
        return Ok(LinkState::Needless(link));
    }
    if !is_still_authorized(act, &link)? {
        return Ok(LinkState::Withdrawn);
    }
    Ok(LinkState::Open(link))
}

/// Whether an invitation's grant is still there, and whoever saw the link could still make it.
fn is_still_authorized(act: &ActorContext<'_>, link: &SignInLink) -> Result<bool> {
    let db = act.db;
    let invited = subjects::resolve(db, &Subject::Email(link.email.clone()))?;
    let wiki = wiki_of(db, link)?;
    let maker = match link.maker {
        Some(id) => db.user(id)?,
        None => None,
    };
    let has_the_grant =
        |wiki: &Wiki| wiki.policy.grants.get(&invited).is_some_and(|grant| grant.approved);
    let is_an_operator = |user: &User| {
        user.status.is_operator() && holders::require_not_excluded(user, act.now).is_ok()
    };
    Ok(match link.kind {
        LinkKind::Operators => maker.as_ref().is_none_or(is_an_operator),
        LinkKind::SignIn | LinkKind::Confirmation => true,
        // An invitation from before schema 11 does not name its wiki.
        LinkKind::Invitation if link.wiki.is_none() => db.has_a_grant(&invited)?,
        LinkKind::Invitation => wiki.as_ref().is_some_and(has_the_grant),
        LinkKind::CopiedInvitation => {
            let Some(wiki) = wiki else { return Ok(false) };
            let manages_the_wiki =
                |user| is_an_operator(&user) || holders::is_an_owner(&wiki, &user, act.now);
            let is_for_the_first_owner = wiki.holder.map(Subject::User).as_ref() == Some(&invited);
            has_the_grant(&wiki) && !is_for_the_first_owner && maker.is_some_and(manages_the_wiki)
        }
    })
}

/// Returns the wiki that a link names, unless that has been deleted.
fn wiki_of(db: &Db<'_>, link: &SignInLink) -> Result<Option<Wiki>> {
    let Some(id) = link.wiki else { return Ok(None) };
    Ok(db.wiki_with_id(id)?)
}

/// Marks the link as used. An error later in the transaction leaves it as it was.
fn use_up(act: &ActorContext<'_>, secret: Digest) -> Result<SignInLink> {
    let LinkState::Open(link) = look_up(act, secret)? else {
        return Err(Error::Refused("that link is used up or has expired".into()));
    };
    act.db.use_link(&link)?;
    Ok(link)
}

/// Signs the link's holder in. `handle` becomes the subject of their identity for passkeys and
/// mailed links, if they have no such identity yet.
pub fn redeem(
    act: &ActorContext<'_>,
    secret: Digest,
    handle: &str,
    name: Option<DisplayName>,
) -> Result<Verdict> {
    let link = use_up(act, secret)?;
    let mut verified = VerifiedIdentity::new(Identity::new(Identity::OURS.into(), handle));
    verified.name = name;
    match link.kind {
        LinkKind::Confirmation => Err(for_another_account()),
        LinkKind::CopiedInvitation => sign_in_as_new_claimant(act, &link, &verified),
        LinkKind::Operators | LinkKind::Invitation | LinkKind::SignIn => {
            let user = act.db.user_named(&Subject::Email(link.email.clone()))?;
            if let Some(existing) = user.as_ref().and_then(User::own_identity) {
                verified.identity.subject.clone_from(&existing.subject);
            }
            verified.identity.email = Some(link.email);
            sign_in::sign_in(act, &verified)
        }
    }
}

/// Makes an account that only claims the address of a copied invitation, gives it the invitation's
/// grant, and signs it in.
fn sign_in_as_new_claimant(
    act: &ActorContext<'_>,
    link: &SignInLink,
    verified: &VerifiedIdentity,
) -> Result<Verdict> {
    let claimant = Subject::User(act.db.insert_claimant(&link.email, act.now)?);
    hand_over_grant(act, link, &users::find(act.db, &claimant)?)?;
    let with_the_grant = users::find(act.db, &claimant)?;
    match sign_in::sign_in_as(act, verified, with_the_grant)? {
        // The error rolls the new account back, and leaves the invitation.
        Verdict::NotAdmitted => Err(Error::NotAdmitted),
        admitted => Ok(admitted),
    }
}

/// Joins an account at a provider to the user whom an operator's link is for.
pub fn redeem_with_provider(
    act: &ActorContext<'_>,
    secret: Digest,
    verified: &VerifiedIdentity,
) -> Result<Verdict> {
    let link = use_up(act, secret)?;
    if link.kind != LinkKind::Operators {
        return Err(Error::Refused("only an operator's link can add a provider".into()));
    }
    let user = users::find(act.db, &Subject::Email(link.email))?;
    sign_in::sign_in_as(act, verified, user)
}

/// Whether `user` can use the link for the account that they have.
pub fn is_usable_by(link: &SignInLink, user: &User) -> bool {
    let claims_the_address = user.claimed_email.as_ref() == Some(&link.email);
    match link.kind {
        // An owner who opens their own invitation only wants to see where it leads.
        LinkKind::CopiedInvitation => link.maker != Some(user.id),
        LinkKind::Confirmation => claims_the_address && link.maker == Some(user.id),
        LinkKind::Operators | LinkKind::Invitation | LinkKind::SignIn => claims_the_address,
    }
}

/// Uses the link from inside an account. A copied invitation gives the account its grant. Any other
/// link proves the address that the account claims.
pub fn redeem_while_signed_in(act: &ActorContext<'_>, secret: Digest, user: &User) -> Result<()> {
    let link = use_up(act, secret)?;
    if !is_usable_by(&link, user) {
        return Err(for_another_account());
    }
    if link.kind == LinkKind::CopiedInvitation {
        return hand_over_grant(act, &link, user);
    }
    claims::confirm(&act.acting_as(user), user)
}

fn for_another_account() -> Error {
    Error::Refused("that link is for another account".into())
}

fn hand_over_grant(act: &ActorContext<'_>, link: &SignInLink, user: &User) -> Result<()> {
    let Some(wiki) = wiki_of(act.db, link)? else {
        return Err(Error::NotFound("that wiki has been deleted".into()));
    };
    grants::hand_over(&act.acting_as(user), &wiki, &link.email, user)
}
