//! Finds a Python that has the pinned Otterwiki, installing it on first use.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};

use super::overrides::REQUIREMENTS;
use crate::base::programs::{find_program, without_our_secrets};
use crate::base::secret::Digest;

/// Routes are classified for this release alone, so no other is run.
const OTTERWIKI: &str = "2.26.1";
/// The newest Python for which every pinned package has a wheel. A newer one needs a compiler.
const NEWEST_WITH_WHEELS: (u32, u32) = (3, 13);

pub struct Python(PathBuf);

pub enum Readiness {
    Ready(Python),
    /// Otterwiki has yet to be installed into `venv`, with `base`.
    NotInstalled {
        base: PathBuf,
        venv: PathBuf,
    },
}

impl Python {
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// An operator's own Python may be from before Ottergate used nh3.
    pub fn has_cleaner(&self) -> bool {
        ask(&self.0, "from nh3 import Cleaner").is_some()
    }

    /// Changes nothing.
    pub fn look(configured: Option<&Path>) -> Result<Readiness> {
        if let Some(name) = configured {
            return Self::of_operator(name).map(Readiness::Ready).context("otterwiki.python");
        }
        // A package brings its own, beside the program's `bin`.
        let bundled = std::env::current_exe()
            .ok()
            .and_then(|own| Some(own.parent()?.parent()?.join("lib/ottergate/otterwiki")));
        if let Some(python) = bundled.and_then(|venv| Self::installed_in(&venv)) {
            return Ok(Readiness::Ready(python));
        }
        let pins = &Digest::of(REQUIREMENTS).to_hex()[..12];
        let venv = cache_folder()?.join(format!("otterwiki-{OTTERWIKI}-{pins}"));
        match Self::installed_in(&venv) {
            Some(python) => Ok(Readiness::Ready(python)),
            None => Ok(Readiness::NotInstalled { base: find_base()?, venv }),
        }
    }

    pub fn ensure(configured: Option<&Path>) -> Result<Self> {
        let (base, venv) = match Self::look(configured)? {
            Readiness::Ready(python) => return Ok(python),
            Readiness::NotInstalled { base, venv } => (base, venv),
        };
        let _lock = wait_for_other_installs()?;
        if Self::installed_in(&venv).is_none() {
            install(&base, &venv)?;
        }
        Self::installed_in(&venv).context("Otterwiki was installed, but its Python is not there")
    }

    /// The interpreter is a link, which dangles once the system's Python has been replaced.
    fn installed_in(venv: &Path) -> Option<Self> {
        let python = venv.join("bin/python");
        (venv.join("complete").exists() && python.exists()).then_some(Self(python))
    }

    fn of_operator(name: &Path) -> Result<Self> {
        let python = find_program(name).with_context(|| {
            format!("there is no Python at {}; correct the path, or remove the key", name.display())
        })?;
        let script =
            "from importlib.metadata import version as v; v('waitress'); print(v('otterwiki'))";
        let wanted =
            format!("install otterwiki=={OTTERWIKI}, waitress and nh3 there, or remove the key");
        match ask(&python, script) {
            Some(found) if found == OTTERWIKI => Ok(Self(python)),
            Some(found) => bail!("{} has Otterwiki {found}; {wanted}", python.display()),
            None => bail!("{} lacks Otterwiki or waitress; {wanted}", python.display()),
        }
    }
}

pub(super) fn wait_for_other_installs() -> Result<File> {
    let cache = cache_folder()?;
    let lock = fs::create_dir_all(&cache).and_then(|()| File::create(cache.join("install.lock")));
    let lock =
        lock.with_context(|| format!("cannot write to {}; set XDG_CACHE_HOME", cache.display()))?;
    if lock.try_lock().is_err() {
        eprintln!("Waiting for another Ottergate to install Otterwiki");
        lock.lock()?;
    }
    Ok(lock)
}

pub(super) fn cache_folder() -> Result<PathBuf> {
    let named =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let usual = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let folder = named.or_else(|| Some(std::env::home_dir()?.join(usual)));
    Ok(folder
        .context("there is no home folder to install Otterwiki in; set XDG_CACHE_HOME")?
        .join("ottergate"))
}

fn find_base() -> Result<PathBuf> {
    let with_version = |name: &str| {
        let python = find_program(Path::new(name))?;
        let version = ask(&python, "import sys; print('%d.%d' % sys.version_info[:2])")?;
        let (major, minor) = version.split_once('.')?;
        Some((python, (major.parse::<u32>().ok()?, minor.parse::<u32>().ok()?)))
    };
    let names = ["python3", "python3.13", "python3.12", "python3.11", "python"];
    let mut too_new = None;
    for (python, version) in names.into_iter().filter_map(with_version) {
        if version > NEWEST_WITH_WHEELS {
            too_new.get_or_insert(python);
        } else if version >= (3, 11) {
            return Ok(python);
        }
    }
    too_new
        .context("Python 3.11 or newer was not found on PATH; install it, or set otterwiki.python")
}

fn ask(python: &Path, script: &str) -> Option<String> {
    let output = without_our_secrets(python).args(["-I", "-c", script]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

fn install(base: &Path, venv: &Path) -> Result<()> {
    eprintln!("Installing Otterwiki {OTTERWIKI} into {} (first run only)", venv.display());
    let made =
        without_our_secrets(base).args(["-I", "-m", "venv", "--clear"]).arg(venv).output()?;
    ensure!(
        made.status.success(),
        "{} cannot make a virtual environment; on Debian or Ubuntu, install python3-venv",
        base.display()
    );
    let (requirements, log) = (venv.join("requirements.txt"), venv.join("pip.log"));
    fs::write(&requirements, REQUIREMENTS)?;
    let mut pip = without_our_secrets(venv.join("bin/python"))
        .args(["-I", "-u", "-m", "pip", "install", "--require-hashes", "--no-deps", "--no-input"])
        .args(["--disable-pip-version-check", "--progress-bar=off", "--requirement"])
        .arg(&requirements)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(File::create(&log)?)
        .spawn()?;
    let total = REQUIREMENTS.lines().filter(|line| line.contains("==")).count();
    let mut done = 0;
    for line in BufReader::new(pip.stdout.take().context("no pipe")?).lines().map_while(Result::ok)
    {
        match line.split(' ').collect::<Vec<_>>()[..] {
            // Its pin is for another Python.
            ["Ignoring", ..] => done += 1,
            ["Collecting" | "Processing", package, ..] => {
                done = total.min(done + 1);
                eprintln!(
                    "  [{done:>2}/{total}] {}",
                    package.rsplit('/').next().unwrap_or(package)
                );
            }
            ["Installing", "collected", ..] => eprintln!("  unpacking"),
            _ => {}
        }
    }
    ensure!(
        pip.wait()?.success(),
        "pip could not install Otterwiki; check the network, and see {}",
        log.display()
    );
    Ok(fs::write(venv.join("complete"), "")?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_release_that_is_checked_for_is_the_one_pinned() {
        assert!(super::REQUIREMENTS.contains(&format!("\notterwiki=={} ", super::OTTERWIKI)));
    }
}
