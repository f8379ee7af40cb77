//! Puts the parts together. A reload builds a new gate around the parts that last.

use std::sync::Arc;

use anyhow::Result;
use axum::routing::get;

use super::bodies::BodyReceiver;
use super::checks::Checks;
use super::dispatch::Dispatcher;
use super::gate::Gate;
use super::sweep::Sweep;
use crate::base::names::WikiId;
use crate::config::Config;
use crate::dashboard::operations::{self, Services};
use crate::dashboard::pages;
use crate::guard::identity::{
    AccessTokens, Identifier, Keys, OutsideTokens, Sessions, WidgetTokens,
};
use crate::guard::own_routes::{On, OwnRoutes};
use crate::guard::permit::Authorizer;
use crate::guard::route::{Credentials, Router};
use crate::guard::throttle::{RateLimiters, Throttle};
use crate::jobs::Scheduler;
use crate::notices::Notices;
use crate::operations::OperationServices;
use crate::operations::semantic::Backlog;
use crate::otterwiki::delivery::Delivery;
use crate::otterwiki::forward::{Upstreams, Workers};
use crate::otterwiki::supervisor::{Python, Supervisor};
use crate::outbound::Outbound;
use crate::protocols::git::GitServer;
use crate::protocols::mirror::Mirrors;
use crate::protocols::rest;
use crate::repository::{Git, Locks, Maintenance};
use crate::sign_in::login::{self, Login};
use crate::sign_in::providers::Provider;
use crate::sign_in::{oauth, scim};
use crate::store::{Directory, Store};
use crate::wiki::WikiServices;
use crate::wiki::heads::Heads;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::reading::Slots;
use crate::wiki::replicas::{PackMerging, PackSweep, Replicas};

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
    pub mirrors: Arc<Scheduler<Mirrors>>,
    pub backlog: Arc<Scheduler<Backlog>>,
    pub notices: Arc<Scheduler<Notices>>,
}

impl SharedServices {
    pub async fn start(
        config: &Arc<Config>,
        store: Store,
        git: Git,
        python: Python,
    ) -> Result<Self> {
        config.data_dir.remove_loose_indexes();
        crate::platform::wikis::put_folders_back(&store, &config.data_dir)?;
        let (locks, directory) =
            (Arc::new(Locks::default()), Arc::new(Directory::new(store.clone())?));
        let supervisor = Supervisor::start(config, python, git.clone(), locks.clone()).await?;
        tokio::spawn(Maintenance::run(Arc::downgrade(&locks), git.clone()));
        let live_config = LiveConfig::new(config.clone());
        let slots = Arc::new(Slots::default());
        let heads = match store.shared() {
            None => Heads::OnThisDisk,
            Some(shared) => Heads::Shared(Arc::new(Replicas::new(
                shared.clone(),
                live_config.clone(),
                directory.clone(),
                git.clone(),
                locks.clone(),
                slots.clone(),
            ))),
        };
        let wikis = WikiServices::start(
            live_config.clone(),
            store.clone(),
            directory.clone(),
            git.clone(),
            locks.clone(),
            heads,
            slots.clone(),
        )
        .await?;
        let operations = Arc::new(OperationServices::new(
            wikis.clone(),
            directory.clone(),
            locks.changes.clone(),
        ));
        if supervisor.has_listening_plugins() {
            tokio::spawn(supervisor.clone().tell_plugins(wikis.writers.subscribe()));
        }

        let changes = || locks.changes.subscribe();
        let mirrors =
            Scheduler::start(Mirrors::new(store.clone(), wikis.clone()), &store, changes());
        let notices = Scheduler::start(
            Notices { store: store.clone(), wikis: wikis.clone() },
            &store,
            changes(),
        );
        let backlog =
            Scheduler::start(Backlog::new(store.clone(), operations.clone()), &store, changes());
        Scheduler::start(Sweep { store: store.clone(), config: live_config }, &store, changes())
            .ask(WikiId(0));
        if let Some(shared) = store.shared() {
            // The database keeps the list of jobs.
            shared.ask(|db| db.ask_for_paused_jobs()).await?;
            if backlog.job.has_a_new_model(shared).await? {
                backlog.ask_all();
            }
            Scheduler::start(
                PackMerging { git, shared: shared.clone(), scratch: config.data_dir.run() },
                &store,
                changes(),
            );
            Scheduler::start(PackSweep { shared: shared.clone() }, &store, changes());
        } else {
            store
                .read(|db| db.mirrored_wikis())
                .await?
                .into_iter()
                .for_each(|wiki| mirrors.ask(wiki));
            store
                .read(|db| db.followed_wikis())
                .await?
                .into_iter()
                .for_each(|wiki| notices.ask(wiki));
            tokio::spawn(Backlog::watch(backlog.clone(), directory.clone()));
        }
        Ok(Self {
            store,
            directory,
            supervisor,
            wikis,
            operations,
            #[cfg(test)]
            slots,
            locks,
            rates: Arc::default(),
            mirrors,
            backlog,
            notices,
        })
    }

    pub fn reconfigure(&self, config: Arc<Config>) {
        self.store.judge_people_by(config.auth.admission.clone());
        self.wikis.config.replace(config);
        self.mirrors.ask_all();
        self.notices.ask_all();
        self.backlog.job.reconfigure();
        self.backlog.ask_all();
    }
}

pub fn gate(config: Arc<Config>, services: &SharedServices) -> Result<Gate> {
    let SharedServices {
        store,
        directory,
        supervisor,
        wikis,
        operations: wiki_operations,
        locks,
        rates,
        mirrors,
        notices,
        ..
    } = services.clone();
    let keys = Arc::new(Keys::load_or_create(config.data_dir.key_ring())?);
    let sessions = Arc::new(Sessions::new(config.clone(), keys.clone()));
    let access_tokens = Arc::new(AccessTokens::new(config.clone(), keys.clone()));

    let outbound = Outbound::new(&config.outbound)?;
    let tls = outbound.tls.clone();
    let providers =
        config.auth.providers.iter().map(|one| Provider::new(one, &config, &outbound)).collect();

    let mut own_routes = OwnRoutes::default();
    own_routes.add_with(Credentials::Ignored, On::Platform, "/healthz", get(async || "ok\n"))?;
    let checked = services.clone();
    let ready = get(async move || super::status::readiness(&checked).await);
    own_routes.add_with(Credentials::Ignored, On::Platform, "/readyz", ready)?;
    rest::add_routes(&mut own_routes)?;
    let login = Login {
        config: config.clone(),
        store: store.clone(),
        directory: directory.clone(),
        sessions: sessions.clone(),
        providers,
    };
    login::add_routes(&mut own_routes, login)?;
    let parts = oauth::Parts {
        config: config.clone(),
        store: store.clone(),
        directory: directory.clone(),
        keys,
        access_tokens: access_tokens.clone(),
        outbound: outbound.clone(),
    };
    oauth::add_routes(&mut own_routes, parts)?;
    let outside = OutsideTokens::new(config.clone(), store.clone(), outbound.clone());
    let authorizer = Arc::new(Authorizer {
        config: config.clone(),
        store: store.clone(),
        is_for_the_widget: rest::is_for_the_widget,
    });
    let services = Arc::new(Services {
        authorizer: authorizer.clone(),
        directory: directory.clone(),
        notices,
        config: config.clone(),
        store: store.clone(),
        wikis: wikis.clone(),
        operations: wiki_operations.clone(),
        supervisor: supervisor.clone(),
        outbound,
        mirrors,
        archives: rates.archives.clone(),
    });
    operations::add_routes(&mut own_routes, &services)?;
    pages::add_routes(&mut own_routes, &services)?;
    let throttle = Throttle { config: config.clone(), rates };
    let scim =
        scim::Scim { config: config.clone(), store: store.clone(), throttle: throttle.clone() };
    scim::add_routes(&mut own_routes, scim)?;

    let static_files = supervisor.static_files();
    let workers = Workers { config: config.clone(), wikis: wikis.clone(), supervisor };
    let widget_tokens = WidgetTokens::load(&config)?;
    let checks = Checks {
        directory,
        router: Router { config: config.clone(), own_paths: own_routes.paths() },
        identifier: Identifier::new(
            config.clone(),
            sessions,
            access_tokens,
            outside,
            widget_tokens.clone(),
        ),
        authorizer,
        throttle: throttle.clone(),
        bodies: BodyReceiver { config: config.clone(), rates: throttle.rates.clone() },
        wikis: wikis.clone(),
    };
    let dispatcher = Dispatcher {
        config: config.clone(),
        own_routes,
        upstreams: Upstreams::start(tls, config.workers.timeout),
        delivery: Delivery::new(&config, workers, locks, static_files),
        operations: wiki_operations,
        git: GitServer::new(config, wikis),
        throttle,
        widget_tokens,
    };
    Ok(Gate { checks, dispatcher })
}
