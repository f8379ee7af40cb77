//! Signing in under dev mode, which shows a button for each address in `auth.allow` and asks for
//! no proof.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::{Login, SignInOptions, require_same_origin};
use crate::access::Subject;
use crate::base::names::{DisplayName, Email};
use crate::config::Auth;
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::sign_in::VerifiedIdentity;
use crate::store::{Db, Identity};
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

/// Returns the people whom the sign-in page offers, or `None` if dev mode is off.
pub async fn people(login: &Login, visit: &Visit) -> Result<Option<Vec<Person>>, Refusal> {
    if !login.config.auth.dev_mode {
        return Ok(None);
    }
    require_no_proxy(visit)?;
    let emails = login.config.auth.dev_people.clone();
    let read_names = move |db: &Db<'_>| -> Result<_, Refusal> {
        let mut people = Vec::new();
        for email in emails {
            let user = db.user_named(&Subject::Email(email.clone()))?;
            people.push(Person { email, name: user.and_then(|user| user.given_name) });
        }
        Ok(people)
    };
    Ok(Some(login.store.read(read_names).await?))
}

/// Signs the browser in as the person whose button was pressed.
pub async fn sign_in(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    if !(login.config.auth.dev_mode && visit.site().is_platform) {
        return Err(Refusal::METHOD_NOT_ALLOWED);
    }
    require_no_proxy(&visit)?;
    require_same_origin(&visit, &headers)?;
    let email: Email = fields.get("email").and_then(|text| text.parse().ok()).ok_or(NOT_OFFERED)?;
    if !login.config.auth.dev_people.contains(&email) {
        return Err(NOT_OFFERED);
    }
    let identity = Identity::new(Auth::DEV_PROVIDER.into(), email.as_str());
    let vouched = VerifiedIdentity::new(Identity { email: Some(email), ..identity });
    let options = SignInOptions::of(&fields);
    login.admit_vouched(&visit, &headers, vouched, Auth::DEV_PROVIDER, None, &options).await
}

/// Not even a trusted proxy may bring someone to these buttons.
fn require_no_proxy(visit: &Visit) -> Result<(), Refusal> {
    if visit.target.client.through_proxy {
        return Err(Refusal::DEV_MODE_BEHIND_PROXY);
    }
    Ok(())
}
