//! The gateway's side of the launcher: the Python process that forks workers.
//!
//! They speak in lines of JSON. When the launcher's input closes, for whatever reason, it kills
//! its workers and exits.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{Python, overrides, plugins};
use crate::base::metrics::METRICS;
use crate::base::names::{DisplayName, Slug};
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::base::secret::Digest;
use crate::config::Config;
use crate::repository::{Folder, Git};
use crate::store::Wiki;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
/// A socket's whole path has to fit in about 100 bytes.
const LONGEST_SOCKET_FOLDER: usize = 70;
const LONGEST_LOG_LINE: u64 = 64 * 1024;

/// Which wiki a worker is to serve.
#[derive(Serialize)]
pub struct Order {
    /// The text of the folder's `id` file, by which a worker knows that it is in the right one.
    id: String,
    is_an_excerpt: bool,
    pub slug: Slug,
    name: DisplayName,
    folder: PathBuf,
    index: PathBuf,
}

impl Order {
    pub fn new(wiki: &Wiki, folder: &Folder, index: PathBuf) -> Self {
        Self {
            id: folder.id().to_string(),
            is_an_excerpt: folder.is_an_excerpt(),
            index,
            slug: wiki.slug.clone(),
            name: wiki.name.clone(),
            folder: folder.path().into(),
        }
    }
}

/// Otterwiki's `static` folder, and a name that changes when its content does.
#[derive(Clone, Default, Deserialize)]
pub struct StaticFiles {
    pub folder: PathBuf,
    /// The operator's, which stand in for those in its `custom`.
    pub custom: PathBuf,
    pub version: String,
}

/// What a launcher says once it has loaded Otterwiki.
#[derive(Clone, Default, Deserialize)]
pub struct Greeting {
    #[serde(flatten)]
    pub static_files: StaticFiles,
    pub has_listeners: bool,
}

type Environment = Vec<(&'static str, OsString)>;

/// All of it: Otterwiki takes any variable that is named like a setting for one.
pub fn environment(config: &Config, git: &Git, plugins: Option<PathBuf>) -> Environment {
    let mut all = git.environment();
    all.extend(config.otterwiki.time_zone.as_ref().map(|zone| ("TZ", zone.into())));
    all.extend(plugins.map(|folder| ("OTTERGATE_PLUGINS", folder.into())));
    all
}

/// `folder` has the unpacked overrides.
pub fn command(python: &Python, folder: &Path, environment: &Environment) -> std::process::Command {
    let mut command = std::process::Command::new(python.path());
    command.args(["-I", "-X", "utf8"]).arg(overrides::entry_point(folder));
    command.env_clear().envs(environment.iter().cloned()).current_dir(folder);
    command
}

/// Keeps one launcher running: a dead one is replaced when a worker is next needed.
pub struct Launchers {
    python: Python,
    environment: Environment,
    run_folder: PathBuf,
    custom_dir: Option<PathBuf>,
    platform: serde_json::Value,
    current: tokio::sync::Mutex<Option<Launcher>>,
    next_id: AtomicU64,
    pub greeting: Greeting,
}

struct Launcher {
    link: Link,
    sockets: PathBuf,
    greeting: Greeting,
    task: JoinHandle<()>,
}

#[derive(Clone)]
struct Link {
    /// `None` closes the launcher's input.
    commands: mpsc::UnboundedSender<Option<serde_json::Value>>,
    /// True once a worker's socket listens. The sender is dropped when the worker has exited.
    workers: Arc<Mutex<HashMap<u64, watch::Sender<bool>>>>,
}

/// A forked worker. Dropping it stops the worker.
pub struct Process {
    pub socket: PathBuf,
    id: u64,
    link: Link,
    state: watch::Receiver<bool>,
}

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    Forked { id: u64, pid: u32, wiki: String },
    Confirmed { id: u64 },
    Exited { id: u64, wiki: String, status: i32 },
}

impl Launchers {
    pub async fn start(config: &Config, python: Python, git: &Git) -> Result<Self> {
        let run_folder = config.data_dir.run();
        // Only one server has this data, so whatever is here was left by one that is gone.
        let _ = std::fs::remove_dir_all(&run_folder);
        let plugins = plugins::ensure(&python, &config.otterwiki.plugins)?;
        let mut launchers = Self {
            python,
            environment: environment(config, git, plugins),
            run_folder,
            custom_dir: config.otterwiki.custom_dir.clone(),
            platform: json!({
                "platform_url": config.public_url.to_string(),
                "has_mail": config.mail.is_some(),
                "site_logo": config.otterwiki.site_logo,
                "site_icon": config.otterwiki.site_icon,
                "html_allowlist": config.otterwiki.html_allowlist.join(","),
                "system": *crate::base::programs::SYSTEM,
                "call_filter": crate::repository::sandbox::call_filter(),
                "memory_bytes": config.workers.memory_bytes,
            }),
            current: tokio::sync::Mutex::default(),
            next_id: AtomicU64::new(1),
            greeting: Greeting::default(),
        };
        let first = launchers.launch().await?;
        launchers.greeting = first.greeting.clone();
        *launchers.current.get_mut() = Some(first);
        Ok(launchers)
    }

    pub fn run_folder(&self) -> &Path {
        &self.run_folder
    }

    /// The worker is told only the hash of its secret: later workers inherit the launcher's memory.
    pub async fn fork(&self, order: &Order, is_extra: bool, secret: Digest) -> Result<Process> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let (link, sockets) = self.running().await?;
        let socket = sockets.join(id.to_string());
        let (report, state) = watch::channel(false);
        link.workers.lock().insert(id, report);
        let mut process = Process { socket, id, link, state };
        let command = json!({
            "fork": id, "socket": process.socket, "secret_sha256": secret.to_hex(),
            "wiki": order, "is_extra": is_extra, "platform": self.platform,
        });
        process.link.commands.send(Some(command)).context("the launcher is gone")?;
        let forked = timeout(ANSWER_TIMEOUT, process.state.wait_for(|listening| *listening)).await;
        ensure!(matches!(forked, Ok(Ok(_))), "the launcher did not fork it");
        drop(forked);
        Ok(process)
    }

    /// Makes sure that there is one.
    pub async fn revive(&self) -> Result<()> {
        self.running().await.map(drop)
    }

    async fn running(&self) -> Result<(Link, PathBuf)> {
        let mut current = self.current.lock().await;
        // A data folder that is only a cache may have been emptied.
        if let Some(lost) = current.take_if(|_| !overrides::entry_point(&self.run_folder).exists())
        {
            let _ = lost.link.commands.send(None);
        }
        let launcher = match current.take().filter(|one| !one.link.commands.is_closed()) {
            Some(running) => current.insert(running),
            None => current.insert(self.launch().await?),
        };
        Ok((launcher.link.clone(), launcher.sockets.clone()))
    }

    pub async fn stop(&self) {
        if let Some(launcher) = self.current.lock().await.take() {
            let _ = launcher.link.commands.send(None);
            let _ = launcher.task.await;
        }
    }

    async fn launch(&self) -> Result<Launcher> {
        if !overrides::entry_point(&self.run_folder).exists() {
            make_private_dir(&self.run_folder)?;
            overrides::unpack(&self.run_folder, self.custom_dir.as_deref())?;
        }
        let fits = self.run_folder.as_os_str().len() <= LONGEST_SOCKET_FOLDER;
        let parent = if fits { &self.run_folder } else { Path::new("/tmp") };
        let sockets = private_scratch(parent, "ottergate-")?;

        let mut child = Command::from(command(&self.python, &self.run_folder, &self.environment))
            .arg(sockets.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C reaches the gateway alone, which lets writes finish.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run {}", self.python.path().display()))?;
        let (input, output) = child.stdin.take().zip(child.stdout.take()).context("no pipes")?;
        tokio::spawn(relay_log(child.stderr.take().context("no pipes")?));

        let mut events = BufReader::new(output).lines();
        let greeting = timeout(ANSWER_TIMEOUT, events.next_line()).await;
        let greeting = greeting.ok().and_then(|line| serde_json::from_str(&line.ok()??).ok());
        let greeting = greeting.with_context(|| {
            format!(
                "Otterwiki did not load in {}; the log lines above say why",
                self.python.path().display()
            )
        })?;
        let (commands, queue) = mpsc::unbounded_channel();
        let link = Link { commands, workers: Arc::default() };
        let (workers, path) = (link.workers.clone(), sockets.path().to_owned());
        let task = tokio::spawn(async move {
            converse(child, input, events, queue, &workers).await;
            workers.lock().clear();
            drop(sockets);
        });
        Ok(Launcher { link, sockets: path, greeting, task })
    }
}

/// Returns when the launcher has exited.
async fn converse(
    mut child: Child,
    mut input: ChildStdin,
    mut events: Lines<BufReader<ChildStdout>>,
    mut queue: mpsc::UnboundedReceiver<Option<serde_json::Value>>,
    workers: &Mutex<HashMap<u64, watch::Sender<bool>>>,
) {
    let speak = async {
        while let Some(Some(command)) = queue.recv().await {
            let _ = input.write_all(format!("{command}\n").as_bytes()).await;
        }
    };
    let listen = async {
        while let Ok(Some(line)) = events.next_line().await {
            match serde_json::from_str(&line) {
                Ok(Event::Forked { id, pid, wiki }) => {
                    tracing::info!(wiki, pid, "worker started");
                    METRICS.workers_started.inc();
                    workers.lock().get(&id).map(|state| state.send(true));
                }
                Ok(Event::Confirmed { id }) => {
                    workers.lock().get(&id).map(|state| state.send(true));
                }
                Ok(Event::Exited { id, wiki, status }) => {
                    tracing::info!(wiki, status, "worker stopped");
                    workers.lock().remove(&id);
                }
                Err(error) => tracing::warn!(%error, "the launcher said something unknown"),
            }
        }
        tracing::warn!("the launcher died, and its workers with it");
    };
    tokio::select! { () = speak => {}, () = listen => {} }
    drop((queue, input, events));
    let _ = timeout(Duration::from_secs(10), child.wait()).await;
}

/// Puts what Python writes to standard error into the gateway's log.
async fn relay_log(errors: ChildStderr) {
    #[derive(Deserialize)]
    struct Record {
        wiki: Option<String>,
        message: String,
    }

    let (mut errors, mut line) = (BufReader::new(errors), Vec::new());
    while let Ok(1..) = (&mut errors).take(LONGEST_LOG_LINE).read_until(b'\n', &mut line).await {
        let plain = |_| Record {
            wiki: None,
            message: String::from_utf8_lossy(line.trim_ascii_end()).into(),
        };
        let Record { wiki, message } = serde_json::from_slice(&line).unwrap_or_else(plain);
        tracing::warn!(wiki, said = message, "from Otterwiki");
        line.clear();
    }
}

impl Process {
    pub fn is_running(&self) -> bool {
        self.state.has_changed().is_ok()
    }

    /// Whether its launcher is alive. A worker outlasts a killed one by some milliseconds.
    pub async fn has_its_launcher(&mut self) -> bool {
        self.state.mark_unchanged();
        self.link.commands.send(Some(json!({ "confirm": self.id }))).is_ok()
            && matches!(timeout(ANSWER_TIMEOUT, self.state.changed()).await, Ok(Ok(())))
    }

    pub async fn kill(self) {
        let mut state = self.state.clone();
        drop(self);
        let _ = timeout(ANSWER_TIMEOUT, state.wait_for(|_| false)).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.link.commands.send(Some(json!({ "stop": self.id })));
    }
}
