//! WebAuthn: making a passkey, and signing in with one.
//!
//! The page's script fetches options, asks the browser, and posts the answer as a form's field.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode};
use passki::{
    AuthenticationCredential, AuthenticationOptions, AuthenticationState, ClientData, Passki,
    RegistrationCredential, RegistrationOptions, RegistrationState, ResidentKeyRequirement,
    StoredPasskey, UserVerificationRequirement,
};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Entrance, Login, SignInOptions, links, require_same_origin};
use crate::access::Subject;
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{DisplayName, SessionId};
use crate::base::secret::{Digest, random};
use crate::config::{Auth, Config};
use crate::guard::identity::csrf;
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::sign_in::{self, VerifiedIdentity};
use crate::platform::{self, ActorContext, passkeys, users};
use crate::store::{Db, Identity, Passkey, Ticket, User};
use crate::web::json::Json;
use crate::web::{Refusal, browser_name, redirect};

const TIME_TO_ANSWER: Duration = MINUTE.saturating_mul(5);
/// WebAuthn's own limit, in base64.
const MAX_ID_LENGTH: usize = 1364;

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This request for a passkey is used up",
    "It works once, and for five minutes. Start it again.",
);

/// What a new passkey is being made on the strength of.
#[derive(PartialEq, Serialize, Deserialize)]
pub enum Leave {
    Session(SessionId),
    /// The hash of its secret.
    Link(String),
}

#[derive(Serialize, Deserialize)]
struct Registration {
    state: RegistrationState,
    leave: Leave,
}

impl Ticket for Registration {
    const KIND: &str = "new-passkey";
    const LIFETIME: Duration = TIME_TO_ANSWER;
}

#[derive(Serialize, Deserialize)]
struct Authentication(AuthenticationState);

impl Ticket for Authentication {
    const KIND: &str = "passkey";
    const LIFETIME: Duration = TIME_TO_ANSWER;
}

/// A wiki's host may ask a browser for the platform's passkeys, so only the platform's origin counts.
fn relying_party(config: &Config) -> Passki {
    let url = &config.public_url;
    Passki::new(url.host(), &[url.origin()], url.host())
}

fn unproven(why: impl ToString) -> Refusal {
    let why = crate::outbound::explanation::for_the_log(&why.to_string(), &[]);
    tracing::warn!(why, "a passkey was refused");
    let hint =
        "The browser's answer did not prove what it had to. Try again, or use another passkey.";
    Refusal::fixed(StatusCode::FORBIDDEN, "That passkey was not accepted", hint)
}

fn as_stored(passkey: &Passkey) -> StoredPasskey {
    let mut stored = StoredPasskey::default();
    stored.credential_id = Passki::base64_decode(&passkey.id).unwrap_or_default();
    stored.public_key.clone_from(&passkey.public_key);
    (stored.algorithm, stored.counter) = (passkey.algorithm, passkey.counter);
    stored
}

/// Whether the answer's signature counter is zero. It follows a hash and a byte of flags.
fn counts_nothing(credential: &AuthenticationCredential) -> bool {
    let data = Passki::base64_decode(&credential.response.authenticator_data).unwrap_or_default();
    data.get(33..37) == Some(&[0; 4])
}

/// For a new passkey if the form has a link's code or the session's token, and else for a sign-in.
pub async fn options(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Refusal> {
    require_same_origin(&visit, &headers)?;
    let (leave, who) = if let Some(code) = fields.get("code") {
        let link = links::open(&login, Digest::of(code)).await?;
        (Leave::Link(link.secret.to_base64()), Subject::Email(link.email))
    } else if let Some(token) = fields.get("csrf_token") {
        let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
        csrf::check_token(session, &headers, Some(token))?;
        (Leave::Session(session.id()), Subject::User(session.user().id))
    } else {
        let mut options = AuthenticationOptions::default();
        options.timeout = TIME_TO_ANSWER.as_millis() as u64;
        options.user_verification = UserVerificationRequirement::Required;
        let (challenge, state) = relying_party(&login.config)
            .start_passkey_authentication(&[], options)
            .map_err(anyhow::Error::from)?;
        let key = Digest::of(&challenge.challenge);
        login
            .store
            .write(move |db| db.put_ticket(key, &Authentication(state), Time::now()))
            .await?;
        return Ok(Json(json!(challenge)));
    };
    let config = login.config.clone();
    let begin = move |db: &Db<'_>| {
        let user = db.user_named(&who)?;
        let own = user.as_ref().and_then(User::own_identity);
        let handle = own
            .and_then(|own| Passki::base64_decode(&own.subject).ok())
            .unwrap_or_else(|| random::<32>().into());
        let had: Vec<_> = db.passkeys_of(own)?.iter().map(as_stored).collect();
        let mut options = RegistrationOptions::default();
        options.timeout = TIME_TO_ANSWER.as_millis() as u64;
        options.resident_key = ResidentKeyRequirement::Required;
        // It is the only factor.
        options.user_verification = UserVerificationRequirement::Required;
        options.exclude_credentials = Some(&had);
        let label = user.as_ref().map_or(who.to_string(), User::label);
        let (challenge, state) = relying_party(&config)
            .start_passkey_registration(&handle, &label, &label, options)
            .map_err(anyhow::Error::from)?;
        db.put_ticket(
            Digest::of(&challenge.challenge),
            &Registration { state, leave },
            Time::now(),
        )?;
        Ok::<_, Refusal>(Json(json!(challenge)))
    };
    login.store.write(begin).await
}

/// A challenge is used up whether or not its answer is right.
async fn redeem<T: Ticket + Send + 'static>(
    login: &Login,
    client_data: &str,
) -> Result<T, Refusal> {
    let key = Digest::of(ClientData::from_base64(client_data).map_err(unproven)?.challenge);
    login.store.write(move |db| db.redeem_ticket(key, Time::now())).await?.ok_or(USED_UP)
}

fn answer_in<T: serde::de::DeserializeOwned>(fields: &Fields) -> Result<T, Refusal> {
    serde_json::from_str(fields.get("credential").unwrap_or_default()).map_err(unproven)
}

/// The passkey that the form's `credential` proves.
pub async fn made(
    login: &Login,
    headers: &HeaderMap,
    fields: &Fields,
    leave: Leave,
) -> Result<Passkey, Refusal> {
    let credential: RegistrationCredential = answer_in(fields)?;
    let begun: Registration = redeem(login, &credential.response.client_data_json).await?;
    if begun.leave != leave {
        return Err(USED_UP);
    }
    let stored = relying_party(&login.config)
        .finish_passkey_registration(&credential, &begun.state)
        .map_err(unproven)?;
    let id = Passki::base64_encode(&stored.credential_id);
    if !(1..=MAX_ID_LENGTH).contains(&id.len()) || stored.public_key.len() > 2048 {
        return Err(unproven("its id or key is too long"));
    }
    let agent = headers.get(USER_AGENT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let name = fields
        .get("passkey_name")
        .and_then(DisplayName::clean)
        .or_else(|| DisplayName::clean(&browser_name(agent)));
    Ok(Passkey {
        id,
        handle: begun.state.user.id,
        name: name.unwrap_or_else(DisplayName::unnamed),
        public_key: stored.public_key,
        algorithm: stored.algorithm,
        counter: stored.counter,
        created_at: Time::now(),
        last_used_at: None,
    })
}

/// From the account page.
pub async fn add(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    csrf::check_token(session, &headers, fields.get("csrf_token"))?;
    let (config, user, session) = (login.config.clone(), session.user().id, session.id());
    let passkey = made(&login, &headers, &fields, Leave::Session(session)).await?;
    let add = move |db: &Db<'_>| {
        if !db.has_session(session)? {
            return Err(Refusal::NOT_AUTHENTICATED);
        }
        let user = users::find(db, &Subject::User(user))?;
        Ok(passkeys::add(&ActorContext::new(db, &config, None), &user, &passkey)?)
    };
    login.store.write(add).await.map(|()| redirect("/app/account?done=AddPasskey"))
}

pub async fn sign_in(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let options = SignInOptions::of(&fields);
    let outcome = prove(&login, &visit, &headers, &fields, &options).await;
    outcome.map_err(|refusal| refusal.offering("Try again", options.url()))
}

async fn prove(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    options: &SignInOptions,
) -> Result<Response, Refusal> {
    let credential: AuthenticationCredential = answer_in(fields)?;
    let Authentication(state) = redeem(login, &credential.response.client_data_json).await?;
    let entrance = Entrance {
        way: Auth::BY_PASSKEY.into(),
        source: Some(credential.raw_id.clone()),
        advice: None,
    };
    let invitation = fields.get("invitation").map(Digest::of);
    let judge = move |act: &ActorContext<'_>| {
        let unknown = || {
            platform::Error::Refused("that passkey is not known here, or was removed. The operator can give you a link to make a new one".into())
        };
        let passkey = act.db.passkey(&credential.raw_id)?.ok_or_else(unknown)?;
        let mut stored = as_stored(&passkey);
        // A passkey that is moved to another password manager may stop counting its uses.
        if counts_nothing(&credential) {
            stored.counter = 0;
        }
        let proved =
            relying_party(act.config).finish_passkey_authentication(&credential, &state, &stored);
        let proved =
            proved.map_err(|error| platform::Error::Refused(unproven(error).to_string()))?;
        let user = act.db.user_with_identity(Identity::OURS, &passkey.handle)?;
        let is_theirs = proved
            .user_handle
            .is_some_and(|handle| Passki::base64_encode(&handle) == passkey.handle);
        let user = user.filter(|_| is_theirs).ok_or_else(unknown)?;
        let own = user.own_identity().ok_or_else(unknown)?;
        act.db.note_passkey_use(&passkey.id, proved.counter, act.now)?;
        // The invitation comes first, since it may be all that admits them.
        invitation.map(|link| platform::links::redeem_for(act, link, &user)).transpose()?;
        sign_in::sign_in(act, &VerifiedIdentity::of(own.clone()))
    };
    login.admit_by(visit, headers, entrance, options, judge).await
}
