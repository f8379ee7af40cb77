//! Dev mode: a button for each address in `auth.allow`, and no proof asked.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::{Journey, Login};
use crate::access::Subject;
use crate::clock::Time;
use crate::config::Auth;
use crate::identity::csrf;
use crate::manage::users;
use crate::names::{DisplayName, Email};
use crate::store::{self, Identity};
use crate::web::{Fields, Refusal, Visit};

const NOT_OFFERED: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "That address may not sign in",
    "Pick one of the people on the sign-in page, or add the address to auth.allow.",
);

pub struct Person {
    pub email: Email,
    pub name: Option<DisplayName>,
}

pub async fn people(login: &Login, visit: &Visit) -> Result<Vec<Person>, Refusal> {
    if !login.config.auth.dev_mode {
        return Ok(Vec::new());
    }
    ensure_direct(visit)?;
    let emails: Vec<Email> = login.config.auth.dev_people().cloned().collect();
    let read = |db: &store::Db<'_>| {
        let person = |email: Email| {
            let user = db.user_named(&Subject::Email(email.clone()))?;
            Ok(Person { email, name: user.and_then(|user| user.given_name) })
        };
        emails.into_iter().map(person).collect()
    };
    login.store.read(read).await
}

pub async fn pick(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    if !(login.config.auth.dev_mode && visit.site().is_platform) {
        return Err(Refusal::METHOD_NOT_ALLOWED);
    }
    ensure_direct(&visit)?;
    // No cookie rides on this form yet, but another site must not choose who the browser is.
    if csrf::is_same_origin(&headers, visit.site()) == Some(false) {
        return Err(Refusal::CROSS_ORIGIN);
    }
    let offered = |email: &Email| login.config.auth.dev_people().any(|person| person == email);
    let email = fields
        .get("email")
        .and_then(|text| text.parse().ok())
        .filter(offered)
        .ok_or(NOT_OFFERED)?;
    let identity = Identity {
        provider: Auth::DEV_PROVIDER.into(),
        subject: email.to_string(),
        handle: None,
        groups: Vec::new(),
    };
    let user =
        login.store.write(move |db| users::sign_in(db, &identity, &email, Time::now())).await?;
    login.start_session(&visit, &headers, user.id, Auth::DEV_PROVIDER, &Journey::of(&fields)).await
}

/// Not even a trusted proxy may bring someone to the picker.
fn ensure_direct(visit: &Visit) -> Result<(), Refusal> {
    if visit.target.client.through_proxy { Err(Refusal::DEV_MODE_BEHIND_PROXY) } else { Ok(()) }
}
