//! Confines work in a wiki's folder to that folder.
//!
//! A worker that has been taken over can put anything there: a symlink to a sibling, a git setting
//! that names a program. No check made beforehand holds against that, so the kernel is asked to.

#[cfg_attr(target_os = "linux", path = "landlock.rs")]
#[cfg_attr(not(target_os = "linux"), path = "unsupported.rs")]
mod rules;
#[cfg(target_os = "linux")]
mod seccomp;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use rules::Rules;
pub use rules::{call_filter, missing_isolation_warning};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::durable::IS_DISPOSABLE;
#[cfg(test)]
use crate::base::simulation::Simulation;

// These limits are for each program. Packing a large repository stays far below them.
const MAX_MEMORY_BYTES: u64 = 4 << 30;
const MAX_CPU_SECONDS: u64 = 60 * 60;
pub const MAX_OPEN_FILES: u64 = 1024;
pub const MAX_CORE_DUMP_BYTES: u64 = 0;

/// What a thread or a program may reach. A new sandbox allows no TCP, and nothing to be read but
/// `programs::SYSTEM_PATHS`. A path that does not exist is left out.
///
/// Name only paths that no worker can replace: the wiki's folder, and not the repository in it.
#[derive(Clone, Default)]
pub struct Sandbox {
    readable: Vec<PathBuf>,
    runnable: Vec<PathBuf>,
    writable: Vec<PathBuf>,
    port: Option<u16>,
    max_file_bytes: Option<u64>,
    is_disposable: bool,
}

impl Sandbox {
    pub fn reading(mut self, path: impl Into<PathBuf>) -> Self {
        self.readable.push(path.into());
        self
    }

    /// Allows the files below `path` to be read, and to be run as programs.
    pub fn running(mut self, path: impl Into<PathBuf>) -> Self {
        self.runnable.push(path.into());
        self
    }

    pub fn writing(mut self, path: impl Into<PathBuf>) -> Self {
        self.writable.push(path.into());
        self
    }

    pub fn connecting_to(self, port: u16) -> Self {
        Self { port: Some(port), ..self }
    }

    /// A program that makes a larger file is ended.
    pub fn with_files_up_to(self, bytes: u64) -> Self {
        Self { max_file_bytes: Some(bytes), ..self }
    }

    /// Marks what is written in the sandbox as not outlasting the server, so that jobs do not wait
    /// for the disk.
    pub fn disposable(self, is_disposable: bool) -> Self {
        Self { is_disposable, ..self }
    }

    /// Runs `job` in the sandbox, and blocks until it ends. The job gets a thread of its own, since
    /// a thread is confined for good.
    pub fn run<T: Send, E: Send + From<anyhow::Error>>(
        &self,
        job: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        let mut job = Some(job);
        let mut outcome = None;
        self.run_on_confined_thread(&mut || {
            if let Some(job) = job.take() {
                outcome = Some(job());
            }
        })?;
        outcome.context("a job did not run")?
    }

    /// This function is not generic, for the reason that `base::erased` gives.
    fn run_on_confined_thread(&self, job: &mut (dyn FnMut() + Send)) -> Result<()> {
        let rules = Rules::for_thread(self)?;
        let span = tracing::Span::current();
        #[cfg(test)]
        let simulation = Simulation::current();
        let confined_job = || {
            #[cfg(test)]
            let _entered = simulation.as_ref().map(Simulation::enter);
            rules.enforce().context("cannot confine a thread")?;
            IS_DISPOSABLE.set(self.is_disposable);
            span.in_scope(job);
            Ok(())
        };
        std::thread::scope(|scope| {
            let spawned = std::thread::Builder::new().spawn_scoped(scope, confined_job);
            let thread = spawned.context("cannot start a thread")?;
            thread.join().map_err(|_| anyhow!("a job panicked"))?
        })
    }

    /// Makes `command` start in the sandbox. The command can then be run only once, and its process
    /// is killed when the thread that started it ends.
    pub fn confine(&self, command: &mut Command) {
        let mut rules = match Rules::for_program(self) {
            Ok(rules) => Some(rules),
            Err(error) => {
                tracing::error!(%error, "a program cannot be confined");
                None
            }
        };
        let max_file_bytes = self.max_file_bytes;
        let enter = move || {
            set_limit(Resource::Data, MAX_MEMORY_BYTES);
            set_limit(Resource::Cpu, MAX_CPU_SECONDS);
            set_limit(Resource::Nofile, MAX_OPEN_FILES);
            set_limit(Resource::Core, MAX_CORE_DUMP_BYTES);
            if let Some(bytes) = max_file_bytes {
                set_limit(Resource::Fsize, bytes);
            }
            #[cfg(target_os = "linux")]
            rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
            match rules.take() {
                Some(rules) => rules.enforce(),
                // A program that cannot be confined does not start.
                None => Err(io::ErrorKind::PermissionDenied.into()),
            }
        };
        // SAFETY: between fork and exec, `enter` only makes system calls. It takes no lock, and
        // allocates nothing.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(enter);
        }
    }

    /// Returns the Landlock ruleset that `confine` would apply, for a process that the gateway does
    /// not start itself. Returns `None` where there is a `missing_isolation_warning`. This blocks.
    ///
    /// That process must also install `call_filter`, and set its own resource limits.
    pub fn ruleset(&self) -> Result<Option<OwnedFd>> {
        Rules::for_program(self)?.into_ruleset()
    }
}

/// Lowers a limit of this process for good. A hard limit that is lower already stays.
fn set_limit(resource: Resource, wanted: u64) {
    let hard_limit = getrlimit(resource).maximum.unwrap_or(u64::MAX);
    let limit = Some(wanted.min(hard_limit));
    // macOS refuses some limits.
    let _ = setrlimit(resource, Rlimit { current: limit, maximum: limit });
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_and_a_program_reach_their_folder_and_nothing_that_it_links_to() {
        let folder = tempfile::tempdir().unwrap();
        let other = tempfile::tempdir().unwrap();
        let file = folder.path().join("file");
        let link = folder.path().join("link");
        std::fs::write(other.path().join("file"), "private").unwrap();
        std::os::unix::fs::symlink(other.path().join("file"), &link).unwrap();
        let sandbox = Sandbox::default().writing(folder.path());

        sandbox.run(|| anyhow::Ok(std::fs::write(&file, "text")?)).unwrap();
        assert!(sandbox.run(|| anyhow::Ok(std::fs::read(&link)?)).is_err());
        assert!(std::fs::read(&link).is_ok());
        for (path, is_read) in [(&file, true), (&link, false)] {
            let mut cat = Command::new("/bin/cat");
            sandbox.confine(cat.arg(path));
            assert_eq!(cat.output().unwrap().status.success(), is_read);
        }
    }
}
