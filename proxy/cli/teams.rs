//! `ottergate team`: the groups of people that the operator keeps.

use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Subject, Team};
use crate::platform::teams;
use crate::store::User;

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
    match command {
        Command::Create { name, members } => add(platform, &name, &members, true),
        Command::Add(Members { name, members }) => add(platform, &name, &members, false),
        Command::Remove(Members { name, members }) => remove(platform, &name, &members),
        Command::Delete { name } => delete(platform, &name),
        Command::List(listing) => list(platform, &listing),
    }
}

/// Adds `members` to a team. A new team is created first, in the same transaction.
fn add(platform: &Platform, name: &Team, members: &[Subject], is_new_team: bool) -> Result<()> {
    for who in members {
        platform.refresh_handle(who)?;
    }
    let count = platform.change(|act| {
        if is_new_team {
            teams::create(act, name)?;
        }
        for who in members {
            teams::add(act, name, who)?;
        }
        Ok(act.db.team_members(name)?.len())
    })?;
    say(format!("team:{name} has {count} {}.", if count == 1 { "member" } else { "members" }));
    for who in members {
        platform.warn_of_obstacles(who)?;
    }
    Ok(())
}

fn remove(platform: &Platform, name: &Team, members: &[Subject]) -> Result<()> {
    platform.change(|act| {
        for who in members {
            teams::remove(act, name, who)?;
        }
        Ok(())
    })?;
    say(format!("Took {} out of team:{name}.", members.len()));
    Ok(())
}

fn delete(platform: &Platform, name: &Team) -> Result<()> {
    platform.change(|act| teams::delete(act, name))?;
    say(format!("Deleted team:{name}, and its grants."));
    Ok(())
}

fn list(platform: &Platform, listing: &Listing) -> Result<()> {
    let rows = platform.read(|act| {
        let mut rows = Vec::new();
        for name in act.db.teams()? {
            let members: Vec<_> = teams::members(act.db, &name)?.iter().map(User::label).collect();
            rows.push(json!({ "members": members, "name": name }));
        }
        Ok(rows)
    })?;
    listing.print(&rows, &["name", "members"]);
    Ok(())
}
