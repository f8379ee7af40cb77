//! What someone holds now. All that outlives a request asks here before it acts for its person: a
//! token, a consent, a share link, a webhook, a watch, a mirror and a proposal.

use crate::access::{self, Caller, Flags};
use crate::base::clock::Time;
use crate::config::Auth;
use crate::store::{User, Wiki};

/// Why nothing of someone's works at present.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lapse {
    /// They are disabled, or no longer admitted.
    Out,
    /// They have not signed in for too long.
    Paused,
}

/// Whether anything may act for them at all.
pub fn standing_of(auth: &Auth, user: &User, now: Time) -> Result<(), Lapse> {
    if !user.may_hold_tokens(&auth.admission) {
        return Err(Lapse::Out);
    }
    if auth.has_paused(user, now) { Err(Lapse::Paused) } else { Ok(()) }
}

/// The most that anything of theirs may do in `wiki`.
pub fn rights_of(auth: &Auth, wiki: &Wiki, user: &User, now: Time) -> Result<Flags, Lapse> {
    standing_of(auth, user, now)?;
    Ok(access::decide(&wiki.policy, Caller::Person(&user.subjects)))
}

pub fn is_an_owner(auth: &Auth, wiki: &Wiki, user: &User, now: Time) -> bool {
    rights_of(auth, wiki, user, now).is_ok_and(|flags| flags.contains(Flags::ADMIN))
}
