//! `ottergate held`: the credentials that a restore has brought back.

use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::Subject;
use crate::platform::held_credentials::{self, Decision};
use crate::platform::{self, users};
use crate::store::Db;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List everyone's
    List(Listing),
    /// Let them work again
    Confirm(Which),
    /// End them for good
    End(Which),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Which {
    /// Their ids from `held list`
    ids: Vec<String>,
    /// All those of one user, such as a service account
    #[arg(long)]
    user: Option<Subject>,
    /// Everyone's
    #[arg(long)]
    all: bool,
}

impl Which {
    fn into_ids(self, db: &Db<'_>) -> platform::Result<Vec<String>> {
        if !self.ids.is_empty() {
            return Ok(self.ids);
        }
        // With neither ids nor a user, clap has required `--all`.
        let user = match &self.user {
            Some(who) => Some(users::find_or_claimant(db, who)?.id),
            None => None,
        };
        Ok(held_credentials::list(db, user)?.into_iter().map(|held| held.id).collect())
    }
}

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    match command {
        Command::List(listing) => list(platform, &listing),
        Command::Confirm(which) => decide(platform, which, Decision::Confirm),
        Command::End(which) => decide(platform, which, Decision::End),
    }
}

fn list(platform: &Platform, listing: &Listing) -> Result<()> {
    let credentials = platform.read(|act| held_credentials::list(act.db, None))?;
    let rows: Vec<_> = credentials.iter().map(|held| json!(held)).collect();
    listing.print(&rows, &["id", "user", "wiki", "name"]);
    Ok(())
}

fn decide(platform: &Platform, which: Which, decision: Decision) -> Result<()> {
    let count = platform.change(|act| {
        let ids = which.into_ids(act.db)?;
        held_credentials::decide(act, None, &ids, decision)?;
        Ok(ids.len())
    })?;
    let verb = match decision {
        Decision::Confirm => "Confirmed",
        Decision::End => "Ended",
    };
    say(format!("{verb} {count} {}.", if count == 1 { "credential" } else { "credentials" }));
    Ok(())
}
