//! GitHub's plain OAuth.

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::{Challenge, Error, Start, below, client_is_accepted, require, tokens};
use crate::access::Group;
use crate::base::names::{DisplayName, Email};
use crate::base::secret::Secret;
use crate::config;
use crate::guard::own_routes::Fields;
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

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
    /// Unlike the login, this never passes to someone else.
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

const PER_PAGE: usize = 100;
const MAX_PAGES: usize = 20;

impl Client {
    pub fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Url {
        let mut url = below(&self.settings.url, "login/oauth/authorize");
        let scope = if self.settings.organizations.is_empty() {
            "user:email"
        } else {
            "user:email read:org"
        };
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", scope)
            .extend_pairs(start.choose_account.then_some(("prompt", "select_account")));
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
        let is_ours =
            |named: &str| named.trim_end_matches('/').trim_end_matches("/login/oauth") == authority;
        require(callback.get("iss").is_none_or(is_ours), "the answer came from another issuer")?;
        let Tokens { access_token } = tokens(&self.redeem(code, &challenge.verifier).await?)?;
        let account: Account = self.ask("user", 1, &access_token).await?;
        let mut addresses: Vec<Address> = self.list("user/emails", &access_token).await?;
        addresses.retain(|address| address.verified);
        addresses.sort_by_key(|address| !address.primary);
        let mut emails = addresses.iter().flat_map(|address| Email::vouched_for(&address.email));
        let mut vouched = VerifiedIdentity::of(Identity {
            email: emails.next(),
            other_emails: emails.collect(),
            ..Identity::new(authority, &account.id.to_string())
        });
        vouched.name =
            account.name.iter().chain([&account.login]).find_map(|name| DisplayName::clean(name));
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

    /// `ORGANIZATION` and `ORGANIZATION/TEAM`, with the organization as the config spells it.
    async fn groups(&self, token: &Secret) -> anyhow::Result<Vec<Group>> {
        let wanted = &self.settings.organizations;
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let name_of =
            |one: &Organization| wanted.iter().find(|name| name.eq_ignore_ascii_case(&one.login));
        let (organizations, teams): (Vec<Organization>, Vec<Team>) =
            tokio::try_join!(self.list("user/orgs", token), self.list("user/teams", token))?;
        let teams = teams
            .iter()
            .filter_map(|team| Some(format!("{}/{}", name_of(&team.organization)?, team.slug)));
        let names = organizations.iter().filter_map(name_of).cloned().chain(teams);
        Ok(names.filter_map(|name| name.parse().ok()).collect())
    }

    pub async fn check(&self) -> Result<(), Error> {
        client_is_accepted(&self.redeem("ottergate-check", &Secret::generate()).await?)
    }

    async fn redeem(&self, code: &str, verifier: &Secret) -> anyhow::Result<Reply> {
        let form = [
            ("client_id", self.settings.client_id.as_str()),
            ("client_secret", self.settings.client_secret.expose()),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", verifier.expose()),
        ];
        let url = below(&self.settings.url, "login/oauth/access_token");
        outbound::send(self.outbound.configured(Method::POST, &url).form(&form)).await
    }

    async fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        token: &Secret,
    ) -> anyhow::Result<Vec<T>> {
        let mut all = Vec::new();
        for page in 1..=MAX_PAGES {
            all.extend(self.ask::<Vec<T>>(path, page, token).await?);
            if all.len() < page * PER_PAGE {
                return Ok(all);
            }
        }
        anyhow::bail!("{path} has {} entries or more", all.len())
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        path: &str,
        page: usize,
        token: &Secret,
    ) -> anyhow::Result<T> {
        let mut url = below(&self.settings.api_url, path);
        url.set_query(Some(&format!("per_page={PER_PAGE}&page={page}")));
        outbound::send(self.outbound.configured(Method::GET, &url).bearer_auth(token.expose()))
            .await?
            .json()
    }
}
