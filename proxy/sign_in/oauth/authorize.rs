//! The consent page, and the code that it gives.
//!
//! Nobody is redirected before they have signed in and the client's address has been checked. The
//! form carries the request along, and it is checked again in full when it comes back.

use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::State;
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::clients::document_url;
use super::redirect_uri::RedirectUri;
use super::{OFFLINE_ACCESS, Server};
use crate::access::{self, Area, Flags, Scope};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, PublicUrl, UserId, WikiId};
use crate::base::secret::Digest;
use crate::guard::identity::{SignedIn, csrf};
use crate::guard::own_routes::{Fields, Visit};
use crate::guard::route::{ALL_WIKIS, Site, login_url};
use crate::store::{Client, Ticket, Wiki};
use crate::web::{Refusal, redirect, render};

const PARAMETERS: [&str; 8] = [
    "response_type",
    "client_id",
    "redirect_uri",
    "state",
    "scope",
    "resource",
    "code_challenge",
    "code_challenge_method",
];

const MOST_PICKED: usize = 1000;

const UNKNOWN_CLIENT: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This app is not registered here",
    "Remove the wiki from the app, and add it again.",
);
const UNKNOWN_REDIRECT: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This app gave an address that it has not registered",
    "You were not sent there, and nothing was shared. Remove the wiki from the app, and add it again.",
);

/// What a code stands for.
#[derive(Serialize, Deserialize)]
pub struct Code {
    pub client_id: String,
    pub client_name: String,
    pub redirect_uri: String,
    pub challenge: String,
    pub user: UserId,
    pub provider: String,
    pub wiki: Option<WikiId>,
    #[serde(default)]
    pub picked: Vec<WikiId>,
    pub audience: String,
    pub scope: Scope,
    #[serde(default)]
    pub folder: Option<String>,
    #[serde(default)]
    pub asked_for_offline_access: bool,
}

pub fn asks_for_offline_access(fields: &Fields) -> bool {
    fields.get("scope").is_some_and(|names| names.split(' ').any(|name| name == OFFLINE_ACCESS))
}

impl Ticket for Code {
    const KIND: &str = "code";
    const LIFETIME: Duration = Duration::from_secs(5 * 60);
}

/// A request whose client and redirect are known to belong together.
struct Request<'a> {
    server: &'a Server,
    session: &'a SignedIn,
    fields: &'a Fields,
    client: Client,
    back: RedirectUri,
}

struct Choice {
    id: WikiId,
    name: DisplayName,
    url: PublicUrl,
    can_write: bool,
    can_propose: bool,
    has_upstream: bool,
}

#[derive(Template)]
#[template(path = "consent.html")]
struct ConsentPage<'a> {
    session: &'a SignedIn,
    client: &'a Client,
    /// The host that vouches for the client's name, if any does.
    publisher: Option<String>,
    back: &'a RedirectUri,
    wikis: &'a [Choice],
    /// Whether the client named the wiki.
    is_named: bool,
    /// Whether it is for the address that serves several.
    is_for_all: bool,
    offers_write: bool,
    offers_proposing: bool,
    carried: Vec<(&'static str, &'a str)>,
}

impl ConsentPage<'_> {
    fn has_only_upstreams(&self) -> bool {
        self.wikis.iter().all(|wiki| wiki.has_upstream)
    }
}

pub async fn ask(
    State(server): State<Arc<Server>>,
    visit: Visit,
    fields: Fields,
) -> Result<Response, Refusal> {
    let request = match Request::read(&server, &visit, &fields).await {
        // Whatever it accepts: some clients try the address before they open a browser at it.
        Err(refusal)
            if refusal.is(&Refusal::NOT_AUTHENTICATED) && visit.principal.user().is_none() =>
        {
            return Ok(redirect(&login_url(
                &[visit.site().url.path(), visit.target.path.with_query()].concat(),
            )));
        }
        request => request?,
    };
    let wikis = match request.choices().await? {
        Ok(wikis) => wikis,
        Err(back_to_client) => return Ok(back_to_client),
    };
    let page = ConsentPage {
        session: request.session,
        client: &request.client,
        publisher: document_url(&request.client.id).map(|url| url.authority().to_owned()),
        back: &request.back,
        is_named: fields.get("resource").is_some() && !request.is_for_all(),
        is_for_all: request.is_for_all(),
        offers_proposing: request.scope() > Scope::Read
            && wikis.iter().any(|wiki| wiki.can_propose),
        offers_write: request.scope() == Scope::Write && wikis.iter().any(|wiki| wiki.can_write),
        wikis: &wikis,
        carried: PARAMETERS
            .into_iter()
            .filter_map(|name| Some((name, fields.get(name)?)))
            .collect(),
    };
    Ok(render(if wikis.is_empty() { StatusCode::FORBIDDEN } else { StatusCode::OK }, &page))
}

pub async fn decide(
    State(server): State<Arc<Server>>,
    visit: Visit,
    headers: HeaderMap,
    fields: Fields,
) -> Result<Response, Refusal> {
    let request = Request::read(&server, &visit, &fields).await?;
    let Request { session, client, back, .. } = &request;
    csrf::check_token(session, &headers, fields.get("csrf_token"))?;
    if fields.get("decision") != Some("allow") {
        return Ok(request.refuse("access_denied", "The person said no."));
    }
    let wikis = match request.choices().await? {
        Ok(wikis) => wikis,
        Err(back_to_client) => return Ok(back_to_client),
    };
    let is_for_all = request.is_for_all();
    let ticked = fields.posted().iter().filter(|(name, _)| name == "wiki").take(if is_for_all {
        MOST_PICKED
    } else {
        1
    });
    let ticked: Vec<&str> = ticked.map(|(_, id)| id.as_str()).collect();
    let chosen: Vec<&Choice> =
        wikis.iter().filter(|wiki| ticked.contains(&&*wiki.id.to_string())).collect();
    let none = Refusal::fixed(
        StatusCode::BAD_REQUEST,
        "No wiki was picked",
        "Go back, and tick at least one.",
    );
    let wiki = chosen.first().ok_or(if is_for_all { none } else { Refusal::NO_ACCESS })?;
    let scope = match fields.get("access") {
        Some("write") if chosen.iter().any(|wiki| wiki.can_write) => Scope::Write,
        Some("write" | "propose") if chosen.iter().any(|wiki| wiki.can_propose) => Scope::Propose,
        _ => Scope::Read,
    };
    let folder = fields
        .get("folder")
        .filter(|text| !text.trim().is_empty())
        .map(str::parse::<Area>)
        .transpose();
    let folder = folder.map_err(|why| {
        Refusal::new(StatusCode::BAD_REQUEST, why.0, "Go back, and mend it or leave it empty.")
    })?;
    if folder.is_some() && wiki.has_upstream {
        return Err(Refusal::NOT_FOR_AN_UPSTREAM);
    }
    let code = Code {
        folder: folder.map(|folder| folder.to_string()),
        client_id: client.id.clone(),
        client_name: client.name.to_string(),
        redirect_uri: back.as_str().into(),
        challenge: fields.get("code_challenge").unwrap_or_default().into(),
        user: session.user().id,
        provider: session.provider().into(),
        wiki: Some(wiki.id).filter(|_| !is_for_all),
        picked: chosen.iter().filter(|_| is_for_all).map(|wiki| wiki.id).collect(),
        audience: if is_for_all {
            format!("{}{ALL_WIKIS}", server.config.public_url)
        } else {
            format!("{}/mcp", wiki.url)
        },
        scope: scope.min(request.scope()),
        asked_for_offline_access: asks_for_offline_access(&fields),
    };
    let client = client.clone();
    let issue = move |db: &crate::store::Db<'_>| {
        // The token endpoint learns from this row that a document's client has keys.
        match (document_url(&client.id), &client.keys) {
            (Some(_), Some(_)) => {
                db.insert_client(&Client { is_used: true, ..client }, Time::now())?
            }
            (Some(_), None) => db.delete_client(&client.id)?,
            (None, _) => db.mark_client_used(&client.id)?,
        }
        db.issue_ticket(&code, Time::now())
    };
    Ok(request.send_back([("code", server.store.write(issue).await?.expose())]))
}

impl<'a> Request<'a> {
    async fn read(
        server: &'a Server,
        visit: &'a Visit,
        fields: &'a Fields,
    ) -> Result<Self, Refusal> {
        let session = visit.principal.session().ok_or(Refusal::NOT_AUTHENTICATED);
        let id = fields.get("client_id").ok_or(UNKNOWN_CLIENT)?.to_owned();
        let client = match document_url(&id) {
            None => server.store.read(move |db| db.client(&id)).await?.ok_or(UNKNOWN_CLIENT)?,
            // Only someone who has signed in can have us fetch a URL.
            Some(url) => {
                session.clone()?;
                server.documents.client(&url).await.map_err(|cause| {
                    let hint = format!("Its description at {url} is not usable: {cause:#}");
                    Refusal::new(StatusCode::BAD_REQUEST, "This app could not be identified", hint)
                })?
            }
        };
        let only = client.redirect_uris.first().filter(|_| client.redirect_uris.len() == 1);
        let back =
            fields.get("redirect_uri").or(only.map(String::as_str)).and_then(RedirectUri::parse);
        let back = back.filter(|back| client.redirect_uris.iter().any(|one| back.matches(one)));
        let back = back.ok_or(UNKNOWN_REDIRECT)?;
        Ok(Self { server, session: session?, fields, client, back })
    }

    fn is_for_all(&self) -> bool {
        self.fields
            .get("resource")
            .is_some_and(|resource| Site::is_resource_for_all(&self.server.config, resource))
    }

    fn scope(&self) -> Scope {
        Scope::among(self.fields.get("scope")).unwrap_or(Scope::Write)
    }

    /// The wikis that the person could connect. `Ok(Err(_))` tells the client of its mistake.
    async fn choices(&self) -> Result<Result<Vec<Choice>, Response>, Refusal> {
        let (fields, Server { config, store, directory, .. }) = (self.fields, self.server);
        if fields.get("response_type") != Some("code") {
            return Ok(
                Err(self.refuse("unsupported_response_type", "response_type must be code.")),
            );
        }
        if fields.get("code_challenge_method") != Some("S256")
            || fields.get("code_challenge").and_then(Digest::from_base64).is_none()
        {
            return Ok(Err(self.refuse("invalid_request", "PKCE with S256 is required.")));
        }
        let user = self.session.user().clone();
        let choice = |wiki: &Wiki, url| {
            let flags = access::decide(&wiki.policy, self.session.user().caller());
            let can_write = flags.intersects(Flags::WRITE | Flags::UPLOAD);
            (!flags.is_empty() && (wiki.upstream.is_none() || !self.is_for_all())).then(|| Choice {
                id: wiki.id,
                name: wiki.name.clone(),
                url,
                can_write,
                can_propose: wiki.upstream.is_none()
                    && flags.intersects(Flags::WRITE | Flags::PROPOSE),
                has_upstream: wiki.upstream.is_some(),
            })
        };
        let Some(resource) = fields.get("resource").filter(|_| !self.is_for_all()) else {
            let root = config.root_wiki.clone();
            let list = move |db: &crate::store::Db<'_>| {
                let mut wikis = db.wikis_granted_to(user.status.someone().granted)?;
                let root = root.filter(|root| wikis.iter().all(|wiki| wiki.slug != *root));
                wikis.extend(root.map(|slug| db.wiki(&slug)).transpose()?.flatten());
                Ok::<_, Refusal>(wikis)
            };
            let wikis = store.read(list).await?;
            return Ok(Ok(wikis
                .iter()
                .filter_map(|one| choice(one, config.wiki_url(&one.slug)))
                .collect()));
        };
        Ok(match Site::of_resource(config, directory.view().await?, resource).await? {
            Some(Site { wiki: Some(wiki), url, .. }) => {
                Ok(choice(&wiki, url).into_iter().collect())
            }
            _ => Err(self.refuse("invalid_target", "resource is not the address of a wiki here.")),
        })
    }

    fn refuse(&self, code: &str, description: &str) -> Response {
        self.send_back([("error", code), ("error_description", description)])
    }

    fn send_back<const N: usize>(&self, pairs: [(&str, &str); N]) -> Response {
        let issuer = self.server.config.public_url.to_string();
        let state = self.fields.get("state").map(|state| ("state", state));
        redirect(&self.back.with(pairs.into_iter().chain(state).chain([("iss", &*issuer)])))
    }
}
