//! One-time links.
//!
//! Whoever opens one has proved its address, so it is as good as the account: only the operator
//! sees one, and the others go by mail to that address. An owner's copied invitation is the
//! exception. It proves nothing, and lets its holder in to one grant: see `claims.rs`.

use std::net::IpAddr;
use std::time::Duration;

use super::mail::{self, Envelope, letters};
use super::sign_in::{self, Verdict, VerifiedIdentity};
use super::{ActorContext, Error, Result, claims, grants, holders, users};
use crate::access::Subject;
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{DisplayName, Email, UserId, WikiId};
use crate::base::secret::{Digest, Secret, random};
use crate::store::{Code, Identity, Link, LinkEnd, LinkKind, User, Wiki};

pub const PATH: &str = "/auth/invite";
pub const SIGN_IN_LIFETIME: Duration = MINUTE.saturating_mul(15);
pub const USUAL_HOURS: u32 = 72;

pub(super) struct NewLink<'a> {
    pub kind: LinkKind,
    pub email: &'a Email,
    pub return_to: &'a str,
    pub lifetime: Duration,
    pub wiki: Option<WikiId>,
    pub maker: Option<UserId>,
    pub code: Option<Code>,
}

impl<'a> NewLink<'a> {
    pub fn to(kind: LinkKind, email: &'a Email, return_to: &'a str, lifetime: Duration) -> Self {
        Self { kind, email, return_to, lifetime, wiki: None, maker: None, code: None }
    }
}

/// Returns its address.
pub(super) fn issue(act: &ActorContext<'_>, new: NewLink<'_>) -> Result<Secret> {
    let secret = Secret::generate();
    let link = Link {
        secret: secret.digest(),
        kind: new.kind,
        email: new.email.clone(),
        return_to: new.return_to.into(),
        expires_at: act.now + new.lifetime,
        wiki: new.wiki,
        maker: new.maker,
        ended: None,
    };
    act.db.insert_link(&link, new.code.as_ref())?;
    Ok(Secret::new(format!("{}{PATH}?code={}", act.config.public_url, secret.expose())))
}

pub struct OperatorsLink {
    pub url: Secret,
    pub expires_at: Time,
    /// What the link makes of them, where the operator may not expect it.
    pub notes: Vec<String>,
}

/// For a newcomer, or for someone who has lost their way in. It ends the one before.
pub fn invite(act: &ActorContext<'_>, email: &Email, lifetime: Duration) -> Result<OperatorsLink> {
    let auth = &act.config.auth;
    if !auth.has_own_accounts() && auth.providers.is_empty() {
        return Err(Error::Conflict(
            "a link needs auth.passkeys = true, or a provider, in the config".into(),
        ));
    }
    let user = users::find_or_add(act.db, email, act.now)?;
    if user.disabled {
        return Err(Error::Conflict(format!("{email} is disabled; enable them first")));
    }
    let mut notes = Vec::new();
    let claimants = act.db.claimants_of(email)?;
    if !user.status.is_admitted() {
        // A guest who has lost their passkey must not become a member by the way.
        if let Some(claimant) = claimants.first() {
            return Err(Error::Conflict(format!(
                "user:{0} came in as {email}, which is unconfirmed. If the link is for them, run \
                 `ottergate user confirm user:{0}` first; if not, `user add` and `user promote`",
                claimant.id
            )));
        }
        users::set_member(act, &user, true)?;
        notes.push(format!(
            "{email} is now admitted as a member, though auth.allow does not list them, until \
             `ottergate user demote`."
        ));
    } else if !user.status.is_member() {
        notes.push(format!(
            "{email} stays a guest, with only the wikis that are shared with them, until \
             `ottergate user promote`."
        ));
    }
    for claimant in claimants {
        notes.push(format!(
            "The link does not open user:{0}, who only claims that address. If that is them, run \
             `ottergate user confirm user:{0}`, and it will.",
            claimant.id
        ));
    }
    act.db.delete_links_to(email, Some(LinkKind::Operators))?;
    act.note(None, true, "user.invite", format!("Made a sign-in link for {email}"))?;
    let new = NewLink {
        maker: act.actor.map(|operator| operator.id),
        ..NewLink::to(LinkKind::Operators, email, "/app", lifetime)
    };
    Ok(OperatorsLink { url: issue(act, new)?, expires_at: act.now + lifetime, notes })
}

/// Mails a link and a code, if that address may sign in. The caller is not told whether it may.
pub fn mail_a_sign_in(
    act: &ActorContext<'_>,
    email: &Email,
    attempt: &Secret,
    return_to: &str,
    client: IpAddr,
) -> Result<()> {
    let address = Subject::Email(email.clone());
    let is_admitted = match act.db.user_named(&address)? {
        Some(user) => user.status.is_admitted(),
        None => act.db.status_of_newcomer(&address)?.is_admitted(),
    };
    let sender = Some(client.to_string());
    let envelope = Envelope {
        kind: "sign-in",
        sender,
        recipient: email,
        wiki: None,
        lifetime: SIGN_IN_LIFETIME,
    };
    let write = || {
        let [a, b] = [random::<4>(), random::<4>()]
            .map(|bytes| bytes.map(|byte| CODE_LETTERS[usize::from(byte % 32)]));
        let code = format!("{}-{}", String::from_utf8_lossy(&a), String::from_utf8_lossy(&b));
        let new = NewLink {
            code: Some(code_of(attempt, &code)),
            ..NewLink::to(LinkKind::SignIn, email, return_to, SIGN_IN_LIFETIME)
        };
        let link = issue(act, new)?;
        Ok(letters::sign_in(act, link.expose(), &code))
    };
    if is_admitted {
        mail::post(act, envelope, write)?;
    }
    Ok(())
}

/// Without I, L, O and U, which are misread.
const CODE_LETTERS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";

/// `typed` may be in any case, with any separators.
pub fn code_of(attempt: &Secret, typed: &str) -> Code {
    let typed = typed.to_ascii_uppercase().replace('O', "0").replace(['I', 'L'], "1");
    let letters: String = typed.chars().filter(char::is_ascii_alphanumeric).collect();
    Code { attempt: attempt.digest(), hash: attempt.derive(&letters).digest() }
}

pub enum LinkState {
    Open(Link),
    Used(Link),
    /// It is an invitation, and its address has since got an account with a way in.
    Needless(Link),
    Withdrawn,
    /// It has expired, or has been replaced, or never was one.
    Unknown,
}

pub fn look_up(act: &ActorContext<'_>, secret: Digest) -> Result<LinkState> {
    let Some(link) = act.db.link(secret, act.now)? else { return Ok(LinkState::Unknown) };
    let user = act.db.user_named(&Subject::Email(link.email.clone()))?;
    let is_an_invitation = matches!(link.kind, LinkKind::Invitation | LinkKind::CopiedInvitation);
    Ok(match link.ended {
        Some(LinkEnd::Used) => LinkState::Used(link),
        Some(LinkEnd::Withdrawn) => LinkState::Withdrawn,
        None if user.as_ref().is_some_and(|user| user.disabled) => LinkState::Unknown,
        None if is_an_invitation
            && claims::is_claimed_by_someone_disabled(act.db, &link.email)? =>
        {
            LinkState::Unknown
        }
        None if link.kind == LinkKind::SignIn && !act.config.auth.by_mail => LinkState::Unknown,
        // An owner's invitation makes a first way in, and never a second.
        None if is_an_invitation && user.is_some_and(|user| user.has_signed_in) => {
            LinkState::Needless(link)
        }
        None if is_still_meant(act, &link)? => LinkState::Open(link),
        None => LinkState::Withdrawn,
    })
}

/// Whether an invitation's grant is still there, and whoever saw the link could still make it.
fn is_still_meant(act: &ActorContext<'_>, link: &Link) -> Result<bool> {
    let db = act.db;
    let invited = grants::resolve(db, &Subject::Email(link.email.clone()))?;
    let wiki = link.wiki.map(|id| db.wiki_with_id(id)).transpose()?.flatten();
    let has_the_grant =
        |wiki: &Wiki| wiki.policy.grants.get(&invited).is_some_and(|grant| grant.approved);
    let maker = link.maker.map(|id| db.user(id)).transpose()?.flatten();
    let is_an_operator =
        |user: &User| user.status.is_operator() && holders::standing_of(user, act.now).is_ok();
    Ok(match (link.kind, wiki) {
        (LinkKind::Operators, _) => maker.is_none_or(|maker| is_an_operator(&maker)),
        (LinkKind::SignIn | LinkKind::Confirmation, _) => true,
        // An invitation from before schema 11 does not name its wiki.
        (LinkKind::Invitation, _) if link.wiki.is_none() => db.has_a_grant(&invited)?,
        (LinkKind::Invitation, Some(wiki)) => has_the_grant(&wiki),
        (LinkKind::CopiedInvitation, Some(wiki)) => {
            let manages =
                |user| is_an_operator(&user) || holders::is_an_owner(&wiki, &user, act.now);
            let is_the_first_owner = wiki.holder.map(Subject::User).as_ref() == Some(&invited);
            has_the_grant(&wiki) && !is_the_first_owner && maker.is_some_and(manages)
        }
        (LinkKind::Invitation | LinkKind::CopiedInvitation, None) => false,
    })
}

/// Marks the link as used. An error later in the transaction leaves it as it was.
fn use_up(act: &ActorContext<'_>, secret: Digest) -> Result<Link> {
    let LinkState::Open(link) = look_up(act, secret)? else {
        return Err(Error::Refused("that link is used up or has expired".into()));
    };
    act.db.use_link(&link)?;
    Ok(link)
}

/// Signs the link's holder in. `handle` is for a user who has no identity of our own yet.
pub fn redeem(
    act: &ActorContext<'_>,
    secret: Digest,
    handle: &str,
    name: Option<DisplayName>,
) -> Result<Verdict> {
    let link = use_up(act, secret)?;
    let mut vouched = VerifiedIdentity::of(Identity::new(Identity::OURS.into(), handle));
    vouched.name = name;
    match link.kind {
        LinkKind::Confirmation => Err(for_another_account()),
        LinkKind::CopiedInvitation => {
            let claimant = Subject::User(act.db.insert_claimant(&link.email, act.now)?);
            hand_over(act, &link, &users::find(act.db, &claimant)?)?;
            match sign_in::sign_in_as(act, &vouched, users::find(act.db, &claimant)?)? {
                // The error rolls the new account back, and leaves the invitation.
                Verdict::NotAdmitted => Err(Error::NotAdmitted),
                admitted => Ok(admitted),
            }
        }
        LinkKind::Operators | LinkKind::Invitation | LinkKind::SignIn => {
            let user = act.db.user_named(&Subject::Email(link.email.clone()))?;
            if let Some(own) = user.as_ref().and_then(User::own_identity) {
                vouched.identity.subject.clone_from(&own.subject);
            }
            vouched.identity.email = Some(link.email);
            sign_in::sign_in(act, &vouched)
        }
    }
}

/// Joins an account at a provider to the user whom an operator's link is for.
pub fn redeem_with(
    act: &ActorContext<'_>,
    secret: Digest,
    vouched: &VerifiedIdentity,
) -> Result<Verdict> {
    let link = use_up(act, secret)?;
    if link.kind != LinkKind::Operators {
        return Err(Error::Refused("only an operator's link can add a provider".into()));
    }
    sign_in::sign_in_as(act, vouched, users::find(act.db, &Subject::Email(link.email))?)
}

/// Whether `user` can use the link for the account that they have.
pub fn suits(link: &Link, user: &User) -> bool {
    let claims_it = user.claimed_email.as_ref() == Some(&link.email);
    match link.kind {
        // Its maker only wants to see where it leads.
        LinkKind::CopiedInvitation => link.maker != Some(user.id),
        LinkKind::Confirmation => claims_it && link.maker == Some(user.id),
        LinkKind::Operators | LinkKind::Invitation | LinkKind::SignIn => claims_it,
    }
}

/// Uses the link from inside an account. A copied invitation gives it that grant. Any other link
/// proves the address that it claims.
pub fn redeem_for(act: &ActorContext<'_>, secret: Digest, user: &User) -> Result<()> {
    let link = use_up(act, secret)?;
    match link.kind {
        _ if !suits(&link, user) => Err(for_another_account()),
        LinkKind::CopiedInvitation => hand_over(act, &link, user),
        _ => claims::confirm(&act.acting_as(user), user),
    }
}

fn for_another_account() -> Error {
    Error::Refused("that link is for another account".into())
}

fn hand_over(act: &ActorContext<'_>, link: &Link, user: &User) -> Result<()> {
    let wiki = link.wiki.map(|id| act.db.wiki_with_id(id)).transpose()?.flatten();
    let wiki = wiki.ok_or_else(|| Error::NotFound("that wiki has been deleted".into()))?;
    grants::hand_over(&act.acting_as(user), &wiki, &link.email, user)
}
