//! Who a request is from.

mod access_token;
pub mod cookies;
pub mod csrf;
mod keys;
mod lapses;
mod outside;
mod session;
mod widget_token;
mod wiki_token;

use std::sync::Arc;

pub use access_token::AccessTokens;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use http::header::AUTHORIZATION;
pub use keys::Keys;
pub use outside::OutsideTokens;
pub use session::{Sessions, SignedIn};
pub use widget_token::{Source, WidgetTokens};
use wiki_token::Verifier;

use super::route::{Action, Site, Target};
use crate::access::{Area, Caller, Flags, Scope};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, WikiId};
use crate::base::secret::Digest;
use crate::base::wiki_token::PREFIX as TOKEN_PREFIX;
use crate::config::Config;
use crate::store::{LiveManagementToken, LiveToken, ManagementToken, User, View};
use crate::web::Refusal;

/// Stale copies of the cookie can sit beside the right one. Each costs a signature check.
const COOKIES_TRIED: usize = 3;

#[derive(Clone)]
pub enum Principal {
    Anonymous,
    Session(SignedIn),
    WikiToken(Arc<LiveToken>),
    /// Only the management API's routes have this.
    ManagementToken(Arc<LiveManagementToken>),
    /// The operator's own, for a sidecar.
    ApiKey,
    OAuth(OAuthCaller),
    /// The page widget, which reads for a user.
    Widget(Arc<User>, Option<Area>),
    /// The gateway's own work for a user, such as their mirror. No request has this.
    Agent(Arc<User>),
}

/// An OAuth client that acts for a user.
#[derive(Clone)]
pub struct OAuthCaller {
    pub user: Arc<User>,
    pub scope: Option<Scope>,
    pub folder: Option<Area>,
    /// The wikis of a consent for them all.
    pub picked: Vec<WikiId>,
    pub client: DisplayName,
    pub source: Source,
    /// Their account was made for this very request, and their invitations became grants.
    pub has_just_joined: bool,
}

impl Principal {
    pub fn user(&self) -> Option<&Arc<User>> {
        match self {
            Self::Anonymous | Self::ApiKey => None,
            Self::Session(session) => Some(session.user()),
            Self::WikiToken(live) => Some(&live.user),
            Self::ManagementToken(live) => Some(&live.user),
            Self::OAuth(delegate) => Some(&delegate.user),
            Self::Widget(user, _) | Self::Agent(user) => Some(user),
        }
    }

    /// What a widget token would come from.
    pub fn source(&self) -> Option<Source> {
        match self {
            Self::Session(session) => Some(session.source()),
            Self::WikiToken(live) => Some(Source::Token(live.token.id.clone())),
            Self::OAuth(delegate) => Some(delegate.source.clone()),
            Self::Anonymous
            | Self::ApiKey
            | Self::ManagementToken(_)
            | Self::Widget(..)
            | Self::Agent(_) => None,
        }
    }

    /// All that its credential is for.
    pub fn folder(&self) -> Option<&Area> {
        match self {
            Self::WikiToken(live) => live.token.folder.as_ref(),
            Self::OAuth(OAuthCaller { folder, .. }) | Self::Widget(_, folder) => folder.as_ref(),
            _ => None,
        }
    }

    pub fn session(&self) -> Option<&SignedIn> {
        match self {
            Self::Session(session) => Some(session),
            _ => None,
        }
    }

    pub fn caller(&self) -> Caller<'_> {
        match self {
            Self::Anonymous => Caller::Anonymous,
            Self::ApiKey => Caller::Platform,
            Self::ManagementToken(live) => {
                Caller::Token { person: live.user.status.someone(), limit: Flags::empty() }
            }
            Self::OAuth(OAuthCaller { user, scope, .. }) => Caller::Token {
                person: user.status.someone(),
                limit: scope.map_or(Flags::empty(), Scope::flags),
            },
            Self::Widget(user, _) => {
                Caller::Token { person: user.status.someone(), limit: Flags::READ }
            }
            Self::Agent(user) => user.caller(),
            Self::Session(session) => session.user().caller(),
            Self::WikiToken(live) => {
                Caller::Token { person: live.user.status.someone(), limit: live.token.role.flags() }
            }
        }
    }
}

pub struct Identifier {
    config: Arc<Config>,
    sessions: Arc<Sessions>,
    tokens: Verifier,
    access_tokens: Arc<AccessTokens>,
    outside: OutsideTokens,
    widget_tokens: Option<Arc<WidgetTokens>>,
}

impl Identifier {
    pub fn new(
        config: Arc<Config>,
        sessions: Arc<Sessions>,
        access_tokens: Arc<AccessTokens>,
        outside: OutsideTokens,
        widget_tokens: Option<Arc<WidgetTokens>>,
    ) -> Self {
        Self { config, sessions, tokens: Verifier::new(), access_tokens, outside, widget_tokens }
    }

    /// `Authorization` wins over the cookie. A bad one is refused; a stale cookie is anonymous.
    pub async fn identify(
        &self,
        view: View<'_>,
        target: &Target,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let (site, keys) = (&target.site, &self.config.api.keys);
        let takes_key = !keys.is_empty() && target.action().is_some_and(Action::is_rest);
        match authorization(headers)? {
            Some(Credential::Bearer(jwt)) if target.is_for_all_wikis() => {
                let found = self.access_tokens.verify(view, None, jwt, now).await?;
                found.map(Principal::OAuth).ok_or(Refusal::INVALID_TOKEN)
            }
            Some(_) if target.is_for_all_wikis() => Err(Refusal::INVALID_TOKEN),
            Some(Credential::Bearer(text))
                if takes_key && keys.iter().any(|key| key.matches(text)) =>
            {
                Ok(Principal::ApiKey)
            }
            Some(Credential::Bearer(text)) if text.starts_with(ManagementToken::PREFIX) => {
                Box::pin(self.management_token(view, target, text, now)).await
            }
            Some(Credential::Bearer(text)) if takes_key && !is_token(text) => {
                Err(Refusal::INVALID_API_KEY)
            }
            Some(Credential::Bearer(jwt)) if !jwt.starts_with(TOKEN_PREFIX) => {
                self.jwt(view, target, jwt, now).await
            }
            Some(Credential::Bearer(token)) => self.token(view, site, token, now).await,
            Some(Credential::Password(token)) => self.token(view, site, &token, now).await,
            // Any origin may call it, so it takes no cookie.
            None if target.is_our_mcp() => Ok(Principal::Anonymous),
            None => self.cookie(view, site, headers, now).await,
        }
    }

    async fn jwt(
        &self,
        view: View<'_>,
        target: &Target,
        jwt: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let site = &target.site;
        let header = jsonwebtoken::decode_header(jwt).map_err(|_| Refusal::INVALID_TOKEN)?;
        if header.typ.as_deref() == Some(session::TYPE) {
            return Ok(Principal::Session(
                self.sessions.verify(view, site, jwt, false, now).await?,
            ));
        }
        let wiki = site.wiki.as_ref().ok_or(Refusal::INVALID_TOKEN)?;
        if header.typ.as_deref() == Some(widget_token::TYPE) {
            let tokens = self.widget_tokens.as_ref().filter(|_| target.is_our_rest());
            let verify = tokens.ok_or(Refusal::INVALID_TOKEN)?.verify(view, wiki, jwt, now);
            return Box::pin(verify).await.map(|(user, folder)| Principal::Widget(user, folder));
        }
        Ok(Principal::OAuth(
            match self.access_tokens.verify(view, Some(wiki.id), jwt, now).await? {
                Some(ours) => ours,
                None => Box::pin(self.outside.verify(view, wiki.id, jwt, now)).await?,
            },
        ))
    }

    async fn token(
        &self,
        view: View<'_>,
        site: &Site,
        token: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let wiki = site.wiki.as_ref().ok_or(Refusal::INVALID_TOKEN)?;
        let live = self.tokens.verify(view, wiki.id, token).await?;
        lapses::of_token(wiki, &live, now)?;
        view.note_token_use(&live, now);
        Ok(Principal::WikiToken(live))
    }

    async fn management_token(
        &self,
        view: View<'_>,
        target: &Target,
        text: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        if !target.is_management_api() {
            return Err(Refusal::INVALID_TOKEN);
        }
        let live =
            view.management_token(Digest::of(text), now).await?.ok_or(Refusal::INVALID_TOKEN)?;
        lapses::of_holder(&live.user, now)?;
        if live.token.is_held {
            return Err(Refusal::HELD);
        }
        if live.token.expires_at <= now {
            return Err(Refusal::TOKEN_EXPIRED);
        }
        Ok(Principal::ManagementToken(live))
    }

    async fn cookie(
        &self,
        view: View<'_>,
        site: &Site,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Principal, Refusal> {
        for jwt in cookies::values(headers, &site.url, cookies::SESSION).take(COOKIES_TRIED) {
            match self.sessions.verify(view, site, jwt, true, now).await {
                Ok(session) => return Ok(Principal::Session(session)),
                Err(refusal) if refusal.status == http::StatusCode::UNAUTHORIZED => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(Principal::Anonymous)
    }
}

/// Whether it has the shape of a wiki token or a JWT.
fn is_token(text: &str) -> bool {
    text.starts_with(TOKEN_PREFIX) || text.split('.').count() == 3
}

enum Credential<'a> {
    Bearer(&'a str),
    /// Of Basic authentication, which is how git sends a token.
    Password(String),
}

fn authorization(headers: &HeaderMap) -> Result<Option<Credential<'_>>, Refusal> {
    let mut values = headers.get_all(AUTHORIZATION).iter();
    let Some(value) = values.next() else { return Ok(None) };
    let read = || {
        let (scheme, rest) = value.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Credential::Bearer(rest.trim()));
        }
        let pair =
            STANDARD.decode(rest.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
        let pair = String::from_utf8_lossy(&pair);
        Some(Credential::Password(pair.split_once(':')?.1.trim().to_owned()))
    };
    read().filter(|_| values.next().is_none()).map(Some).ok_or(Refusal::INVALID_TOKEN)
}
