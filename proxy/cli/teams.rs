use anyhow::Result;
use serde_json::{Value, json};

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Subject, Team};
use crate::platform::{self, teams};
use crate::store::{Db, User};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a team, which grants then name as team:NAME
    Create {
        /// Letters, digits, '-' and '_'
        name: Team,
        /// Its first members: emails, @handles or user:IDs
        members: Vec<Subject>,
    },
    /// Add people to a team
    Add(Members),
    /// Take people out of a team, with effect from the next request
    Remove(Members),
    /// List the teams, with their members
    List(Listing),
    /// Delete a team, and its grants
    Delete {
        /// The team
        name: Team,
    },
}

#[derive(clap::Args)]
pub struct Members {
    /// The team
    name: Team,
    /// Emails, @handles or user:IDs
    #[arg(required = true)]
    members: Vec<Subject>,
}

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    let add = |name: &Team, members: &[Subject], is_new: bool| {
        members.iter().try_for_each(|who| platform.refresh_handle(who))?;
        let count = platform.change(|act| {
            is_new.then(|| teams::create(act, name)).transpose()?;
            members.iter().try_for_each(|who| teams::add(act, name, who))?;
            Ok(act.db.team_members(name)?.len())
        })?;
        say(format!("team:{name} has {count} {}.", if count == 1 { "member" } else { "members" }));
        members.iter().try_for_each(|who| platform.warn_of_obstacles(who))
    };
    match command {
        Command::Create { name, members } => add(&name, &members, true)?,
        Command::Add(Members { name, members }) => add(&name, &members, false)?,
        Command::Remove(Members { name, members }) => {
            platform
                .change(|act| members.iter().try_for_each(|who| teams::remove(act, &name, who)))?;
            say(format!("Took {} out of team:{name}.", members.len()));
        }
        Command::Delete { name } => {
            platform.change(|act| teams::delete(act, &name))?;
            say(format!("Deleted team:{name}, and its grants."));
        }
        Command::List(listing) => {
            let rows = platform.store.read_blocking(|db: &Db<'_>| -> platform::Result<Vec<Value>> {
                let row = |name| Ok(json!({ "members": Vec::from_iter(teams::members(db, &name)?.iter().map(User::label)), "name": name }));
                db.teams()?.into_iter().map(row).collect()
            })?;
            listing.print(&rows, &["name", "members"]);
        }
    }
    Ok(())
}
