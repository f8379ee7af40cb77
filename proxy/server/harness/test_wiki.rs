//! A wiki of a test's own, on a borrowed gateway, and the clients by which people reach it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::HeaderName;
use http::header::COOKIE;
use serde_json::Value;

use super::people::{EDITOR, OWNER, VIEWER};
use super::pool::BorrowedGateway;
use super::{Answer, Call, McpClient, PLATFORM_URL, RestClient, Visitor, wiki_url};
use crate::access::{Level, Role};

pub struct TestWiki {
    pub gateway: Rc<BorrowedGateway>,
    pub slug: String,
    pub url: String,
    /// The browsers that have signed in, by their users' addresses.
    visitors: RefCell<HashMap<String, Visitor>>,
}

impl TestWiki {
    /// Makes a private wiki with an `OWNER`, an `EDITOR` and a `VIEWER`.
    pub fn create() -> Self {
        let wiki = Self::with_only_an_owner(Level::Approved);
        wiki.grant(EDITOR, Role::Editor);
        wiki.grant(VIEWER, Role::Viewer);
        wiki
    }

    /// `read` says who may read the wiki.
    pub(super) fn with_only_an_owner(read: Level) -> Self {
        Self::create_on(Rc::new(BorrowedGateway::take()), read)
    }

    /// Makes another private wiki of `OWNER`'s on the same gateway.
    pub fn neighbour(&self) -> Self {
        Self::create_on(self.gateway.clone(), Level::Approved)
    }

    fn create_on(gateway: Rc<BorrowedGateway>, read: Level) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let slug = format!("wiki{}", COUNT.fetch_add(1, Ordering::Relaxed));
        gateway.create_wiki(&slug, OWNER, read);
        Self { gateway, url: wiki_url(&slug), slug, visitors: RefCell::default() }
    }

    pub fn grant(&self, email: &str, role: Role) {
        self.gateway.grant(&self.slug, email, role);
    }

    /// Lets only these people, and the owner, read a page or a folder.
    pub fn protect(&self, path: &str, readers: &[&str]) {
        self.gateway.protect(&self.slug, path, readers);
    }

    pub fn has_workers(&self) -> bool {
        self.gateway.running().services.supervisor.is_awake(self.gateway.wiki(&self.slug).id)
    }

    pub fn token(&self, email: &str, role: Role) -> String {
        self.gateway.token_from_operator(&self.slug, email, role, None).text
    }

    /// Calls REST with a new token that has all of this person's rights to pages.
    pub fn api(&self, email: &str) -> RestClient {
        self.api_with(&self.token(email, Role::Editor))
    }

    pub fn api_with(&self, token: &str) -> RestClient {
        RestClient::new(&self.gateway, format!("{}/api/v1", self.url), token)
    }

    /// Calls REST with this person's session, which unlike a token can have an owner's rights.
    pub fn api_in_person(&self, email: &str) -> RestClient {
        self.api_with(&self.session(email))
    }

    /// Calls MCP with a new token that has all of this person's rights to pages.
    pub fn agent(&self, email: &str) -> McpClient {
        self.agent_with(&self.token(email, Role::Editor))
    }

    pub fn agent_with(&self, token: &str) -> McpClient {
        McpClient::new(&self.gateway, self.mcp_call().bearer(token))
    }

    pub fn anonymous_agent(&self) -> McpClient {
        McpClient::new(&self.gateway, self.mcp_call())
    }

    /// Calls MCP with this person's cookie, as a script in one of the wiki's pages would.
    pub fn agent_with_cookie(&self, email: &str) -> McpClient {
        let call = self
            .mcp_call()
            .header(COOKIE, &format!("ottergate_session={}", self.session(email)))
            .header(HeaderName::from_static("sec-fetch-site"), "same-origin");
        McpClient::new(&self.gateway, call)
    }

    /// Calls this wiki's routes of the management API, with this person's session.
    pub fn manager(&self, email: &str) -> RestClient {
        let session = self.in_browser(email, |visitor| visitor.session().unwrap().to_owned());
        RestClient::new(&self.gateway, format!("{PLATFORM_URL}/api/wikis/{}", self.slug), &session)
    }

    /// `verdict` is `accept` or `reject`.
    pub fn decide(&self, proposal: i64, email: &str, verdict: &str, body: Value) -> Answer {
        self.manager(email).post(&format!("/proposals/{proposal}/{verdict}"), body)
    }

    /// Runs `job` with this person's browser, which is signed in on the platform host.
    pub fn in_browser<T>(&self, email: &str, job: impl FnOnce(&mut Visitor) -> T) -> T {
        let mut visitors = self.visitors.borrow_mut();
        let sign_in = || Visitor::signed_in(&self.gateway, email);
        job(visitors.entry(email.into()).or_insert_with(sign_in))
    }

    fn session(&self, email: &str) -> String {
        self.in_browser(email, |visitor| {
            visitor.enter_wiki(&self.gateway, &self.slug);
            visitor.session_on(&self.url).unwrap().into()
        })
    }

    fn mcp_call(&self) -> Call {
        Call::post(&format!("{}/mcp", self.url))
    }
}
