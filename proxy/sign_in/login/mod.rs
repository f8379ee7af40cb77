//! Signing in and out: the `/auth/*` routes.
//!
//! People sign in on the platform host. A wiki's host gets a cookie of its own by a hand-off.

mod back_channel;
mod browser;
mod dev;
mod handoff;
mod links;
mod page;
mod passkeys;
mod provider;
mod session;

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use http::header::{SET_COOKIE, USER_AGENT};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use self::handoff::Ask;
use super::providers::{CALLBACK_PATH, JWKS_PATH, LOGOUT_PATH, METADATA_PATH, Provider};
use crate::base::clock::Time;
use crate::base::names::{SessionId, UserId};
use crate::base::secret::{Digest, Secret};
use crate::config::Config;
use crate::guard::identity::{Sessions, csrf};
use crate::guard::own_routes::{Fields, On, OwnRoutes, Visit};
use crate::guard::route::{Credentials, ReturnTo, Site};
use crate::platform::sign_in::{self, Verdict, VerifiedIdentity};
use crate::platform::{self, ActorContext};
use crate::store::{self, Directory, NewSession, Store};
use crate::web::{Refusal, redirect};

pub struct Login {
    pub config: Arc<Config>,
    pub store: Store,
    pub directory: Arc<Directory>,
    pub sessions: Arc<Sessions>,
    pub providers: Vec<Provider>,
}

pub fn add_routes(routes: &mut OwnRoutes, login: Login) -> anyhow::Result<()> {
    let login = Arc::new(login);
    routes.add(
        On::EveryHost,
        "/auth/login",
        get(begin).post(dev::pick).with_state(login.clone()),
    )?;
    routes.add(On::Platform, "/auth/link", post(provider::link).with_state(login.clone()))?;
    let callback = get(provider::callback).post(provider::relay_post).with_state(login.clone());
    routes.add_with(Credentials::IgnoredOnPost, On::Platform, CALLBACK_PATH, callback)?;
    for (path, document) in
        [(METADATA_PATH, get(provider::atproto_metadata)), (JWKS_PATH, get(provider::atproto_jwks))]
    {
        routes.add_with(
            Credentials::Ignored,
            On::Platform,
            path,
            document.with_state(login.clone()),
        )?;
    }
    routes.add(
        On::EveryHost,
        "/auth/logout",
        get(session::sign_out_page).post(session::sign_out).with_state(login.clone()),
    )?;
    let logout = post(back_channel::answer).with_state(login.clone());
    routes.add_with(Credentials::Ignored, On::Platform, LOGOUT_PATH, logout)?;
    let auth = &login.config.auth;
    let has_links = auth.has_own_accounts() || !auth.providers.is_empty();
    for (is_on, path, handler) in [
        (has_links, platform::links::PATH, get(links::page).post(links::accept)),
        (auth.by_mail, "/auth/mail", post(links::ask_for_mail)),
        (auth.by_mail, "/auth/mail/code", post(links::type_code)),
        (auth.passkeys, "/auth/passkey", post(passkeys::sign_in)),
        (auth.passkeys, "/auth/passkey/options", post(passkeys::options)),
        (auth.passkeys, "/auth/passkey/add", post(passkeys::add)),
    ] {
        is_on
            .then(|| routes.add(On::Platform, path, handler.with_state(login.clone())))
            .transpose()?;
    }
    routes.add(On::EveryHost, "/auth/me", get(session::me))
}

/// Where a person is going, carried along while they sign in.
#[derive(Clone, Serialize, Deserialize)]
struct SignInOptions {
    return_to: String,
    /// The mark that a wiki's host put on this browser, if the sign-in began there.
    browser: Option<String>,
    /// Whether the provider should ask which account, even if it knows one.
    choose_account: bool,
}

impl SignInOptions {
    fn of(fields: &Fields) -> Self {
        Self {
            return_to: fields.get("return_to").unwrap_or("/").to_owned(),
            browser: fields.get("browser").filter(|mark| mark.len() < 64).map(str::to_owned),
            choose_account: fields.get("choose").is_some(),
        }
    }

    fn to(return_to: String) -> Self {
        Self { return_to, browser: None, choose_account: false }
    }

    /// The sign-in page, with these options.
    fn url(&self) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        query.append_pair("return_to", &self.return_to);
        query.extend_pairs(self.browser.as_ref().map(|mark| ("browser", mark)));
        query.extend_pairs(self.choose_account.then_some(("choose", "1")));
        format!("/auth/login?{}", query.finish())
    }
}

/// How someone is coming in.
struct Entrance {
    /// A provider's id, or one of `Auth`'s own.
    way: String,
    /// The provider's id for the sign-in, or the passkey's.
    source: Option<String>,
    /// For someone who is not admitted.
    advice: Option<String>,
}

/// No cookie rides on a form that signs in, but another site must not choose who the browser is.
fn require_same_origin(visit: &Visit, headers: &HeaderMap) -> Result<(), Refusal> {
    let is_foreign = csrf::is_same_origin(headers, visit.site()) == Some(false);
    if is_foreign { Err(Refusal::CROSS_ORIGIN) } else { Ok(()) }
}

fn advice_for(vouched: &VerifiedIdentity) -> String {
    if let Some(why) = &vouched.bar {
        return format!("{why}. Use another account.");
    }
    let (identity, mut parts) = (&vouched.identity, Vec::from_iter(vouched.unknown_groups.clone()));
    parts.extend(vouched.doubts.clone());
    if identity.email.is_some() || identity.did().is_some() {
        parts.push(format!(
            "Ask the operator to admit {}, or use another account.",
            identity.label()
        ));
    } else if parts.is_empty() {
        parts.push("Your provider has verified no email address for it. Verify yours there, or use another account.".into());
    }
    parts.join(" ")
}

async fn begin(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let here = visit.site();
    if let Some(code) = fields.get("code").filter(|_| !here.is_platform) {
        return handoff::finish(&login, &visit, &headers, code).await;
    }
    let options = SignInOptions::of(&fields);
    let return_to = login.resolve(here, &options.return_to).await?;
    match visit.principal.session() {
        Some(session) if here.is_platform => login.send_on(here, session.id(), &options).await,
        Some(_) => Ok(redirect(&return_to.seen_from(here))),
        None if here.is_platform => {
            page::answer(&login, &visit, &headers, &fields, &return_to).await
        }
        None => {
            handoff::ask(
                &login,
                here,
                &headers,
                &return_to,
                Ask { choose_account: options.choose_account, second_try: false },
            )
            .await
        }
    }
}

impl Login {
    async fn resolve(&self, here: &Site, return_to: &str) -> Result<ReturnTo, Refusal> {
        ReturnTo::resolve(&self.config, self.directory.view().await?, here, return_to).await
    }

    fn provider(&self, id: &str) -> Result<&Provider, Refusal> {
        self.providers.iter().find(|provider| provider.settings.id == id).ok_or(Refusal::NOT_FOUND)
    }

    /// On a provider's word. `link` is the operator's link that they came with, if any.
    async fn admit(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        vouched: VerifiedIdentity,
        provider: &str,
        link: Option<Digest>,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let entrance = Entrance {
            way: provider.into(),
            source: vouched.session.clone(),
            advice: Some(advice_for(&vouched)),
        };
        let way = provider.to_owned();
        let judge = move |act: &ActorContext<'_>| {
            let verdict = match link {
                Some(link) => platform::links::redeem_with(act, link, &vouched),
                None => sign_in::sign_in(act, &vouched),
            };
            if let Ok(Verdict::NotAdmitted) | Err(platform::Error::NotAdmitted) = verdict {
                tracing::info!(provider = way, who = vouched.identity.label(), "not admitted");
            }
            verdict
        };
        self.admit_by(visit, headers, entrance, options, judge).await
    }

    /// Every way of signing in ends here, on the platform host.
    async fn admit_by(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        entrance: Entrance,
        options: &SignInOptions,
        judge: impl FnOnce(&ActorContext<'_>) -> platform::Result<Verdict> + Send + 'static,
    ) -> Result<Response, Refusal> {
        let config = self.config.clone();
        let detail = format!("Signed in by {}, from {}", entrance.way, visit.target.client.address);
        let judge = move |db: &store::Db<'_>| {
            let verdict = judge(&ActorContext::new(db, &config, None))?;
            if let Verdict::Admitted(user) = &verdict {
                ActorContext::new(db, &config, Some(user)).note(None, false, "sign-in", detail)?;
            }
            Ok(verdict)
        };
        match self.store.write(judge).await {
            Ok(Verdict::Admitted(user)) => {
                self.start_session(visit, headers, user.id, entrance, options).await
            }
            Ok(Verdict::NotAdmitted) | Err(platform::Error::NotAdmitted) => {
                let usual = match self.config.auth.admission.takes_guests() {
                    true => "No wiki is shared with you at present. Ask an owner, or the operator.",
                    false => "Ask the operator to admit you.",
                };
                let hint = entrance.advice.unwrap_or_else(|| usual.into());
                Err(Refusal::new(StatusCode::FORBIDDEN, "This account may not sign in here", hint))
            }
            Err(other) => Err(other.into()),
        }
    }

    async fn start_session(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        user: UserId,
        Entrance { way: provider, source, .. }: Entrance,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let (secret, now) = (Secret::generate(), Time::now());
        let user_agent = headers.get(USER_AGENT).and_then(|value| value.to_str().ok());
        let user_agent = user_agent.unwrap_or_default().to_owned();
        let digest = secret.digest();
        let earlier = visit.principal.session().map(|session| {
            (session.id(), Some(session.user().id).filter(|_| session.provider() == provider))
        });
        let start = move |db: &store::Db<'_>| -> store::Result<SessionId> {
            let session = match earlier {
                // Another tab was first. One browser has one session, so one sign-out ends it.
                Some((session, same))
                    if same == Some(user) && db.add_cookie(session, None, digest)?.is_some() =>
                {
                    db.set_session_source(session, source.as_deref())?;
                    return Ok(session);
                }
                _ => db.insert_session(
                    &NewSession { user, provider: &provider, user_agent: &user_agent },
                    now,
                )?,
            };
            if let Some((replaced, _)) = earlier {
                db.delete_session(replaced)?;
            }
            db.set_session_source(session, source.as_deref())?;
            db.add_cookie(session, None, digest)?;
            Ok(session)
        };
        let session = self.store.write(start).await?;
        tracing::info!(user = user.0, "signed in");
        let mut response = self.send_on(visit.site(), session, options).await?;
        response
            .headers_mut()
            .append(SET_COOKIE, self.sessions.cookie(visit.site(), user, secret, now)?);
        Ok(response)
    }

    /// Sends someone who is signed in on the platform host to where they were going.
    async fn send_on(
        &self,
        platform: &Site,
        session: SessionId,
        options: &SignInOptions,
    ) -> Result<Response, Refusal> {
        let return_to = self.resolve(platform, &options.return_to).await?;
        if return_to.site.is_platform {
            return Ok(redirect(&return_to.rest));
        }
        handoff::offer(self, session, return_to, options.browser.as_deref()).await
    }
}
