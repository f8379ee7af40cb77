//! Puts the parts together. A reload builds a new gate around the parts that last.

use std::sync::Arc;

use anyhow::Result;
use axum::routing::get;

use super::bodies::BodyReceiver;
use super::checks::Checks;
use super::dispatch::Dispatcher;
use super::gate::Gate;
use super::readiness;
use super::sweep::Sweep;
use crate::config::Config;
use crate::dashboard::operations::{self, Services};
use crate::dashboard::pages;
use crate::guard::identity::{
    AccessTokens, Identifier, Keys, OutsideTokens, Sessions, WidgetTokens,
};
use crate::guard::own_routes::{Hosts, OwnRoutes};
use crate::guard::permit::Authorizer;
use crate::guard::route::{CredentialUse, Router};
use crate::guard::throttle::{RateLimiters, Throttle};
use crate::jobs::{JobKind, JobQueue, Runner};
use crate::notices::Notices;
use crate::operations::OperationServices;
use crate::operations::semantic::Backlog;
use crate::otterwiki::delivery::Delivery;
use crate::otterwiki::forward::{LastSaves, Upstreams, Workers};
use crate::otterwiki::supervisor::{Python, Supervisor};
use crate::outbound::Outbound;
use crate::protocols::git::GitServer;
use crate::protocols::mirror::Mirrors;
use crate::protocols::rest;
use crate::repository::{Git, Locks, Maintenance, WikiFolders};
use crate::sign_in::login::{self, Login};
use crate::sign_in::providers::Provider;
use crate::sign_in::{oauth, scim};
use crate::store::{Directory, Store};
use crate::wiki::WikiServices;
use crate::wiki::heads::Heads;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::reading::Slots;
use crate::wiki::replicas::{PackMerging, PackSweep, Replicas};

/// The parts that last for as long as the server does.
#[derive(Clone)]
pub struct SharedServices {
    pub store: Store,
    pub directory: Arc<Directory>,
    pub supervisor: Supervisor,
    pub wikis: Arc<WikiServices>,
    pub operations: Arc<OperationServices>,
    /// A test closes the open wikis through this.
    #[cfg(test)]
    pub slots: Arc<Slots>,
    pub locks: Arc<Locks>,
    pub rates: Arc<RateLimiters>,
    pub jobs: Arc<JobQueue>,
    backlog: Arc<Backlog>,
    last_saves: LastSaves,
}

impl SharedServices {
    pub async fn start(
        config: &Arc<Config>,
        store: Store,
        git: Git,
        python: Python,
    ) -> Result<Self> {
        WikiFolders::of(&config.data_dir).put_strays_back(&store)?;
        let locks = Arc::new(Locks::default());
        let directory = Arc::new(Directory::new(store.clone())?);
        let jobs = JobQueue::start(&store)?;
        let supervisor = Supervisor::start(config, python, git.clone(), locks.clone()).await?;
        tokio::spawn(Maintenance { locks: locks.clone(), git: git.clone() }.run());
        let live_config = LiveConfig::new(config.clone());
        let slots = Arc::new(Slots::default());
        let (heads, last_saves) = match store.shared() {
            None => (Heads::OnThisDisk, LastSaves::in_memory()),
            Some(shared) => {
                let replicas = Replicas::new(
                    shared.clone(),
                    live_config.clone(),
                    directory.clone(),
                    git.clone(),
                    locks.clone(),
                    slots.clone(),
                );
                (Heads::Shared(Arc::new(replicas)), LastSaves::InNotes(store.notes().clone()))
            }
        };
        let wikis = WikiServices::start(
            live_config,
            store.clone(),
            directory.clone(),
            git,
            locks.clone(),
            heads,
            slots.clone(),
        )
        .await?;
        let operations =
            Arc::new(OperationServices::new(wikis.clone(), directory.clone(), jobs.clone()));
        if supervisor.has_listening_plugins() {
            tokio::spawn(supervisor.clone().tell_plugins(wikis.writers.subscribe()));
        }
        let backlog = Arc::new(Backlog::new(store.clone(), operations.clone()));
        let services = Self {
            store,
            directory,
            supervisor,
            wikis,
            operations,
            #[cfg(test)]
            slots,
            locks,
            rates: Arc::default(),
            jobs,
            backlog,
            last_saves,
        };
        services.start_jobs().await?;
        Ok(services)
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        self.store.set_admission(config.auth.admission.clone());
        self.wikis.config.replace(config);
        self.backlog.reconfigure();
        for kind in [JobKind::Mirror, JobKind::Notices, JobKind::Embedding, JobKind::Mail] {
            self.jobs.ask_for_all(kind);
        }
    }

    async fn start_jobs(&self) -> Result<()> {
        let Self { store, wikis, jobs, backlog, .. } = self;
        match &wikis.heads {
            Heads::OnThisDisk => {
                tokio::spawn(jobs.clone().follow_writes(self.locks.changes.subscribe()));
            }
            // The statement that moves a shared head tells the queue of the write itself.
            Heads::Shared(replicas) => {
                let shared = &replicas.shared;
                let git = wikis.git.clone();
                let scratch = wikis.config.get().data_dir.run();
                Runner::start(jobs, Arc::new(PackMerging { git, shared: shared.clone(), scratch }));
                Runner::start(jobs, Arc::new(PackSweep { shared: shared.clone() }));
                // A start among several gateways leaves the jobs that rest alone.
                if backlog.has_a_new_model(shared).await? {
                    jobs.ask_for_all(JobKind::Embedding);
                }
            }
        }
        Runner::start(jobs, Arc::new(Mirrors::new(store.clone(), wikis.clone())));
        Runner::start(jobs, Arc::new(Notices { store: store.clone(), wikis: wikis.clone() }));
        Runner::start(jobs, backlog.clone());
        Runner::start(jobs, Arc::new(Sweep { store: store.clone(), config: wikis.config.clone() }));
        Ok(())
    }
}

/// The parts that are built from one config, and that both the routes and the checks use.
struct GateParts {
    config: Arc<Config>,
    keys: Arc<Keys>,
    sessions: Arc<Sessions>,
    access_tokens: Arc<AccessTokens>,
    outbound: Outbound,
    authorizer: Arc<Authorizer>,
    throttle: Throttle,
}

pub fn gate(config: Arc<Config>, services: &SharedServices) -> Result<Gate> {
    let parts = GateParts::new(config, services)?;
    let own_routes = own_routes(&parts, services)?;
    let GateParts { config, sessions, access_tokens, outbound, authorizer, throttle, .. } = parts;
    let SharedServices { store, directory, supervisor, wikis, operations, locks, rates, .. } =
        services.clone();

    let tls = outbound.tls.clone();
    let outside_tokens = OutsideTokens::new(config.clone(), store, outbound);
    let static_files = supervisor.static_files();
    let last_saves = services.last_saves.clone();
    let workers = Workers { config: config.clone(), wikis: wikis.clone(), supervisor, last_saves };
    let widget_tokens = WidgetTokens::load(&config)?;
    let checks = Checks {
        directory,
        router: Router { config: config.clone(), own_paths: own_routes.paths() },
        identifier: Identifier::new(
            config.clone(),
            sessions,
            access_tokens,
            outside_tokens,
            widget_tokens.clone(),
        ),
        authorizer,
        throttle: throttle.clone(),
        bodies: BodyReceiver { config: config.clone(), rates },
        wikis: wikis.clone(),
    };
    let dispatcher = Dispatcher {
        config: config.clone(),
        own_routes,
        upstreams: Upstreams::start(tls, config.workers.timeout),
        delivery: Delivery::new(&config, workers, locks, static_files),
        operations,
        git: GitServer::new(config, wikis),
        throttle,
        widget_tokens,
    };
    Ok(Gate { checks, dispatcher })
}

impl GateParts {
    fn new(config: Arc<Config>, services: &SharedServices) -> Result<Self> {
        let keys = Arc::new(Keys::load_or_create(config.data_dir.key_ring())?);
        Ok(Self {
            sessions: Arc::new(Sessions::new(config.clone(), keys.clone())),
            access_tokens: Arc::new(AccessTokens::new(config.clone(), keys.clone())),
            outbound: Outbound::new(&config.outbound)?,
            authorizer: Arc::new(Authorizer {
                config: config.clone(),
                store: services.store.clone(),
                is_for_the_widget: rest::is_for_the_widget,
            }),
            throttle: Throttle { config: config.clone(), limiters: services.rates.clone() },
            keys,
            config,
        })
    }
}

/// Collects the routes that the gateway answers itself, from each wing that has some.
fn own_routes(parts: &GateParts, services: &SharedServices) -> Result<OwnRoutes> {
    let mut routes = OwnRoutes::default();
    add_health_routes(&mut routes, services.clone())?;
    rest::add_routes(&mut routes)?;
    add_sign_in_routes(&mut routes, parts, services)?;
    add_dashboard_routes(&mut routes, parts, services)?;
    let scim = scim::Scim {
        config: parts.config.clone(),
        store: services.store.clone(),
        throttle: parts.throttle.clone(),
    };
    scim::add_routes(&mut routes, scim)?;
    Ok(routes)
}

fn add_health_routes(routes: &mut OwnRoutes, services: SharedServices) -> Result<()> {
    routes.add_with(
        CredentialUse::Ignored,
        Hosts::PlatformOnly,
        "/healthz",
        get(async || "ok\n"),
    )?;
    let SharedServices { directory, store, supervisor, .. } = services;
    let ready = get(async move || readiness::answer(&directory, &store, &supervisor).await);
    routes.add_with(CredentialUse::Ignored, Hosts::PlatformOnly, "/readyz", ready)?;
    Ok(())
}

fn add_sign_in_routes(
    routes: &mut OwnRoutes,
    parts: &GateParts,
    services: &SharedServices,
) -> Result<()> {
    let GateParts { config, outbound, .. } = parts;
    let providers = config.auth.providers.iter();
    let login = Login {
        config: config.clone(),
        store: services.store.clone(),
        directory: services.directory.clone(),
        sessions: parts.sessions.clone(),
        providers: providers.map(|settings| Provider::new(settings, config, outbound)).collect(),
    };
    login::add_routes(routes, login)?;
    let oauth = oauth::OAuthDependencies {
        config: config.clone(),
        store: services.store.clone(),
        directory: services.directory.clone(),
        keys: parts.keys.clone(),
        access_tokens: parts.access_tokens.clone(),
        outbound: outbound.clone(),
    };
    oauth::add_routes(routes, oauth)?;
    Ok(())
}

fn add_dashboard_routes(
    routes: &mut OwnRoutes,
    parts: &GateParts,
    services: &SharedServices,
) -> Result<()> {
    let dashboard = Arc::new(Services {
        authorizer: parts.authorizer.clone(),
        directory: services.directory.clone(),
        config: parts.config.clone(),
        store: services.store.clone(),
        wikis: services.wikis.clone(),
        operations: services.operations.clone(),
        supervisor: services.supervisor.clone(),
        outbound: parts.outbound.clone(),
        jobs: services.jobs.clone(),
        archives: services.rates.archives.clone(),
    });
    operations::add_routes(routes, &dashboard)?;
    pages::add_routes(routes, &dashboard)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use http::Method;
    use serde_json::json;

    use crate::access::{Level, Role};
    use crate::base::clock::MINUTE;
    use crate::server::harness::{Call, PLATFORM_URL, Settings, TestGateway, Visitor, wiki_url};

    const OWNER: &str = "owner@example.com";
    const WATCHER: &str = "watcher@example.com";

    #[test]
    fn the_jobs_follow_a_wiki_after_a_restart_with_nobody_asking() {
        let mail = "[mail]\nhost = \"127.0.0.1\"\nfrom = \"wiki@example.com\"\ngather_seconds = 1";
        let people = vec![OWNER.into(), WATCHER.into()];
        let mut gateway = TestGateway::start(&Settings { people, more_config: mail.into() });
        gateway.create_wiki("notes", OWNER, Level::Registered);
        gateway.grant("notes", WATCHER, Role::Viewer);
        let watcher = Visitor::signed_in(&gateway, WATCHER);
        let watch = Call::post(&format!("{PLATFORM_URL}/api/me/watches"))
            .bearer(watcher.session().unwrap())
            .json(&json!({ "wiki": "notes" }));
        assert!(gateway.send(&watch).status.is_success());
        gateway.run_notices("notes");
        gateway.restart();

        let token = gateway.token("notes", OWNER, Role::Editor, None);
        let write = Call::new(Method::PUT, &format!("{}/api/v1/pages/Plan", wiki_url("notes")))
            .bearer(&token.text)
            .json(&json!({ "content": "text" }));
        assert!(gateway.send(&write).status.is_success());
        let deadline = Instant::now() + MINUTE;
        let letter = loop {
            if let Some(letter) = gateway.take_mail().pop() {
                break letter;
            }
            assert!(Instant::now() < deadline, "no mail came");
            gateway.advance_clock(Duration::from_secs(1));
            std::thread::sleep(Duration::from_millis(20));
        };
        assert!(letter.subject.starts_with("Plan changed"), "{}", letter.subject);
    }
}
