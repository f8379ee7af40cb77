//! WebAuthn: making a passkey, and signing in with one.
//!
//! The page's script fetches `options`, passes them to the browser, and posts the browser's answer
//! in the form's `credential` field.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use passki::{
    AuthenticationCredential, AuthenticationOptions, AuthenticationState, ClientData, Passki,
    RegistrationCredential, RegistrationOptions, RegistrationState, ResidentKeyRequirement,
    StoredPasskey, UserVerificationRequirement,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::admission::SignInMethod;
use super::{Login, SignInOptions, link_lookup, require_same_origin, user_agent};
use crate::access::Subject;
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{DisplayName, SessionId};
use crate::base::secret::{Digest, random};
use crate::config::{Auth, Config};
use crate::guard::identity::csrf;
use crate::guard::own_routes::{Fields, Visit};
use crate::outbound::explanation;
use crate::platform::sign_in::{self, VerifiedIdentity};
use crate::platform::{self, ActorContext, passkeys, users};
use crate::store::{Db, Identity, Passkey, Ticket, User};
use crate::web::json::Json;
use crate::web::{Refusal, browser_name, redirect};

const TIME_TO_ANSWER: Duration = MINUTE.saturating_mul(5);
/// This is WebAuthn's own limit on a credential's id, as a length in base64.
const MAX_ID_LENGTH: usize = 1364;
const MAX_PUBLIC_KEY_BYTES: usize = 2048;
/// In an authenticator's data, the signature counter follows a hash and a byte of flags.
const COUNTER_BYTES: Range<usize> = 33..37;

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This request for a passkey is used up",
    "It works once, and for five minutes. Start it again.",
);
const NOT_ACCEPTED: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "That passkey was not accepted",
    "The browser's answer did not prove what it had to. Try again, or use another passkey.",
);

/// What gives someone the right to make a passkey. A registration must finish with the same session
/// or link that began it.
#[derive(PartialEq, Serialize, Deserialize)]
pub enum AuthorizedBy {
    Session(SessionId),
    /// The hash of a one-time link's secret, in base64.
    Link(String),
}

/// A registration that waits for the browser's answer. It is stored under its challenge's hash.
#[derive(Serialize, Deserialize)]
struct Registration {
    state: RegistrationState,
    /// Stored tickets have this field under the name `leave`.
    #[serde(rename = "leave")]
    authorized_by: AuthorizedBy,
}

impl Ticket for Registration {
    const KIND: &str = "new-passkey";
    const LIFETIME: Duration = TIME_TO_ANSWER;
}

/// A sign-in that waits for the browser's answer. It is stored under its challenge's hash.
#[derive(Serialize, Deserialize)]
struct Authentication(AuthenticationState);

impl Ticket for Authentication {
    const KIND: &str = "passkey";
    const LIFETIME: Duration = TIME_TO_ANSWER;
}

/// Returns the options for making a passkey if the form has a link's code or the session's CSRF
/// token, and otherwise those for signing in.
pub async fn options(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Json, Refusal> {
    require_same_origin(&visit, &headers)?;
    if let Some(code) = fields.get("code") {
        let link = link_lookup::find_open(&login, code).await?;
        let authorized_by = AuthorizedBy::Link(link.secret.to_base64());
        return begin_registration(&login, Subject::Email(link.email), authorized_by).await;
    }
    if let Some(token) = fields.get("csrf_token") {
        let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
        csrf::check_token(session, &headers, Some(token))?;
        let authorized_by = AuthorizedBy::Session(session.id());
        return begin_registration(&login, Subject::User(session.user().id), authorized_by).await;
    }
    begin_authentication(&login).await
}

/// Begins making a passkey for `owner`, who need not have an account yet.
async fn begin_registration(
    login: &Login,
    owner: Subject,
    authorized_by: AuthorizedBy,
) -> Result<Json, Refusal> {
    let config = login.config.clone();
    let begin = move |db: &Db<'_>| {
        let user = db.user_named(&owner)?;
        let identity = user.as_ref().and_then(User::own_identity);
        let user_handle = identity
            .and_then(|identity| Passki::base64_decode(&identity.subject).ok())
            .unwrap_or_else(|| random::<32>().into());
        let existing: Vec<_> = db.passkeys_of(identity)?.iter().map(to_stored_passkey).collect();
        let mut options = RegistrationOptions::default();
        options.timeout = TIME_TO_ANSWER.as_millis() as u64;
        options.resident_key = ResidentKeyRequirement::Required;
        // The passkey is the only factor, so the device must check who is using it.
        options.user_verification = UserVerificationRequirement::Required;
        options.exclude_credentials = Some(&existing);
        let label = user.as_ref().map_or(owner.to_string(), User::label);
        let (challenge, state) = relying_party(&config)
            .start_passkey_registration(&user_handle, &label, &label, options)
            .map_err(anyhow::Error::from)?;
        let key = Digest::of(&challenge.challenge);
        db.put_ticket(key, &Registration { state, authorized_by }, Time::now())?;
        Ok(Json(json!(challenge)))
    };
    login.store.write(begin).await
}

/// Checks the browser's answer to a registration, and returns the passkey for the caller to store.
pub async fn finish_registration(
    login: &Login,
    headers: &HeaderMap,
    fields: &Fields,
    authorized_by: AuthorizedBy,
) -> Result<Passkey, Refusal> {
    let credential: RegistrationCredential = credential_in(fields)?;
    let registration: Registration =
        redeem_challenge(login, &credential.response.client_data_json).await?;
    if registration.authorized_by != authorized_by {
        return Err(USED_UP);
    }
    let stored = relying_party(&login.config)
        .finish_passkey_registration(&credential, &registration.state)
        .map_err(reject)?;
    let id = Passki::base64_encode(&stored.credential_id);
    if !(1..=MAX_ID_LENGTH).contains(&id.len()) || stored.public_key.len() > MAX_PUBLIC_KEY_BYTES {
        return Err(reject("its id or key is too long"));
    }
    let name = fields
        .get("passkey_name")
        .and_then(DisplayName::clean)
        .or_else(|| DisplayName::clean(&browser_name(user_agent(headers))));
    Ok(Passkey {
        id,
        handle: registration.state.user.id,
        name: name.unwrap_or_else(DisplayName::unnamed),
        public_key: stored.public_key,
        algorithm: stored.algorithm,
        counter: stored.counter,
        created_at: Time::now(),
        last_used_at: None,
    })
}

/// Adds a passkey that was made on the account page to the user who is signed in.
pub async fn add(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    csrf::check_token(session, &headers, fields.get("csrf_token"))?;
    let session_id = session.id();
    let user_id = session.user().id;
    let passkey =
        finish_registration(&login, &headers, &fields, AuthorizedBy::Session(session_id)).await?;
    let config = login.config.clone();
    let add = move |db: &Db<'_>| {
        if !db.has_session(session_id)? {
            return Err(Refusal::NOT_AUTHENTICATED);
        }
        let user = users::find(db, &Subject::User(user_id))?;
        Ok(passkeys::add(&ActorContext::new(db, &config, None), &user, &passkey)?)
    };
    login.store.write(add).await?;
    Ok(redirect("/app/account?done=AddPasskey"))
}

async fn begin_authentication(login: &Login) -> Result<Json, Refusal> {
    let mut options = AuthenticationOptions::default();
    options.timeout = TIME_TO_ANSWER.as_millis() as u64;
    options.user_verification = UserVerificationRequirement::Required;
    let (challenge, state) = relying_party(&login.config)
        .start_passkey_authentication(&[], options)
        .map_err(anyhow::Error::from)?;
    let key = Digest::of(&challenge.challenge);
    login.store.write(move |db| db.put_ticket(key, &Authentication(state), Time::now())).await?;
    Ok(Json(json!(challenge)))
}

pub async fn sign_in(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let options = SignInOptions::of(&fields);
    let outcome = finish_authentication(&login, &visit, &headers, &fields, &options).await;
    outcome.map_err(|refusal| refusal.with_link("Try again", options.url()))
}

async fn finish_authentication(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    options: &SignInOptions,
) -> Result<Response, Refusal> {
    let credential: AuthenticationCredential = credential_in(fields)?;
    let Authentication(state) =
        redeem_challenge(login, &credential.response.client_data_json).await?;
    let method = SignInMethod {
        provider: Auth::BY_PASSKEY.into(),
        source: Some(credential.raw_id.clone()),
        advice_if_refused: None,
    };
    let invitation = fields.get("invitation").map(Digest::of);
    let judge = move |act: &ActorContext<'_>| {
        let PasskeyOwner { user, identity } = authenticate(act, &credential, &state)?;
        // The invitation is redeemed first, since it may be all that admits the user.
        if let Some(link) = invitation {
            platform::links::redeem_while_signed_in(act, link, &user)?;
        }
        sign_in::sign_in(act, &VerifiedIdentity::new(identity))
    };
    login.admit(visit, headers, method, options, judge).await
}

struct PasskeyOwner {
    user: User,
    /// The user's identity with the gateway itself, to which their passkeys belong.
    identity: Identity,
}

/// Checks the browser's answer against the stored passkey, and notes that the passkey was used.
fn authenticate(
    act: &ActorContext<'_>,
    credential: &AuthenticationCredential,
    state: &AuthenticationState,
) -> platform::Result<PasskeyOwner> {
    let passkey = act.db.passkey(&credential.raw_id)?.ok_or_else(unknown_passkey)?;
    let mut stored = to_stored_passkey(&passkey);
    // A passkey that is moved to another password manager may stop counting its uses.
    if has_zero_counter(credential) {
        stored.counter = 0;
    }
    let proof = relying_party(act.config)
        .finish_passkey_authentication(credential, state, &stored)
        .map_err(|error| platform::Error::Refused(reject(error).to_string()))?;
    let user =
        act.db.user_with_identity(Identity::OURS, &passkey.handle)?.ok_or_else(unknown_passkey)?;
    let names_the_owner =
        proof.user_handle.is_some_and(|handle| Passki::base64_encode(&handle) == passkey.handle);
    if !names_the_owner {
        return Err(unknown_passkey());
    }
    let identity = user.own_identity().ok_or_else(unknown_passkey)?.clone();
    act.db.note_passkey_use(&passkey.id, proof.counter, act.now)?;
    Ok(PasskeyOwner { user, identity })
}

fn unknown_passkey() -> platform::Error {
    platform::Error::Refused(
        "that passkey is not known here, or was removed. The operator can give you a link to make \
         a new one"
            .into(),
    )
}

fn has_zero_counter(credential: &AuthenticationCredential) -> bool {
    let data = Passki::base64_decode(&credential.response.authenticator_data).unwrap_or_default();
    data.get(COUNTER_BYTES) == Some(&[0; 4])
}

/// A page on a wiki's host may ask a browser for the platform's passkeys, so only answers that were
/// given to the platform's origin count.
fn relying_party(config: &Config) -> Passki {
    let url = &config.public_url;
    Passki::new(url.host(), &[url.origin()], url.host())
}

fn credential_in<T: DeserializeOwned>(fields: &Fields) -> Result<T, Refusal> {
    serde_json::from_str(fields.get("credential").unwrap_or_default()).map_err(reject)
}

/// Returns what was stored with the challenge that `client_data` answers. A challenge is used up
/// whether or not its answer is right.
async fn redeem_challenge<T: Ticket + Send + 'static>(
    login: &Login,
    client_data: &str,
) -> Result<T, Refusal> {
    let key = Digest::of(ClientData::from_base64(client_data).map_err(reject)?.challenge);
    login.store.write(move |db| db.redeem_ticket(key, Time::now())).await?.ok_or(USED_UP)
}

/// Logs why a browser's answer was not accepted, and returns the refusal for the person.
fn reject(why: impl ToString) -> Refusal {
    let why = explanation::for_the_log(&why.to_string(), &[]);
    tracing::warn!(why, "a passkey was refused");
    NOT_ACCEPTED
}

fn to_stored_passkey(passkey: &Passkey) -> StoredPasskey {
    let mut stored = StoredPasskey::default();
    stored.credential_id = Passki::base64_decode(&passkey.id).unwrap_or_default();
    stored.public_key.clone_from(&passkey.public_key);
    stored.algorithm = passkey.algorithm;
    stored.counter = passkey.counter;
    stored
}
