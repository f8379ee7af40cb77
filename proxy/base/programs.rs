//! Where the system's programs are.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// Programs and libraries, which any sandbox may read. Neither `/etc` nor `/usr/local/var` is here.
pub static SYSTEM: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let git = find_program(Path::new("git"));
    let real_git = git.as_ref().and_then(|git| git.canonicalize().ok());
    let of_git = git.iter().chain(&real_git).filter_map(|git| git.parent()?.parent());
    let prefixes = ["/", "/usr", "/usr/local"].map(Path::new).into_iter().chain(of_git);
    // Not all of `share`: git may be in `~/.local`, which has people's data there.
    let folders = ["bin", "lib", "lib64", "libexec", "share/git-core"];
    let shared = ["/usr/share", "/usr/local/share", "/nix/store"];
    let others = shared.into_iter().chain(["/etc/ld.so.cache", "/etc/localtime", "/dev/urandom"]);
    let paths = prefixes.flat_map(|prefix| folders.map(|folder| prefix.join(folder)));
    let all = paths.chain(others.map(PathBuf::from)).chain(real_git.clone());
    let mut all: Vec<_> = all.filter_map(|path| path.canonicalize().ok()).collect();
    all.sort();
    all.dedup();
    all
});

/// Looks a program up as a shell would.
pub fn find_program(name: &Path) -> Option<PathBuf> {
    let runs = |path: &PathBuf| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    if name.is_absolute() {
        return Some(name.into()).filter(runs);
    }
    let folders = std::env::var_os("PATH")?;
    let found = std::env::split_paths(&folders).map(|folder| folder.join(name)).find(runs)?;
    std::path::absolute(found).ok()
}

/// For a program that needs the operator's environment, as pip does, and none of our secrets.
pub fn without_our_secrets(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if ["OTTERGATE_", "AWS_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    command
}
