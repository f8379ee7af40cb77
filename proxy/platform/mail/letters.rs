//! What each mail says, and who gets it.

use super::{Envelope, post};
use crate::access::{self, Flags};
use crate::base::names::Email;
use crate::outbound::smtp::Letter;
use crate::platform::invitations::{self, LINK_DAYS};
use crate::platform::{ActorContext, Result, links};
use crate::store::{User, Wiki};

const MOST_OWNERS_TOLD: usize = 10;

/// Anyone can choose any name, so the address goes with it.
fn sender(act: &ActorContext<'_>) -> String {
    act.actor.map_or("The operator".into(), |user| format!("{} ({})", user.name(), user.label()))
}

fn abilities(flags: Flags) -> &'static str {
    match flags {
        _ if flags.contains(Flags::ADMIN) => "read, edit and manage",
        _ if flags.contains(Flags::WRITE) => "read and edit",
        _ if flags.contains(Flags::PROPOSE) => "read and propose changes to",
        _ => "read",
    }
}

pub struct Invitation<'a> {
    pub wiki: &'a Wiki,
    pub email: &'a Email,
    pub flags: Flags,
    pub had_asked: bool,
    /// For a newcomer: the link that lets them in.
    pub link: Option<String>,
}

impl Invitation<'_> {
    pub fn letter(&self, act: &ActorContext<'_>) -> Letter {
        let url = invitations::sign_in_url(act, self.wiki);
        let name = &self.wiki.name;
        let opening = match self.had_asked {
            true => format!("{} has accepted your request for the wiki \"{name}\".", sender(act)),
            false => format!("{} has shared the wiki \"{name}\" with you.", sender(act)),
        };
        let way_in = match &self.link {
            Some(link) => format!(
                "Get in by this link:\n\n{link}\n\nIt works once, for {LINK_DAYS} days. Whoever has \
                 it can sign in as you, so do not pass it on.\n\nAfter that, the wiki is at {url}"
            ),
            None => format!("Open it, and sign in as {}:\n\n{url}", self.email),
        };
        Letter {
            unsubscribe: None,
            subject: format!("You can now {} the wiki \"{name}\"", abilities(self.flags)),
            body: format!("{opening}\n\n{way_in}\n"),
        }
    }
}

pub fn confirmation(act: &ActorContext<'_>, link: &str) -> Letter {
    let host = act.config.public_url.host();
    Letter {
        unsubscribe: None,
        subject: format!("Confirm your address at {host}"),
        body: format!(
            "To confirm this address for your account at {host}, open this link in the browser \
             where you are signed in:\n\n{link}\n\nIt works once, for an hour. Give it to nobody. \
             If you did not ask for this mail, you need do nothing.\n"
        ),
    }
}

pub fn access_request(act: &ActorContext<'_>, wiki: &Wiki, message: &str) -> Result<()> {
    for id in act.db.owners(wiki.id)?.into_iter().take(MOST_OWNERS_TOLD) {
        let owner = act.db.user(id)?.filter(|owner| {
            owner.status.is_admitted()
                && access::decide(&wiki.policy, owner.caller()).contains(Flags::ADMIN)
        });
        let Some(email) = owner.and_then(|owner| owner.email) else { continue };
        let note = if message.is_empty() {
            String::new()
        } else {
            format!("\n\nThey wrote:\n> {message}")
        };
        let letter = Letter {
            unsubscribe: None,
            subject: format!("Someone asks for access to the wiki \"{}\"", wiki.name),
            body: format!(
                "{} asks for access to the wiki \"{}\".{note}\n\nAnswer them here:\n\n{}/app/wikis/{}/sharing\n",
                sender(act),
                wiki.name,
                act.config.public_url,
                wiki.slug
            ),
        };
        post(act, Envelope::from_the_actor(act, "request", &email, Some(wiki.id)), || Ok(letter))?;
    }
    Ok(())
}

/// It names neither the wiki nor the owner: they know only the address that they asked at.
pub fn declined(act: &ActorContext<'_>, wiki: &Wiki, asker: &User) -> Result<()> {
    let Some(email) = &asker.email else { return Ok(()) };
    let letter = Letter {
        unsubscribe: None,
        subject: "Your request for access was declined".into(),
        body: format!(
            "An owner has declined your request for access to {}\n",
            act.config.wiki_url(&wiki.slug)
        ),
    };
    post(act, Envelope::from_the_actor(act, "answer", email, Some(wiki.id)), || Ok(letter))
        .map(drop)
}

pub fn operators_link(
    act: &ActorContext<'_>,
    email: &Email,
    link: &links::OperatorsLink,
) -> Result<bool> {
    let host = act.config.public_url.host();
    let letter = Letter {
        unsubscribe: None,
        subject: format!("Your way in to {host}"),
        body: format!(
            "{} has made you a link to get in to {host}:\n\n{}\n\nIt works once, until {}. Whoever has it \
             can sign in as you, so do not pass it on.\n",
            sender(act),
            link.url.expose(),
            link.expires_at.in_words()
        ),
    };
    post(act, Envelope::from_the_actor(act, "link", email, None), || Ok(letter))
}

pub fn sign_in(act: &ActorContext<'_>, link: &str, code: &str) -> Letter {
    let (host, minutes) = (act.config.public_url.host(), links::SIGN_IN_LIFETIME.as_secs() / 60);
    Letter {
        unsubscribe: None,
        subject: format!("Sign in to {host}"),
        body: format!(
            "To sign in to {host}, open this link:\n\n{link}\n\nOr type this code where you asked for \
             it:\n\n{code}\n\nEither works once, for {minutes} minutes. Give them to nobody. If you did \
             not ask for this mail, you need do nothing.\n"
        ),
    }
}
