//! Where the system's programs are.

use std::ffi::OsStr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// The system's programs and libraries, which any sandbox may read and run. Neither all of `/etc`
/// nor `/usr/local/var` is among them.
pub static SYSTEM_PATHS: LazyLock<Vec<PathBuf>> = LazyLock::new(system_paths);

const USUAL_PREFIXES: [&str; 3] = ["/", "/usr", "/usr/local"];
/// These folders of each prefix count. `share` does not as a whole, since git's prefix may be
/// `~/.local`, which has people's data there.
const FOLDERS_OF_A_PREFIX: [&str; 5] = ["bin", "lib", "lib64", "libexec", "share/git-core"];
const OTHER_PATHS: [&str; 6] = [
    "/usr/share",
    "/usr/local/share",
    "/nix/store",
    "/etc/ld.so.cache",
    "/etc/localtime",
    "/dev/urandom",
];

/// Returns the real paths of those that exist on this machine.
fn system_paths() -> Vec<PathBuf> {
    let git = find_program(Path::new("git"));
    let real_git = git.as_ref().and_then(|git| git.canonicalize().ok());
    // git is at `PREFIX/bin/git`. If that is a link, it may lead into another prefix.
    let git_prefixes = git.iter().chain(&real_git).filter_map(|git| git.parent()?.parent());

    let mut paths = Vec::from(OTHER_PATHS.map(PathBuf::from));
    for prefix in USUAL_PREFIXES.into_iter().map(Path::new).chain(git_prefixes) {
        for folder in FOLDERS_OF_A_PREFIX {
            paths.push(prefix.join(folder));
        }
    }
    if let Some(real_git) = real_git {
        paths.push(real_git);
    }
    let mut real_paths: Vec<_> = paths.iter().filter_map(|path| path.canonicalize().ok()).collect();
    real_paths.sort();
    real_paths.dedup();
    real_paths
}

/// Looks a program up as a shell would.
pub fn find_program(name: &Path) -> Option<PathBuf> {
    if name.is_absolute() {
        return is_executable(name).then(|| name.to_owned());
    }
    let search_path = std::env::var_os("PATH")?;
    let mut candidates = std::env::split_paths(&search_path).map(|folder| folder.join(name));
    let found = candidates.find(|candidate| is_executable(candidate))?;
    std::path::absolute(found).ok()
}

fn is_executable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

/// Returns a command that inherits the operator's environment, as pip needs to, but for the
/// variables that may hold our secrets.
pub fn without_our_secrets(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if ["OTTERGATE_", "AWS_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    command
}
