//! Getting in by a one-time link, and asking for one by mail. A GET uses nothing up, since mail
//! scanners open every link.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::passkeys::{self, Leave};
use super::provider::{self, ProviderRequest};
use super::{Entrance, Login, SignInOptions, require_same_origin};
use crate::access::Subject;
use crate::base::names::{DisplayName, Email};
use crate::base::secret::{Digest, Secret};
use crate::config::Auth;
use crate::guard::identity::{SignedIn, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::links::LinkState;
use crate::platform::sign_in::Verdict;
use crate::platform::{self, ActorContext, links, users};
use crate::sign_in::providers::Provider;
use crate::store::{Db, Link, LinkKind, Passkey};
use crate::web::{Refusal, redirect, render, subscriber};

const USED_UP: Refusal = Refusal::fixed(
    StatusCode::GONE,
    "This link is used up or has expired",
    "A link works once. If you have used it, sign in. If not, ask whoever sent it for a new one.",
);
const WITHDRAWN: Refusal = Refusal::fixed(
    StatusCode::GONE,
    "This invitation has been withdrawn",
    "It lets nobody in. If you did not expect that, ask whoever sent it for a new one.",
);
const FOR_ANOTHER_BROWSER: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "This link confirms an address for the account that asked",
    "Open it in the browser where you are signed in. If you did not ask for it, ignore it.",
);

async fn look_up(login: &Login, secret: Digest) -> Result<LinkState, Refusal> {
    let config = login.config.clone();
    let look_up = move |db: &Db<'_>| links::look_up(&ActorContext::new(db, &config, None), secret);
    Ok(login.store.read(look_up).await?)
}

fn require_open(state: LinkState) -> Result<Link, Refusal> {
    match state {
        LinkState::Open(link) => Ok(link),
        LinkState::Withdrawn => Err(WITHDRAWN),
        LinkState::Used(link) | LinkState::Needless(link) => {
            Err(USED_UP.offering("Sign in", SignInOptions::to(link.return_to).url()))
        }
        LinkState::Unknown => Err(USED_UP.offering("Sign in", "/auth/login".into())),
    }
}

pub async fn open(login: &Login, secret: Digest) -> Result<Link, Refusal> {
    require_open(look_up(login, secret).await?)
}

/// Where the link leads. Its wiki may have gone since it was made.
async fn destination(login: &Login, visit: &Visit, link: &Link) -> SignInOptions {
    let is_there = login.resolve(visit.site(), &link.return_to).await.is_ok();
    SignInOptions::to(if is_there { link.return_to.clone() } else { "/".into() })
}

#[derive(Template)]
#[template(path = "invite.html")]
struct InvitePage<'a> {
    code: &'a str,
    email: &'a Email,
    host: &'a str,
    /// For a copied invitation: the name of its wiki, and the way there.
    copied: Option<(DisplayName, SignInOptions)>,
    /// The browser's session, if the link can be used for that account.
    session: Option<&'a SignedIn>,
    is_a_confirmation: bool,
    asks_name: bool,
    with_passkey: bool,
    without_passkey: bool,
    providers: &'a [Provider],
}

pub async fn page(
    State(login): State<Arc<Login>>,
    visit: Visit,
    fields: Fields,
) -> Result<Response, Refusal> {
    let code = fields.get("code").unwrap_or_default();
    let auth = &login.config.auth;
    let session = visit.principal.session();
    let link = match look_up(&login, Digest::of(code)).await? {
        // People keep an invitation as their way to the wiki.
        LinkState::Needless(link) => return go_on(&login, &visit, &link).await,
        LinkState::Used(link) if session.is_some() => return go_on(&login, &visit, &link).await,
        state => require_open(state)?,
    };
    let session = session.filter(|session| links::suits(&link, session.user()));
    if link.kind == LinkKind::Confirmation && session.is_none() {
        return Err(FOR_ANOTHER_BROWSER);
    }
    let is_copied = link.kind == LinkKind::CopiedInvitation;
    let address = Subject::Email(link.email.clone());
    let wiki = link.wiki.filter(|_| is_copied);
    let read = move |db: &Db<'_>| {
        let wiki = wiki.map(|id| db.wiki_with_id(id)).transpose()?.flatten();
        Ok::<_, Refusal>((db.user_named(&address)?, wiki))
    };
    let (user, wiki) = login.store.read(read).await?;
    let onwards = destination(&login, &visit, &link).await;
    let page = InvitePage {
        code,
        email: &link.email,
        host: login.config.public_url.host(),
        copied: wiki.map(|wiki| (wiki.name, onwards)),
        session,
        is_a_confirmation: link.kind == LinkKind::Confirmation,
        asks_name: is_copied || user.is_none_or(|user| user.given_name.is_none()),
        with_passkey: auth.passkeys && link.kind != LinkKind::SignIn,
        without_passkey: auth.by_mail && !is_copied,
        providers: if link.kind == LinkKind::Operators { &login.providers } else { &[] },
    };
    Ok(render(StatusCode::OK, &page))
}

/// Sends the browser to where the link leads, by way of a sign-in if it needs one.
async fn go_on(login: &Login, visit: &Visit, link: &Link) -> Result<Response, Refusal> {
    Ok(redirect(&destination(login, visit, link).await.url()))
}

pub async fn accept(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let auth = &login.config.auth;
    let link = open(&login, Digest::of(fields.get("code").unwrap_or_default())).await?;
    let options = destination(&login, &visit, &link).await;
    if fields.get("as_me").is_some() {
        accept_from_inside(&login, &visit, &headers, &fields, link.secret).await?;
        return Ok(redirect(&options.url()));
    }
    if let Some(id) = fields.get("provider") {
        let request = ProviderRequest {
            provider: login.provider(id)?,
            typed: fields.get("handle"),
            options: SignInOptions { choose_account: true, ..options },
            link_to: None,
            by_link: Some(link.secret),
        };
        return provider::depart_or_refuse(&login, &visit, &headers, request).await;
    }
    let passkey = match fields.get("credential") {
        Some(_) if auth.passkeys => Some(
            passkeys::made(&login, &headers, &fields, Leave::Link(link.secret.to_base64())).await?,
        ),
        // With an address that is only claimed, no mail could ever let them in again.
        None if auth.by_mail && link.kind != LinkKind::CopiedInvitation => None,
        _ => {
            let hint = "Go back and make one. That needs JavaScript. The link is still good.";
            return Err(Refusal::fixed(StatusCode::BAD_REQUEST, "No passkey was made", hint));
        }
    };
    let name = fields.get("name").and_then(DisplayName::clean);
    enter(&login, &visit, &headers, Arrival { link: link.secret, name, passkey }, &options).await
}

async fn accept_from_inside(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    fields: &Fields,
    link: Digest,
) -> Result<(), Refusal> {
    let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED)?;
    csrf::check_token(session, headers, fields.get("csrf_token"))?;
    let config = login.config.clone();
    let user = Subject::User(session.user().id);
    let redeem = move |db: &Db<'_>| {
        links::redeem_for(&ActorContext::new(db, &config, None), link, &users::find(db, &user)?)
    };
    Ok(login.store.write(redeem).await?)
}

/// What someone brings who comes in by a link.
struct Arrival {
    link: Digest,
    name: Option<DisplayName>,
    passkey: Option<Passkey>,
}

async fn enter(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    Arrival { link, name, passkey }: Arrival,
    options: &SignInOptions,
) -> Result<Response, Refusal> {
    let way = if passkey.is_some() { Auth::BY_PASSKEY } else { Auth::BY_LINK };
    let entrance = Entrance {
        way: way.into(),
        source: passkey.as_ref().map(|one| one.id.clone()),
        advice: None,
    };
    let judge = move |act: &ActorContext<'_>| {
        let handle = passkey
            .as_ref()
            .map_or_else(|| Secret::generate().expose().to_owned(), |one| one.handle.clone());
        let verdict = links::redeem(act, link, &handle, name)?;
        if let (Verdict::Admitted(user), Some(passkey)) = (&verdict, &passkey) {
            platform::passkeys::add(act, user, passkey)?;
        }
        Ok(verdict)
    };
    login.admit_by(visit, headers, entrance, options, judge).await
}

#[derive(Template)]
#[template(path = "code.html")]
struct CodePage<'a> {
    options: SignInOptions,
    email: &'a str,
    attempt: &'a str,
    is_wrong: bool,
}

/// The answer is the same for every address.
pub async fn ask_for_mail(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let options = SignInOptions::of(&fields);
    let email: Email = fields.get("email").unwrap_or_default().parse().map_err(|why| {
        Refusal::from(platform::Error::Invalid(why)).offering("Try again", options.url())
    })?;
    let return_to = login.resolve(visit.site(), &options.return_to).await?.seen_from(visit.site());
    let (config, client, attempt) =
        (login.config.clone(), subscriber(visit.target.client.address), Secret::generate());
    let page = render(
        StatusCode::OK,
        &CodePage { options, email: email.as_str(), attempt: attempt.expose(), is_wrong: false },
    );
    // Not waited for, so that the time does not tell either.
    tokio::spawn(async move {
        let mail = move |db: &Db<'_>| {
            links::mail_a_sign_in(
                &ActorContext::new(db, &config, None),
                &email,
                &attempt,
                &return_to,
                client,
            )
        };
        if let Err(error) = login.store.write(mail).await {
            tracing::error!(%error, "a sign-in mail could not be queued");
        }
    });
    Ok(page)
}

pub async fn type_code(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let [attempt, typed, email] =
        ["attempt", "typed", "email"].map(|name| fields.get(name).unwrap_or_default());
    let (code, options) =
        (links::code_of(&Secret::new(attempt), typed), SignInOptions::of(&fields));
    match login.store.write(move |db| db.try_code(&code)).await? {
        Some(link) => {
            let arrival = Arrival { link, name: None, passkey: None };
            enter(&login, &visit, &headers, arrival, &options).await
        }
        None => {
            Ok(render(StatusCode::FORBIDDEN, &CodePage { options, email, attempt, is_wrong: true }))
        }
    }
}
