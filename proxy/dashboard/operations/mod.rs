//! What people can do for themselves, their wikis and the platform. Each operation judges who may
//! call it. The JSON API and the dashboard's forms both run these, from one table.

pub mod account;
pub mod archives;
pub mod audit;
pub mod domains;
pub mod held;
mod invitations;
mod json_api;
pub mod management_tokens;
pub mod mirror;
pub mod operator;
pub mod passkeys;
pub mod protection;
pub mod review;
pub mod sharing;
mod table;
pub mod teams;
pub mod tokens;
pub mod watches;
pub mod webhooks;
pub mod wikis;

use std::net::IpAddr;
use std::sync::Arc;

pub use json_api::add_routes;
use schemars::JsonSchema;
use serde::Serialize;
pub use table::{Entry, named};

use crate::access::{self, Area, Flags, Subject, Visibility};
use crate::base::erased::{Erased, restore_in, spawn_blocking};
use crate::base::names::Invalid;
use crate::config::Config;
use crate::guard::identity::{Principal, SignedIn, csrf};
use crate::guard::own_routes::Visit;
use crate::guard::permit::Authorizer;
use crate::guard::reach::Reach;
use crate::jobs::JobQueue;
use crate::operations::OperationServices;
use crate::otterwiki::supervisor::Supervisor;
use crate::outbound::Outbound;
use crate::platform::protection::{Purpose, Survey, with_survey};
use crate::platform::{self, ActorContext, drafts, holders, seats};
use crate::sign_in::providers;
use crate::store::{Db, Directory, LiveManagementToken, Store, User, Wiki};
use crate::web::Refusal;
use crate::web::concurrency_limit::ConcurrencyLimit;
use crate::web::operation::OperationContext;
use crate::wiki::WikiServices;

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

/// Who is calling: a person who is signed in, or a script with their management token.
#[derive(Clone)]
pub struct Context {
    pub services: Arc<Services>,
    credential: Credential,
    address: IpAddr,
}

#[derive(Clone)]
enum Credential {
    Session(SignedIn),
    Token(Arc<LiveManagementToken>),
}

const NEEDS_A_PERSON: Refusal = Refusal::fixed(
    http::StatusCode::FORBIDDEN,
    "A management token cannot do that",
    "It gets no credential and no page's text, and changes no account. Sign in, in a browser.",
);

#[derive(Serialize, JsonSchema)]
pub struct Done {
    ok: bool,
}

const DONE: Done = Done { ok: true };

impl OperationContext for Context {
    type Error = Refusal;

    fn invalid_arguments(why: String) -> Refusal {
        Refusal::new(http::StatusCode::UNPROCESSABLE_ENTITY, "That is not valid", why)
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
        Ok(Self { services: services.clone(), credential, address: visit.target.client.address })
    }

    pub fn session(&self) -> Result<&SignedIn, Refusal> {
        match &self.credential {
            Credential::Session(session) => Ok(session),
            Credential::Token(_) => Err(NEEDS_A_PERSON),
        }
    }

    fn reach(&self) -> Result<Reach, Refusal> {
        let Services { authorizer, directory, .. } = &*self.services;
        Ok(Reach {
            authorizer: authorizer.clone(),
            directory: directory.clone(),
            principal: Principal::Session(self.session()?.clone()),
        })
    }

    /// `field` is the form's.
    pub fn check_csrf_token(
        &self,
        headers: &http::HeaderMap,
        field: Option<&str>,
    ) -> Result<(), Refusal> {
        self.session().map_or(Ok(()), |session| csrf::check_token(session, headers, field))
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

    /// Before anything is given to these.
    async fn refresh_handles(&self, subjects: &[Subject]) -> Result<(), Refusal> {
        let Services { config, outbound, store, .. } = &*self.services;
        for subject in subjects {
            if let (Subject::Handle(name), false) = (subject, config.auth.has_atproto()) {
                let why =
                    format!("{name} is not an address. For everyone there, write domain:{name}");
                return Err(platform::Error::from(Invalid(why)).into());
            }
            let refreshed = providers::refresh_handle(config, outbound, store, subject).await;
            refreshed.map_err(|error| platform::Error::Conflict(error.to_string()))?;
        }
        Ok(())
    }

    pub fn is_operator(&self) -> bool {
        self.user().status.is_operator()
    }

    fn require_operator(&self) -> Result<(), Refusal> {
        let refusal = || platform::Error::Refused("only operators can do that".into()).into();
        self.is_operator().then_some(()).ok_or_else(refusal)
    }

    async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        restore_in(
            self.in_database(false, Box::new(move |act, user| job(act, user).map(Erased::new)))
                .await,
        )
    }

    async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        restore_in(
            self.in_database(true, Box::new(move |act, user| job(act, user).map(Erased::new)))
                .await,
        )
    }

    async fn in_database(&self, may_write: bool, job: ErasedJob) -> Result<Erased, Refusal> {
        let (services, context) = (self.services.clone(), self.clone());
        let job = move |db: &Db<'_>| context.act(db, job);
        if !may_write {
            return Ok(services.store.read(job).await?);
        }
        let (outcome, wikis) = services.store.write(move |db| drafts::watching(db, job)).await?;
        if !wikis.is_empty() {
            let end = move || drafts::end_in(&services.store, &services.config.data_dir, &wikis);
            spawn_blocking(end).await.map_err(anyhow::Error::from)?;
        }
        Ok(outcome)
    }

    /// Reads a wiki that is theirs to manage.
    async fn look_at<T: Send + 'static>(
        &self,
        slug: String,
        job: impl FnOnce(&ActorContext<'_>, &Wiki) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.read(move |act, user| job(act, &managed(act, user, &slug)?)).await
    }

    /// Changes a wiki that is theirs to manage. The right is judged in the same transaction.
    async fn change<T: Send + 'static>(
        &self,
        slug: String,
        job: impl FnOnce(&ActorContext<'_>, &Wiki) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.write(move |act, user| job(act, &taken_in_hand(act, user, &slug)?)).await
    }

    /// The same for its rules or links at `area`, while no write can land in it.
    async fn change_at<T: Send + 'static>(
        &self,
        slug: String,
        area: Area,
        purpose: Purpose,
        job: impl Fn(&ActorContext<'_>, &Wiki, &Area, &Survey) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let wiki = self.look_at(slug.clone(), |_, wiki| Ok(wiki.clone())).await?;
        let context = self.clone();
        let change = move || {
            let Services { store, config, .. } = &*context.services;
            with_survey(store, config, &wiki, &area, purpose, |survey| {
                let job = |act: &ActorContext<'_>, user: &User| {
                    job(act, &taken_in_hand(act, user, &slug)?, &area, survey)
                };
                store.write_blocking(|db| context.act(db, job))
            })
        };
        Ok(spawn_blocking(change).await.map_err(anyhow::Error::from)??)
    }

    /// The user is read again, since a request's body can be slow to arrive.
    fn act<T>(
        &self,
        db: &Db<'_>,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let (is_live, token) = match &self.credential {
            Credential::Session(session) => (db.has_session(session.id())?, None),
            Credential::Token(live) => (
                db.management_token(&live.token.id)?.is_some(),
                Some(format!("the token {}", live.token.name)),
            ),
        };
        let user =
            db.user(self.user().id)?.filter(|user| is_live && holders::may_hold_tokens(user));
        let user =
            user.ok_or_else(|| platform::Error::Refused("you have been signed out".into()))?;
        let act = ActorContext::new(db, self.config(), Some(&user));
        job(&ActorContext { through: token.as_deref(), ..act }, &user)
    }
}

type ErasedJob = Box<dyn FnOnce(&ActorContext<'_>, &User) -> platform::Result<Erased> + Send>;

fn owns(wiki: &Wiki, user: &User) -> bool {
    access::decide(&wiki.policy, user.caller()).contains(Flags::ADMIN)
}

fn manages(act: &ActorContext<'_>, wiki: &Wiki, user: &User) -> bool {
    owns(wiki, user) || act.is_operator()
}

fn find(act: &ActorContext<'_>, slug: &str) -> platform::Result<Wiki> {
    let missing = |_| platform::Error::NotFound("there is no such wiki; check the spelling".into());
    platform::wikis::find(act.db, &slug.parse().map_err(missing)?)
}

fn managed(act: &ActorContext<'_>, user: &User, slug: &str) -> platform::Result<Wiki> {
    let refusal = || platform::Error::Refused("only the owners of this wiki can manage it".into());
    Some(find(act, slug)?).filter(|wiki| manages(act, wiki, user)).ok_or_else(refusal)
}

/// The same, for a change, which takes a collaborator's seat.
fn taken_in_hand(act: &ActorContext<'_>, user: &User, slug: &str) -> platform::Result<Wiki> {
    let wiki = managed(act, user, slug)?;
    if !act.is_operator() {
        seats::take(act, &wiki, user)?;
    }
    Ok(wiki)
}

/// A wiki that they manage or collaborate in. Being able to read a public one is neither.
fn shared_with(act: &ActorContext<'_>, user: &User, slug: &str) -> platform::Result<Wiki> {
    let wiki = find(act, slug)?;
    let is_named = wiki.visibility() == Visibility::Internal
        || user.status.someone().has_a_grant_in(&wiki.policy);
    let can_read = !access::decide(&wiki.policy, user.caller()).is_empty();
    if manages(act, &wiki, user) || (is_named && can_read) {
        return Ok(wiki);
    }
    Err(platform::Error::Refused("this wiki is not shared with you".into()))
}

/// `None` for a text that is absent or blank.
fn parse_given<T: std::str::FromStr>(text: Option<&str>) -> Result<Option<T>, T::Err> {
    text.filter(|text| !text.trim().is_empty()).map(str::parse).transpose()
}
