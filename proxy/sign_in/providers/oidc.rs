//! OpenID Connect's code flow, and the ways in which the presets depart from it.

use std::sync::Arc;

use anyhow::{Context, ensure};
use http::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use super::{Challenge, Error, Start, below, client_is_accepted, require, tokens, workos};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{DisplayName, Email};
use crate::base::secret::Secret;
use crate::config::{self, Preset, server_url};
use crate::guard::own_routes::Fields;
use crate::outbound::issuer::{self, Fetched, KeySet, texts};
use crate::outbound::{self, Outbound, Reply};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::Identity;

const TENANT: &str = "{tenantid}";

pub struct Client {
    settings: config::Oidc,
    redirect_uri: String,
    outbound: Outbound,
    metadata: Fetched<Metadata>,
    keys: KeySet,
}

#[derive(Deserialize)]
struct Metadata {
    issuer: String,
    authorization_endpoint: Url,
    token_endpoint: Url,
    jwks_uri: Url,
    userinfo_endpoint: Option<Url>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    #[serde(default)]
    authorization_response_iss_parameter_supported: bool,
}

#[derive(Deserialize)]
struct Tokens {
    id_token: Secret,
    access_token: Option<Secret>,
}

impl Client {
    pub fn new(settings: config::Oidc, redirect_uri: String, outbound: Outbound) -> Self {
        Self {
            settings,
            redirect_uri,
            outbound,
            metadata: Fetched::default(),
            keys: KeySet::default(),
        }
    }

    pub async fn begin(&self, start: &Start<'_>, challenge: &Challenge) -> Result<Url, Error> {
        let settings = &self.settings;
        let mut url = self.metadata().await?.authorization_endpoint.clone();
        let (hosted_domain, chooser) = match &settings.preset {
            Preset::Google { hosted_domain } => (hosted_domain.as_ref(), Some("select_account")),
            Preset::Microsoft { .. } => (None, Some("select_account")),
            Preset::Apple { .. } => (None, None),
            Preset::Generic | Preset::Workos { .. } => (None, Some("login")),
        };
        url.query_pairs_mut()
            .extend_pairs(challenge.parameters(start))
            .append_pair("client_id", &settings.client_id)
            .append_pair("redirect_uri", &self.redirect_uri)
            .append_pair("scope", &settings.scopes)
            .append_pair("nonce", challenge.nonce.expose())
            .extend_pairs(settings.form_post.then_some(("response_mode", "form_post")))
            .extend_pairs(hosted_domain.map(|domain| ("hd", domain.as_str())))
            .extend_pairs(
                chooser.filter(|_| start.choose_account).map(|prompt| ("prompt", prompt)),
            );
        // Apple reads `+` as itself.
        url.set_query(url.query().map(|query| query.replace('+', "%20")).as_deref());
        Ok(url)
    }

    pub async fn finish(
        &self,
        authority: String,
        challenge: &Challenge,
        code: &str,
        callback: &Fields,
    ) -> Result<VerifiedIdentity, Error> {
        let metadata = self.metadata().await?;
        // With several providers on one callback, a code must not be sent to the wrong one.
        let from_this_issuer = match callback.get("iss") {
            Some(named) => {
                metadata.issuer.contains(TENANT) || self.is_issuer(&metadata, named, None)
            }
            None => !metadata.authorization_response_iss_parameter_supported,
        };
        require(from_this_issuer, "the answer came from another issuer")?;

        let tokens: Tokens = tokens(&self.redeem(&metadata, code, &challenge.verifier).await?)?;
        let claims =
            self.keys.verify(&self.outbound, &metadata.jwks_uri, tokens.id_token.expose()).await?;
        let subject = self.check_claims(&metadata, &claims, challenge)?;
        let info = self.userinfo(&metadata, &tokens, &claims).await?;

        let sources = [&claims, &info];
        let apple_name = || {
            let user: Value = serde_json::from_str(callback.get("user")?).ok()?;
            full_name(&user["name"], ["firstName", "lastName"])
        };
        let (name, also_known_as) = match &self.settings.preset {
            // It comes once, and unsigned. A name gives no access.
            Preset::Apple { .. } => (apple_name(), Vec::new()),
            Preset::Microsoft { .. } => {
                let object_id = claims["oid"].as_str().map(|id| microsoft_account(&authority, id));
                (name_in(&sources), object_id.into_iter().collect())
            }
            Preset::Workos { api_url, api_key: Some(key) } => (
                name_in(&sources),
                workos::upstream_accounts(&self.outbound, api_url, key, subject).await,
            ),
            _ => (name_in(&sources), Vec::new()),
        };
        let identity = Identity {
            email: sources.iter().find_map(|source| self.verified_email(source)),
            groups: sources
                .iter()
                .find_map(|source| self.groups(source))
                .map(texts)
                .unwrap_or_default()
                .iter()
                .filter_map(|group| group.parse().ok())
                .collect(),
            ..Identity::new(authority, subject)
        };
        Ok(VerifiedIdentity { identity, name, also_known_as })
    }

    pub async fn check(&self) -> Result<(), Error> {
        let metadata = self.metadata().await?;
        self.keys.current(&self.outbound, &metadata.jwks_uri).await?;
        client_is_accepted(&self.redeem(&metadata, "ottergate-check", &Secret::generate()).await?)
    }

    /// Fetched often, so that a provider that is down is noticed before anyone is sent to it.
    async fn metadata(&self) -> anyhow::Result<Arc<Metadata>> {
        self.metadata.no_older_than(MINUTE, self.discover()).await
    }

    async fn discover(&self) -> anyhow::Result<Metadata> {
        let wanted = &self.settings.issuer;
        let url = below(wanted, ".well-known/openid-configuration");
        let reply = outbound::send(self.outbound.configured(Method::GET, &url)).await?;
        let metadata: Metadata = reply.json().with_context(|| format!("{url}"))?;
        let agrees = match self.settings.preset {
            // It names the tenant by its id, or by a placeholder.
            Preset::Microsoft { .. } => {
                Url::parse(&metadata.issuer).is_ok_and(|named| named.origin() == wanted.origin())
            }
            _ => metadata.issuer.trim_end_matches('/') == wanted.as_str().trim_end_matches('/'),
        };
        ensure!(
            agrees,
            "it calls itself {:?}; set issuer to that, if it is right",
            metadata.issuer
        );
        let endpoints =
            [&metadata.authorization_endpoint, &metadata.token_endpoint, &metadata.jwks_uri];
        for endpoint in endpoints.into_iter().chain(&metadata.userinfo_endpoint) {
            server_url(endpoint.as_str()).context("one of its endpoints is not usable")?;
        }
        Ok(metadata)
    }

    async fn redeem(
        &self,
        metadata: &Metadata,
        code: &str,
        verifier: &Secret,
    ) -> anyhow::Result<Reply> {
        let (id, secret) = (&self.settings.client_id, self.client_secret(metadata)?);
        let mut request = self.outbound.configured(Method::POST, &metadata.token_endpoint);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &self.redirect_uri),
            ("code_verifier", verifier.expose()),
        ];
        let methods = metadata.token_endpoint_auth_methods_supported.as_ref();
        let takes_basic = matches!(self.settings.preset, Preset::Generic)
            && methods
                .is_none_or(|methods| methods.iter().any(|method| method == "client_secret_basic"));
        match &secret {
            Some(secret) if takes_basic => {
                let encode = |text: &str| {
                    url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>()
                };
                request = request.basic_auth(encode(id), Some(encode(secret.expose())));
            }
            Some(secret) => {
                form.extend([("client_id", id.as_str()), ("client_secret", secret.expose())])
            }
            None => form.push(("client_id", id)),
        }
        outbound::send(request.form(&form)).await
    }

    fn client_secret(&self, metadata: &Metadata) -> anyhow::Result<Option<Secret>> {
        let Preset::Apple { team_id, key_id, key } = &self.settings.preset else {
            return Ok(self.settings.client_secret.clone());
        };
        let now = Time::now();
        let claims = json!({
            "iss": team_id, "sub": self.settings.client_id, "aud": metadata.issuer,
            "iat": now.0, "exp": (now + 5 * MINUTE).0,
        });
        Ok(Some(Secret::new(key.sign(&claims, |header| header.kid = Some(key_id.clone()))?)))
    }

    /// Returns the subject.
    fn check_claims<'a>(
        &self,
        metadata: &Metadata,
        claims: &'a Value,
        challenge: &Challenge,
    ) -> Result<&'a str, Error> {
        let named = claims["iss"].as_str().unwrap_or_default();
        require(
            self.is_issuer(metadata, named, claims["tid"].as_str()),
            "the token is from another issuer",
        )?;
        let (us, audience) = (self.settings.client_id.as_str(), texts(&claims["aud"]));
        let is_ours = audience.contains(&us)
            && claims["azp"].as_str().map_or(audience.len() == 1, |party| party == us);
        require(is_ours, "the token is for another client")?;
        issuer::check_times(claims, Time::now())?;
        let nonce = claims["nonce"].as_str().unwrap_or_default();
        require(challenge.nonce.matches(nonce), "the token is from another sign-in")?;
        let subject = claims["sub"].as_str().filter(|subject| (1..=255).contains(&subject.len()));
        subject.ok_or_else(|| Error::Unproven("the token names nobody".into()))
    }

    fn is_issuer(&self, metadata: &Metadata, named: &str, tenant_id: Option<&str>) -> bool {
        let issuer = &metadata.issuer;
        match &self.settings.preset {
            Preset::Google { .. } => {
                named == issuer || issuer.split_once("://").is_some_and(|(_, bare)| named == bare)
            }
            Preset::Microsoft { tenant } if issuer.contains(TENANT) => tenant
                .as_deref()
                .or(tenant_id)
                .is_some_and(|tenant| named == issuer.replace(TENANT, tenant)),
            _ => named == issuer,
        }
    }

    /// Null if the ID token says enough, or there is nobody to ask.
    async fn userinfo(
        &self,
        metadata: &Metadata,
        tokens: &Tokens,
        claims: &Value,
    ) -> Result<Value, Error> {
        let lacks_groups =
            matches!(self.settings.preset, Preset::Generic) && self.groups(claims).is_none();
        let lacks_email = !claims["email"].is_string();
        let endpoint = metadata.userinfo_endpoint.as_ref().filter(|_| lacks_email || lacks_groups);
        let Some((endpoint, token)) = endpoint.zip(tokens.access_token.as_ref()) else {
            return Ok(Value::Null);
        };
        let reply = outbound::send(
            self.outbound.configured(Method::GET, endpoint).bearer_auth(token.expose()),
        )
        .await?;
        // Some providers refuse their own token there. Not knowing groups only takes access away.
        if !lacks_email && reply.status.is_client_error() && reply.status != 429 {
            return Ok(Value::Null);
        }
        let info: Value = reply.json()?;
        require(info["sub"] == claims["sub"], "its userinfo is about someone else")?;
        Ok(info)
    }

    fn verified_email(&self, claims: &Value) -> Option<Email> {
        let says =
            |name: &str| [json!(true), json!("true"), json!(1), json!("1")].contains(&claims[name]);
        let verified = match &self.settings.preset {
            // Any tenant's administrator can type any address.
            Preset::Microsoft { tenant } => tenant.is_some() || says("xms_edov"),
            _ => {
                says("email_verified")
                    || (self.settings.trust_email && claims["email_verified"].is_null())
            }
        };
        claims["email"].as_str().filter(|_| verified)?.parse().ok()
    }

    /// The claim by its exact name, or else by a path such as `realm_access.roles`.
    fn groups<'a>(&self, claims: &'a Value) -> Option<&'a Value> {
        let name = self.settings.groups_claim.as_ref()?;
        claims.get(name).or_else(|| name.split('.').try_fold(claims, Value::get))
    }
}

/// Microsoft's `sub` differs for each client. The object id is the same everywhere.
pub(super) fn microsoft_account(authority: &str, object_id: &str) -> Identity {
    Identity::new(format!("{authority}#oid"), &object_id.to_ascii_lowercase())
}

fn name_in(sources: &[&Value]) -> Option<DisplayName> {
    sources.iter().find_map(|claims| {
        full_name(claims, ["name"]).or_else(|| full_name(claims, ["given_name", "family_name"]))
    })
}

fn full_name<const N: usize>(claims: &Value, parts: [&str; N]) -> Option<DisplayName> {
    DisplayName::clean(&parts.map(|part| claims[part].as_str().unwrap_or_default()).join(" "))
}
