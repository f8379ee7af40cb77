//! Starts the launcher, the Python process that forks workers, and replaces it if it dies.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as BlockingUnixStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use serde::Deserialize;
use serde_json::json;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::UnixStream;
use tokio::process::{Child, ChildStderr, Command};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::conversation::{ANSWER_TIMEOUT, Conversation, EventLines, Fork, Process};
use super::install::Python;
use super::order::{Order, platform_settings};
use super::{overrides, plugins};
use crate::base::erased::spawn_blocking;
use crate::base::private_files::{make_private_dir, private_scratch};
use crate::base::secret::Digest;
use crate::config::Config;
use crate::repository::Git;

/// A socket's whole path has to fit in about 100 bytes.
const MAX_SOCKET_FOLDER_BYTES: usize = 70;
const MAX_LOG_LINE_BYTES: u64 = 64 * 1024;

/// Where Otterwiki's styles, scripts and fonts are.
#[derive(Clone, Default, Deserialize)]
pub struct StaticFiles {
    /// Otterwiki's `static` folder.
    pub folder: PathBuf,
    /// The folder of the operator's files, which stand in for those in Otterwiki's `static/custom`.
    pub custom: PathBuf,
    /// A name that changes when the files do.
    pub version: String,
}

/// What a launcher says once it has loaded Otterwiki.
#[derive(Clone, Default, Deserialize)]
pub struct Greeting {
    #[serde(flatten)]
    pub static_files: StaticFiles,
    /// Whether a plugin has the hook `repository_changed`.
    pub has_listeners: bool,
    /// The paths at which Python finds code, which a worker's sandbox must allow.
    libraries: Vec<PathBuf>,
}

type Environment = Vec<(&'static str, OsString)>;

/// Returns the launcher's whole environment. Nothing is inherited, since Otterwiki takes any
/// variable that is named like one of its settings for that setting.
pub fn environment(config: &Config, git: &Git, plugin_folder: Option<PathBuf>) -> Environment {
    let mut variables = git.environment();
    if let Some(zone) = &config.otterwiki.time_zone {
        variables.push(("TZ", zone.into()));
    }
    if let Some(folder) = plugin_folder {
        variables.push(("OTTERGATE_PLUGINS", folder.into()));
    }
    variables
}

/// Returns the command that runs the overrides, which have been unpacked into `folder`.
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
    platform_settings: serde_json::Value,
    current: tokio::sync::Mutex<Option<RunningLauncher>>,
    next_worker_id: AtomicU64,
    /// The greeting of the first launcher.
    pub greeting: Greeting,
}

struct RunningLauncher {
    launcher: Launcher,
    /// This task ends when the launcher has exited.
    task: JoinHandle<()>,
}

#[derive(Clone)]
struct Launcher {
    conversation: Conversation,
    /// The folder in which this launcher's workers listen.
    socket_folder: PathBuf,
    greeting: Arc<Greeting>,
}

impl Launchers {
    pub async fn start(config: &Config, python: Python, git: &Git) -> Result<Self> {
        let run_folder = config.data_dir.run();
        // Only one server has this data, so whatever is here was left by one that is gone.
        let _ = std::fs::remove_dir_all(&run_folder);
        let plugin_folder = plugins::ensure(&python, &config.otterwiki.plugins)?;
        let mut launchers = Self {
            python,
            environment: environment(config, git, plugin_folder),
            run_folder,
            custom_dir: config.otterwiki.custom_dir.clone(),
            platform_settings: platform_settings(config),
            current: tokio::sync::Mutex::default(),
            next_worker_id: AtomicU64::new(1),
            greeting: Greeting::default(),
        };
        let first = launchers.launch().await?;
        launchers.greeting = Greeting::clone(&first.launcher.greeting);
        *launchers.current.get_mut() = Some(first);
        Ok(launchers)
    }

    pub fn run_folder(&self) -> &Path {
        &self.run_folder
    }

    /// Has the launcher fork a worker, into a sandbox that is built here. The worker is told only
    /// the hash of its secret, since later workers inherit the launcher's memory.
    pub async fn fork(&self, order: &Order, is_extra: bool, secret: Digest) -> Result<Process> {
        let id = self.next_worker_id.fetch_add(1, Ordering::Relaxed);
        let launcher = self.running().await?;
        let sandbox = order.sandbox(&launcher.greeting.libraries);
        let ruleset = spawn_blocking(move || sandbox.ruleset()).await?;
        let ruleset = ruleset.context("cannot build its sandbox")?;
        let socket = launcher.socket_folder.join(id.to_string());
        let json = json!({
            "fork": id,
            "socket": socket,
            "secret_sha256": secret.to_hex(),
            "wiki": order,
            "is_extra": is_extra,
            "platform": self.platform_settings,
            "has_ruleset": ruleset.is_some(),
        });
        launcher.conversation.fork(Fork { id, socket, json, ruleset }).await
    }

    /// Starts a launcher if none is running.
    pub async fn ensure_running(&self) -> Result<()> {
        self.running().await?;
        Ok(())
    }

    pub async fn stop(&self) {
        if let Some(running) = self.current.lock().await.take() {
            running.launcher.conversation.close();
            let _ = running.task.await;
        }
    }

    async fn running(&self) -> Result<Launcher> {
        let mut current = self.current.lock().await;
        if let Some(RunningLauncher { launcher, .. }) = &*current {
            if !self.has_overrides() {
                // A data folder that is only a cache may have been emptied.
                launcher.conversation.close();
            } else if !launcher.conversation.has_ended() {
                return Ok(launcher.clone());
            }
        }
        // The old launcher is forgotten even if no new one starts.
        *current = None;
        Ok(current.insert(self.launch().await?).launcher.clone())
    }

    fn has_overrides(&self) -> bool {
        overrides::entry_point(&self.run_folder).exists()
    }

    async fn launch(&self) -> Result<RunningLauncher> {
        if !self.has_overrides() {
            make_private_dir(&self.run_folder)?;
            overrides::unpack(&self.run_folder, self.custom_dir.as_deref())?;
        }
        let sockets = self.make_socket_folder()?;
        let (input, launchers_end) = BlockingUnixStream::pair()?;
        input.set_nonblocking(true)?;
        let input = UnixStream::from_std(input)?;
        let mut child = self.spawn(sockets.path(), launchers_end.into())?;
        let output = child.stdout.take().context("no pipes")?;
        tokio::spawn(relay_log(child.stderr.take().context("no pipes")?));

        let mut events = BufReader::new(output).lines();
        let greeting = read_greeting(&mut events).await.with_context(|| {
            format!(
                "Otterwiki did not load in {}; the log lines above say why",
                self.python.path().display()
            )
        })?;
        let (conversation, driver) = Conversation::begin();
        let socket_folder = sockets.path().to_owned();
        let task = tokio::spawn(async move {
            driver.run(child, input, events).await;
            drop(sockets);
        });
        let launcher = Launcher { conversation, socket_folder, greeting: Arc::new(greeting) };
        Ok(RunningLauncher { launcher, task })
    }

    fn make_socket_folder(&self) -> Result<TempDir> {
        let fits = self.run_folder.as_os_str().len() <= MAX_SOCKET_FOLDER_BYTES;
        let parent = if fits { &self.run_folder } else { Path::new("/tmp") };
        private_scratch(parent, "ottergate-")
    }

    fn spawn(&self, socket_folder: &Path, input: OwnedFd) -> Result<Child> {
        Command::from(command(&self.python, &self.run_folder, &self.environment))
            .arg(socket_folder)
            .stdin(input)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            // Ctrl-C reaches the gateway alone, which lets writes finish.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run {}", self.python.path().display()))
    }
}

async fn read_greeting(events: &mut EventLines) -> Option<Greeting> {
    let Ok(Ok(Some(line))) = timeout(ANSWER_TIMEOUT, events.next_line()).await else {
        return None;
    };
    serde_json::from_str(&line).ok()
}

/// Puts what Python writes to standard error into the gateway's log.
async fn relay_log(stderr: ChildStderr) {
    #[derive(Deserialize)]
    struct Record {
        wiki: Option<String>,
        message: String,
    }

    let mut stderr = BufReader::new(stderr);
    let mut line = Vec::new();
    while let Ok(1..) = (&mut stderr).take(MAX_LOG_LINE_BYTES).read_until(b'\n', &mut line).await {
        let Record { wiki, message } = serde_json::from_slice(&line).unwrap_or_else(|_| Record {
            wiki: None,
            message: String::from_utf8_lossy(line.trim_ascii_end()).into(),
        });
        tracing::warn!(wiki, said = message, "from Otterwiki");
        line.clear();
    }
}
