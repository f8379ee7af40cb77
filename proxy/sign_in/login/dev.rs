//! Dev mode: a button for each address in `auth.allow`, and no proof asked.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::{Login, SignInOptions};
use crate::access::Subject;
use crate::base::names::{DisplayName, Email};
use crate::config::Auth;
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::{self, Identity};
use crate::web::Refusal;

const NOT_OFFERED: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "That address may not sign in",
    "Pick one of the people on the sign-in page, or add the address to auth.allow.",
);

pub struct Person {
    pub email: Email,
    pub name: Option<DisplayName>,
}

pub async fn people(login: &Login, visit: &Visit) -> Result<Option<Vec<Person>>, Refusal> {
    if !login.config.auth.dev_mode {
        return Ok(None);
    }
    ensure_direct(visit)?;
    let emails = login.config.auth.dev_people.clone();
    let read = |db: &store::Db<'_>| {
        let person = |email: Email| {
            let user = db.user_named(&Subject::Email(email.clone()))?;
            Ok(Person { email, name: user.and_then(|user| user.given_name) })
        };
        emails.into_iter().map(person).collect()
    };
    login.store.read(read).await.map(Some)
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
    super::require_same_origin(&visit, &headers)?;
    let offered = |email: &Email| login.config.auth.dev_people.contains(email);
    let email = fields
        .get("email")
        .and_then(|text| text.parse().ok())
        .filter(offered)
        .ok_or(NOT_OFFERED)?;
    let identity = Identity::new(Auth::DEV_PROVIDER.into(), email.as_str());
    let vouched = VerifiedIdentity::of(Identity { email: Some(email), ..identity });
    login
        .admit(&visit, &headers, vouched, Auth::DEV_PROVIDER, None, &SignInOptions::of(&fields))
        .await
}

/// Not even a trusted proxy may bring someone to the picker.
fn ensure_direct(visit: &Visit) -> Result<(), Refusal> {
    if visit.target.client.through_proxy { Err(Refusal::DEV_MODE_BEHIND_PROXY) } else { Ok(()) }
}
