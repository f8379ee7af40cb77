//! Tells a person of their grant, and gives a newcomer a way in: by mail, or else by a message that
//! the owner copies.

use super::links::{self, NewLink};
use super::mail::{self, Envelope, letters};
use super::standings::SignInProspects;
use super::{ActorContext, Result, claims};
use crate::access::{Flags, Subject};
use crate::base::clock::days;
use crate::base::names::Email;
use crate::store::{LinkKind, User, Wiki};

/// How long the link in an invitation works.
const LINK_DAYS: u64 = 7;

/// Someone with an address, whose grant is of use to them.
pub struct Invitee<'a> {
    wiki: &'a Wiki,
    pub email: Email,
    flags: Flags,
    /// Whether they have no way in but a link.
    needs_a_link: bool,
    is_the_first_owner: bool,
}

impl<'a> Invitee<'a> {
    /// Returns `None` if `subject` has no address, has no approved grant, or could not sign in.
    pub fn find(act: &ActorContext<'_>, wiki: &'a Wiki, subject: &Subject) -> Result<Option<Self>> {
        let user = act.db.user_named(subject)?;
        let email = match subject {
            Subject::Email(email) => Some(email.clone()),
            _ => user.as_ref().and_then(|user| user.email.clone()),
        };
        let Some(email) = email else { return Ok(None) };
        let grantee = user.as_ref().map_or(subject.clone(), |user| Subject::User(user.id));
        let Some(grant) = wiki.policy.grants.get(&grantee).filter(|grant| grant.approved) else {
            return Ok(None);
        };
        if !SignInProspects::of(act, subject, user.as_ref())?.can_sign_in {
            return Ok(None);
        }
        let needs_a_link = needs_a_link(act, subject, user.as_ref(), &email)?;
        Ok(Some(Self {
            wiki,
            email,
            flags: grant.flags,
            needs_a_link,
            is_the_first_owner: user.is_some_and(|user| wiki.holder == Some(user.id)),
        }))
    }

    /// Queues the invitation, and says whether it will go out. `had_asked` is set for the answer to
    /// a request for access.
    pub fn mail(&self, act: &ActorContext<'_>, had_asked: bool) -> Result<bool> {
        let write = || {
            let link = if self.needs_a_link && act.config.auth.has_own_accounts() {
                Some(self.issue_link(act, LinkKind::Invitation)?)
            } else {
                None
            };
            let invitation = letters::Invitation {
                wiki: self.wiki,
                email: &self.email,
                flags: self.flags,
                had_asked,
                sign_in_url: sign_in_url(act, self.wiki),
                link,
                link_days: LINK_DAYS,
            };
            Ok(invitation.letter(act))
        };
        let envelope = Envelope::from_the_actor(act, "invitation", &self.email, Some(self.wiki.id));
        mail::post(act, envelope, write)
    }

    /// Returns a message with a link that lets its holder in to this one grant, if the invitee
    /// needs a link and can have one. It ends the link that was copied before.
    pub fn message_with_a_link(&self, act: &ActorContext<'_>) -> Result<Option<String>> {
        let auth = &act.config.auth;
        let can_have_one =
            auth.passkeys && auth.admission.takes_guests() && !self.is_the_first_owner;
        if !self.needs_a_link || !can_have_one {
            return Ok(None);
        }
        let kind = LinkKind::CopiedInvitation;
        act.db.withdraw_invitations(self.wiki.id, &self.email, Some(kind))?;
        Ok(Some(format!(
            "I have shared the wiki \"{}\" with you. Get in by this link, which works once, for \
             {LINK_DAYS} days:\n{}",
            self.wiki.name,
            self.issue_link(act, kind)?
        )))
    }

    fn issue_link(&self, act: &ActorContext<'_>, kind: LinkKind) -> Result<String> {
        let return_to = sign_in_url(act, self.wiki);
        let maker = if kind == LinkKind::CopiedInvitation { act.actor } else { None };
        let new = NewLink {
            wiki: Some(self.wiki.id),
            maker: maker.map(|user| user.id),
            ..NewLink::new(kind, &self.email, &return_to, days(LINK_DAYS))
        };
        Ok(links::issue(act, new)?.expose().into())
    }
}

/// Whether `subject` has no way in but a link. `user` is their account, if they have one.
fn needs_a_link(
    act: &ActorContext<'_>,
    subject: &Subject,
    user: Option<&User>,
    email: &Email,
) -> Result<bool> {
    let auth = &act.config.auth;
    let is_new = user.is_none_or(|user| !user.has_signed_in);
    let is_shut_out = claims::is_claimed_by_someone_disabled(act.db, email)?;
    let status = match user {
        Some(user) => user.status.clone(),
        None => act.db.status_of_newcomer(subject)?,
    };
    // Someone whom the config lists belongs to a provider, which can tell when they leave.
    let is_listed = status.names().iter().any(|name| auth.admission.lists(name));
    let has_no_provider = auth.providers.is_empty() || !is_listed;
    Ok(is_new && !is_shut_out && status.is_admitted() && has_no_provider)
}

fn sign_in_url(act: &ActorContext<'_>, wiki: &Wiki) -> String {
    format!("{}/auth/login", act.config.wiki_url(&wiki.slug))
}

/// Returns a message for an owner to pass on to those who get no mail and no link. It holds no
/// secret.
pub fn plain_message(act: &ActorContext<'_>, wiki: &Wiki) -> String {
    let way_in = if act.config.auth.needs_a_link_to_get_in() {
        "If you have no passkey there yet, ask its operator for a link to make one."
    } else {
        "Sign in with the address that this was sent to."
    };
    let url = sign_in_url(act, wiki);
    format!("I have shared the wiki \"{}\" with you: {url}\n{way_in}", wiki.name)
}
