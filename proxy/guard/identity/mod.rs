//! Finds out who a request is from.
//!
//! `Identifier::identify` picks the credential that a request carries, and hands it to the module
//! for that kind of credential. The result is a `Principal`.

mod access_token;
mod authorization;
pub mod cookies;
pub mod csrf;
mod keys;
mod outside;
mod principal;
mod session;
mod source;
mod validity;
mod widget_token;
mod wiki_token;

use std::sync::Arc;

pub use access_token::AccessTokens;
use authorization::Credential;
use http::{HeaderMap, StatusCode};
pub use keys::Keys;
pub use outside::OutsideTokens;
pub use principal::{OAuthCaller, Principal};
use session::SentIn;
pub use session::{ActiveSession, Sessions};
pub use source::CredentialRef;
pub use validity::is_session_too_old;
pub use widget_token::WidgetTokens;
use wiki_token::WikiTokens;

use super::route::{Action, Site, Target};
use crate::base::clock::Time;
use crate::base::secret::Digest;
use crate::base::wiki_token::PREFIX as WIKI_TOKEN_PREFIX;
use crate::config::Config;
use crate::store::{ManagementToken, View};
use crate::web::Refusal;

/// A browser may send stale session cookies beside the right one. Each costs a signature check.
const MAX_COOKIES_TRIED: usize = 3;

pub struct Identifier {
    config: Arc<Config>,
    sessions: Arc<Sessions>,
    wiki_tokens: WikiTokens,
    access_tokens: Arc<AccessTokens>,
    outside_tokens: OutsideTokens,
    /// This is `None` while the page widget is switched off.
    widget_tokens: Option<Arc<WidgetTokens>>,
}

impl Identifier {
    pub fn new(
        config: Arc<Config>,
        sessions: Arc<Sessions>,
        access_tokens: Arc<AccessTokens>,
        outside_tokens: OutsideTokens,
        widget_tokens: Option<Arc<WidgetTokens>>,
    ) -> Self {
        let wiki_tokens = WikiTokens::new();
        Self { config, sessions, wiki_tokens, access_tokens, outside_tokens, widget_tokens }
    }

    /// The `Authorization` header wins over the session cookie. A request with a bad header is
    /// refused, while one with a stale cookie is anonymous.
    pub async fn identify(
        &self,
        view: View<'_>,
        target: &Target,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let site = &target.site;
        match Credential::of_request(headers)? {
            Some(Credential::Bearer(jwt)) if target.is_for_all_wikis() => {
                let caller = self.access_tokens.verify(view, None, jwt, now).await?;
                caller.map(Principal::OAuth).ok_or(Refusal::INVALID_TOKEN)
            }
            Some(_) if target.is_for_all_wikis() => Err(Refusal::INVALID_TOKEN),
            Some(Credential::Bearer(token)) => self.by_bearer_token(view, target, token, now).await,
            Some(Credential::Password(token)) => self.by_wiki_token(view, site, &token, now).await,
            // Pages on any origin may call the MCP endpoint, so it takes no cookie.
            None if target.is_our_mcp() => Ok(Principal::Anonymous),
            None => self.by_cookie(view, site, headers, now).await,
        }
    }

    async fn by_bearer_token(
        &self,
        view: View<'_>,
        target: &Target,
        token: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let api_keys = &self.config.api.keys;
        let takes_api_key = !api_keys.is_empty() && target.action().is_some_and(Action::is_rest);
        if takes_api_key && api_keys.iter().any(|key| key.matches(token)) {
            return Ok(Principal::ApiKey);
        }
        if token.starts_with(ManagementToken::PREFIX) {
            return Box::pin(by_management_token(view, target, token, now)).await;
        }
        if token.starts_with(WIKI_TOKEN_PREFIX) {
            return self.by_wiki_token(view, &target.site, token, now).await;
        }
        let looks_like_a_jwt = token.split('.').count() == 3;
        if takes_api_key && !looks_like_a_jwt {
            return Err(Refusal::INVALID_API_KEY);
        }
        self.by_jwt(view, target, token, now).await
    }

    /// Accepts a session token, a widget token, or an access token of ours or of an outside issuer.
    async fn by_jwt(
        &self,
        view: View<'_>,
        target: &Target,
        jwt: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let site = &target.site;
        let header = jsonwebtoken::decode_header(jwt).map_err(|_| Refusal::INVALID_TOKEN)?;
        if header.typ.as_deref() == Some(session::TYPE) {
            let session = self.sessions.verify(view, site, jwt, SentIn::Authorization, now).await?;
            return Ok(Principal::Session(session));
        }
        let wiki = site.wiki.as_ref().ok_or(Refusal::INVALID_TOKEN)?;
        if header.typ.as_deref() == Some(widget_token::TYPE) {
            if !target.is_our_rest() {
                return Err(Refusal::INVALID_TOKEN);
            }
            let widget_tokens = self.widget_tokens.as_ref().ok_or(Refusal::INVALID_TOKEN)?;
            let caller = Box::pin(widget_tokens.verify(view, wiki, jwt, now)).await?;
            return Ok(Principal::Widget(caller));
        }
        let caller = match self.access_tokens.verify(view, Some(wiki.id), jwt, now).await? {
            Some(caller) => caller,
            None => Box::pin(self.outside_tokens.verify(view, wiki.id, jwt, now)).await?,
        };
        Ok(Principal::OAuth(caller))
    }

    async fn by_wiki_token(
        &self,
        view: View<'_>,
        site: &Site,
        token: &str,
        now: Time,
    ) -> Result<Principal, Refusal> {
        let wiki = site.wiki.as_ref().ok_or(Refusal::INVALID_TOKEN)?;
        let live = self.wiki_tokens.verify(view, wiki.id, token).await?;
        validity::check_wiki_token(wiki, &live, now)?;
        view.note_token_use(&live, now);
        Ok(Principal::WikiToken(live))
    }

    async fn by_cookie(
        &self,
        view: View<'_>,
        site: &Site,
        headers: &HeaderMap,
        now: Time,
    ) -> Result<Principal, Refusal> {
        for jwt in cookies::values(headers, &site.url, cookies::SESSION).take(MAX_COOKIES_TRIED) {
            match self.sessions.verify(view, site, jwt, SentIn::Cookie, now).await {
                Ok(session) => return Ok(Principal::Session(session)),
                // This cookie is stale, but the next may be good.
                Err(refusal) if refusal.status == StatusCode::UNAUTHORIZED => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(Principal::Anonymous)
    }
}

async fn by_management_token(
    view: View<'_>,
    target: &Target,
    token: &str,
    now: Time,
) -> Result<Principal, Refusal> {
    if !target.is_management_api() {
        return Err(Refusal::INVALID_TOKEN);
    }
    let live =
        view.management_token(Digest::of(token), now).await?.ok_or(Refusal::INVALID_TOKEN)?;
    validity::check_management_token(&live, now)?;
    Ok(Principal::ManagementToken(live))
}
