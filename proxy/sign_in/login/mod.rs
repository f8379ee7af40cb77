//! Signing in and out: the `/auth/*` routes.
//!
//! People sign in on the platform host, and every way of doing so ends in `admission`. A wiki's
//! host then gets a cookie of its own by a `handoff`.

mod admission;
mod back_channel;
mod browser;
mod dev;
mod handoff;
mod link_lookup;
mod links;
mod mail;
mod options;
mod page;
mod passkeys;
mod provider;
mod session;

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use axum::routing::{MethodRouter, get, post};
use http::HeaderMap;
use http::header::USER_AGENT;

use self::options::SignInOptions;
use super::providers::{CALLBACK_PATH, JWKS_PATH, LOGOUT_PATH, METADATA_PATH, Provider};
use crate::config::Config;
use crate::guard::identity::{Sessions, csrf};
use crate::guard::own_routes::{Fields, Hosts, OwnRoutes, Visit};
use crate::guard::route::{CredentialUse, ReturnTo, Site};
use crate::platform;
use crate::store::{Directory, Store};
use crate::web::{Refusal, redirect};

/// The state that the `/auth/*` routes share.
pub struct Login {
    pub config: Arc<Config>,
    pub store: Store,
    pub directory: Arc<Directory>,
    pub sessions: Arc<Sessions>,
    pub providers: Vec<Provider>,
}

pub fn add_routes(routes: &mut OwnRoutes, login: Login) -> anyhow::Result<()> {
    let login = Arc::new(login);
    let with_state = |handler: MethodRouter<Arc<Login>>| handler.with_state(login.clone());

    routes.add(Hosts::All, "/auth/login", with_state(get(begin).post(dev::sign_in)))?;
    routes.add(Hosts::PlatformOnly, "/auth/link", with_state(post(provider::link_account)))?;
    let callback = with_state(get(provider::callback).post(provider::relay_post));
    routes.add_with(CredentialUse::IgnoredOnPost, Hosts::PlatformOnly, CALLBACK_PATH, callback)?;
    let metadata = with_state(get(provider::atproto_metadata));
    routes.add_with(CredentialUse::Ignored, Hosts::PlatformOnly, METADATA_PATH, metadata)?;
    let jwks = with_state(get(provider::atproto_jwks));
    routes.add_with(CredentialUse::Ignored, Hosts::PlatformOnly, JWKS_PATH, jwks)?;

    let sign_out = with_state(get(session::sign_out_page).post(session::sign_out));
    routes.add(Hosts::All, "/auth/logout", sign_out)?;
    let back_channel = with_state(post(back_channel::answer));
    routes.add_with(CredentialUse::Ignored, Hosts::PlatformOnly, LOGOUT_PATH, back_channel)?;

    let auth = &login.config.auth;
    if auth.has_own_accounts() || !auth.providers.is_empty() {
        let link = with_state(get(links::page).post(links::accept));
        routes.add(Hosts::PlatformOnly, platform::links::PATH, link)?;
    }
    if auth.by_mail {
        routes.add(Hosts::PlatformOnly, "/auth/mail", with_state(post(mail::request_mail)))?;
        routes.add(Hosts::PlatformOnly, "/auth/mail/code", with_state(post(mail::submit_code)))?;
    }
    if auth.passkeys {
        routes.add(Hosts::PlatformOnly, "/auth/passkey", with_state(post(passkeys::sign_in)))?;
        routes.add(
            Hosts::PlatformOnly,
            "/auth/passkey/options",
            with_state(post(passkeys::options)),
        )?;
        routes.add(Hosts::PlatformOnly, "/auth/passkey/add", with_state(post(passkeys::add)))?;
    }
    routes.add(Hosts::All, "/auth/me", get(session::me))
}

/// Answers `GET /auth/login`, on the platform's host or a wiki's.
async fn begin(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let here = visit.site();
    if !here.is_platform
        && let Some(code) = fields.get("code")
    {
        return handoff::redeem_code(&login, &visit, &headers, code).await;
    }
    let options = SignInOptions::of(&fields);
    let return_to = login.resolve(here, &options.return_to).await?;
    match visit.principal.session() {
        Some(session) if here.is_platform => login.send_onward(here, session.id(), &options).await,
        Some(_) => Ok(redirect(&return_to.seen_from(here))),
        None if here.is_platform => {
            page::answer(&login, &visit, &headers, &fields, &return_to).await
        }
        None => {
            let start =
                handoff::Start { choose_account: options.choose_account, is_second_try: false };
            handoff::start(&login, here, &headers, &return_to, start).await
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
}

/// Refuses a sign-in form that another site posted. Such a form needs no cookie, so the usual CSRF
/// check passes it, but another site must not choose who the browser is signed in as.
fn require_same_origin(visit: &Visit, headers: &HeaderMap) -> Result<(), Refusal> {
    if csrf::is_same_origin(headers, visit.site()) == Some(false) {
        return Err(Refusal::CROSS_ORIGIN);
    }
    Ok(())
}

/// Returns the `User-Agent` header, or nothing if it is absent or is not text.
fn user_agent(headers: &HeaderMap) -> &str {
    headers.get(USER_AGENT).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
