//! Authorization. Nothing reaches a wiki without a `Permit`, and only `authorize` makes one.

use std::sync::Arc;

use crate::access::{self, Flags};
use crate::identity::Principal;
use crate::repository::Author;
use crate::route::{Action, Destination};
use crate::store::{User, Wiki};
use crate::web::{Refusal, Visit};

pub struct Permit {
    wiki: Arc<Wiki>,
    action: Action,
    principal: Principal,
    flags: Flags,
}

pub fn authorize(Visit { target, principal }: &Visit) -> Result<Permit, Refusal> {
    let Destination::Wiki(wiki, action) = &target.destination else {
        return Err(Refusal::NOT_FOUND);
    };
    // An MCP client signs in only when it is told to, so even a public wiki tells it.
    if matches!(principal, Principal::Anonymous) && target.is_our_mcp() {
        return Err(Refusal::NOT_AUTHENTICATED);
    }
    let flags = access::decide(&wiki.policy, principal.caller());
    if !flags.contains(action.needs()) {
        return Err(refusal_for(principal, flags));
    }
    Ok(Permit { wiki: wiki.clone(), action: *action, principal: principal.clone(), flags })
}

fn refusal_for(principal: &Principal, held: Flags) -> Refusal {
    match principal {
        Principal::Anonymous => Refusal::NOT_AUTHENTICATED,
        _ if held.is_empty() => Refusal::NO_ACCESS,
        _ => Refusal::NOT_ALLOWED,
    }
}

impl Permit {
    pub fn wiki(&self) -> &Arc<Wiki> {
        &self.wiki
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn flags(&self) -> Flags {
        self.flags
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.principal.user()
    }

    pub fn author(&self) -> Author {
        match (self.user(), &self.principal) {
            (Some(user), _) => Author { name: user.name().to_string(), email: user.address() },
            (None, Principal::ApiKey) => {
                Author { name: "Internal API".into(), email: "api@ottergate.invalid".into() }
            }
            (None, _) => {
                Author { name: "Anonymous".into(), email: "anonymous@ottergate.invalid".into() }
            }
        }
    }

    pub fn require(&self, flags: Flags) -> Result<(), Refusal> {
        if self.flags.contains(flags) { Ok(()) } else { Err(self.falls_short()) }
    }

    /// The answer when a later step finds that these flags are not enough.
    pub fn falls_short(&self) -> Refusal {
        refusal_for(&self.principal, self.flags)
    }
}
