//! A browser: it keeps cookies, follows redirects and signs in.

use std::collections::BTreeMap;

use http::HeaderName;
use http::header::{ACCEPT, COOKIE, SET_COOKIE};

use super::{Answer, Call, PLATFORM_URL, TestGateway, wiki_url};

const MAX_REDIRECTS: usize = 10;

#[derive(Default)]
pub struct Visitor {
    /// The cookies' values, by host and then by name.
    cookies: BTreeMap<String, BTreeMap<String, String>>,
}

impl Visitor {
    /// Signs in on the platform host, by dev mode.
    pub fn signed_in(gateway: &TestGateway, email: &str) -> Self {
        let mut visitor = Self::default();
        let form = Call::post(&format!("{PLATFORM_URL}/auth/login")).form(&[("email", email)]);
        let answer = visitor.send(gateway, form);
        assert!(visitor.session().is_some(), "{email} was not signed in: {}", answer.text());
        visitor
    }

    /// The session of the platform host, which the management API takes as a bearer token.
    pub fn session(&self) -> Option<&str> {
        self.session_on(PLATFORM_URL)
    }

    /// Carries the session to a wiki's host, unless it is there already.
    pub fn enter_wiki(&mut self, gateway: &TestGateway, slug: &str) {
        let url = wiki_url(slug);
        if self.session_on(&url).is_none() {
            let answer = self.open(gateway, &format!("{url}/auth/login?return_to=/auth/me"));
            assert!(self.session_on(&url).is_some(), "no session in {slug}: {}", answer.text());
        }
    }

    /// Sends one request, as from a page of the same site.
    pub fn send(&mut self, gateway: &TestGateway, call: Call) -> Answer {
        let jar = self.cookies.entry(call.url.authority().into()).or_default();
        let pairs: Vec<String> = jar.iter().map(|(name, text)| format!("{name}={text}")).collect();
        let mut call = call
            .header(COOKIE, &pairs.join("; "))
            .header(HeaderName::from_static("sec-fetch-site"), "same-origin");
        if !call.url.path().starts_with("/api/") {
            call = call
                .header(ACCEPT, "text/html")
                .header(HeaderName::from_static("sec-fetch-mode"), "navigate");
        }
        let answer = gateway.send(&call);
        for line in answer.headers.get_all(SET_COOKIE) {
            let pair = line.to_str().unwrap().split(';').next().unwrap();
            match pair.split_once('=').unwrap() {
                (name, "") => jar.remove(name),
                (name, text) => jar.insert(name.into(), text.into()),
            };
        }
        answer
    }

    /// Opens an address, and follows its redirects.
    pub fn open(&mut self, gateway: &TestGateway, url: &str) -> Answer {
        let mut call = Call::get(url);
        for _ in 0..MAX_REDIRECTS {
            let answer = self.send(gateway, call.clone());
            let Some(location) = answer.location() else { return answer };
            call.url = call.url.join(location).unwrap();
        }
        panic!("{url} redirects without end");
    }

    pub(super) fn session_on(&self, site: &str) -> Option<&str> {
        let jar = self.cookies.get(site.trim_start_matches("http://"))?;
        jar.get("ottergate_session").map(String::as_str)
    }
}
