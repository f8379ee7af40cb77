//! Runs one of the programs that a mirror needs, with a limit on its time.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::time::timeout;

/// How much of a program's output, and of its errors, is read as text.
const MAX_TEXT_BYTES: usize = 16 << 10;

/// What a program has left when it has ended.
pub struct Finished {
    pub is_success: bool,
    /// The whole of its standard output.
    pub output: File,
    /// The start of its standard error on one line, or else the signal that ended it.
    pub error_text: String,
}

impl Finished {
    /// Returns the start of the program's standard output.
    pub fn output_text(&self) -> String {
        read_start(&self.output)
    }
}

/// Runs `command` to its end. Its output and its errors go to unnamed files in `folder`.
pub async fn run(mut command: Command, folder: &Path, time_limit: Duration) -> Result<Finished> {
    let output = tempfile::tempfile_in(folder)?;
    let errors = tempfile::tempfile_in(folder)?;
    command.stdout(Stdio::from(output.try_clone()?)).stderr(errors.try_clone()?).process_group(0);
    let name = command.get_program().display().to_string();
    let child = tokio::process::Command::from(command).spawn();
    let mut child = child.with_context(|| format!("the server cannot run {name}"))?;
    let mut killer = GroupKiller { group: child.id().and_then(|id| Pid::from_raw(id as i32)) };
    let Ok(status) = timeout(time_limit, child.wait()).await else {
        bail!("the remote took over {} seconds", time_limit.as_secs());
    };
    // The program has ended, so its id may be given to another process, which must not be killed.
    killer.group = None;
    let status = status?;
    let error_text = match status.signal() {
        Some(signal) => format!("it was ended by signal {signal}"),
        None => read_start(&errors).split_whitespace().collect::<Vec<_>>().join(" "),
    };
    Ok(Finished { is_success: status.success(), output, error_text })
}

/// Kills a program, and all that it has started, if the wait for it is given up.
struct GroupKiller {
    group: Option<Pid>,
}

impl Drop for GroupKiller {
    fn drop(&mut self) {
        if let Some(group) = self.group {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}

fn read_start(file: &File) -> String {
    let mut start = vec![0; MAX_TEXT_BYTES];
    let length = file.read_at(&mut start, 0).unwrap_or(0);
    String::from_utf8_lossy(&start[..length]).into_owned()
}
