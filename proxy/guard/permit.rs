//! Authorization. Nothing reaches a wiki without a `Permit`, and only this module makes one.

use std::sync::Arc;

use super::identity::{Principal, Source};
use super::own_routes::Visit;
use super::route::{Action, Destination};
use crate::access::plans::{Breach, Feature};
use crate::access::{self, Caller, Flags, Scope};
use crate::config::Config;
use crate::protocols::rest;
use crate::repository::Author;
use crate::store::{User, Wiki};
use crate::web::Refusal;

#[derive(Clone)]
pub struct Permit {
    wiki: Arc<Wiki>,
    action: Action,
    principal: Principal,
    flags: Flags,
    unseated: Option<Arc<Breach>>,
}

pub fn authorize(visit: &Visit, config: &Config) -> Result<Permit, Refusal> {
    let Visit { target, principal, unseated } = visit;
    let Destination::Wiki(wiki, action) = &target.destination else {
        return Err(Refusal::NOT_FOUND);
    };
    // An MCP client signs in only when it is told to, so even a public wiki tells it.
    if matches!(principal, Principal::Anonymous) && target.is_our_mcp() {
        return Err(Refusal::NOT_AUTHENTICATED);
    }
    if wiki.disabled {
        return Err(Refusal::WIKI_DISABLED);
    }
    let permit = Permit {
        wiki: wiki.clone(),
        action: *action,
        principal: principal.clone(),
        flags: access::decide(&wiki.policy, visit.caller()),
        unseated: unseated.clone(),
    };
    permit.require(action.needs())?;
    let feature = match action {
        _ if matches!(principal, Principal::ApiKey) => None,
        _ if matches!(principal, Principal::Widget(_)) && rest::is_for_the_widget(&target.path) => {
            None
        }
        _ if action.is_rest() => Some(Feature::RestApi),
        Action::GitPush => Some(Feature::GitPush),
        _ => None,
    };
    feature.map(|feature| config.plan_of(wiki).require(feature)).transpose()?;
    Ok(permit)
}

/// For a wiki's mirror, which has the rights of the owner who set it up, while they are one.
pub fn authorize_mirror(wiki: Wiki, user: User, config: &Config) -> Result<Permit, Refusal> {
    if wiki.disabled {
        return Err(Refusal::WIKI_DISABLED);
    }
    config.plan_of(&wiki).require(Feature::GitMirror)?;
    let may = user.may_hold_tokens(&config.auth.admission);
    let principal = Principal::Agent(user.into());
    let flags = access::decide(&wiki.policy, principal.caller());
    if !(may && flags.contains(Flags::ADMIN)) {
        let error = "The person who set the mirror up is no longer an owner";
        return Err(Refusal::fixed(
            http::StatusCode::FORBIDDEN,
            error,
            "Save it again to take it over.",
        ));
    }
    Ok(Permit { wiki: wiki.into(), action: Action::GitPush, principal, flags, unseated: None })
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

    /// Whether a request with an unsafe method may change the wiki. An MCP call's body tells.
    pub fn is_for_a_write(&self) -> bool {
        match self.action {
            Action::Change => self.flags != Flags::READ,
            action => action.needs() != Flags::READ,
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.principal.user()
    }

    pub fn source(&self) -> Option<Source> {
        self.principal.source()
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

    /// The OAuth client or the wiki token that is acting for the user.
    pub fn via(&self) -> Option<String> {
        match &self.principal {
            Principal::OAuth(delegate) => Some(delegate.client.to_string()),
            Principal::WikiToken(live) => Some(match &live.token.name {
                Some(name) => format!("{name} (token {})", live.token.id),
                None => format!("token {}", live.token.id),
            }),
            _ => None,
        }
    }

    pub fn require(&self, flags: Flags) -> Result<(), Refusal> {
        if self.flags.contains(flags) { Ok(()) } else { Err(self.refusal_of(flags)) }
    }

    /// Whether the user has these flags, and only their token's scope is in the way.
    pub fn could_step_up_to(&self, flags: Flags) -> bool {
        let Principal::OAuth(delegate) = &self.principal else { return false };
        let widest = Caller::Token { person: &delegate.user.subjects, limit: Scope::Write.flags() };
        !self.flags.contains(flags) && access::decide(&self.wiki.policy, widest).contains(flags)
    }

    /// The answer to something that needs these flags, and may not be done.
    pub fn refusal_of(&self, flags: Flags) -> Refusal {
        if let Some(breach) = &self.unseated {
            return Breach::clone(breach).into();
        }
        match self.principal {
            Principal::Anonymous => Refusal::NOT_AUTHENTICATED,
            _ if self.could_step_up_to(flags) => Refusal::INSUFFICIENT_SCOPE,
            _ if self.flags.is_empty() => Refusal::NO_ACCESS,
            _ => Refusal::NOT_ALLOWED,
        }
    }
}
