//! `ottergate management-token`: the tokens with which scripts call the management API.

use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::Subject;
use crate::base::names::DisplayName;
use crate::platform::management_tokens::{self, DEFAULT_DAYS};
use crate::platform::{subjects, users};
use crate::store::ManagementToken;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token for the management API, and print it; it cannot be shown again
    Create {
        /// Whom it acts as, and never exceeds
        #[arg(long, value_name = "EMAIL")]
        user: Subject,
        /// What it is for
        #[arg(long)]
        name: DisplayName,
        /// Let it expire after this many days, 366 at most
        #[arg(long, value_name = "DAYS", default_value_t = DEFAULT_DAYS)]
        expires_in: u64,
    },
    /// List everyone's, without their secrets
    List(Listing),
    /// Revoke one, with effect from the next request
    Revoke {
        /// Its id from `list`, or the token itself
        id: String,
    },
}

pub fn run(command: Command, platform: &Platform) -> Result<()> {
    match command {
        Command::Create { user, name, expires_in } => create(platform, &user, name, expires_in),
        Command::List(listing) => list(platform, &listing),
        Command::Revoke { id } => revoke(platform, &id),
    }
}

fn create(platform: &Platform, who: &Subject, name: DisplayName, lifetime_days: u64) -> Result<()> {
    let (_, secret) = platform.change(|act| {
        let user = users::find_or_add_named(act.db, who, act.now)?;
        management_tokens::create(act, &user, name, lifetime_days)
    })?;
    say(secret.expose());
    Ok(())
}

fn list(platform: &Platform, listing: &Listing) -> Result<()> {
    let rows = platform.read(|act| {
        let mut rows = Vec::new();
        for token in act.db.management_tokens(None)? {
            let mut row = json!(token);
            row["user"] = subjects::label(act.db, &Subject::User(token.user))?.into();
            rows.push(row);
        }
        Ok(rows)
    })?;
    listing.print(&rows, &["id", "user", "expires_at", "last_used_at", "name"]);
    Ok(())
}

fn revoke(platform: &Platform, id_or_token: &str) -> Result<()> {
    // A whole token is `ogm_ID_SECRET`.
    let unprefixed = id_or_token.trim().trim_start_matches(ManagementToken::PREFIX);
    let id = unprefixed.split_once('_').map_or(unprefixed, |(id, _)| id);
    platform.change(|act| management_tokens::revoke(act, None, id))?;
    say(format!("Revoked management token {id}."));
    Ok(())
}
