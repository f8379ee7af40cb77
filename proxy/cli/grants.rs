//! `grant`, `revoke` and `explain`.

use anyhow::Result;
use serde_json::json;

use super::Platform;
use super::output::{Listing, say};
use crate::access::{Flags, Grant, Standing, Subject, Subtree};
use crate::base::names::{Email, Slug};
use crate::platform::invitations::Invitee;
use crate::platform::{self, ActorContext, claims, explain, grants, wikis};
use crate::store::Wiki;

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
    path: Option<Subtree>,
    #[command(flatten)]
    listing: Listing,
}

pub fn grant(args: &GrantArgs, platform: &Platform) -> Result<()> {
    let GrantArgs { slug, subject, role, unapproved, .. } = args;
    platform.refresh_handle(subject)?;
    let granted = platform.change_wiki(slug, |act, wiki| put_and_mail(act, wiki, args))?;
    let approval = if *unapproved { " (not approved)" } else { "" };
    let when = if granted.is_invitation { ", from their next sign-in" } else { "" };
    say(format!("Granted {}{approval} on {slug} to {subject}{when}.", role.describe()));
    if let Some(email) = granted.mailed_to {
        say(format!("The server will mail {email} about it."));
    }
    if let Some(caution) = granted.caution {
        eprintln!("{caution}");
    }
    if !unapproved {
        platform.warn_of_obstacles(subject)?;
    }
    Ok(())
}

struct Granted {
    /// Whether the grant waits for someone who has no account yet.
    is_invitation: bool,
    mailed_to: Option<Email>,
    caution: Option<String>,
}

fn put_and_mail(
    act: &ActorContext<'_>,
    before: &Wiki,
    args: &GrantArgs,
) -> platform::Result<Granted> {
    let grant = Grant { flags: args.role, approved: !args.unapproved };
    let grantee = grants::put(act, before, &args.subject, grant)?;
    // A script that sets the same grants every night must not mail every night.
    let has_changed = before.policy.grants.get(&grantee) != Some(&grant);
    let after = wikis::find(act.db, &args.slug)?;
    let mut mailed_to = None;
    if let Some(invitee) = Invitee::find(act, &after, &args.subject)?
        && has_changed
        && !args.no_mail
        && invitee.mail(act, false)?
    {
        mailed_to = Some(invitee.email);
    }
    let caution = claims::warning_about(act.db, &after, &args.subject)?;
    Ok(Granted { is_invitation: grantee.is_invitation(), mailed_to, caution })
}

pub fn revoke(args: &RevokeArgs, platform: &Platform) -> Result<()> {
    let RevokeArgs { slug, subject } = args;
    let remaining = platform.change_wiki(slug, |act, wiki| {
        grants::revoke(act, wiki, subject)?;
        let Some(user) = act.db.user_named(subject)? else { return Ok(Flags::empty()) };
        let after = wikis::find(act.db, slug)?;
        Ok(explain::for_user(act, &after, &user, None)?.flags)
    })?;
    say(format!("Revoked the grant of {subject} on {slug}."));
    if !remaining.is_empty() {
        say(format!("They still have {remaining}; `ottergate explain {slug} {subject}` says why."));
    }
    Ok(())
}

pub fn explain(args: &ExplainArgs, platform: &Platform) -> Result<()> {
    let ExplainArgs { slug, user, path, listing } = args;
    let who = explain::parse_who(user)?;
    let explanation = platform.read(|act| {
        explain::for_subject(act, &wikis::find(act.db, slug)?, who.as_ref(), path.as_ref())
    })?;
    if listing.json {
        let answer = json!({
            "wiki": slug,
            "user": user,
            "permissions": explanation.flags,
            "standing": explanation.standing.map(Standing::as_str),
            "rules": explanation.reasons,
        });
        say(format!("{answer:#}"));
        return Ok(());
    }
    let at = path.as_ref().map(|path| format!(", at {path}")).unwrap_or_default();
    if explanation.flags.is_empty() {
        say(format!("{user} on {slug}{at}: no access"));
    } else {
        say(format!("{user} on {slug}{at}: {}", explanation.flags));
    }
    for rule in &explanation.reasons {
        say(format!("  {rule}"));
    }
    Ok(())
}
