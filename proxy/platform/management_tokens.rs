//! Tokens with which a script calls the management API as a user.

use super::{ActingAs, ActorContext, Error, Result, holders};
use crate::base::clock::days;
use crate::base::names::{DisplayName, Invalid, UserId};
use crate::base::secret::{Secret, hex, random};
use crate::store::{ManagementToken, User};

pub const DEFAULT_DAYS: u64 = 90;
const MAX_DAYS: u64 = 366;
const MAX_TOKENS_PER_USER: usize = 50;

/// Makes a token, and returns it with its secret. The secret is `ogm_ID_SECRET`, and is shown once.
pub fn create(
    act: &ActorContext<'_>,
    user: &User,
    name: DisplayName,
    lifetime_days: u64,
) -> Result<(ManagementToken, Secret)> {
    if !(1..=MAX_DAYS).contains(&lifetime_days) {
        return Err(
            Invalid(format!("a management token must expire in 1 to {MAX_DAYS} days")).into()
        );
    }
    if !holders::may_hold_tokens(user) {
        return Err(Error::Refused(format!("{} is disabled, or no longer admitted", user.label())));
    }
    if act.db.management_tokens(Some(user.id))?.len() >= MAX_TOKENS_PER_USER {
        return Err(Error::Conflict(format!(
            "a user may have {MAX_TOKENS_PER_USER} management tokens; revoke one"
        )));
    }
    if user.status.is_admitted() {
        act.db.set_admitted(user.id)?;
    }
    let token = ManagementToken {
        id: hex(&random::<6>()),
        user: user.id,
        name,
        created_at: act.now,
        expires_at: act.now + days(lifetime_days),
        last_used_at: None,
        is_held: false,
    };
    let secret =
        Secret::new(format!("{}{}_{}", ManagementToken::PREFIX, token.id, hex(&random::<32>())));
    act.db.insert_management_token(&token, secret.digest())?;
    let detail =
        format!("Made the management token {} ({}) for {}", token.name, token.id, user.label());
    act.audit(None, ActingAs::operator_if(act.actor.is_none()), "management-token.create", detail)?;
    Ok((token, secret))
}

/// Deletes a token. With a `user`, the token must be theirs.
pub fn revoke(act: &ActorContext<'_>, user: Option<UserId>, id: &str) -> Result<()> {
    let missing = || Error::NotFound("there is no such token; check its id".into());
    let token = act.db.management_token(id)?.ok_or_else(missing)?;
    if user.is_some_and(|user| user != token.user) {
        return Err(missing());
    }
    act.db.delete_management_token(id)?;
    let detail = format!("Revoked the management token {} ({id})", token.name);
    Ok(act.audit(
        None,
        ActingAs::operator_if(act.actor.is_none()),
        "management-token.revoke",
        detail,
    )?)
}
