//! Finds a Python that has the pinned Otterwiki, installing it on first use.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::overrides::REQUIREMENTS;
use crate::base::programs::{find_program, without_our_secrets};
use crate::base::secret::Digest;

/// Routes are classified for this release alone, so no other is run.
const OTTERWIKI_VERSION: &str = "2.26.1";
/// The newest Python for which every pinned package has a wheel. A newer one needs a compiler.
const NEWEST_WITH_WHEELS: PythonVersion = PythonVersion { major: 3, minor: 13 };
const OLDEST_SUPPORTED: PythonVersion = PythonVersion { major: 3, minor: 11 };
/// A file of this name is written into a folder when the installation there has finished.
pub(super) const COMPLETE_MARK: &str = "complete";

#[derive(PartialEq, PartialOrd)]
struct PythonVersion {
    major: u32,
    minor: u32,
}

/// The path of an interpreter that has the pinned Otterwiki.
pub struct Python(PathBuf);

pub enum Readiness {
    Ready(Python),
    /// Otterwiki has yet to be installed into `venv`, which the Python at `base` is to make.
    NotInstalled {
        base: PathBuf,
        venv: PathBuf,
    },
}

impl Python {
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Returns whether this Python has nh3, the HTML cleaner, which an operator's own may lack.
    pub fn has_cleaner(&self) -> bool {
        run_script(&self.0, "from nh3 import Cleaner").is_some()
    }

    /// Looks for a Python that has Otterwiki, and installs nothing.
    pub fn find(configured: Option<&Path>) -> Result<Readiness> {
        if let Some(name) = configured {
            return Self::of_operator(name).map(Readiness::Ready).context("otterwiki.python");
        }
        if let Some(python) = Self::bundled() {
            return Ok(Readiness::Ready(python));
        }
        let pins_hash = &Digest::of(REQUIREMENTS).to_hex()[..12];
        let venv = cache_folder()?.join(format!("otterwiki-{OTTERWIKI_VERSION}-{pins_hash}"));
        match Self::installed_in(&venv) {
            Some(python) => Ok(Readiness::Ready(python)),
            None => Ok(Readiness::NotInstalled { base: find_base()?, venv }),
        }
    }

    /// Returns a Python that has Otterwiki, installing one first if there is none.
    pub fn ensure(configured: Option<&Path>) -> Result<Self> {
        let (base, venv) = match Self::find(configured)? {
            Readiness::Ready(python) => return Ok(python),
            Readiness::NotInstalled { base, venv } => (base, venv),
        };
        let _lock = wait_for_other_installs()?;
        if Self::installed_in(&venv).is_none() {
            install(&base, &venv)?;
        }
        Self::installed_in(&venv).context("Otterwiki was installed, but its Python is not there")
    }

    /// A package of Ottergate brings a virtual environment, beside the program's `bin` folder.
    fn bundled() -> Option<Self> {
        let program = std::env::current_exe().ok()?;
        Self::installed_in(&program.parent()?.parent()?.join("lib/ottergate/otterwiki"))
    }

    fn installed_in(venv: &Path) -> Option<Self> {
        let python = venv.join("bin/python");
        // The interpreter is a link, which dangles once the system's Python has been replaced.
        let is_usable = venv.join(COMPLETE_MARK).exists() && python.exists();
        is_usable.then_some(Self(python))
    }

    fn of_operator(name: &Path) -> Result<Self> {
        let python = find_program(name).with_context(|| {
            format!("there is no Python at {}; correct the path, or remove the key", name.display())
        })?;
        let script =
            "from importlib.metadata import version as v; v('waitress'); print(v('otterwiki'))";
        let advice = format!(
            "install otterwiki=={OTTERWIKI_VERSION}, waitress and nh3 there, or remove the key"
        );
        match run_script(&python, script) {
            Some(found) if found == OTTERWIKI_VERSION => Ok(Self(python)),
            Some(found) => bail!("{} has Otterwiki {found}; {advice}", python.display()),
            None => bail!("{} lacks Otterwiki or waitress; {advice}", python.display()),
        }
    }
}

/// Returns a locked file, which keeps other Ottergates from installing until it is dropped.
pub(super) fn wait_for_other_installs() -> Result<File> {
    let cache = cache_folder()?;
    let failure = || format!("cannot write to {}; set XDG_CACHE_HOME", cache.display());
    fs::create_dir_all(&cache).with_context(failure)?;
    let lock = File::create(cache.join("install.lock")).with_context(failure)?;
    if lock.try_lock().is_err() {
        eprintln!("Waiting for another Ottergate to install Otterwiki");
        lock.lock()?;
    }
    Ok(lock)
}

pub(super) fn cache_folder() -> Result<PathBuf> {
    if let Some(caches) = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from)
        && caches.is_absolute()
    {
        return Ok(caches.join("ottergate"));
    }
    let home = std::env::home_dir()
        .context("there is no home folder to install Otterwiki in; set XDG_CACHE_HOME")?;
    let caches = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    Ok(home.join(caches).join("ottergate"))
}

/// Finds a Python on `PATH` to make the virtual environment with. One that is too new for the
/// wheels is the last choice.
fn find_base() -> Result<PathBuf> {
    let mut too_new = None;
    for name in ["python3", "python3.13", "python3.12", "python3.11", "python"] {
        let Some(python) = find_program(Path::new(name)) else { continue };
        let Some(version) = version_of(&python) else { continue };
        if version > NEWEST_WITH_WHEELS {
            too_new.get_or_insert(python);
        } else if version >= OLDEST_SUPPORTED {
            return Ok(python);
        }
    }
    too_new
        .context("Python 3.11 or newer was not found on PATH; install it, or set otterwiki.python")
}

fn version_of(python: &Path) -> Option<PythonVersion> {
    let version = run_script(python, "import sys; print('%d.%d' % sys.version_info[:2])")?;
    let (major, minor) = version.split_once('.')?;
    Some(PythonVersion { major: major.parse().ok()?, minor: minor.parse().ok()? })
}

/// Returns what the script prints, or `None` if it fails.
fn run_script(python: &Path, script: &str) -> Option<String> {
    let output = without_our_secrets(python).args(["-I", "-c", script]).output().ok()?;
    if !output.status.success() {
        return None;
    }
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn install(base: &Path, venv: &Path) -> Result<()> {
    eprintln!("Installing Otterwiki {OTTERWIKI_VERSION} into {} (first run only)", venv.display());
    make_venv(base, venv)?;
    install_requirements(venv)?;
    Ok(fs::write(venv.join(COMPLETE_MARK), "")?)
}

fn make_venv(base: &Path, venv: &Path) -> Result<()> {
    let output =
        without_our_secrets(base).args(["-I", "-m", "venv", "--clear"]).arg(venv).output()?;
    ensure!(
        output.status.success(),
        "{} cannot make a virtual environment; on Debian or Ubuntu, install python3-venv",
        base.display()
    );
    Ok(())
}

fn install_requirements(venv: &Path) -> Result<()> {
    let requirements = venv.join("requirements.txt");
    let log = venv.join("pip.log");
    fs::write(&requirements, REQUIREMENTS)?;
    let mut pip = without_our_secrets(venv.join("bin/python"))
        .args(["-I", "-u", "-m", "pip", "install", "--require-hashes", "--no-deps", "--no-input"])
        .args(["--disable-pip-version-check", "--progress-bar=off", "--requirement"])
        .arg(&requirements)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(File::create(&log)?)
        .spawn()?;
    show_progress(pip.stdout.take().context("no pipe")?);
    ensure!(
        pip.wait()?.success(),
        "pip could not install Otterwiki; check the network, and see {}",
        log.display()
    );
    Ok(())
}

/// Prints a line for each package that pip fetches, until pip's output ends.
fn show_progress(pip_output: ChildStdout) {
    let total = REQUIREMENTS.lines().filter(|line| line.contains("==")).count();
    let mut done = 0;
    for line in BufReader::new(pip_output).lines().map_while(Result::ok) {
        let words: Vec<&str> = line.split(' ').collect();
        match words[..] {
            // pip ignores a package that is pinned for another version of Python.
            ["Ignoring", ..] => done += 1,
            ["Collecting" | "Processing", package, ..] => {
                done = total.min(done + 1);
                let name = package.rsplit('/').next().unwrap_or(package);
                eprintln!("  [{done:>2}/{total}] {name}");
            }
            ["Installing", "collected", ..] => eprintln!("  unpacking"),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_that_is_checked_for_is_the_one_pinned() {
        assert!(REQUIREMENTS.contains(&format!("\notterwiki=={OTTERWIKI_VERSION} ")));
    }
}
