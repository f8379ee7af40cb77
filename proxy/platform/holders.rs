//! The rights that a user has at present. Everything that outlives a request asks here before it
//! acts for its user: a token, a consent, a share link, a webhook, a watch, a mirror and a
//! proposal.

use crate::access::{self, Exclusion, Flags, Standing};
use crate::base::clock::Time;
use crate::store::{User, Wiki};

/// Fails, with the reason, if nothing at all may act for `user`.
pub fn require_not_excluded(user: &User, now: Time) -> Result<(), Exclusion> {
    match user.status.standing(now) {
        Standing::Out(why) if !user.status.is_a_service_account() => Err(why),
        _ => Ok(()),
    }
}

/// Whether a token may be made for `user`. One that is made during a pause works once that ends.
pub fn may_hold_tokens(user: &User) -> bool {
    user.status.is_admitted() || user.status.is_a_service_account()
}

/// Returns the most that any credential of `user` may do in `wiki`.
pub fn rights_of(wiki: &Wiki, user: &User, now: Time) -> Result<Flags, Exclusion> {
    require_not_excluded(user, now)?;
    Ok(access::decide(&wiki.policy, user.caller()))
}

pub fn is_an_owner(wiki: &Wiki, user: &User, now: Time) -> bool {
    rights_of(wiki, user, now).is_ok_and(|flags| flags.contains(Flags::ADMIN))
}
