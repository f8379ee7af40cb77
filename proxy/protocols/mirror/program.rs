//! Runs one of the programs that a mirror needs, for a bounded time and output.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};

pub struct Finished {
    pub is_success: bool,
    pub output: File,
    /// The start of its standard error, on one line.
    pub complaint: String,
}

/// Kills the program, and what it started, if the wait for it is given up.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        self.0.map(|group| kill_process_group(group, Signal::KILL));
    }
}

/// Its output goes to unnamed files in `folder`.
pub async fn run(mut command: Command, folder: &Path, limit: Duration) -> Result<Finished> {
    let (output, errors) = (tempfile::tempfile_in(folder)?, tempfile::tempfile_in(folder)?);
    command.stdout(Stdio::from(output.try_clone()?)).stderr(errors.try_clone()?).process_group(0);
    let name = command.get_program().display().to_string();
    let child = tokio::process::Command::from(command).spawn();
    let mut child = child.with_context(|| format!("the server cannot run {name}"))?;
    let mut group = Group(child.id().and_then(|id| Pid::from_raw(id as i32)));
    let Ok(status) = tokio::time::timeout(limit, child.wait()).await else {
        bail!("the remote took over {} seconds", limit.as_secs());
    };
    // Its id may now be given to another.
    group.0 = None;
    let (status, complaint) = (status?, start_of(&errors));
    let complaint = match status.signal() {
        Some(signal) => format!("it was ended by signal {signal}"),
        None => complaint.split_whitespace().collect::<Vec<_>>().join(" "),
    };
    Ok(Finished { is_success: status.success(), output, complaint })
}

impl Finished {
    pub fn text(&self) -> String {
        start_of(&self.output)
    }
}

fn start_of(file: &File) -> String {
    let mut start = vec![0; 16 << 10];
    let length = file.read_at(&mut start, 0).unwrap_or(0);
    String::from_utf8_lossy(&start[..length]).into_owned()
}
