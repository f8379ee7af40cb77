//! What someone holds now. All that outlives a request asks here before it acts for its person: a
//! token, a consent, a share link, a webhook, a watch, a mirror and a proposal.

use crate::access::{self, Exclusion, Flags, Standing};
use crate::base::clock::Time;
use crate::store::{User, Wiki};

/// Whether anything may act for them at all.
pub fn standing_of(user: &User, now: Time) -> Result<(), Exclusion> {
    match user.status.standing(now) {
        Standing::Out(why) if !user.status.is_a_service_account() => Err(why),
        _ => Ok(()),
    }
}

/// Whether a token may be made for them. One that is made during a pause works once that ends.
pub fn may_hold_tokens(user: &User) -> bool {
    user.status.is_admitted() || user.status.is_a_service_account()
}

/// The most that anything of theirs may do in `wiki`.
pub fn rights_of(wiki: &Wiki, user: &User, now: Time) -> Result<Flags, Exclusion> {
    standing_of(user, now)?;
    Ok(access::decide(&wiki.policy, user.caller()))
}

pub fn is_an_owner(wiki: &Wiki, user: &User, now: Time) -> bool {
    rights_of(wiki, user, now).is_ok_and(|flags| flags.contains(Flags::ADMIN))
}
