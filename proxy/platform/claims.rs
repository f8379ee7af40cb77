//! Addresses that a user claims, and that nothing has proved yet.
//!
//! An owner's copied invitation proves no address, since the owner may have kept it. The account
//! that it makes matches no other invitation, no domain and no list, until the address is proved
//! from inside that account, or the operator vouches for it.

use super::removals::{self, AffectedUsers};
use super::{ActingAs, ActorContext, Error, Result};
use crate::access::Subject;
use crate::base::names::Email;
use crate::store::{Db, User, Wiki};

/// Returns the users who claim the address `who`, and have a grant of their own in `wiki`.
pub fn claimants_in(db: &Db<'_>, wiki: &Wiki, who: &Subject) -> Result<Vec<User>> {
    let Subject::Email(email) = who else { return Ok(Vec::new()) };
    let mut claimants = db.claimants_of(email)?;
    claimants.retain(|user| wiki.policy.grants.contains_key(&Subject::User(user.id)));
    Ok(claimants)
}

/// Returns a warning for whoever names the address `who` in `wiki`, if they may think that it means
/// an account that only claims it.
pub fn warning_about(db: &Db<'_>, wiki: &Wiki, who: &Subject) -> Result<Option<String>> {
    let first_claimant = claimants_in(db, wiki, who)?.into_iter().next();
    Ok(first_claimant.map(|user| {
        format!(
            "{who} does not mean the account that came in by a copied invitation, since its \
             address is unconfirmed. To name that account, write {}.",
            user.typed_name()
        )
    }))
}

/// Whether the operator has shut out someone who came in under this address. No invitation to it
/// may then make another account.
pub(super) fn is_claimed_by_someone_disabled(db: &Db<'_>, email: &Email) -> Result<bool> {
    Ok(db.claimants_of(email)?.iter().any(|claimant| claimant.disabled))
}

pub(super) fn require_claimed_address(user: &User) -> Result<&Email> {
    let missing = || Error::Conflict(format!("{} has no address to confirm", user.label()));
    user.claimed_email.as_ref().ok_or_else(missing)
}

/// Makes the claimed address the user's own, with all that was waiting for it. A conflict is found
/// before anything is changed.
pub fn confirm(act: &ActorContext<'_>, user: &User) -> Result<()> {
    let db = act.db;
    let email = require_claimed_address(user)?;
    let address = Subject::Email(email.clone());
    let holder = db.user_named(&address)?;
    if let Some(holder) = &holder
        && (holder.has_signed_in || holder.disabled || db.has_tokens(holder.id)?)
    {
        return Err(Error::Conflict(format!(
            "{email} is another account's address; use that account, or ask the operator"
        )));
    }
    removals::end_leftovers(act, &AffectedUsers::user(user.id))?;
    if let Some(unused_account) = holder {
        db.absorb_user(unused_account.id, user.id)?;
    }
    db.set_user_email(user.id, Some(email))?;
    db.bind_invitations(&address, user.id)?;
    let detail = format!("Confirmed that {email} is the address of user:{}", user.id);
    let by_operator = act.actor.is_none_or(|actor| actor.id != user.id);
    Ok(act.audit(None, ActingAs::operator_if(by_operator), "user.confirm", detail)?)
}
