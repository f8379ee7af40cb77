//! Puts the parts together, and runs them until a signal says to stop.

mod connections;
mod log;
mod unread;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use axum::routing::get;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::clock::{HOUR, Time};
use crate::config::Config;
use crate::dashboard;
use crate::delivery::Delivery;
use crate::dispatch::Dispatcher;
use crate::forward::{Upstreams, Workers};
use crate::gate::Gate;
use crate::git::GitServer;
use crate::identity::{AccessTokens, Identifier, Keys, OutsideTokens, Sessions};
use crate::login::{self, Login};
use crate::manage::{sign_in, wikis};
use crate::management::{self, Services};
use crate::outbound::Outbound;
use crate::pages::Pages;
use crate::providers::Provider;
use crate::repository::{Git, Locks, Upkeep};
use crate::route::{Credentials, Router};
use crate::store::{Directory, Store};
use crate::supervisor::{Python, Supervisor};
use crate::web::{On, OwnRoutes};
use crate::{api, oauth};

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| match error.kind() {
        std::io::ErrorKind::AddrInUse => {
            anyhow!(
                "{address} is already in use; stop the program that has it, or choose another port"
            )
        }
        _ => anyhow!("cannot listen on {address}: {error}"),
    })
}

/// The caller holds the claim on the data. `ready` is called once requests are being answered.
pub fn run(
    config: Config,
    store: Store,
    listener: TcpListener,
    ready: impl FnOnce(),
) -> Result<()> {
    let git = Git::find()?;
    let python = Python::ensure(config.otterwiki.python.as_deref())?;
    let _log = log::start(&config.log);
    config.doubts().iter().for_each(|doubt| tracing::warn!(doubt, "check the config"));
    for user in store.write_blocking(|db| sign_in::apply_admission(db, &config.auth))? {
        tracing::warn!(
            user = user.label(),
            "no longer admitted: their sessions and tokens are ended"
        );
    }
    // Each client and each worker takes a descriptor, and the usual soft limit is only 1,024.
    let files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: Some(files.unwrap_or(u64::MAX).min(65_536)), maximum: files },
    );

    runtime()?.block_on(async {
        let (config, locks) = (Arc::new(config), Arc::new(Locks::default()));
        let supervisor = Supervisor::start(&config, python, git.clone(), locks.clone()).await?;
        tokio::spawn(Upkeep::run(Arc::downgrade(&locks), git.clone()));
        let pages = Pages::start(config.clone(), git, locks.clone());
        let gate = assemble(config, &store, supervisor.clone(), pages, locks)?;
        let stop = stop_signal()?;
        tokio::spawn(sweep(gate.router.config.clone(), store));
        tracing::info!(address = %listener.local_addr()?, url = %gate.router.config.public_url, "listening");
        ready();
        connections::serve(listener, Arc::new(gate), stop).await?;
        supervisor.shut_down().await;
        tracing::info!("stopped");
        Ok(())
    })
}

fn assemble(
    config: Arc<Config>,
    store: &Store,
    supervisor: Supervisor,
    pages: Arc<Pages>,
    locks: Arc<Locks>,
) -> Result<Gate> {
    let directory = Arc::new(Directory::new(store.clone())?);
    let keys = Arc::new(Keys::load_or_create(&config.data_dir.keys())?);
    let sessions = Arc::new(Sessions::new(config.clone(), keys.clone()));
    let access_tokens = Arc::new(AccessTokens::new(config.clone(), keys.clone()));

    let tls = crate::trust::client_config()?;
    let outbound = Outbound::new(&config.outbound, &tls)?;
    let providers =
        config.auth.providers.iter().map(|one| Provider::new(one, &config, &outbound)).collect();

    let mut own_routes = OwnRoutes::default();
    own_routes.add_with(Credentials::Ignored, On::Platform, "/healthz", get(async || "ok\n"))?;
    api::add_routes(&mut own_routes)?;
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
    let services = Arc::new(Services {
        config: config.clone(),
        store: store.clone(),
        pages: pages.clone(),
        supervisor: supervisor.clone(),
        outbound,
    });
    management::add_routes(&mut own_routes, &services)?;
    dashboard::add_routes(&mut own_routes, &services)?;

    let static_files = supervisor.static_files();
    let workers = Workers { config: config.clone(), pages: pages.clone(), supervisor };
    Ok(Gate {
        store: store.clone(),
        directory,
        dispatcher: Dispatcher {
            config: config.clone(),
            upstreams: Upstreams::start(tls, config.workers.timeout),
            delivery: Delivery::new(config.clone(), workers, locks, static_files),
            git: GitServer::new(config.clone(), pages.clone()),
            pages,
        },
        identifier: Identifier::new(config.clone(), sessions, access_tokens, outside),
        router: Router { config, own_paths: own_routes.paths() },
        own_routes,
    })
}

/// On one core, the scheduler for many threads would only cost.
fn runtime() -> std::io::Result<Runtime> {
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder =
        if has_one_core { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.enable_all().build()
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).context("cannot listen for signals");
    let (mut interrupt, mut terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        tracing::info!("stopping: requests in progress will finish");
    })
}

async fn sweep(config: Arc<Config>, store: Store) {
    loop {
        let (config, store, now) = (config.clone(), store.clone(), Time::now());
        let swept = tokio::task::spawn_blocking(move || {
            store.write_blocking(|db| {
                db.sweep(now)?;
                db.delete_events_before(now - config.audit_retention)
            })?;
            wikis::purge(&store, &config.data_dir, now)
        });
        if let Ok(Err(error)) = swept.await {
            tracing::warn!(error = format!("{error:#}"), "what has expired was not all removed");
        }
        tokio::time::sleep(HOUR).await;
    }
}
