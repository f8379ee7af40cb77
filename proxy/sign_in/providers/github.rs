//! GitHub's plain OAuth.

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::{Challenge, Error, Start, below, client_is_accepted, tokens};
use crate::base::names::DisplayName;
use crate::base::secret::Secret;
use crate::config;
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

impl Client {
    pub fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Url {
        let mut url = below(&self.settings.url, "login/oauth/authorize");
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &self.settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", "user:email")
            .extend_pairs(start.choose_account.then_some(("prompt", "select_account")));
        url
    }

    pub async fn finish(
        &self,
        authority: String,
        challenge: &Challenge,
        code: &str,
    ) -> Result<VerifiedIdentity, Error> {
        let Tokens { access_token } = tokens(&self.redeem(code, &challenge.verifier).await?)?;
        let account: Account = self.ask("user", &access_token).await?;
        let addresses: Vec<Address> = self.ask("user/emails", &access_token).await?;
        let primary = addresses.iter().find(|address| address.primary && address.verified);
        let identity = Identity {
            email: primary.and_then(|address| address.email.parse().ok()),
            ..Identity::new(authority, &account.id.to_string())
        };
        let name =
            account.name.iter().chain([&account.login]).find_map(|name| DisplayName::clean(name));
        Ok(VerifiedIdentity { identity, name, also_known_as: Vec::new() })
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

    async fn ask<T: DeserializeOwned>(&self, path: &str, token: &Secret) -> anyhow::Result<T> {
        let mut url = below(&self.settings.api_url, path);
        url.set_query(Some("per_page=100"));
        outbound::send(self.outbound.configured(Method::GET, &url).bearer_auth(token.expose()))
            .await?
            .json()
    }
}
