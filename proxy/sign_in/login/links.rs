//! Signing in by a one-time link, such as an invitation.
//!
//! Mail scanners open every link, so a GET only shows a page. Posting its form uses the link up.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::admission::SignInMethod;
use super::passkeys::{self, AuthorizedBy};
use super::provider::{self, ProviderRequest};
use super::{Login, SignInOptions, link_lookup, require_same_origin};
use crate::access::Subject;
use crate::base::names::{DisplayName, Email};
use crate::base::secret::{Digest, Secret};
use crate::config::Auth;
use crate::guard::identity::{ActiveSession, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::platform::links::LinkState;
use crate::platform::sign_in::Verdict;
use crate::platform::{self, ActorContext, links, users};
use crate::sign_in::providers::Provider;
use crate::store::{Db, LinkKind, Passkey, SignInLink};
use crate::web::{Refusal, redirect, render};

const FOR_ANOTHER_BROWSER: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "This link confirms an address for the account that asked",
    "Open it in the browser where you are signed in. If you did not ask for it, ignore it.",
);
const NO_PASSKEY: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "No passkey was made",
    "Go back and make one. That needs JavaScript. The link is still good.",
);

#[derive(Template)]
#[template(path = "invite.html")]
struct InvitePage<'a> {
    code: &'a str,
    email: &'a Email,
    host: &'a str,
    copied: Option<CopiedInvitation>,
    /// The browser's session, if the link can be used for that account.
    session: Option<&'a ActiveSession>,
    is_a_confirmation: bool,
    asks_name: bool,
    /// Whether the page offers to make a passkey.
    with_passkey: bool,
    /// Whether the page offers to sign in without making a passkey.
    without_passkey: bool,
    /// The providers that the page offers to sign in with.
    providers: &'a [Provider],
}

/// What the page shows of an invitation that an owner copied and sent by themselves.
struct CopiedInvitation {
    wiki_name: DisplayName,
    /// The options of a sign-in that leads to the wiki.
    options: SignInOptions,
}

/// Shows the page that a link opens.
pub async fn page(
    State(login): State<Arc<Login>>,
    visit: Visit,
    fields: Fields,
) -> Result<Response, Refusal> {
    let code = fields.get("code").unwrap_or_default();
    let session = visit.principal.session();
    let link = match link_lookup::state_of(&login, code).await? {
        // People keep an invitation as their way to the wiki.
        LinkState::Needless(link) => return Ok(send_onward(&login, &visit, &link).await),
        LinkState::Used(link) if session.is_some() => {
            return Ok(send_onward(&login, &visit, &link).await);
        }
        state => link_lookup::require_open(state)?,
    };
    let session = session.filter(|session| links::is_usable_by(&link, session.user()));
    let is_a_confirmation = link.kind == LinkKind::Confirmation;
    if is_a_confirmation && session.is_none() {
        return Err(FOR_ANOTHER_BROWSER);
    }

    let is_copied = link.kind == LinkKind::CopiedInvitation;
    let address = Subject::Email(link.email.clone());
    let wiki_id = link.wiki;
    let read_user_and_wiki = move |db: &Db<'_>| -> Result<_, Refusal> {
        let wiki = match wiki_id {
            Some(id) if is_copied => db.wiki_with_id(id)?,
            _ => None,
        };
        Ok((db.user_named(&address)?, wiki))
    };
    let (user, wiki) = login.store.read(read_user_and_wiki).await?;
    let options = options_for(&login, &visit, &link).await;

    let auth = &login.config.auth;
    let page = InvitePage {
        code,
        email: &link.email,
        host: login.config.public_url.host(),
        copied: wiki.map(|wiki| CopiedInvitation { wiki_name: wiki.name, options }),
        session,
        is_a_confirmation,
        asks_name: is_copied || user.is_none_or(|user| user.given_name.is_none()),
        with_passkey: auth.passkeys && link.kind != LinkKind::SignIn,
        without_passkey: auth.by_mail && !is_copied,
        providers: if link.kind == LinkKind::Operators { &login.providers } else { &[] },
    };
    Ok(render(StatusCode::OK, &page))
}

/// Returns the options of a sign-in that goes where the link leads, or to the front page if that
/// address is refused. The link's wiki may have gone since the link was made.
async fn options_for(login: &Login, visit: &Visit, link: &SignInLink) -> SignInOptions {
    let is_reachable = login.resolve(visit.site(), &link.return_to).await.is_ok();
    SignInOptions::returning_to(if is_reachable { link.return_to.clone() } else { "/".into() })
}

/// Sends the browser to where the link leads, by way of a sign-in if it needs one.
async fn send_onward(login: &Login, visit: &Visit, link: &SignInLink) -> Response {
    redirect(&options_for(login, visit, link).await.url())
}

/// Answers whichever of the page's forms was posted.
pub async fn accept(
    State(login): State<Arc<Login>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    require_same_origin(&visit, &headers)?;
    let link = link_lookup::find_open(&login, fields.get("code").unwrap_or_default()).await?;
    let options = options_for(&login, &visit, &link).await;
    if fields.get("as_me").is_some() {
        redeem_for_current_user(&login, &visit, &headers, &fields, link.secret).await?;
        return Ok(redirect(&options.url()));
    }
    if let Some(id) = fields.get("provider") {
        let request = ProviderRequest {
            provider: login.provider(id)?,
            typed_handle: fields.get("handle"),
            options: SignInOptions { choose_account: true, ..options },
            link_to: None,
            by_link: Some(link.secret),
        };
        return provider::start_or_refuse(&login, &visit, &headers, request).await;
    }
    let auth = &login.config.auth;
    let passkey = match fields.get("credential") {
        Some(_) if auth.passkeys => {
            let authorized_by = AuthorizedBy::Link(link.secret.to_base64());
            Some(passkeys::finish_registration(&login, &headers, &fields, authorized_by).await?)
        }
        // A copied invitation does not prove its address, so no mail could ever let its holder in
        // again. They must make a passkey.
        None if auth.by_mail && link.kind != LinkKind::CopiedInvitation => None,
        _ => return Err(NO_PASSKEY),
    };
    let name = fields.get("name").and_then(DisplayName::clean);
    let redemption = Redemption { link: link.secret, name, passkey };
    sign_in(&login, &visit, &headers, redemption, &options).await
}

async fn redeem_for_current_user(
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
        links::redeem_while_signed_in(
            &ActorContext::new(db, &config, None),
            link,
            &users::find(db, &user)?,
        )
    };
    Ok(login.store.write(redeem).await?)
}

/// A link that is being used to sign in, with what its holder has entered.
pub struct Redemption {
    /// The hash of the link's secret.
    pub link: Digest,
    pub name: Option<DisplayName>,
    /// The passkey that the holder has just made, which is not yet stored.
    pub passkey: Option<Passkey>,
}

/// Uses up a link, and signs its holder in.
pub async fn sign_in(
    login: &Login,
    visit: &Visit,
    headers: &HeaderMap,
    redemption: Redemption,
    options: &SignInOptions,
) -> Result<Response, Refusal> {
    let Redemption { link, name, passkey } = redemption;
    let provider = if passkey.is_some() { Auth::BY_PASSKEY } else { Auth::BY_LINK };
    let method = SignInMethod {
        provider: provider.into(),
        source: passkey.as_ref().map(|passkey| passkey.id.clone()),
        advice_if_refused: None,
    };
    let judge = move |act: &ActorContext<'_>| {
        let user_handle = match &passkey {
            Some(passkey) => passkey.handle.clone(),
            None => Secret::generate().expose().to_owned(),
        };
        let verdict = links::redeem(act, link, &user_handle, name)?;
        if let Verdict::Admitted(user) = &verdict
            && let Some(passkey) = &passkey
        {
            platform::passkeys::add(act, user, passkey)?;
        }
        Ok(verdict)
    };
    login.admit(visit, headers, method, options, judge).await
}
