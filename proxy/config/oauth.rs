//! The `[oauth]` table: our authorization server, and outside ones that are trusted.

use std::time::Duration;

use url::Url;

use super::section::Section;
use super::{Auth, server_url};
use crate::access::Scope;

pub struct OAuth {
    pub access_token_lifetime: Duration,
    /// How long a refresh token that has been used can be used again. Processes that share one each
    /// use it when their own access token has expired.
    pub refresh_grace: Duration,
    pub issuers: Vec<Issuer>,
}

/// An outside authorization server whose access tokens are accepted.
#[derive(Clone)]
pub struct Issuer {
    /// The issuer's URL, exactly as its tokens and its metadata have it.
    pub issuer: String,
    /// Where the issuer's keys are. If this is `None`, they are found by discovery.
    pub jwks_url: Option<Url>,
    /// The audience that a token must have. If this is `None`, the audience must be the wiki.
    pub audience: Option<String>,
    /// The authority of the accounts that the tokens' `sub` claims name.
    pub authority: String,
    /// The scope of a token that has none of our scopes.
    pub default_scope: Option<Scope>,
    /// Whether clients are sent to this issuer, in place of our own server.
    pub advertise: bool,
    /// Whether an account here may join, by its email address alone, a user who has so far signed
    /// in some other way.
    pub joins_by_email: bool,
}

impl OAuth {
    pub(super) fn read(mut section: Section<'_>, auth: &Auth) -> Self {
        let lifetime_seconds = section.number("access_token_seconds", 1..=86_400, 900);
        let default_grace = (2 * lifetime_seconds).max(3600);
        let refresh_grace = section.seconds("refresh_grace_seconds", 0..=604_800, default_grace);
        let issuer_tables = section.tables("issuers").into_iter();
        Self {
            access_token_lifetime: Duration::from_secs(lifetime_seconds),
            refresh_grace,
            issuers: issuer_tables.filter_map(|table| Issuer::read(table, auth)).collect(),
        }
    }

    /// Returns the outside issuers that clients are sent to, in place of ours.
    pub fn advertised(&self) -> impl Iterator<Item = &Issuer> {
        self.issuers.iter().filter(|issuer| issuer.advertise)
    }

    /// Whether clients are told to ask for our scopes. They are not if an advertised issuer has a
    /// `default_scope`, since an issuer that does not know our scopes would refuse the request.
    pub fn advertises_scopes(&self) -> bool {
        self.advertised().all(|issuer| issuer.default_scope.is_none())
    }
}

impl Issuer {
    fn read(mut section: Section<'_>, auth: &Auth) -> Option<Self> {
        // The id only names the table in messages and variables. Reading it makes it a known key.
        section.text("id");
        let issuer = section.required_with("issuer", "the `iss` of its tokens", |text| {
            // The text is kept as it is, since parsing a URL can add a slash.
            server_url(text).map(|_| text.to_owned())
        });
        let provider_authority = section.parsed_with("provider", |id| {
            let found = auth.providers.iter().find(|provider| provider.id == id);
            found.map(|provider| provider.authority()).ok_or("is not the id of an auth provider")
        });
        let jwks_url = section.parsed_with("jwks_url", server_url);
        let audience = section.text("audience");
        let default_scope = section.parsed("default_scope");
        let joins_by_email = section.flag("join_by_email", false);
        let advertise = section.flag("advertise", false);
        let issuer = issuer?;
        let authority =
            provider_authority.unwrap_or_else(|| issuer.trim_end_matches('/').to_owned());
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
