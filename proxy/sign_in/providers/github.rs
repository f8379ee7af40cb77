//! Signing in with GitHub, which speaks plain OAuth and not OpenID Connect.

use anyhow::bail;
use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::token_reply::{self, MADE_UP_CODE};
use super::{Challenge, Error, Start, require, url_below};
use crate::access::Group;
use crate::base::names::{DisplayName, Email};
use crate::base::secret::Secret;
use crate::config;
use crate::guard::own_routes::Fields;
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

const PER_PAGE: usize = 100;
const MAX_PAGES: usize = 20;

pub struct Client {
    pub settings: config::Github,
    pub redirect_uri: String,
    pub outbound: Outbound,
}

#[derive(Deserialize)]
struct Tokens {
    access_token: Secret,
}

#[derive(Deserialize)]
struct Account {
    /// Unlike the login, the id never passes to someone else.
    id: u64,
    login: String,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Address {
    email: String,
    primary: bool,
    verified: bool,
}

#[derive(Deserialize)]
struct Organization {
    login: String,
}

#[derive(Deserialize)]
struct Team {
    slug: String,
    organization: Organization,
}

impl Client {
    pub fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Url {
        let mut url = url_below(&self.settings.url, "login/oauth/authorize");
        let scope = if self.settings.organizations.is_empty() {
            "user:email"
        } else {
            "user:email read:org"
        };
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", scope);
        if start.choose_account {
            url.query_pairs_mut().append_pair("prompt", "select_account");
        }
        url
    }

    pub async fn finish(
        &self,
        authority: String,
        challenge: &Challenge,
        code: &str,
        callback: &Fields,
    ) -> Result<VerifiedIdentity, Error> {
        // With several providers on one callback, a code must not be sent to the wrong one.
        if let Some(issuer) = callback.get("iss") {
            let server = issuer.trim_end_matches('/').trim_end_matches("/login/oauth");
            require(server == authority, "the answer came from another issuer")?;
        }
        let reply = self.redeem(code, &challenge.verifier).await?;
        let Tokens { access_token } = token_reply::parse(&reply)?;
        let account: Account = self.get_page("user", 1, &access_token).await?;
        let mut emails = self.verified_emails(&access_token).await?.into_iter();
        let mut vouched = VerifiedIdentity::new(Identity {
            email: emails.next(),
            other_emails: emails.collect(),
            ..Identity::new(authority, &account.id.to_string())
        });
        let real_name = account.name.as_deref().and_then(DisplayName::clean);
        vouched.name = real_name.or_else(|| DisplayName::clean(&account.login));
        vouched.answered_only_for = Some(self.settings.organizations.clone());
        match self.groups(&access_token).await {
            Ok(groups) => vouched.identity.groups = groups,
            Err(error) => {
                tracing::warn!(error = format!("{error:#}"), "GitHub did not list a user's teams");
                vouched.unknown_groups =
                    Some("GitHub did not list your organizations and teams.".into());
            }
        }
        Ok(vouched)
    }

    /// Returns the person's verified addresses, the primary one first.
    async fn verified_emails(&self, token: &Secret) -> anyhow::Result<Vec<Email>> {
        let mut addresses: Vec<Address> = self.get_all_pages("user/emails", token).await?;
        addresses.retain(|address| address.verified);
        addresses.sort_by_key(|address| !address.primary);
        Ok(addresses
            .iter()
            .filter_map(|address| Email::from_provider(&address.email).ok())
            .collect())
    }

    /// Returns the person's groups in the organizations that the config lists. They are named
    /// `ORGANIZATION` and `ORGANIZATION/TEAM`, with the organization as the config spells it.
    async fn groups(&self, token: &Secret) -> anyhow::Result<Vec<Group>> {
        let wanted = &self.settings.organizations;
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let configured_name = |organization: &Organization| {
            wanted.iter().find(|name| name.eq_ignore_ascii_case(&organization.login))
        };
        let (organizations, teams) = tokio::try_join!(
            self.get_all_pages::<Organization>("user/orgs", token),
            self.get_all_pages::<Team>("user/teams", token),
        )?;
        let mut names: Vec<String> =
            organizations.iter().filter_map(configured_name).cloned().collect();
        for team in &teams {
            if let Some(organization) = configured_name(&team.organization) {
                names.push(format!("{organization}/{}", team.slug));
            }
        }
        Ok(names.iter().filter_map(|name| name.parse().ok()).collect())
    }

    pub async fn check(&self) -> Result<(), Error> {
        let reply = self.redeem(MADE_UP_CODE, &Secret::generate()).await?;
        token_reply::check_client_is_accepted(&reply)
    }

    async fn redeem(&self, code: &str, verifier: &Secret) -> anyhow::Result<Reply> {
        let form = [
            ("client_id", self.settings.client_id.as_str()),
            ("client_secret", self.settings.client_secret.expose()),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", verifier.expose()),
        ];
        let url = url_below(&self.settings.url, "login/oauth/access_token");
        outbound::send(self.outbound.configured(Method::POST, &url).form(&form)).await
    }

    async fn get_all_pages<T: DeserializeOwned>(
        &self,
        path: &str,
        token: &Secret,
    ) -> anyhow::Result<Vec<T>> {
        let mut entries = Vec::new();
        for page in 1..=MAX_PAGES {
            entries.extend(self.get_page::<Vec<T>>(path, page, token).await?);
            let is_last_page = entries.len() < page * PER_PAGE;
            if is_last_page {
                return Ok(entries);
            }
        }
        bail!("{path} has {} entries or more", entries.len())
    }

    async fn get_page<T: DeserializeOwned>(
        &self,
        path: &str,
        page: usize,
        token: &Secret,
    ) -> anyhow::Result<T> {
        let mut url = url_below(&self.settings.api_url, path);
        url.set_query(Some(&format!("per_page={PER_PAGE}&page={page}")));
        let request = self.outbound.configured(Method::GET, &url).bearer_auth(token.expose());
        outbound::send(request).await?.json()
    }
}
