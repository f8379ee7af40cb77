//! Runs the gateway until a signal says to stop.

mod activity;
mod assembly;
mod bodies;
mod checks;
mod connections;
mod dispatch;
mod error_response;
mod exchange;
mod gate;
#[cfg(test)]
mod harness;
mod log;
mod redirect;
mod status;
mod sweep;
pub mod tls;
#[cfg(test)]
mod two_worlds;
mod unread;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use assembly::SharedServices;
use connections::{Connections, Listener};
use parking_lot::RwLock;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::metrics::METRICS;
use crate::config::Config;
use crate::otterwiki::supervisor::Python;
use crate::platform::{admission, groups, mail, root_wiki};
use crate::repository::{Git, sandbox};
use crate::store::Store;
use gate::Gate;
use tls::Certificates;

/// Reads the config again.
pub type Loader = Arc<dyn Fn() -> Result<Config> + Send + Sync>;

struct Server {
    /// A request keeps the gate that it came in by.
    gate: RwLock<Arc<Gate>>,
    services: SharedServices,
    certificates: Option<Arc<Certificates>>,
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    let without_ipv6 = |error: std::io::Error| match error.kind() {
        ErrorKind::AddrInUse | ErrorKind::PermissionDenied => Err(error),
        _ if address.ip() != Ipv6Addr::UNSPECIFIED => Err(error),
        _ => TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())),
    };
    TcpListener::bind(address).or_else(without_ipv6).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => {
            anyhow!(
                "{address} is already in use; stop the program that has it, or choose another port"
            )
        }
        ErrorKind::PermissionDenied => anyhow!(
            "cannot listen on {address}: a port below 1024 needs CAP_NET_BIND_SERVICE, which the \
             systemd unit gives"
        ),
        _ => anyhow!("cannot listen on {address}: {error}"),
    })
}

/// The caller holds the claim on the data. `ready` is called once requests are being answered.
/// With no `loader`, SIGHUP stops the server, as when its terminal closes.
pub fn run(
    config: Config,
    loader: Option<Loader>,
    store: Store,
    listener: TcpListener,
    ready: impl FnOnce(),
) -> Result<()> {
    store.read_blocking(|db| root_wiki::check_config(db, &config))?;
    let address = listener.local_addr()?;
    let mut doors = vec![(Listener::Main, listener)];
    for (listener_kind, address) in
        [(Listener::Redirect, config.tls.http_listen), (Listener::Status, config.metrics_listen)]
    {
        doors.extend(address.map(bind).transpose()?.map(|listener| (listener_kind, listener)));
    }
    let git = Git::find()?;
    let python = Python::ensure(config.otterwiki.python.as_deref())?;
    let _log = log::start(&config.log);
    sandbox::shortfall().inspect(|shortfall| tracing::warn!(shortfall, "isolation is not whole"));
    if store.write_blocking(|db| db.seal_mirrors(&config.data_dir.vault()))? > 0 {
        store.compact()?;
    }
    take_up(&config, &store)?;
    raise_open_file_limit();

    runtime()?.block_on(async {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let mut hangup = listen(SignalKind::hangup())?;
        let server = Server::start(Arc::new(config), store, git, python).await?;
        let (mut interrupt, mut terminate) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        let connections = Connections::accept(&server, doors)?;
        tokio::spawn(server.clone().send_mail());
        tracing::info!(%address, url = %server.config().public_url, "listening");
        ready();
        loop {
            tokio::select! {
                _ = interrupt.recv() => break,
                _ = terminate.recv() => break,
                _ = hangup.recv() => {}
            }
            let Some(loader) = &loader else { break };
            server.reload(loader.clone()).await;
        }
        tracing::info!("stopping: requests in progress will finish");
        connections.close().await;
        server.services.supervisor.shut_down().await;
        tracing::info!("stopped");
        Ok(())
    })
}

/// Each client and each worker takes a descriptor, and the usual soft limit is only 1,024.
fn raise_open_file_limit() {
    let files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit { current: Some(files.unwrap_or(u64::MAX).min(65_536)), maximum: files },
    );
}

/// What a config that comes into force changes in the data. It blocks.
fn take_up(config: &Config, store: &Store) -> Result<()> {
    config.warnings().iter().for_each(|doubt| tracing::warn!(doubt, "check the config"));
    for doubt in store.read_blocking(|db| groups::doubts(db, &config.auth))? {
        tracing::warn!(doubt, "a group matches nobody");
    }
    Ok(admission::review(store, &config.auth, Time::now())?)
}

/// On one core, the scheduler for many threads would only cost.
fn runtime() -> std::io::Result<Runtime> {
    let has_one_core = std::thread::available_parallelism().is_ok_and(|cores| cores.get() == 1);
    let mut builder =
        if has_one_core { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.enable_all().build()
}

impl Server {
    async fn start(
        config: Arc<Config>,
        store: Store,
        git: Git,
        python: Python,
    ) -> Result<Arc<Self>> {
        let services = SharedServices::start(&config, store, git, python).await?;
        let certificates =
            Certificates::start(config.clone(), services.directory.clone(), &services.store)?;
        let gate = RwLock::new(Arc::new(assembly::gate(config, &services)?));
        Ok(Arc::new(Self { gate, services, certificates }))
    }

    fn gate(&self) -> Arc<Gate> {
        self.gate.read().clone()
    }

    fn config(&self) -> Arc<Config> {
        self.gate.read().config().clone()
    }

    async fn reload(self: &Arc<Self>, loader: Loader) {
        let server = self.clone();
        let outcome = spawn_blocking(move || server.replace_config(loader()?)).await;
        let outcome = outcome.map_err(anyhow::Error::from).flatten();
        METRICS.config_reload_failed.set(outcome.is_err().into());
        match outcome {
            Ok(()) => tracing::info!("reloaded the config"),
            Err(error) => {
                tracing::error!(error = format!("{error:#}"), "the old config stays in force");
            }
        }
    }

    /// All of it or none: half of one config beside half of another has been checked by nobody.
    fn replace_config(&self, mut config: Config) -> Result<()> {
        let fixed = self.config().needs_restart_for(&config);
        ensure!(fixed.is_empty(), "a change to {} needs a restart", fixed.join(", "));
        self.services.store.read_blocking(|db| root_wiki::check_config(db, &config))?;
        // It has the connections.
        config.data_dir = self.config().data_dir.clone();
        config.data_dir.shared().map(|shared| shared.load_keys()).transpose()?;
        let config = Arc::new(config);
        let gate = assembly::gate(config.clone(), &self.services)?;
        self.certificates.as_ref().map(|all| all.reconfigure(config.clone())).transpose()?;
        log::set_level(config.log.level);
        self.services.reconfigure(config.clone());
        *self.gate.write() = Arc::new(gate);
        // Each request is judged by the new config already. This notes what it no longer honours.
        if let Err(error) = take_up(&config, &self.services.store) {
            tracing::error!(error = format!("{error:#}"), "the users were not reviewed");
        }
        Ok(())
    }

    /// A command may have queued it, so the database is asked.
    async fn send_mail(self: Arc<Self>) {
        loop {
            if let Err(error) =
                mail::delivery::send_what_is_due(&self.config(), &self.services.store).await
            {
                tracing::warn!(
                    error = format!("{error:#}"),
                    "the mail queue could not be read or saved"
                );
            }
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }
}
