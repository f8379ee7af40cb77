//! Who is making a request, and with which credential.

use std::sync::Arc;

use super::session::ActiveSession;
use super::source::CredentialRef;
use super::widget_token::WidgetCaller;
use crate::access::{Caller, Flags, Scope, Subtree};
use crate::base::names::{DisplayName, WikiId};
use crate::store::{LiveManagementToken, LiveToken, User};

#[derive(Clone)]
pub enum Principal {
    Anonymous,
    Session(ActiveSession),
    WikiToken(Arc<LiveToken>),
    /// A management token is accepted only on the management API's routes.
    ManagementToken(Arc<LiveManagementToken>),
    /// The operator's internal API key, which a sidecar uses.
    ApiKey,
    OAuth(OAuthCaller),
    Widget(WidgetCaller),
    /// The gateway itself, working for a user, as when it runs their mirror. No request has this
    /// principal.
    Agent(Arc<User>),
}

/// An OAuth client that acts for a user.
#[derive(Clone)]
pub struct OAuthCaller {
    pub user: Arc<User>,
    /// A token with no scope can do nothing.
    pub scope: Option<Scope>,
    /// The folder that the consent is limited to, if any.
    pub folder: Option<Subtree>,
    /// The wikis that the user picked, if the consent is for the address that serves several.
    pub picked_wikis: Vec<WikiId>,
    pub client_name: DisplayName,
    pub source: CredentialRef,
    /// Whether this very request admitted the user, which turned their invitations into grants.
    pub has_just_joined: bool,
}

impl Principal {
    pub fn user(&self) -> Option<&Arc<User>> {
        match self {
            Self::Anonymous | Self::ApiKey => None,
            Self::Session(session) => Some(session.user()),
            Self::WikiToken(live) => Some(&live.user),
            Self::ManagementToken(live) => Some(&live.user),
            Self::OAuth(oauth) => Some(&oauth.user),
            Self::Widget(widget) => Some(&widget.user),
            Self::Agent(user) => Some(user),
        }
    }

    /// Returns the credential that a widget token for this principal would name, or `None` if this
    /// principal cannot get a widget token.
    pub fn credential_ref(&self) -> Option<CredentialRef> {
        match self {
            Self::Session(session) => Some(session.source()),
            Self::WikiToken(live) => Some(CredentialRef::Token(live.token.id.clone())),
            Self::OAuth(oauth) => Some(oauth.source.clone()),
            Self::Anonymous
            | Self::ApiKey
            | Self::ManagementToken(_)
            | Self::Widget(_)
            | Self::Agent(_) => None,
        }
    }

    /// Returns the folder that the credential is limited to, if it is not for the whole wiki.
    pub fn folder(&self) -> Option<&Subtree> {
        match self {
            Self::WikiToken(live) => live.token.folder.as_ref(),
            Self::OAuth(oauth) => oauth.folder.as_ref(),
            Self::Widget(widget) => widget.folder.as_ref(),
            _ => None,
        }
    }

    pub fn session(&self) -> Option<&ActiveSession> {
        match self {
            Self::Session(session) => Some(session),
            _ => None,
        }
    }

    /// Returns this principal as the access rules see it.
    pub fn caller(&self) -> Caller<'_> {
        match self {
            Self::Anonymous => Caller::Anonymous,
            Self::ApiKey => Caller::InternalApiKey,
            Self::Session(session) => session.user().caller(),
            Self::Agent(user) => user.caller(),
            Self::WikiToken(live) => limited_to(live.token.role.flags(), &live.user),
            Self::ManagementToken(live) => limited_to(Flags::empty(), &live.user),
            Self::OAuth(oauth) => {
                limited_to(oauth.scope.map_or(Flags::empty(), Scope::flags), &oauth.user)
            }
            Self::Widget(widget) => limited_to(Flags::READ, &widget.user),
        }
    }
}

fn limited_to(limit: Flags, user: &User) -> Caller<'_> {
    Caller::Token { person: user.status.as_grantee(), limit }
}
