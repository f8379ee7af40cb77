//! The `[oauth]` table: our authorization server, and outside ones that are trusted.

use std::time::Duration;

use url::Url;

use super::section::Section;
use super::{Auth, server_url};
use crate::access::Scope;

pub struct OAuth {
    pub access_token_lifetime: Duration,
    /// Processes that share a refresh token each use it when their own access token has expired.
    pub refresh_grace: Duration,
    pub issuers: Vec<Issuer>,
}

#[derive(Clone)]
pub struct Issuer {
    /// Exactly as its tokens and its metadata have it.
    pub issuer: String,
    /// Found by discovery if absent.
    pub jwks_url: Option<Url>,
    /// If absent, a token's audience must be the wiki.
    pub audience: Option<String>,
    /// The provider of the identities that its subjects name.
    pub authority: String,
    /// For a token with none of our scopes.
    pub default_scope: Option<Scope>,
    pub advertise: bool,
    /// Whether its addresses may open accounts that have so far signed in some other way.
    pub joins_by_email: bool,
}

impl OAuth {
    pub(super) fn read(mut section: Section<'_>, auth: &Auth) -> Self {
        let seconds = section.number("access_token_seconds", 1..=86_400, 900);
        let grace = section.number("refresh_grace_seconds", 0..=604_800, (2 * seconds).max(3600));
        let issuers = section.tables("issuers").into_iter();
        Self {
            access_token_lifetime: Duration::from_secs(seconds),
            refresh_grace: Duration::from_secs(grace),
            issuers: issuers.filter_map(|table| Issuer::read(table, auth)).collect(),
        }
    }

    /// The outside issuers that clients are sent to, in place of ours.
    pub fn advertised(&self) -> impl Iterator<Item = &Issuer> {
        self.issuers.iter().filter(|issuer| issuer.advertise)
    }

    /// An issuer that does not know our scopes would refuse a request for them.
    pub fn names_scopes(&self) -> bool {
        self.advertised().all(|issuer| issuer.default_scope.is_none())
    }
}

impl Issuer {
    fn read(mut section: Section<'_>, auth: &Auth) -> Option<Self> {
        // It names the table in messages and in variables.
        section.text("id");
        let issuer = section.required_with("issuer", "the `iss` of its tokens", |text| {
            server_url(text).map(|_| text.to_owned())
        });
        let provider = section.parsed_with("provider", |id| {
            let found = auth.providers.iter().find(|provider| provider.id == id);
            found.map(|provider| provider.authority()).ok_or("is not the id of an auth provider")
        });
        let jwks_url = section.parsed_with("jwks_url", server_url);
        let (audience, default_scope) = (section.text("audience"), section.parsed("default_scope"));
        let joins_by_email = section.flag("join_by_email", false);
        let (advertise, issuer) = (section.flag("advertise", false), issuer?);
        let authority = provider.unwrap_or_else(|| issuer.trim_end_matches('/').to_owned());
        Some(Self {
            issuer,
            jwks_url,
            audience,
            authority,
            default_scope,
            advertise,
            joins_by_email,
        })
    }
}
