use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Subject, invitees};
use crate::base::clock::{HOUR, Time};
use crate::base::names::{DisplayName, Email};
use crate::platform::{self, ActorContext, claims, links, users};
use crate::store::User;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a one-time link for each person: a newcomer, or one who has lost their way in
    Invite {
        /// Their addresses. A link is as good as its account, and admits a newcomer as a member
        #[arg(value_name = "EMAIL", required = true)]
        emails: Vec<String>,
        /// Let it expire after this many hours
        #[arg(long, value_name = "HOURS", default_value_t = links::USUAL_HOURS, value_parser = clap::value_parser!(u32).range(1..=720))]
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

pub fn run(command: Command, platform @ Platform { config, store }: &Platform) -> Result<()> {
    let change =
        |who: Who,
         done: &str,
         change: &dyn Fn(&ActorContext<'_>, &User) -> platform::Result<()>| {
            let user = platform.change(|act| {
                let user = users::find_or_claimant(act.db, &who.user)?;
                change(act, &user)?;
                users::find(act.db, &Subject::User(user.id))
            })?;
            say(format!("{} is {done}.", user.label()));
            Ok(())
        };
    match command {
        Command::Invite { emails, expires_in_hours, mail } => {
            anyhow::ensure!(!mail || config.mail.is_some(), "--mail needs [mail] in the config");
            let emails = invitees::parse_addresses(&emails.join("\n"))?;
            let links: Vec<_> = platform.change(|act| {
                let invite = |email| {
                    let link = links::invite(act, email, HOUR * expires_in_hours)?;
                    mail.then(|| links::mail_an_operators_link(act, email, &link)).transpose()?;
                    Ok(link)
                };
                emails.iter().map(invite).collect()
            })?;
            for (email, link) in emails.iter().zip(&links) {
                link.notes.iter().for_each(|note| eprintln!("{note}"));
                match links.len() {
                    1 => say(link.url.expose()),
                    _ => say(format!("{email}\t{}", link.url.expose())),
                }
            }
            Ok(())
        }
        Command::Add { email, name, plan } => {
            let user =
                platform.change(|act| users::add(act, &email, name.as_ref(), plan.as_deref()))?;
            if let Some(plan) = plan.filter(|plan| !config.plans.named.contains_key(plan)) {
                eprintln!(
                    "ottergate: the config has no [plans.{plan}], so the default plan applies"
                );
            }
            say(format!("{email} is user {}, named {}.", user.id, user.name()));
            Ok(())
        }
        Command::List(listing) => {
            let row = |user: &User| {
                let identities: Vec<_> = user.identities.iter().map(|one| json!({ "provider": one.provider, "subject": one.subject, "groups": one.groups })).collect();
                json!({
                    "id": user.id, "email": user.email, "handle": user.handle(), "name": user.name(),
                    "plan": user.plan, "disabled": user.disabled, "identities": identities,
                    "operator": user.status.is_operator(),
                    "invited_by_operator": user.person.is_made_a_member,
                    "standing": user.status.standing(Time::now()).as_str(),
                    "unconfirmed_email": user.claimed_email,
                    "created_at": user.created_at,
                })
            };
            let rows: Vec<_> = store.read_blocking(|db| db.users())?.iter().map(row).collect();
            let mut columns =
                vec!["id", "email", "handle", "plan", "operator", "disabled", "standing", "name"];
            if rows.iter().any(|row| !row["unconfirmed_email"].is_null()) {
                columns.push("unconfirmed_email");
            }
            listing.print(&rows, &columns);
            Ok(())
        }
        Command::Promote(who) => {
            change(who, "a member", &|act, user| users::set_member(act, user, true))
        }
        Command::Demote(who) => {
            change(who, "no member", &|act, user| users::set_member(act, user, false))
        }
        Command::Confirm(who) => change(who, "confirmed", &claims::confirm),
        Command::Disable(who) => {
            change(who, "disabled", &|act, user| users::set_disabled(act, user, true))
        }
        Command::Enable(who) => {
            change(who, "enabled", &|act, user| users::set_disabled(act, user, false))
        }
        Command::Unlink(who) => change(who, "unlinked and signed out", &users::unlink),
        Command::SignOut(who) => change(who, "signed out everywhere", &users::sign_out),
    }
}
