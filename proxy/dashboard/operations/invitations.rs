//! Shares a wiki with people, and tells them of it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Context;
use super::sharing::{Sharing, check_known, parse_flags};
use crate::access::invitees::{self, Invitees};
use crate::access::{Flags, Grant, Role, Subject};
use crate::base::names::Email;
use crate::platform::invitations::{self, Invitee};
use crate::platform::standings::SignInProspects;
use crate::platform::{self, ActorContext, Error, claims, grants, subjects, wikis};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct Invite {
    slug: String,
    /// An email, `@handle`, DID, `group:NAME`, `team:NAME`, `domain:NAME` or `everyone`; or a list of
    /// them with commas or line breaks. Who has a grant already keeps what it gives.
    subject: String,
    /// A viewer, if neither this nor `flags` is given.
    role: Option<Role>,
    /// Any of READ, WRITE, UPLOAD and ADMIN, in place of a role.
    flags: Option<Vec<String>>,
    /// False sends no mail.
    notify: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct Invited {
    /// Everyone whom the list was found to name.
    added: Vec<String>,
    /// Its rows that name nobody.
    ignored: Vec<String>,
    #[serde(flatten)]
    notifications: Notifications,
    #[serde(flatten)]
    sharing: Sharing,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Notifications {
    /// Those to whom a mail is on its way.
    mailed: Vec<Email>,
    /// For each newcomer who gets no mail, a message with a link of their own. A management token
    /// gets none.
    links: Vec<PersonalMessage>,
    /// A message to pass on to those who get neither. If only one person gets no mail, it is theirs.
    message: Option<String>,
    /// Who cannot use their grant as things stand, and why.
    notes: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct PersonalMessage {
    email: Email,
    message: String,
}

impl Operation<Context> for Invite {
    type Output = Invited;

    async fn run(self, context: &Context) -> Result<Invited, Refusal> {
        // Only those who manage the wiki may have handles looked up.
        context.managed_wiki(&self.slug).await?;
        let Invitees { subjects, ignored } = invitees::parse(&self.subject).map_err(Error::from)?;
        context.refresh_handles(&subjects).await?;
        let is_a_person = context.is_a_person();
        let invite = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let flags = parse_flags(self.role, self.flags)?.unwrap_or(Flags::READ);
            let requests = act.db.access_requests(wiki.id)?;
            let requesters: Vec<Subject> =
                requests.iter().map(|request| Subject::User(request.user)).collect();
            let mut added = Vec::new();
            for subject in &subjects {
                add_to_grant(act, wiki, subject, flags, &requesters)?;
                added.push(match subject {
                    Subject::User(_) => subjects::label(act.db, subject)?,
                    _ => subject.to_string(),
                });
            }
            let by_mail = self.notify != Some(false);
            let notifier = Notifier { by_mail, may_copy_links: is_a_person, requesters };
            let with_new_grants = wikis::find(act.db, &wiki.slug)?;
            let notifications = notifier.notify(act, &with_new_grants, &subjects)?;
            Ok(Invited { added, ignored, notifications, sharing: Sharing::of(act, wiki)? })
        };
        context.change_wiki(self.slug, invite).await
    }
}

/// Gives `subject` these `flags`, in addition to what their grant gives already.
fn add_to_grant(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subject: &Subject,
    flags: Flags,
    requesters: &[Subject],
) -> platform::Result<()> {
    check_known(act, wiki, subject)?;
    let grantee = subjects::resolve(act.db, subject)?;
    let grant = match wiki.policy.grants.get(&grantee) {
        // An answer to their request lifts a suspension, and leaves them only the chosen role.
        Some(old) if !old.approved && requesters.contains(&grantee) => {
            Grant { flags, approved: true }
        }
        Some(old) => Grant { flags: old.flags | flags, ..*old },
        None => Grant { flags, approved: true },
    };
    grants::put(act, wiki, subject, grant)?;
    Ok(())
}

#[derive(Deserialize, JsonSchema)]
pub struct InviteAgain {
    slug: String,
    /// Someone who has a grant.
    subject: String,
    /// False sends no mail, and gives a message to copy.
    notify: Option<bool>,
}

impl Operation<Context> for InviteAgain {
    type Output = Notifications;

    async fn run(self, context: &Context) -> Result<Notifications, Refusal> {
        let invite = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let subject = subjects::resolve(act.db, &self.subject.parse()?)?;
            if !wiki.policy.grants.contains_key(&subject) {
                return Err(Error::NotFound("that invitation has been withdrawn".into()));
            }
            let detail = format!("Invited {} again", subjects::label(act.db, &subject)?);
            act.audit_wiki_change(wiki, "invitation.repeat", detail)?;
            let by_mail = self.notify != Some(false);
            let notifier = Notifier { by_mail, may_copy_links: true, requesters: Vec::new() };
            notifier.notify(act, wiki, &[subject])
        };
        context.change_wiki(self.slug, invite).await
    }
}

/// Tells people of their grants: by mail if it can, or else by a message for the owner to pass on.
struct Notifier {
    by_mail: bool,
    /// Whether the caller may be given links that let a newcomer in.
    may_copy_links: bool,
    /// The users who had asked for access.
    requesters: Vec<Subject>,
}

impl Notifier {
    fn notify(
        &self,
        act: &ActorContext<'_>,
        wiki: &Wiki,
        subjects: &[Subject],
    ) -> platform::Result<Notifications> {
        let mut sent = Notifications::default();
        for subject in subjects {
            let grantee = subjects::resolve(act.db, subject)?;
            if let Some(note) = obstacle_note(act, wiki, &grantee)? {
                sent.notes.push(note);
            }
            if let Some(caution) = claims::warning_about(act.db, wiki, subject)? {
                sent.notes.push(caution);
            }
            if let Some(invitee) = Invitee::find(act, wiki, subject)? {
                let had_asked = self.requesters.contains(&grantee);
                if self.by_mail && invitee.mail(act, had_asked)? {
                    sent.mailed.push(invitee.email);
                    continue;
                }
                if self.may_copy_links
                    && let Some(message) = invitee.message_with_a_link(act)?
                {
                    sent.links.push(PersonalMessage { email: invitee.email, message });
                    continue;
                }
            }
            if sent.message.is_none() {
                sent.message = Some(invitations::plain_message(act, wiki));
            }
        }
        if sent.message.is_none()
            && let [only] = &sent.links[..]
        {
            sent.message = Some(only.message.clone());
        }
        Ok(sent)
    }
}

/// Says what keeps `grantee` from using their grant, if anything does.
fn obstacle_note(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    grantee: &Subject,
) -> platform::Result<Option<String>> {
    let obstacle = match wiki.policy.grants.get(grantee) {
        Some(grant) if !grant.approved => {
            Some("They stay suspended until you approve them.".into())
        }
        _ => SignInProspects::of(act, grantee, act.db.user_named(grantee)?.as_ref())?.obstacle,
    };
    let label = subjects::label(act.db, grantee)?;
    Ok(obstacle.map(|obstacle| format!("{label}: {obstacle}")))
}
