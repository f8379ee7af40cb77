//! A request as the model words it, for the first world. It becomes one call for each world.

use http::Method;
use serde_json::Value;

use super::names::in_world;
use crate::server::harness::{Call, PLATFORM_URL, wiki_url};

/// Stands in a request for a value that each world has its own of, such as a commit's id.
pub const OWN_VALUE: &str = "OWNVALUE";

#[derive(Clone, Copy, PartialEq)]
pub enum Credential {
    Token,
    /// The cookie of a session on the wiki's host.
    Cookie,
    /// The session of the platform host, as a bearer token.
    PlatformSession,
}

enum Body {
    None,
    Json(Value),
    Form(Vec<(&'static str, String)>),
    Upload { filename: String, content: String },
}

pub struct Request {
    pub credential: Credential,
    pub method: Method,
    path: String,
    body: Body,
    /// What `OWN_VALUE` stands for, by world.
    own_values: [String; 2],
}

impl Request {
    pub fn get(path: &str) -> Self {
        Self::rest(Method::GET, path)
    }

    pub fn post(path: &str, body: Value) -> Self {
        Self::rest(Method::POST, path).json(body)
    }

    /// `path` is below `/api/v1`.
    pub fn rest(method: Method, path: &str) -> Self {
        Self::new(Credential::Token, method, format!("/api/v1{path}"))
    }

    /// `path` is below the wiki's part of the management API, unless it begins with `/api`.
    pub fn manage(method: Method, path: &str) -> Self {
        Self::new(Credential::PlatformSession, method, path.into())
    }

    /// Submits one of Otterwiki's forms.
    pub fn form(path: &str, fields: &[(&'static str, &str)]) -> Self {
        let fields = fields.iter().map(|(name, text)| (*name, (*text).to_owned())).collect();
        Self {
            body: Body::Form(fields),
            ..Self::new(Credential::Cookie, Method::POST, path.into())
        }
    }

    /// Pastes a picture into a page's editor.
    pub fn paste(page: &str, filename: &str, content: &str) -> Self {
        let body = Body::Upload { filename: filename.into(), content: content.into() };
        let path = format!("/{page}/inline_attachment");
        Self { body, ..Self::new(Credential::Cookie, Method::POST, path) }
    }

    pub fn json(self, body: Value) -> Self {
        Self { body: Body::Json(body), ..self }
    }

    /// Sends the request with the cookie of a session, in place of a token.
    pub fn signed_in(self) -> Self {
        Self { credential: Credential::Cookie, ..self }
    }

    /// Gives `OWN_VALUE` its text in each world.
    pub fn with_own(self, own_values: [String; 2]) -> Self {
        Self { own_values, ..self }
    }

    /// Returns the request as `world` gets it, with no credential yet.
    pub fn to_call(&self, slug: &str, world: usize) -> Call {
        let translate =
            |text: &str| in_world(world, text).replace(OWN_VALUE, &self.own_values[world]);
        let site = match self.credential {
            Credential::PlatformSession if self.path.starts_with("/api") => PLATFORM_URL.into(),
            Credential::PlatformSession => format!("{PLATFORM_URL}/api/wikis/{slug}"),
            Credential::Token | Credential::Cookie => wiki_url(slug),
        };
        let call = Call::new(self.method.clone(), &format!("{site}{}", translate(&self.path)));
        let mut call = match &self.body {
            Body::None => return call,
            Body::Json(value) => call.json(value),
            Body::Form(fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, text)| (*name, &**text)).collect();
                call.form(&fields)
            }
            Body::Upload { filename, content } => call.upload(filename, content),
        };
        call.body = translate(str::from_utf8(&call.body).unwrap()).into();
        call
    }

    fn new(credential: Credential, method: Method, path: String) -> Self {
        Self { credential, method, path, body: Body::None, own_values: Default::default() }
    }
}
