//! Signing in by mail: asking for a mail with a link and a code, and typing that code.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::links::{self, Redemption};
use super::{Login, SignInOptions, require_same_origin};
use crate::base::names::Email;
use crate::base::secret::Secret;
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::links::{code_of, mail_a_sign_in};
use crate::platform::{self, ActorContext};
use crate::store::Db;
use crate::web::{Refusal, client_network, render};

#[derive(Template)]
#[template(path = "code.html")]
struct CodePage<'a> {
    options: SignInOptions,
    email: &'a str,
    /// The secret that ties the mailed code to this page.
    attempt: &'a str,
    /// Whether a wrong code has just been typed.
    is_wrong: bool,
}

/// The answer is the same for every address, so that it does not reveal who may sign in.
pub async fn request_mail(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let options = SignInOptions::of(&fields);
    let email: Email = fields.get("email").unwrap_or_default().parse().map_err(|why| {
        Refusal::from(platform::Error::Invalid(why)).with_link("Try again", options.url())
    })?;
    let return_to = login.resolve(visit.site(), &options.return_to).await?.seen_from(visit.site());
    let attempt = Secret::generate();
    let page =
        CodePage { options, email: email.as_str(), attempt: attempt.expose(), is_wrong: false };
    let response = render(StatusCode::OK, &page);

    let config = login.config.clone();
    let client = client_network(visit.target.client.address);
    let queue_mail = move |db: &Db<'_>| {
        mail_a_sign_in(&ActorContext::new(db, &config, None), &email, &attempt, &return_to, client)
    };
    // The answer does not wait for this, so that its timing reveals nothing either.
    tokio::spawn(async move {
        if let Err(error) = login.store.write(queue_mail).await {
            tracing::error!(%error, "a sign-in mail could not be queued");
        }
    });
    Ok(response)
}

pub async fn submit_code(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let options = SignInOptions::of(&fields);
    let attempt = fields.get("attempt").unwrap_or_default();
    let code = code_of(&Secret::new(attempt), fields.get("typed").unwrap_or_default());
    let Some(link) = login.store.write(move |db| db.try_code(&code)).await? else {
        let email = fields.get("email").unwrap_or_default();
        let page = CodePage { options, email, attempt, is_wrong: true };
        return Ok(render(StatusCode::FORBIDDEN, &page));
    };
    let redemption = Redemption { link, name: None, passkey: None };
    links::sign_in(&login, &visit, &headers, redemption, &options).await
}
