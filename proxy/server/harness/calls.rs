//! A request to a test's gateway, and its answer.

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, LOCATION};
use http::{HeaderMap, HeaderName, Method, Request, StatusCode};
use http_body_util::BodyExt;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use url::{Position, Url, form_urlencoded};

use super::assertions::JsonParts;
use crate::web::REQUEST_ID;

#[derive(Clone, Debug)]
pub struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Call {
    pub fn new(method: Method, url: &str) -> Self {
        Self { method, url: url.parse().unwrap(), headers: HeaderMap::new(), body: Vec::new() }
    }

    pub fn get(url: &str) -> Self {
        Self::new(Method::GET, url)
    }

    pub fn post(url: &str) -> Self {
        Self::new(Method::POST, url)
    }

    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        self.headers.insert(name, value.parse().unwrap());
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header(AUTHORIZATION, &format!("Bearer {token}"))
    }

    pub fn body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self.header(CONTENT_TYPE, content_type) }
    }

    pub fn json(self, value: &Value) -> Self {
        self.header(ACCEPT, "application/json").body("application/json", value.to_string())
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.body("application/x-www-form-urlencoded", form)
    }

    /// Makes the body a form with one file, as Otterwiki's upload forms send it.
    pub fn upload(self, filename: &str, content: &str) -> Self {
        let form = format!(
            "--boundary\r\n\
             Content-Disposition: form-data; name=\"file\"; filename=\"{filename}\"\r\n\
             \r\n{content}\r\n--boundary--\r\n"
        );
        self.body("multipart/form-data; boundary=boundary", form)
    }

    /// The path, with the query.
    pub fn target(&self) -> &str {
        &self.url[Position::BeforePath..]
    }

    pub(super) fn to_request(&self) -> Request<Body> {
        let mut request = Request::new(Body::from(self.body.clone()));
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.target().parse().unwrap();
        *request.headers_mut() = self.headers.clone();
        request.headers_mut().insert(HOST, self.url.authority().parse().unwrap());
        if !self.method.is_safe() {
            request.headers_mut().insert(CONTENT_LENGTH, self.body.len().into());
        }
        request
    }
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Answer {
    pub(super) async fn read(response: Response) -> Self {
        let (head, body) = response.into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        Self { status: head.status, headers: head.headers, body }
    }

    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// Returns the body without the request's id, which is random and which a refusal names.
    pub fn text_without_request_id(&self) -> String {
        self.text().replace(self.headers[REQUEST_ID].to_str().unwrap(), "")
    }

    /// Returns null for a body that is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Asserts the status, and returns what `json` does.
    #[track_caller]
    pub fn expect_status(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{:.1000}", self.text());
        self.json()
    }

    /// Asserts that the status is one of success, and returns what `json` does.
    #[track_caller]
    pub fn expect_success(&self) -> Value {
        assert!(self.status.is_success(), "{}: {:.1000}", self.status, self.text());
        self.json()
    }

    /// Returns what a refusal in JSON says has happened.
    #[track_caller]
    pub fn error(&self) -> String {
        self.json()["error"].text().into()
    }

    pub fn location(&self) -> Option<&str> {
        self.headers.get(LOCATION)?.to_str().ok()
    }

    pub fn is_html(&self) -> bool {
        self.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
    }
}

/// The answer to a request that the gateway may still be working on.
pub struct PendingAnswer {
    task: JoinHandle<Answer>,
    runtime: Handle,
}

impl PendingAnswer {
    pub(super) fn new(task: JoinHandle<Answer>, runtime: Handle) -> Self {
        Self { task, runtime }
    }

    pub fn has_arrived(&self) -> bool {
        self.task.is_finished()
    }

    pub fn wait(self) -> Answer {
        self.runtime.block_on(self.task).unwrap()
    }
}
