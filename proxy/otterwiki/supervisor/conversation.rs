//! The conversation with one launcher: the gateway's commands, and the events that answer them.
//!
//! Both are lines of JSON, which `ottergate_worker/launcher.py` describes. The launcher's standard
//! input is a Unix socket, so that a command can bring a descriptor along. When that socket closes,
//! for whatever reason, the launcher kills its workers and exits.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncWriteExt, BufReader, Lines};
use tokio::net::UnixStream;
use tokio::process::{Child, ChildStdout};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::descriptors::send_with_descriptor;
use crate::base::metrics::METRICS;

pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);
const EXIT_TIMEOUT: Duration = Duration::from_secs(10);

pub type EventLines = Lines<BufReader<ChildStdout>>;

/// The workers that have been ordered, by id. A channel's value is true once the worker's socket
/// listens, and is sent again with each confirmation. Its sender is dropped when the worker exits.
type WorkerStates = Mutex<HashMap<u64, watch::Sender<bool>>>;

enum Command {
    Fork(Fork),
    Confirm {
        id: u64,
    },
    Stop {
        id: u64,
    },
    /// Closes the launcher's input.
    Close,
}

/// The command to fork a worker.
pub struct Fork {
    pub id: u64,
    /// The path at which the worker is to listen.
    pub socket: PathBuf,
    /// The whole command, as the launcher reads it.
    pub json: Value,
    /// The Landlock ruleset that the worker is to enter, on a system that has Landlock.
    pub ruleset: Option<OwnedFd>,
}

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Event {
    Forked { id: u64, pid: u32, wiki: String },
    Confirmed { id: u64 },
    Exited { id: u64, wiki: String, status: i32 },
}

/// A handle through which commands are sent to a launcher.
#[derive(Clone)]
pub struct Conversation {
    commands: mpsc::UnboundedSender<Command>,
    workers: Arc<WorkerStates>,
}

/// The part of a conversation that does the sending and the listening, in a task of its own.
pub struct Driver {
    commands: mpsc::UnboundedReceiver<Command>,
    workers: Arc<WorkerStates>,
}

/// A forked worker. Dropping it stops the worker.
pub struct Process {
    pub socket: PathBuf,
    id: u64,
    conversation: Conversation,
    state: watch::Receiver<bool>,
}

impl Conversation {
    pub fn begin() -> (Self, Driver) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let workers = Arc::<WorkerStates>::default();
        (
            Self { commands: sender, workers: workers.clone() },
            Driver { commands: receiver, workers },
        )
    }

    /// Returns once the new worker's socket listens.
    pub async fn fork(self, fork: Fork) -> Result<Process> {
        let (state_sender, state) = watch::channel(false);
        self.workers.lock().insert(fork.id, state_sender);
        let mut process =
            Process { socket: fork.socket.clone(), id: fork.id, conversation: self, state };
        process.conversation.commands.send(Command::Fork(fork)).context("the launcher is gone")?;
        let listening = process.state.wait_for(|is_listening| *is_listening);
        let was_forked = matches!(timeout(ANSWER_TIMEOUT, listening).await, Ok(Ok(_)));
        ensure!(was_forked, "the launcher did not fork it");
        Ok(process)
    }

    /// Makes the launcher kill its workers and exit.
    pub fn close(&self) {
        let _ = self.commands.send(Command::Close);
    }

    pub fn has_ended(&self) -> bool {
        self.commands.is_closed()
    }
}

impl Driver {
    /// Returns when the launcher has exited.
    pub async fn run(mut self, mut launcher: Child, mut input: UnixStream, mut events: EventLines) {
        tokio::select! {
            () = send_commands(&mut self.commands, &mut input, &self.workers) => {}
            () = follow_events(&mut events, &self.workers) => {}
        }
        drop(self.commands);
        drop(input);
        drop(events);
        let _ = timeout(EXIT_TIMEOUT, launcher.wait()).await;
        drop(launcher);
        self.workers.lock().clear();
    }
}

/// A launcher that cannot be written to has died, which `follow_events` notices.
async fn send_commands(
    commands: &mut mpsc::UnboundedReceiver<Command>,
    input: &mut UnixStream,
    workers: &WorkerStates,
) {
    while let Some(command) = commands.recv().await {
        match command {
            Command::Fork(fork) => {
                // The kernel may also refuse to pass a descriptor, and then no event would come.
                if send_line(input, &fork.json, fork.ruleset).await.is_err() {
                    workers.lock().remove(&fork.id);
                }
            }
            Command::Confirm { id } => {
                let _ = send_line(input, &json!({ "confirm": id }), None).await;
            }
            Command::Stop { id } => {
                let _ = send_line(input, &json!({ "stop": id }), None).await;
            }
            Command::Close => return,
        }
    }
}

async fn send_line(
    input: &mut UnixStream,
    command: &Value,
    descriptor: Option<OwnedFd>,
) -> io::Result<()> {
    let line = format!("{command}\n").into_bytes();
    let sent = match descriptor {
        Some(descriptor) => send_with_descriptor(input, &line, descriptor.as_fd()).await?,
        None => 0,
    };
    input.write_all(&line[sent..]).await
}

async fn follow_events(events: &mut EventLines, workers: &WorkerStates) {
    let mark_as_listening = |id: u64| {
        if let Some(state) = workers.lock().get(&id) {
            let _ = state.send(true);
        }
    };
    while let Ok(Some(line)) = events.next_line().await {
        match serde_json::from_str(&line) {
            Ok(Event::Forked { id, pid, wiki }) => {
                tracing::info!(wiki, pid, "worker started");
                METRICS.workers_started.inc();
                mark_as_listening(id);
            }
            Ok(Event::Confirmed { id }) => mark_as_listening(id),
            Ok(Event::Exited { id, wiki, status }) => {
                tracing::info!(wiki, status, "worker stopped");
                workers.lock().remove(&id);
            }
            Err(error) => tracing::warn!(%error, "the launcher said something unknown"),
        }
    }
    tracing::warn!("the launcher died, and its workers with it");
}

impl Process {
    pub fn is_running(&self) -> bool {
        // Asking for a change fails once the sender has been dropped.
        self.state.has_changed().is_ok()
    }

    /// Asks the launcher for a sign of life. A worker outlasts a killed launcher by some
    /// milliseconds, so its own answer does not show that it will go on running.
    pub async fn is_launcher_alive(&mut self) -> bool {
        self.state.mark_unchanged();
        if self.conversation.commands.send(Command::Confirm { id: self.id }).is_err() {
            return false;
        }
        matches!(timeout(ANSWER_TIMEOUT, self.state.changed()).await, Ok(Ok(())))
    }

    /// Stops the worker, and waits for it to exit.
    pub async fn kill(self) {
        let mut state = self.state.clone();
        drop(self);
        // No value ends this wait, so it lasts until the sender is dropped.
        let _ = timeout(ANSWER_TIMEOUT, state.wait_for(|_| false)).await;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.conversation.commands.send(Command::Stop { id: self.id });
    }
}
