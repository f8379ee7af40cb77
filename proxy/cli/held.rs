//! `ottergate held`: the credentials that a restore has brought back.

use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::Subject;
use crate::platform::held::{self, Decision};
use crate::platform::{ActorContext, users};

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

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    let (which, decision, verb) = match command {
        Command::Confirm(which) => (which, Decision::Confirm, "Confirmed"),
        Command::End(which) => (which, Decision::End, "Ended"),
        Command::List(listing) => {
            let all = platform.store.read_blocking(|db| held::list(db, None))?;
            let rows: Vec<_> = all.iter().map(|held| json!(held)).collect();
            listing.print(&rows, &["id", "user", "wiki", "name"]);
            return Ok(());
        }
    };
    let count = platform.change(|act @ ActorContext { db, .. }| {
        let mut ids = which.ids;
        if ids.is_empty() {
            let user = which.user.map(|who| users::find_or_claimant(db, &who)).transpose()?;
            ids.extend(held::list(db, user.map(|user| user.id))?.into_iter().map(|held| held.id));
        }
        held::decide(act, None, &ids, decision).map(|()| ids.len())
    })?;
    say(format!("{verb} {count} {}.", if count == 1 { "credential" } else { "credentials" }));
    Ok(())
}
