//! Checks a client's authorization request, and finds the wikis that a person could connect to it.

use axum::response::Response;
use http::StatusCode;

use super::Server;
use super::client_documents::document_url;
use super::error::{ErrorCode, OAuthError};
use super::redirect_uri::RedirectUri;
use crate::access::{self, Flags, Scope};
use crate::base::names::{DisplayName, PublicUrl, WikiId};
use crate::base::secret::Digest;
use crate::guard::identity::ActiveSession;
use crate::guard::own_routes::{Fields, Visit};
use crate::guard::route::Site;
use crate::store::{Client, Db, Wiki};
use crate::web::{Refusal, redirect};

const UNKNOWN_CLIENT: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This app is not registered here",
    "Remove the wiki from the app, and add it again.",
);
const UNKNOWN_REDIRECT: Refusal = Refusal::fixed(
    StatusCode::BAD_REQUEST,
    "This app gave an address that it has not registered",
    "You were not sent there, and nothing was shared. Remove the wiki from the app, and add it \
     again.",
);

/// A request from someone who is signed in, whose client and redirect URI belong together.
pub struct AuthorizationRequest<'a> {
    server: &'a Server,
    fields: &'a Fields,
    pub session: &'a ActiveSession,
    pub client: Client,
    pub redirect_uri: RedirectUri,
}

/// Why a request cannot be read. Neither case may send the browser to the client.
pub enum ReadError {
    NoSession,
    Refused(Refusal),
}

impl From<Refusal> for ReadError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<ReadError> for Refusal {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::NoSession => Self::NOT_AUTHENTICATED,
            ReadError::Refused(refusal) => refusal,
        }
    }
}

/// What a person can be offered in answer to a request.
pub enum Offer {
    /// The wikis that the person could connect, of which there may be none.
    Wikis(Vec<WikiChoice>),
    /// The request has a mistake, and the browser is sent back to tell the client so.
    Mistake(OAuthError),
}

/// A wiki that a person could connect, with their own rights there.
pub struct WikiChoice {
    pub id: WikiId,
    pub name: DisplayName,
    pub url: PublicUrl,
    pub can_write: bool,
    pub can_propose: bool,
    pub has_upstream: bool,
}

impl<'a> AuthorizationRequest<'a> {
    /// A registered client and its redirect URI are checked before the session is, so that nobody
    /// is asked to sign in for a request that will be refused.
    pub async fn read(
        server: &'a Server,
        visit: &'a Visit,
        fields: &'a Fields,
    ) -> Result<Self, ReadError> {
        let session = visit.principal.session();
        let client_id = fields.get("client_id").ok_or(UNKNOWN_CLIENT)?;
        let client = match document_url(client_id) {
            None => registered_client(server, client_id.to_owned()).await?,
            // Only someone who has signed in can have us fetch a URL.
            Some(_) if session.is_none() => return Err(ReadError::NoSession),
            Some(url) => server.client_documents.client(&url).await.map_err(|cause| {
                let hint = format!("Its description at {url} is not usable: {cause:#}");
                Refusal::new(StatusCode::BAD_REQUEST, "This app could not be identified", hint)
            })?,
        };
        let redirect_uri =
            redirect_uri_of(&client, fields.get("redirect_uri")).ok_or(UNKNOWN_REDIRECT)?;
        let session = session.ok_or(ReadError::NoSession)?;
        Ok(Self { server, fields, session, client, redirect_uri })
    }

    /// Whether the client asks for the address that serves several wikis.
    pub fn is_for_all_wikis(&self) -> bool {
        let resource = self.fields.get("resource");
        resource.is_some_and(|url| Site::is_resource_for_all_wikis(&self.server.config, url))
    }

    /// Returns the address of the one wiki that the client asks for, if it names one.
    pub fn named_wiki(&self) -> Option<&str> {
        if self.is_for_all_wikis() { None } else { self.fields.get("resource") }
    }

    /// Returns the scope that the client asks for. One that names none of ours asks to write.
    pub fn scope(&self) -> Scope {
        Scope::among(self.fields.get("scope")).unwrap_or(Scope::Write)
    }

    /// Checks the rest of the request, and finds the wikis to offer.
    pub async fn offer(&self) -> Result<Offer, Refusal> {
        let mistake = |code, description| Ok(Offer::Mistake(OAuthError::new(code, description)));
        if self.fields.get("response_type") != Some("code") {
            return mistake(ErrorCode::UnsupportedResponseType, "response_type must be code.");
        }
        if self.fields.get("code_challenge_method") != Some("S256")
            || self.fields.get("code_challenge").and_then(Digest::from_base64).is_none()
        {
            return mistake(ErrorCode::InvalidRequest, "PKCE with S256 is required.");
        }
        let Server { config, directory, .. } = self.server;
        let Some(resource) = self.named_wiki() else {
            let wikis = self.granted_and_root_wikis().await?;
            let choices =
                wikis.iter().filter_map(|wiki| self.choice(wiki, config.wiki_url(&wiki.slug)));
            return Ok(Offer::Wikis(choices.collect()));
        };
        match Site::of_resource(config, directory.view().await?, resource).await? {
            Some(Site { wiki: Some(wiki), url, .. }) => {
                Ok(Offer::Wikis(self.choice(&wiki, url).into_iter().collect()))
            }
            _ => mistake(ErrorCode::InvalidTarget, "resource is not the address of a wiki here."),
        }
    }

    async fn granted_and_root_wikis(&self) -> Result<Vec<Wiki>, Refusal> {
        let user = self.session.user().clone();
        let root_slug = self.server.config.root_wiki.clone();
        let list = move |db: &Db<'_>| {
            let mut wikis = db.wikis_granted_to(user.status.as_grantee().grant_subjects)?;
            if let Some(slug) = root_slug
                && wikis.iter().all(|wiki| wiki.slug != slug)
                && let Some(root_wiki) = db.wiki(&slug)?
            {
                wikis.push(root_wiki);
            }
            Ok(wikis)
        };
        self.server.store.read(list).await
    }

    /// Returns `None` if the person could not connect `wiki`.
    fn choice(&self, wiki: &Wiki, url: PublicUrl) -> Option<WikiChoice> {
        let rights = access::decide(&wiki.policy, self.session.user().caller());
        let has_upstream = wiki.upstream.is_some();
        if rights.is_empty() || (has_upstream && self.is_for_all_wikis()) {
            return None;
        }
        Some(WikiChoice {
            id: wiki.id,
            name: wiki.name.clone(),
            url,
            can_write: rights.intersects(Flags::WRITE | Flags::UPLOAD),
            can_propose: !has_upstream && rights.intersects(Flags::WRITE | Flags::PROPOSE),
            has_upstream,
        })
    }

    pub fn redirect_with_code(&self, code: &str) -> Response {
        self.redirect_to_client(vec![("code", code)])
    }

    pub fn redirect_with_error(&self, error: &OAuthError) -> Response {
        self.redirect_to_client(vec![
            ("error", error.code.as_str()),
            ("error_description", &error.description),
        ])
    }

    fn redirect_to_client(&self, answer: Vec<(&str, &str)>) -> Response {
        let issuer = self.server.config.public_url.to_string();
        let mut parameters = answer;
        if let Some(state) = self.fields.get("state") {
            parameters.push(("state", state));
        }
        parameters.push(("iss", &issuer));
        redirect(&self.redirect_uri.with_parameters(parameters))
    }
}

async fn registered_client(server: &Server, id: String) -> Result<Client, Refusal> {
    server.store.read(move |db| db.client(&id)).await?.ok_or(UNKNOWN_CLIENT)
}

/// Returns the `requested` redirect URI if it is one of the client's. A client that has only one
/// need not name it.
fn redirect_uri_of(client: &Client, requested: Option<&str>) -> Option<RedirectUri> {
    let only_one = match &client.redirect_uris[..] {
        [only] => Some(only.as_str()),
        _ => None,
    };
    let uri = RedirectUri::parse(requested.or(only_one)?)?;
    let is_registered = client.redirect_uris.iter().any(|registered| uri.matches(registered));
    is_registered.then_some(uri)
}
