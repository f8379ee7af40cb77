//! Signing in and out: the `/auth/*` routes.
//!
//! People sign in on the platform host. A wiki's host gets a cookie of its own by a hand-off.

mod browser;
mod dev;
mod handoff;
mod session;

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use http::header::{SET_COOKIE, USER_AGENT};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use crate::clock::Time;
use crate::config::Config;
use crate::identity::Sessions;
use crate::names::{SessionId, UserId};
use crate::route::{ReturnTo, Site};
use crate::secret::Secret;
use crate::store::{self, Directory, NewSession, Store};
use crate::web::{Fields, On, OwnRoutes, Refusal, Visit, redirect, render};

pub struct Login {
    pub config: Arc<Config>,
    pub store: Store,
    pub directory: Arc<Directory>,
    pub sessions: Arc<Sessions>,
}

pub fn add_routes(routes: &mut OwnRoutes, login: Login) -> anyhow::Result<()> {
    let login = Arc::new(login);
    routes.add(
        On::EveryHost,
        "/auth/login",
        get(begin).post(dev::pick).with_state(login.clone()),
    )?;
    routes.add(
        On::EveryHost,
        "/auth/logout",
        get(session::sign_out_page).post(session::sign_out).with_state(login),
    )?;
    routes.add(On::EveryHost, "/auth/me", get(session::me))
}

/// Where a person is going, carried along while they sign in.
#[derive(Clone, Serialize, Deserialize)]
struct Journey {
    return_to: String,
    /// The mark that a wiki's host put on this browser, if the journey began there.
    browser: Option<String>,
}

impl Journey {
    fn of(fields: &Fields) -> Self {
        Self {
            return_to: fields.get("return_to").unwrap_or("/").to_owned(),
            browser: fields.get("browser").filter(|mark| mark.len() < 64).map(str::to_owned),
        }
    }
}

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage {
    journey: Journey,
    /// The host of the wiki that they are on their way to. Its name may be private.
    destination: Option<String>,
    people: Vec<dev::Person>,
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
    let mut journey = Journey::of(&fields);
    let return_to = login.resolve(here, &journey.return_to).await?;
    match visit.principal.session() {
        Some(session) if here.is_platform => login.send_on(here, session.id(), &journey).await,
        Some(_) => Ok(redirect(&return_to.seen_from(here))),
        None if here.is_platform => {
            journey.return_to = return_to.seen_from(here);
            let destination =
                (!return_to.site.is_platform).then(|| return_to.site.url.host().to_owned());
            let people = dev::people(&login, &visit).await?;
            Ok(render(StatusCode::OK, &LoginPage { journey, destination, people }))
        }
        None => handoff::ask(&login, here, &headers, &return_to, false),
    }
}

impl Login {
    async fn resolve(&self, here: &Site, return_to: &str) -> Result<ReturnTo, Refusal> {
        ReturnTo::resolve(&self.config, self.directory.view().await?, here, return_to).await
    }

    /// Every way of signing in ends here, on the platform host.
    async fn start_session(
        &self,
        visit: &Visit,
        headers: &HeaderMap,
        user: UserId,
        provider: &str,
        journey: &Journey,
    ) -> Result<Response, Refusal> {
        let (secret, now) = (Secret::generate(), Time::now());
        let user_agent = headers.get(USER_AGENT).and_then(|value| value.to_str().ok());
        let (user_agent, provider) =
            (user_agent.unwrap_or_default().to_owned(), provider.to_owned());
        let digest = secret.digest();
        let earlier = visit.principal.session().map(|session| (session.id(), session.user().id));
        let start = move |db: &store::Db<'_>| -> store::Result<SessionId> {
            let session = match earlier {
                // Another tab was first. One browser has one session, so one sign-out ends it.
                Some((session, same))
                    if same == user && db.add_cookie(session, None, digest)?.is_some() =>
                {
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
            db.add_cookie(session, None, digest)?;
            Ok(session)
        };
        let session = self.store.write(start).await?;
        tracing::info!(user = user.0, "signed in");
        let mut response = self.send_on(visit.site(), session, journey).await?;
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
        journey: &Journey,
    ) -> Result<Response, Refusal> {
        let return_to = self.resolve(platform, &journey.return_to).await?;
        if return_to.site.is_platform {
            return Ok(redirect(&return_to.rest));
        }
        handoff::offer(self, session, return_to, journey.browser.as_deref()).await
    }
}
