use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Area, Flags, Grant, Standing, Subject};
use crate::base::names::Slug;
use crate::platform::invitations::Invitee;
use crate::platform::{ActorContext, claims, explain, grants, wikis};

#[derive(clap::Args)]
pub struct GrantArgs {
    /// The wiki
    slug: Slug,
    /// An email, @handle, user:ID, group:NAME, team:NAME, domain:NAME or everyone
    subject: Subject,
    /// viewer, contributor, editor or owner; or some of the flags read, write and upload, such as read,write
    role: Flags,
    /// Let the grant count only where the wiki's level is not APPROVED
    #[arg(long)]
    unapproved: bool,
    /// Send them no mail about it
    #[arg(long)]
    no_mail: bool,
}

#[derive(clap::Args)]
pub struct RevokeArgs {
    /// The wiki
    slug: Slug,
    /// Whose grant to remove, as it was given
    subject: Subject,
}

#[derive(clap::Args)]
pub struct ExplainArgs {
    /// The wiki
    slug: Slug,
    /// An email, @handle or user:ID; or anonymous
    user: String,
    /// A page or a folder, for what they may do there
    path: Option<Area>,
    #[arg(long = "path", hide = true, conflicts_with = "path")]
    named_path: Option<Area>,
    #[command(flatten)]
    listing: Listing,
}

pub fn grant(args: &GrantArgs, platform: &Platform) -> Result<()> {
    let GrantArgs { slug, subject, role, unapproved, no_mail } = args;
    platform.refresh_handle(subject)?;
    let grant = Grant { flags: *role, approved: !unapproved };
    let (stored, mailed, caution) = platform.change(|act| {
        let before = wikis::find(act.db, slug)?;
        let stored = grants::put(act, &before, subject, grant)?;
        // A script that sets the same grants every night must not mail every night.
        let is_news = !no_mail && before.policy.grants.get(&stored) != Some(&grant);
        let after = wikis::find(act.db, slug)?;
        let mailed = match Invitee::find(act, &after, subject)? {
            Some(invitee) if is_news && invitee.mail(act, false)? => Some(invitee.email),
            _ => None,
        };
        Ok((stored, mailed, claims::caution_about(act.db, &after, subject)?))
    })?;
    let approval = if *unapproved { " (not approved)" } else { "" };
    let when = if stored.is_invitation() { ", from their next sign-in" } else { "" };
    say(format!("Granted {}{approval} on {slug} to {subject}{when}.", role.describe()));
    mailed.inspect(|email| say(format!("The server will mail {email} about it.")));
    caution.inspect(|caution| eprintln!("{caution}"));
    if *unapproved { Ok(()) } else { platform.warn_of_obstacles(subject) }
}

pub fn revoke(RevokeArgs { slug, subject }: &RevokeArgs, platform: &Platform) -> Result<()> {
    let left = platform.change(|act @ ActorContext { db, .. }| {
        grants::revoke(act, &wikis::find(db, slug)?, subject)?;
        let Some(user) = db.user_named(subject)? else { return Ok(Flags::empty()) };
        Ok(explain::for_user(act, &wikis::find(db, slug)?, &user, None)?.flags)
    })?;
    say(format!("Revoked the grant of {subject} on {slug}."));
    if !left.is_empty() {
        say(format!("They still have {left}; `ottergate explain {slug} {subject}` says why."));
    }
    Ok(())
}

pub fn explain(
    ExplainArgs { slug, user, path, named_path, listing }: &ExplainArgs,
    Platform { config, store }: &Platform,
) -> Result<()> {
    let path = path.as_ref().or(named_path.as_ref());
    let who = (!user.eq_ignore_ascii_case("anonymous")).then(|| user.parse()).transpose()?;
    let found = store.read_blocking(|db| {
        explain::for_subject(
            &ActorContext::new(db, config, None),
            &wikis::find(db, slug)?,
            who.as_ref(),
            path,
        )
    })?;
    if listing.json {
        let answer = json!({
            "wiki": slug, "user": user, "permissions": found.flags,
            "standing": found.standing.map(Standing::as_str), "rules": found.rules,
        });
        say(format!("{answer:#}"));
        return Ok(());
    }
    let at = path.map(|path| format!(", at {path}")).unwrap_or_default();
    if found.flags.is_empty() {
        say(format!("{user} on {slug}{at}: no access"));
    } else {
        say(format!("{user} on {slug}{at}: {}", found.flags));
    }
    found.rules.iter().for_each(|rule| say(format!("  {rule}")));
    Ok(())
}
