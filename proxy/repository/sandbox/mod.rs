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
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use rules::Rules;
pub use rules::{call_filter, shortfall};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For each program. Packing a large repository stays far below them.
const LIMITS: [(Resource, u64); 4] = [
    (Resource::Data, 4 << 30),
    (Resource::Cpu, 60 * 60),
    (Resource::Nofile, 1024),
    (Resource::Core, 0),
];

/// It starts with no TCP, and nothing but `SYSTEM` to read. A path that is not there is left out.
///
/// Name only paths that no worker can replace: the wiki's folder, and not the repository in it.
#[derive(Clone, Default)]
pub struct Sandbox {
    readable: Vec<PathBuf>,
    writable: Vec<PathBuf>,
    port: Option<u16>,
    file_bytes: Option<u64>,
    is_disposable: bool,
}

impl Sandbox {
    pub fn reading(mut self, path: impl Into<PathBuf>) -> Self {
        self.readable.push(path.into());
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
        Self { file_bytes: Some(bytes), ..self }
    }

    /// Its jobs do not wait for the disk, if what they write does not outlast the server.
    pub fn disposable(self, is_disposable: bool) -> Self {
        Self { is_disposable, ..self }
    }

    /// Blocks. The job gets a thread of its own, since a thread is confined for good.
    pub fn run<T: Send, E: Send + From<anyhow::Error>>(
        &self,
        job: impl FnOnce() -> Result<T, E> + Send,
    ) -> Result<T, E> {
        let (mut job, mut outcome) = (Some(job), None);
        self.on_a_thread(&mut || outcome = job.take().map(|job| job()))?;
        outcome.context("a job did not run")?
    }

    /// It is not generic, for the reason in `base::erased`.
    fn on_a_thread(&self, job: &mut (dyn FnMut() + Send)) -> anyhow::Result<()> {
        let (rules, span) = (Rules::of(self, false)?, tracing::Span::current());
        #[cfg(test)]
        let simulation = crate::base::simulation::Simulation::current();
        let confined = || {
            #[cfg(test)]
            let _entered = simulation.as_ref().map(|simulation| simulation.enter());
            rules.enforce().context("cannot confine a thread")?;
            super::durable::IS_DISPOSABLE.set(self.is_disposable);
            span.in_scope(job);
            Ok(())
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, confined);
            thread
                .context("cannot start a thread")?
                .join()
                .map_err(|_| anyhow!("a job panicked"))?
        })
    }

    /// The command can be run once. It is killed when the thread that started it ends.
    pub fn confine(&self, command: &mut Command) {
        let mut rules = Rules::of(self, true)
            .inspect_err(|error| tracing::error!(%error, "a program cannot be confined"))
            .ok();
        let file_size = self.file_bytes.map(|bytes| (Resource::Fsize, bytes));
        let enter = move || {
            for (resource, most) in LIMITS.into_iter().chain(file_size) {
                let most = Some(getrlimit(resource).maximum.map_or(most, |hard| hard.min(most)));
                // macOS refuses some.
                let _ = setrlimit(resource, Rlimit { current: most, maximum: most });
            }
            #[cfg(target_os = "linux")]
            rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
            rules.take().ok_or(io::ErrorKind::PermissionDenied)?.enforce()
        };
        // SAFETY: between fork and exec, `enter` only makes system calls. It takes no lock, and
        // allocates nothing.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(enter);
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_and_a_program_reach_their_folder_and_nothing_that_it_links_to() {
        let [own, other] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let (file, link) = (own.path().join("file"), own.path().join("link"));
        std::fs::write(other.path().join("file"), "private").unwrap();
        std::os::unix::fs::symlink(other.path().join("file"), &link).unwrap();
        let sandbox = Sandbox::default().writing(own.path());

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
