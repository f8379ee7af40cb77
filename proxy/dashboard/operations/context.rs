//! Who calls a management operation, and the parts of the gateway that the operation may use.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::access::Subject;
use crate::base::names::Invalid;
use crate::config::Config;
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::guard::identity::{ActiveSession, Principal, csrf};
use crate::guard::own_routes::Visit;
use crate::guard::permit::Authorizer;
use crate::jobs::JobQueue;
use crate::operations::OperationServices;
use crate::otterwiki::supervisor::Supervisor;
use crate::outbound::Outbound;
use crate::platform::Error;
use crate::sign_in::providers;
use crate::store::{Directory, LiveManagementToken, Store, User, Wiki};
use crate::web::Refusal;
use crate::web::concurrency_limit::ConcurrencyLimit;
use crate::web::operation::OperationContext;
use crate::wiki::WikiServices;

const NEEDS_A_PERSON: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "A management token cannot do that",
    "It gets no credential and no page's text, and changes no account. Sign in, in a browser.",
);

pub struct Services {
    pub config: Arc<Config>,
    pub store: Store,
    pub wikis: Arc<WikiServices>,
    pub operations: Arc<OperationServices>,
    pub supervisor: Supervisor,
    pub outbound: Outbound,
    pub jobs: Arc<JobQueue>,
    pub authorizer: Arc<Authorizer>,
    pub directory: Arc<Directory>,
    pub archives: Arc<ConcurrencyLimit>,
}

/// The caller of an operation: a person who is signed in, or a script with their management token.
#[derive(Clone)]
pub struct Context {
    pub services: Arc<Services>,
    pub(super) credential: Credential,
    pub(super) client_address: IpAddr,
}

#[derive(Clone)]
pub(super) enum Credential {
    Session(ActiveSession),
    Token(Arc<LiveManagementToken>),
}

impl OperationContext for Context {
    type Error = Refusal;

    fn invalid_arguments(why: String) -> Refusal {
        Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, "That is not valid", why)
    }
}

impl Context {
    pub fn of(services: &Arc<Services>, visit: &Visit) -> Result<Self, Refusal> {
        let credential = match &visit.principal {
            Principal::Session(session) => Credential::Session(session.clone()),
            Principal::ManagementToken(live) => Credential::Token(live.clone()),
            Principal::Anonymous => return Err(Refusal::NOT_AUTHENTICATED),
            _ => return Err(Refusal::INVALID_TOKEN),
        };
        let client_address = visit.target.client.address;
        Ok(Self { services: services.clone(), credential, client_address })
    }

    pub fn config(&self) -> &Config {
        &self.services.config
    }

    pub fn user(&self) -> &User {
        match &self.credential {
            Credential::Session(session) => session.user(),
            Credential::Token(live) => &live.user,
        }
    }

    /// Returns the caller's session, and refuses a management token.
    pub fn session(&self) -> Result<&ActiveSession, Refusal> {
        match &self.credential {
            Credential::Session(session) => Ok(session),
            Credential::Token(_) => Err(NEEDS_A_PERSON),
        }
    }

    pub(super) fn is_a_person(&self) -> bool {
        matches!(self.credential, Credential::Session(_))
    }

    pub fn is_operator(&self) -> bool {
        self.user().status.is_operator()
    }

    pub(super) fn require_operator(&self) -> Result<(), Refusal> {
        if !self.is_operator() {
            return Err(Error::Refused("only operators can do that".into()).into());
        }
        Ok(())
    }

    /// Checks the CSRF token in `headers` or in a form's `field`. A management token needs none.
    pub fn check_csrf_token(
        &self,
        headers: &HeaderMap,
        field: Option<&str>,
    ) -> Result<(), Refusal> {
        match &self.credential {
            Credential::Session(session) => csrf::check_token(session, headers, field),
            Credential::Token(_) => Ok(()),
        }
    }

    /// Returns the source of the caller's permits inside wikis, and refuses a management token.
    pub(super) fn cross_wiki_authorizer(&self) -> Result<CrossWikiAuthorizer, Refusal> {
        Ok(CrossWikiAuthorizer {
            authorizer: self.services.authorizer.clone(),
            directory: self.services.directory.clone(),
            principal: Principal::Session(self.session()?.clone()),
        })
    }

    /// Looks up who has each handle among `subjects` at present. Call it before anything is given
    /// to them.
    pub(super) async fn refresh_handles(&self, subjects: &[Subject]) -> Result<(), Refusal> {
        let Services { config, outbound, store, .. } = &*self.services;
        for subject in subjects {
            if let Subject::Handle(name) = subject
                && !config.auth.has_atproto()
            {
                let why =
                    format!("{name} is not an address. For everyone there, write domain:{name}");
                return Err(Error::from(Invalid(why)).into());
            }
            let refreshed = providers::refresh_handle(config, outbound, store, subject).await;
            refreshed.map_err(|error| Error::Conflict(error.to_string()))?;
        }
        Ok(())
    }

    /// Returns the id of a wiki's latest commit, after which a new watch or webhook begins.
    pub(super) async fn latest_commit(&self, wiki: &Wiki) -> Result<Option<String>, Refusal> {
        let commit = self.services.wikis.heads.commit_of(wiki, &self.config().data_dir).await?;
        Ok(commit.map(|id| id.to_string()))
    }
}
