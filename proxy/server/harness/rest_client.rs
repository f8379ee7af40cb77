//! A script that calls a wiki's REST API, or the management API, with a bearer token.

use std::rc::Rc;
use std::sync::OnceLock;

use http::Method;
use http::header::ACCEPT;
use serde_json::Value;

use super::openapi::assert_documented;
use super::pool::BorrowedGateway;
use super::{Answer, Call};

pub struct RestClient {
    gateway: Rc<BorrowedGateway>,
    /// The address that each path is added to.
    base_url: String,
    token: String,
    /// The OpenAPI document, if answers are checked against it.
    document: Option<&'static Value>,
}

impl RestClient {
    pub(super) fn new(gateway: &Rc<BorrowedGateway>, base_url: String, token: &str) -> Self {
        Self { gateway: gateway.clone(), base_url, token: token.into(), document: None }
    }

    /// Has each successful answer checked against the OpenAPI document.
    pub fn checking_answers(self) -> Self {
        static DOCUMENT: OnceLock<Value> = OnceLock::new();
        let document = DOCUMENT.get_or_init(|| self.read("/openapi.json"));
        Self { document: Some(document), ..self }
    }

    /// Returns the JSON of a GET that must succeed.
    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        self.get(path).expect_success()
    }

    pub fn get(&self, path: &str) -> Answer {
        self.send(&self.call(Method::GET, path))
    }

    pub fn get_with(&self, path: &str, query: &[(&str, &str)]) -> Answer {
        let mut call = self.call(Method::GET, path);
        call.url.query_pairs_mut().extend_pairs(query);
        self.send(&call)
    }

    pub fn put(&self, path: &str, body: Value) -> Answer {
        self.send_json(Method::PUT, path, &body)
    }

    pub fn post(&self, path: &str, body: Value) -> Answer {
        self.send_json(Method::POST, path, &body)
    }

    pub fn patch(&self, path: &str, body: Value) -> Answer {
        self.send_json(Method::PATCH, path, &body)
    }

    pub fn delete(&self, path: &str) -> Answer {
        self.send(&self.call(Method::DELETE, path))
    }

    /// Returns a call with no body, for the test to finish and `send`.
    pub fn call(&self, method: Method, path: &str) -> Call {
        // Parsing the address would drop a space at its end.
        let url = format!("{}{}", self.base_url, path.replace(' ', "%20"));
        Call::new(method, &url).bearer(&self.token).header(ACCEPT, "*/*")
    }

    pub fn send(&self, call: &Call) -> Answer {
        let answer = self.gateway.send(call);
        if let Some(document) = self.document
            && answer.status.is_success()
        {
            assert_documented(document, call, &answer);
        }
        answer
    }

    fn send_json(&self, method: Method, path: &str, body: &Value) -> Answer {
        self.send(&self.call(method, path).body("application/json", body.to_string()))
    }
}
