//! `ottergate user`: invites, adds, lists and changes users.

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Subject, invitees};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email};
use crate::platform::{self, ActorContext, claims, links, users};
use crate::store::{Identity, User};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a one-time link for each person: a newcomer, or one who has lost their way in
    Invite {
        /// Their addresses. A link is as good as its account, and admits a newcomer as a member
        #[arg(value_name = "EMAIL", required = true)]
        emails: Vec<String>,
        /// Let it expire after this many hours
        #[arg(
            long,
            value_name = "HOURS",
            default_value_t = links::DEFAULT_HOURS,
            value_parser = clap::value_parser!(u32).range(1..=720)
        )]
        expires_in_hours: u32,
        /// Have the server mail it to them too
        #[arg(long)]
        mail: bool,
    },
    /// Add a user, or change the name or plan of one who exists
    Add {
        /// Their address; they get this account when they sign in with it
        email: Email,
        /// The name on their commits
        #[arg(long)]
        name: Option<DisplayName>,
        /// The name of their plan
        #[arg(long)]
        plan: Option<String>,
    },
    /// List the users
    List(Listing),
    /// Make a guest a member, who reads internal wikis and can create wikis
    Promote(Who),
    /// Take back a membership that `promote` or `invite` gave
    Demote(Who),
    /// Vouch that the unconfirmed address of someone who came in by a copied invitation is theirs
    Confirm(Who),
    /// Shut a user out: their sessions end and their tokens stop working
    Disable(Who),
    /// Let a disabled user in again
    Enable(Who),
    /// End a user's sessions in every browser, and disconnect their OAuth clients
    SignOut(Who),
    /// Forget the provider accounts and passkeys of a user, so that a new one with their address can sign in
    Unlink(Who),
}

#[derive(clap::Args)]
pub struct Who {
    /// An email, @handle or user:ID
    user: Subject,
}

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    match command {
        Command::Invite { emails, expires_in_hours, mail } => {
            invite(platform, &emails, expires_in_hours, mail)
        }
        Command::Add { email, name, plan } => add(platform, &email, name.as_ref(), plan.as_deref()),
        Command::List(listing) => list(platform, &listing),
        Command::Promote(who) => {
            change(platform, &who, "a member", |act, user| users::set_member(act, user, true))
        }
        Command::Demote(who) => {
            change(platform, &who, "no member", |act, user| users::set_member(act, user, false))
        }
        Command::Confirm(who) => change(platform, &who, "confirmed", claims::confirm),
        Command::Disable(who) => {
            change(platform, &who, "disabled", |act, user| users::set_disabled(act, user, true))
        }
        Command::Enable(who) => {
            change(platform, &who, "enabled", |act, user| users::set_disabled(act, user, false))
        }
        Command::Unlink(who) => {
            change(platform, &who, "unlinked and signed out", users::unlink_all)
        }
        Command::SignOut(who) => change(platform, &who, "signed out everywhere", users::sign_out),
    }
}

/// Runs `job` on a user, and then says that the user is in the `new_state`.
fn change(
    platform: &Platform,
    who: &Who,
    new_state: &str,
    job: fn(&ActorContext<'_>, &User) -> platform::Result<()>,
) -> Result<()> {
    let changed = platform.change(|act| {
        let user = users::find_or_claimant(act.db, &who.user)?;
        job(act, &user)?;
        users::find(act.db, &Subject::User(user.id))
    })?;
    say(format!("{} is {new_state}.", changed.label()));
    Ok(())
}

fn invite(
    platform: &Platform,
    emails: &[String],
    lifetime_hours: u32,
    by_mail: bool,
) -> Result<()> {
    ensure!(!by_mail || platform.config.mail.is_some(), "--mail needs [mail] in the config");
    let emails = invitees::parse_addresses(&emails.join("\n"))?;
    let links = platform.change(|act| links::invite(act, &emails, lifetime_hours, by_mail))?;
    for link in &links {
        for note in &link.notes {
            eprintln!("{note}");
        }
        if links.len() == 1 {
            say(link.url.expose());
        } else {
            say(format!("{}\t{}", link.email, link.url.expose()));
        }
    }
    Ok(())
}

fn add(
    platform: &Platform,
    email: &Email,
    name: Option<&DisplayName>,
    plan: Option<&str>,
) -> Result<()> {
    let user = platform.change(|act| users::add(act, email, name, plan))?;
    if let Some(plan) = plan
        && !platform.config.plans.named.contains_key(plan)
    {
        eprintln!("ottergate: the config has no [plans.{plan}], so the default plan applies");
    }
    say(format!("{email} is user {}, named {}.", user.id, user.name()));
    Ok(())
}

fn list(platform: &Platform, listing: &Listing) -> Result<()> {
    let users = platform.store.read_blocking(|db| db.users())?;
    let rows: Vec<Value> = users.iter().map(user_row).collect();
    let mut columns =
        vec!["id", "email", "handle", "plan", "operator", "disabled", "standing", "name"];
    if users.iter().any(|user| user.claimed_email.is_some()) {
        columns.push("unconfirmed_email");
    }
    listing.print(&rows, &columns);
    Ok(())
}

fn user_row(user: &User) -> Value {
    let identities: Vec<Value> = user.identities.iter().map(identity_row).collect();
    json!({
        "id": user.id,
        "email": user.email,
        "handle": user.handle(),
        "name": user.name(),
        "plan": user.plan,
        "disabled": user.disabled,
        "identities": identities,
        "operator": user.status.is_operator(),
        "invited_by_operator": user.person.is_made_a_member,
        "standing": user.status.standing(Time::now()).as_str(),
        "unconfirmed_email": user.claimed_email,
        "created_at": user.created_at,
    })
}

fn identity_row(identity: &Identity) -> Value {
    json!({ "provider": identity.provider, "subject": identity.subject, "groups": identity.groups })
}
