//! The consent page, and the code that a person's consent gives a client.
//!
//! Nobody is redirected to a client before they have signed in and the client's address has been
//! checked. The form carries the request along, and it is checked again in full when it comes back.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};

use super::authorization_request::{AuthorizationRequest, Offer, ReadError, WikiChoice};
use super::client_documents::document_url;
use super::code::Code;
use super::error::{ErrorCode, OAuthError};
use super::redirect_uri::RedirectUri;
use super::{Server, asks_for_offline_access};
use crate::access::{Scope, Subtree};
use crate::base::clock::Time;
use crate::guard::identity::{ActiveSession, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::guard::route::{ALL_WIKIS, login_url};
use crate::store::{self, Client, Db};
use crate::web::{Refusal, redirect, render};

/// The parameters of the client's request that the consent form carries along.
const CARRIED_PARAMETERS: [&str; 8] = [
    "response_type",
    "client_id",
    "redirect_uri",
    "state",
    "scope",
    "resource",
    "code_challenge",
    "code_challenge_method",
];

const MAX_PICKED_WIKIS: usize = 1000;

const NONE_PICKED: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "No wiki was picked",
    "Go back, and tick at least one.",
);

#[derive(Template)]
#[template(path = "consent.html")]
struct ConsentPage<'a> {
    session: &'a ActiveSession,
    client: &'a Client,
    /// The host that vouches for the client's name, if any does.
    publisher: Option<String>,
    /// Where the person will be sent back to.
    back: &'a RedirectUri,
    wikis: &'a [WikiChoice],
    /// Whether the client named the wiki.
    is_named: bool,
    /// Whether the client asks for the address that serves several wikis.
    is_for_all: bool,
    offers_write: bool,
    offers_proposing: bool,
    /// The names and values of the form's hidden fields.
    carried: Vec<(&'static str, &'a str)>,
}

impl ConsentPage<'_> {
    fn has_only_upstreams(&self) -> bool {
        self.wikis.iter().all(|wiki| wiki.has_upstream)
    }
}

pub async fn consent_page(
    State(server): State<Arc<Server>>,
    visit: Visit,
    fields: Fields,
) -> Result<Response, Refusal> {
    let request = match AuthorizationRequest::read(&server, &visit, &fields).await {
        Ok(request) => request,
        // The redirect does not depend on the `Accept` header, since some clients try this address
        // themselves before they open a browser at it.
        Err(ReadError::NoSession) if visit.principal.user().is_none() => {
            let this_page = [visit.site().url.path(), visit.target.path.with_query()].concat();
            return Ok(redirect(&login_url(&this_page)));
        }
        Err(error) => return Err(error.into()),
    };
    let wikis = match request.offer().await? {
        Offer::Wikis(wikis) => wikis,
        Offer::Mistake(error) => return Ok(request.redirect_with_error(&error)),
    };
    let carried = CARRIED_PARAMETERS.into_iter().filter_map(|name| Some((name, fields.get(name)?)));
    let scope = request.scope();
    let page = ConsentPage {
        session: request.session,
        client: &request.client,
        publisher: document_url(&request.client.id).map(|url| url.authority().to_owned()),
        back: &request.redirect_uri,
        wikis: &wikis,
        is_named: request.named_wiki().is_some(),
        is_for_all: request.is_for_all_wikis(),
        offers_write: scope == Scope::Write && wikis.iter().any(|wiki| wiki.can_write),
        offers_proposing: scope > Scope::Read && wikis.iter().any(|wiki| wiki.can_propose),
        carried: carried.collect(),
    };
    let status = if wikis.is_empty() { StatusCode::FORBIDDEN } else { StatusCode::OK };
    Ok(render(status, &page))
}

/// Answers the consent form, by sending the browser back to the client with a code or an error.
pub async fn decide(
    State(server): State<Arc<Server>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let request = AuthorizationRequest::read(&server, &visit, &fields).await?;
    csrf::check_token(request.session, &headers, fields.get("csrf_token"))?;
    if fields.get("decision") != Some("allow") {
        let error = OAuthError::new(ErrorCode::AccessDenied, "The person said no.");
        return Ok(request.redirect_with_error(&error));
    }
    let offered = match request.offer().await? {
        Offer::Wikis(wikis) => wikis,
        Offer::Mistake(error) => return Ok(request.redirect_with_error(&error)),
    };
    let code = code_for_consent(&server, &request, &fields, &offered)?;
    let client = request.client.clone();
    let issue = move |db: &Db<'_>| {
        record_use_of(db, client)?;
        db.issue_ticket(&code, Time::now())
    };
    let secret = server.store.write(issue).await?;
    Ok(request.redirect_with_code(secret.expose()))
}

/// Reads from the form what the person has allowed, within what they were `offered`.
fn code_for_consent(
    server: &Server,
    request: &AuthorizationRequest<'_>,
    fields: &Fields,
    offered: &[WikiChoice],
) -> Result<Code, Refusal> {
    let is_for_all_wikis = request.is_for_all_wikis();
    let max_picked = if is_for_all_wikis { MAX_PICKED_WIKIS } else { 1 };
    let picked = picked_wikis(fields, offered, max_picked);
    let Some(first) = picked.first() else {
        return Err(if is_for_all_wikis { NONE_PICKED } else { Refusal::NO_ACCESS });
    };
    let folder = picked_folder(fields)?;
    if folder.is_some() && first.has_upstream {
        return Err(Refusal::NOT_FOR_AN_UPSTREAM);
    }
    let audience = if is_for_all_wikis {
        format!("{}{ALL_WIKIS}", server.config.public_url)
    } else {
        format!("{}/mcp", first.url)
    };
    Ok(Code {
        client_id: request.client.id.clone(),
        client_name: request.client.name.to_string(),
        redirect_uri: request.redirect_uri.as_str().into(),
        challenge: fields.get("code_challenge").unwrap_or_default().into(),
        user: request.session.user().id,
        provider: request.session.provider().into(),
        wiki: if is_for_all_wikis { None } else { Some(first.id) },
        picked: if is_for_all_wikis { picked.iter().map(|wiki| wiki.id).collect() } else { vec![] },
        audience,
        scope: picked_scope(fields, &picked).min(request.scope()),
        folder: folder.map(|folder| folder.to_string()),
        asked_for_offline_access: asks_for_offline_access(fields),
    })
}

/// Returns the offered wikis that are among the first `max` that the form names.
fn picked_wikis<'a>(fields: &Fields, offered: &'a [WikiChoice], max: usize) -> Vec<&'a WikiChoice> {
    let wiki_fields = fields.posted().iter().filter(|(name, _)| name == "wiki");
    let ids: Vec<&str> = wiki_fields.take(max).map(|(_, id)| id.as_str()).collect();
    offered.iter().filter(|wiki| ids.contains(&wiki.id.to_string().as_str())).collect()
}

/// Returns the scope that the form names, lowered to what the person may do in some picked wiki.
fn picked_scope(fields: &Fields, picked: &[&WikiChoice]) -> Scope {
    match fields.get("access") {
        Some("write") if picked.iter().any(|wiki| wiki.can_write) => Scope::Write,
        Some("write" | "propose") if picked.iter().any(|wiki| wiki.can_propose) => Scope::Propose,
        _ => Scope::Read,
    }
}

fn picked_folder(fields: &Fields) -> Result<Option<Subtree>, Refusal> {
    let text = fields.get("folder").unwrap_or_default();
    if text.trim().is_empty() {
        return Ok(None);
    }
    let folder = text.parse::<Subtree>().map_err(|why| {
        Refusal::new(StatusCode::BAD_REQUEST, why.0, "Go back, and mend it or leave it empty.")
    })?;
    Ok(Some(folder))
}

/// Records that a person has consented to `client`. A client with a document is stored only while
/// it has keys, which is how the token endpoint learns that it has them.
fn record_use_of(db: &Db<'_>, client: Client) -> store::Result<()> {
    if document_url(&client.id).is_none() {
        db.mark_client_used(&client.id)
    } else if client.keys.is_some() {
        db.insert_client(&Client { is_used: true, ..client }, Time::now())
    } else {
        db.delete_client(&client.id)
    }
}
