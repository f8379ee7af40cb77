//! Sharing a wiki with people, and telling them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Context;
use super::sharing::{Sharing, check_known, parse_flags, sharing};
use crate::access::{Flags, Grant, Role, Subject, invitees};
use crate::base::names::Email;
use crate::platform::invitations::{self, Invitee};
use crate::platform::standings::Welcome;
use crate::platform::{self, ActorContext, Error, claims, grants, wikis};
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
    told: Told,
    #[serde(flatten)]
    sharing: Sharing,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct Told {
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

/// How people are to be told of their grants.
struct Telling {
    by_mail: bool,
    may_copy_links: bool,
    /// Those who had asked for access.
    askers: Vec<Subject>,
}

impl Telling {
    fn tell(
        &self,
        act: &ActorContext<'_>,
        wiki: &Wiki,
        subjects: &[Subject],
    ) -> platform::Result<Told> {
        let mut told = Told::default();
        for subject in subjects {
            let stored = grants::resolve(act.db, subject)?;
            told.notes.extend(note_about(act, wiki, &stored)?);
            told.notes.extend(claims::caution_about(act.db, wiki, subject)?);
            let invitee = Invitee::find(act, wiki, subject)?;
            if let Some(invitee) = invitee {
                if self.by_mail && invitee.mail(act, self.askers.contains(&stored))? {
                    told.mailed.push(invitee.email);
                    continue;
                }
                if self.may_copy_links
                    && let Some(message) = invitee.message_with_a_link(act)?
                {
                    told.links.push(PersonalMessage { email: invitee.email, message });
                    continue;
                }
            }
            told.message.get_or_insert_with(|| invitations::plain_message(act, wiki));
        }
        if let (None, [only]) = (&told.message, &told.links[..]) {
            told.message = Some(only.message.clone());
        }
        Ok(told)
    }
}

fn note_about(
    act: &ActorContext<'_>,
    wiki: &Wiki,
    subject: &Subject,
) -> platform::Result<Option<String>> {
    let obstacle = match wiki.policy.grants.get(subject) {
        Some(grant) if !grant.approved => {
            Some("They stay suspended until you approve them.".into())
        }
        _ => Welcome::of(act, subject, act.db.user_named(subject)?.as_ref())?.obstacle,
    };
    let label = grants::label(act.db, subject)?;
    Ok(obstacle.map(|obstacle| format!("{label}: {obstacle}")))
}

impl Operation<Context> for Invite {
    type Output = Invited;

    async fn run(self, context: &Context) -> Result<Invited, Refusal> {
        context.look_at(self.slug.clone(), |_, _| Ok(())).await?;
        let invitees::Invitees { subjects, ignored } =
            invitees::parse(&self.subject).map_err(Error::from)?;
        context.refresh_handles(&subjects).await?;
        let is_a_person = context.session().is_ok();
        let invite = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let flags = parse_flags(self.role, self.flags)?.unwrap_or(Flags::READ);
            let requests = act.db.access_requests(wiki.id)?;
            let askers: Vec<_> = requests.iter().map(|one| Subject::User(one.user)).collect();
            let mut added = Vec::new();
            for subject in &subjects {
                check_known(act, wiki, subject)?;
                let stored = grants::resolve(act.db, subject)?;
                let grant = match wiki.policy.grants.get(&stored) {
                    // An answer to their request lifts a suspension, with the role that is chosen.
                    Some(old) if old.approved || !askers.contains(&stored) => {
                        Grant { flags: old.flags | flags, ..*old }
                    }
                    _ => Grant { flags, approved: true },
                };
                grants::put(act, wiki, subject, grant)?;
                added.push(match subject {
                    Subject::User(_) => grants::label(act.db, subject)?,
                    _ => subject.to_string(),
                });
            }
            let by_mail = self.notify != Some(false);
            let telling = Telling { by_mail, may_copy_links: is_a_person, askers };
            let told = telling.tell(act, &wikis::find(act.db, &wiki.slug)?, &subjects)?;
            Ok(Invited { added, ignored, told, sharing: sharing(act, wiki)? })
        };
        context.change(self.slug, invite).await
    }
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
    type Output = Told;

    async fn run(self, context: &Context) -> Result<Told, Refusal> {
        let tell = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let subject = grants::resolve(act.db, &self.subject.parse()?)?;
            if !wiki.policy.grants.contains_key(&subject) {
                return Err(Error::NotFound("that invitation has been withdrawn".into()));
            }
            let detail = format!("Invited {} again", grants::label(act.db, &subject)?);
            act.record(wiki, "invitation.repeat", detail)?;
            let by_mail = self.notify != Some(false);
            Telling { by_mail, may_copy_links: true, askers: Vec::new() }.tell(
                act,
                wiki,
                &[subject],
            )
        };
        context.change(self.slug, tell).await
    }
}
