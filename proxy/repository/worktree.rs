//! The files that Otterwiki reads. Each folder is opened from the one above it, and never through
//! a symlink, so no path reaches outside the repository whatever is on disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::{ObjectType, Oid};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::durable::flush;

const FOLDER: OFlags =
    OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// In `.git`, so that a crash leaves no stray page.
const TEMPORARY: &str = "ottergate-draft";

pub struct Worktree {
    path: PathBuf,
    root: OwnedFd,
    git: OwnedFd,
}

#[derive(PartialEq)]
pub enum OnDisk {
    Nothing,
    Blob(Oid),
    /// A folder, or something in the way of the path.
    Other,
}

impl Worktree {
    pub fn open(path: &Path) -> Result<Self> {
        let root = fs::open(path, FOLDER, Mode::empty())?;
        Ok(Self { git: fs::openat(&root, ".git", FOLDER, Mode::empty())?, root, path: path.into() })
    }

    pub fn look(&self, path: &str) -> Result<OnDisk> {
        let found = parent(&self.root, path, false).and_then(|(folder, name)| {
            fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).map(|stat| (folder, name, stat))
        });
        let (folder, name, stat) = match found {
            Err(Errno::NOENT) => return Ok(OnDisk::Nothing),
            Err(Errno::NOTDIR | Errno::LOOP) => return Ok(OnDisk::Other),
            found => found?,
        };
        Ok(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => {
                OnDisk::Blob(Oid::hash_file(ObjectType::Blob, self.path.join(path))?)
            }
            FileType::Symlink => {
                let target = fs::readlinkat(&folder, name, Vec::new())?;
                OnDisk::Blob(Oid::hash_object(ObjectType::Blob, target.as_bytes())?)
            }
            _ => OnDisk::Other,
        })
    }

    /// It may be anything but a symlink.
    pub fn read(&self, path: &str) -> Option<File> {
        read_in(&self.root, path)
    }

    /// The file appears whole, and is on disk on return.
    pub fn write(
        &self,
        path: &str,
        executable: bool,
        fill: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<Stat> {
        let _ = fs::unlinkat(&self.git, TEMPORARY, AtFlags::empty());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        let mut file = File::from(fs::openat(&self.git, TEMPORARY, flags, mode)?);
        fill(&mut file)?;
        flush(&file)?;
        self.move_temporary_to(path)
    }

    pub fn link(&self, path: &str, target: &[u8]) -> Result<Stat> {
        let _ = fs::unlinkat(&self.git, TEMPORARY, AtFlags::empty());
        fs::symlinkat(target, &self.git, TEMPORARY)?;
        self.move_temporary_to(path)
    }

    fn move_temporary_to(&self, path: &str) -> Result<Stat> {
        ensure!(!path.split('/').any(|part| matches!(part, ".." | ".git")), "{path} leads out");
        let put = || {
            let (folder, name) = parent(&self.root, path, true)?;
            // An empty folder, which git does not track, may be in the way.
            let _ = fs::unlinkat(&folder, name, AtFlags::REMOVEDIR);
            fs::renameat(&self.git, TEMPORARY, &folder, name)?;
            flush(&folder)?;
            fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW)
        };
        put().map_err(io::Error::from).with_context(|| format!("cannot write {path}"))
    }

    /// Puts these files on disk, and then the folders that lead to them. One that is not there has
    /// been removed, or packed.
    pub fn sync<'a>(&self, paths: impl Iterator<Item = &'a str>) -> Result<()> {
        let mut folders = BTreeSet::new();
        for path in paths {
            self.read(path).map(flush).transpose()?;
            folders.extend(path.match_indices('/').map(|(end, _)| &path[..end]));
            folders.extend((!path.starts_with(".git/")).then_some("."));
        }
        let mut found = folders.into_iter().filter_map(|folder| self.read(folder));
        Ok(found.try_for_each(flush)?)
    }

    /// Also removes the folders that this leaves empty.
    pub fn remove(&self, path: &str) -> Result<()> {
        let (folder, name) = parent(&self.root, path, false)?;
        fs::unlinkat(&folder, name, AtFlags::empty())?;
        flush(&folder)?;
        let mut rest = path;
        while let Some((above, _)) = rest.rsplit_once('/') {
            let (folder, name) = parent(&self.root, above, false)?;
            if fs::unlinkat(&folder, name, AtFlags::REMOVEDIR).is_err() {
                break;
            }
            rest = above;
        }
        Ok(())
    }
}

/// Opens a file below a folder that is no working tree, through no symlink either.
pub(super) fn read_below(folder: &Path, path: &str) -> Option<File> {
    read_in(&fs::open(folder, FOLDER, Mode::empty()).ok()?, path)
}

fn read_in(root: &OwnedFd, path: &str) -> Option<File> {
    let (folder, name) = parent(root, path, false).ok()?;
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    fs::openat(&folder, name, flags, Mode::empty()).ok().map(File::from)
}

/// The folder that holds `path`, and the name in it. `make` makes the folders that are missing.
fn parent<'a>(root: &OwnedFd, path: &'a str, make: bool) -> Result<(OwnedFd, &'a str), Errno> {
    let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut folder = fs::openat(root, ".", FOLDER, Mode::empty())?;
    for part in folders.split('/').filter(|part| !part.is_empty()) {
        if make && fs::mkdirat(&folder, part, Mode::from_raw_mode(0o777)).is_ok() {
            flush(&folder)?;
        }
        folder = fs::openat(&folder, part, FOLDER, Mode::empty())?;
    }
    Ok((folder, name))
}
