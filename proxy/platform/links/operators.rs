//! The links that the operator makes, for a newcomer or for someone who has lost their way in.

use std::time::Duration;

use super::issuing::{NewLink, issue};
use crate::base::clock::{HOUR, Time};
use crate::base::names::Email;
use crate::base::secret::Secret;
use crate::platform::mail::{self, Envelope, letters};
use crate::platform::{ActingAs, ActorContext, Error, Result, users};
use crate::store::{LinkKind, User};

/// How long an operator's link works, unless the operator says otherwise.
pub const DEFAULT_HOURS: u32 = 72;

pub struct OperatorsLink {
    pub email: Email,
    pub url: Secret,
    pub expires_at: Time,
    /// Whether a mail with the link is on its way.
    pub is_mailed: bool,
    /// What the link does to its recipient that the operator may not expect.
    pub notes: Vec<String>,
}

/// Makes a link for each of `emails`. With `by_mail`, it also mails each link to its address.
pub fn invite(
    act: &ActorContext<'_>,
    emails: &[Email],
    lifetime_hours: u32,
    by_mail: bool,
) -> Result<Vec<OperatorsLink>> {
    let mut links = Vec::new();
    for email in emails {
        let mut link = make_link(act, email, HOUR * lifetime_hours)?;
        if by_mail {
            link.is_mailed = mail_link(act, &link)?;
        }
        links.push(link);
    }
    Ok(links)
}

/// Makes a link that signs `email` in, and ends the operator's earlier link to that address.
fn make_link(act: &ActorContext<'_>, email: &Email, lifetime: Duration) -> Result<OperatorsLink> {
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
    let notes = admit(act, &user, email)?;
    act.db.delete_links_to(email, Some(LinkKind::Operators))?;
    act.audit(None, ActingAs::Operator, "user.invite", format!("Made a sign-in link for {email}"))?;
    let new = NewLink {
        maker: act.actor.map(|operator| operator.id),
        ..NewLink::new(LinkKind::Operators, email, "/app", lifetime)
    };
    Ok(OperatorsLink {
        email: email.clone(),
        url: issue(act, new)?,
        expires_at: act.now + lifetime,
        is_mailed: false,
        notes,
    })
}

/// Makes `user` a member if they are not admitted. Returns the notes for the operator.
fn admit(act: &ActorContext<'_>, user: &User, email: &Email) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    let claimants = act.db.claimants_of(email)?;
    if !user.status.is_admitted() {
        // A guest who has lost their passkey must not become a member as a side effect.
        if let Some(claimant) = claimants.first() {
            return Err(Error::Conflict(format!(
                "user:{0} came in as {email}, which is unconfirmed. If the link is for them, run \
                 `ottergate user confirm user:{0}` first; if not, `user add` and `user promote`",
                claimant.id
            )));
        }
        users::set_member(act, user, true)?;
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
    Ok(notes)
}

/// Queues a mail with `link` in it, and says whether it will go out.
fn mail_link(act: &ActorContext<'_>, link: &OperatorsLink) -> Result<bool> {
    let letter = letters::operators_link(act, link.url.expose(), link.expires_at);
    mail::post(act, Envelope::from_the_actor(act, "link", &link.email, None), || Ok(letter))
}
