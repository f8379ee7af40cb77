//! What each mail says, and who gets it.

use std::time::Duration;

use super::{Envelope, post};
use crate::access::{self, Flags};
use crate::base::clock::Time;
use crate::base::names::Email;
use crate::outbound::smtp::Letter;
use crate::platform::{ActorContext, Result};
use crate::store::{User, Wiki};

const MAX_OWNERS_TOLD: usize = 10;

/// Names the actor in a letter. Anyone can choose any name, so their address goes with it.
fn sender(act: &ActorContext<'_>) -> String {
    match act.actor {
        Some(user) => format!("{} ({})", user.name(), user.label()),
        None => "The operator".into(),
    }
}

fn abilities(flags: Flags) -> &'static str {
    if flags.contains(Flags::ADMIN) {
        "read, edit and manage"
    } else if flags.contains(Flags::WRITE) {
        "read and edit"
    } else if flags.contains(Flags::PROPOSE) {
        "read and propose changes to"
    } else {
        "read"
    }
}

pub struct Invitation<'a> {
    pub wiki: &'a Wiki,
    pub email: &'a Email,
    pub flags: Flags,
    /// Whether the invitation answers a request for access.
    pub had_asked: bool,
    pub sign_in_url: String,
    /// The one-time link that lets a newcomer in.
    pub link: Option<String>,
    /// How long `link` works.
    pub link_days: u64,
}

impl Invitation<'_> {
    pub fn letter(&self, act: &ActorContext<'_>) -> Letter {
        let url = &self.sign_in_url;
        let name = &self.wiki.name;
        let opening = if self.had_asked {
            format!("{} has accepted your request for the wiki \"{name}\".", sender(act))
        } else {
            format!("{} has shared the wiki \"{name}\" with you.", sender(act))
        };
        let way_in = match &self.link {
            Some(link) => format!(
                "Get in by this link:\n\n{link}\n\nIt works once, for {} days. Whoever has it can \
                 sign in as you, so do not pass it on.\n\nAfter that, the wiki is at {url}",
                self.link_days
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

/// Mails the actor's request for access to the owners of `wiki`.
pub fn post_access_request(act: &ActorContext<'_>, wiki: &Wiki, message: &str) -> Result<()> {
    for id in act.db.owners(wiki.id)?.into_iter().take(MAX_OWNERS_TOLD) {
        let Some(owner) = act.db.user(id)? else { continue };
        let can_answer = owner.status.is_admitted()
            && access::decide(&wiki.policy, owner.caller()).contains(Flags::ADMIN);
        if can_answer && let Some(email) = &owner.email {
            let envelope = Envelope::from_the_actor(act, "request", email, Some(wiki.id));
            post(act, envelope, || Ok(access_request_letter(act, wiki, message)))?;
        }
    }
    Ok(())
}

fn access_request_letter(act: &ActorContext<'_>, wiki: &Wiki, message: &str) -> Letter {
    let note =
        if message.is_empty() { String::new() } else { format!("\n\nThey wrote:\n> {message}") };
    Letter {
        unsubscribe: None,
        subject: format!("Someone asks for access to the wiki \"{}\"", wiki.name),
        body: format!(
            "{} asks for access to the wiki \"{}\".{note}\n\nAnswer them here:\n\n\
             {}/app/wikis/{}/sharing\n",
            sender(act),
            wiki.name,
            act.config.public_url,
            wiki.slug
        ),
    }
}

/// Tells `asker` that their request was declined. The mail names neither the wiki nor the owner,
/// since the asker knows only the address that they asked at.
pub fn post_refusal(act: &ActorContext<'_>, wiki: &Wiki, asker: &User) -> Result<()> {
    let Some(email) = &asker.email else { return Ok(()) };
    let letter = Letter {
        unsubscribe: None,
        subject: "Your request for access was declined".into(),
        body: format!(
            "An owner has declined your request for access to {}\n",
            act.config.wiki_url(&wiki.slug)
        ),
    };
    post(act, Envelope::from_the_actor(act, "answer", email, Some(wiki.id)), || Ok(letter))?;
    Ok(())
}

pub fn operators_link(act: &ActorContext<'_>, link: &str, expires_at: Time) -> Letter {
    let host = act.config.public_url.host();
    Letter {
        unsubscribe: None,
        subject: format!("Your way in to {host}"),
        body: format!(
            "{} has made you a link to get in to {host}:\n\n{link}\n\nIt works once, until {}. \
             Whoever has it can sign in as you, so do not pass it on.\n",
            sender(act),
            expires_at.in_words()
        ),
    }
}

pub fn sign_in(act: &ActorContext<'_>, link: &str, code: &str, lifetime: Duration) -> Letter {
    let host = act.config.public_url.host();
    let minutes = lifetime.as_secs() / 60;
    Letter {
        unsubscribe: None,
        subject: format!("Sign in to {host}"),
        body: format!(
            "To sign in to {host}, open this link:\n\n{link}\n\nOr type this code where you asked \
             for it:\n\n{code}\n\nEither works once, for {minutes} minutes. Give them to nobody. \
             If you did not ask for this mail, you need do nothing.\n"
        ),
    }
}
