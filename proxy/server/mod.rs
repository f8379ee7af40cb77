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
mod mail;
mod readiness;
mod redirect;
mod status;
mod sweep;
#[cfg(test)]
mod tests;
pub mod tls;
#[cfg(test)]
mod two_worlds;
mod unread;

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use assembly::SharedServices;
use connections::{BoundListener, Connections, ListenerKind};
use gate::Gate;
use mail::MailDelivery;
use parking_lot::RwLock;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tls::Certificates;
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::metrics::METRICS;
use crate::config::Config;
use crate::jobs::Runner;
use crate::otterwiki::supervisor::Python;
use crate::platform::{admission, groups, root_wiki};
use crate::repository::{Git, sandbox};
use crate::store::Store;

const MAX_OPEN_FILES: u64 = 65_536;

/// Reads the config again.
pub type Loader = Arc<dyn Fn() -> Result<Config> + Send + Sync>;

struct Server {
    /// A reload replaces the gate. A request keeps the one that it came in by.
    gate: RwLock<Arc<Gate>>,
    services: SharedServices,
    certificates: Option<Arc<Certificates>>,
}

pub fn bind(address: SocketAddr) -> Result<TcpListener> {
    bind_or_use_ipv4(address).map_err(|error| match error.kind() {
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

/// On a machine without IPv6, `[::]` stands for every IPv4 address.
fn bind_or_use_ipv4(address: SocketAddr) -> io::Result<TcpListener> {
    let error = match TcpListener::bind(address) {
        Ok(listener) => return Ok(listener),
        Err(error) => error,
    };
    let may_lack_ipv6 = !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied);
    if may_lack_ipv6 && address.ip() == Ipv6Addr::UNSPECIFIED {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port()));
    }
    Err(error)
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
    let listeners = bind_the_others(&config, listener)?;
    let git = Git::find()?;
    let python = Python::ensure(config.otterwiki.python.as_deref())?;
    let _log = log::start(&config.log);
    if let Some(shortfall) = sandbox::missing_isolation_warning() {
        tracing::warn!(shortfall, "isolation is not whole");
    }
    let newly_sealed = store.write_blocking(|db| db.seal_mirrors(&config.data_dir.vault()))?;
    if newly_sealed > 0 {
        // The database's file still holds their secrets in the clear.
        store.compact()?;
    }
    apply_config_to_data(&config, &store)?;
    raise_open_file_limit();

    runtime()?.block_on(async {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let mut hangup = listen(SignalKind::hangup())?;
        let server = Server::start(Arc::new(config), store, git, python).await?;
        let mut interrupt = listen(SignalKind::interrupt())?;
        let mut terminate = listen(SignalKind::terminate())?;
        let connections = Connections::accept(&server, listeners)?;
        server.start_sending_mail();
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

/// Returns `main`, with the other listeners that the config asks for.
fn bind_the_others(config: &Config, main: TcpListener) -> Result<Vec<BoundListener>> {
    let mut listeners = vec![BoundListener { kind: ListenerKind::Main, socket: main }];
    if let Some(address) = config.tls.http_listen {
        listeners.push(BoundListener { kind: ListenerKind::Redirect, socket: bind(address)? });
    }
    if let Some(address) = config.metrics_listen {
        listeners.push(BoundListener { kind: ListenerKind::Status, socket: bind(address)? });
    }
    Ok(listeners)
}

/// Each client and each worker takes a descriptor, and the usual soft limit is only 1,024.
fn raise_open_file_limit() {
    let hard_limit = getrlimit(Resource::Nofile).maximum;
    let soft_limit = hard_limit.unwrap_or(u64::MAX).min(MAX_OPEN_FILES);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(soft_limit), maximum: hard_limit });
}

/// Logs what is doubtful in a config that comes into force, and notes whom it admits. It blocks.
fn apply_config_to_data(config: &Config, store: &Store) -> Result<()> {
    for doubt in &config.warnings() {
        tracing::warn!(doubt, "check the config");
    }
    for doubt in store.read_blocking(|db| groups::problems(db, &config.auth))? {
        tracing::warn!(doubt, "a group matches nobody");
    }
    Ok(admission::review(store, &config.auth, Time::now())?)
}

/// On one core, Tokio's scheduler for many threads would only slow things down.
fn runtime() -> io::Result<Runtime> {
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

    /// Replaces the whole config or none of it, since nobody has checked a mix of two configs.
    fn replace_config(&self, mut config: Config) -> Result<()> {
        let fixed_keys = self.config().needs_restart_for(&config);
        ensure!(fixed_keys.is_empty(), "a change to {} needs a restart", fixed_keys.join(", "));
        self.services.store.read_blocking(|db| root_wiki::check_config(db, &config))?;
        // The old `data_dir` has the open connections to the database and the bucket.
        config.data_dir = self.config().data_dir.clone();
        config.data_dir.reload_keys()?;
        let config = Arc::new(config);
        let gate = assembly::gate(config.clone(), &self.services)?;
        if let Some(certificates) = &self.certificates {
            certificates.reconfigure(config.clone())?;
        }
        log::set_level(config.log.level);
        self.services.reconfigure(config.clone());
        *self.gate.write() = Arc::new(gate);
        // Each request is judged by the new config already, so a failure here lets nobody in.
        if let Err(error) = apply_config_to_data(&config, &self.services.store) {
            tracing::error!(error = format!("{error:#}"), "the users were not reviewed");
        }
        Ok(())
    }

    /// `SharedServices` starts the other jobs, and not this one, so that a test's gateway sends no
    /// mail.
    fn start_sending_mail(&self) {
        let SharedServices { store, wikis, jobs, .. } = &self.services;
        let delivery = MailDelivery { store: store.clone(), config: wikis.config.clone() };
        Runner::start(jobs, Arc::new(delivery));
    }
}
