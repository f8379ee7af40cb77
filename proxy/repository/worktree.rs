//! Reads and writes the files that Otterwiki reads.
//!
//! Each folder is opened from the one above it, and never through a symlink, so no path reaches
//! outside the repository whatever is on disk.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use git2::{ObjectType, Oid};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::durable::flush;

const OPEN_FOLDER: OFlags =
    OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// A worker can put a symlink or a named pipe in any file's place. These flags neither follow the
/// one nor wait for the other.
const OPEN_TO_READ: OFlags =
    OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::NONBLOCK).union(OFlags::CLOEXEC);
/// The name of a file while it is being written. It is in `.git`, so that a crash leaves no stray
/// page.
const TEMPORARY_NAME: &str = "ottergate-draft";
const MAX_SHORT_FILE_BYTES: u64 = 1024;

pub struct Worktree {
    path: PathBuf,
    root: OwnedFd,
    git_dir: OwnedFd,
}

/// What the working tree has at a path.
#[derive(PartialEq)]
pub(super) enum OnDisk {
    Nothing,
    /// A file or a symlink, with the id that git would give its content.
    Blob(Oid),
    /// A folder, or something in the way of the path.
    Other,
}

impl Worktree {
    pub fn open(path: &Path) -> Result<Self> {
        let root = fs::open(path, OPEN_FOLDER, Mode::empty())?;
        let git_dir = fs::openat(&root, ".git", OPEN_FOLDER, Mode::empty())?;
        Ok(Self { path: path.into(), root, git_dir })
    }

    pub(super) fn inspect(&self, path: &str) -> Result<OnDisk> {
        let found = locate(&self.root, path, MissingFolders::Fail)
            .and_then(|location| Ok((location.stat()?, location)));
        let (stat, location) = match found {
            Ok(found) => found,
            Err(Errno::NOENT) => return Ok(OnDisk::Nothing),
            Err(Errno::NOTDIR | Errno::LOOP) => return Ok(OnDisk::Other),
            Err(errno) => return Err(errno.into()),
        };
        Ok(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => {
                OnDisk::Blob(Oid::hash_file(ObjectType::Blob, self.path.join(path))?)
            }
            FileType::Symlink => {
                let target = fs::readlinkat(&location.folder, location.name, Vec::new())?;
                OnDisk::Blob(Oid::hash_object(ObjectType::Blob, target.as_bytes())?)
            }
            _ => OnDisk::Other,
        })
    }

    /// Opens what is at `path`, which may be a folder or anything else but a symlink.
    pub fn read(&self, path: &str) -> Option<File> {
        open_in(&self.root, path)
    }

    /// Makes a file with what `fill` writes. The file appears whole, and is on disk on return.
    pub fn write(
        &self,
        path: &str,
        executable: bool,
        fill: impl FnOnce(&mut File) -> Result<()>,
    ) -> Result<Stat> {
        self.remove_temporary();
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        let mut file = File::from(fs::openat(&self.git_dir, TEMPORARY_NAME, flags, mode)?);
        fill(&mut file)?;
        flush(&file)?;
        self.move_temporary_to(path)
    }

    /// Makes a symlink at `path`, in place of any file that is there.
    pub fn link(&self, path: &str, target: &[u8]) -> Result<Stat> {
        self.remove_temporary();
        fs::symlinkat(target, &self.git_dir, TEMPORARY_NAME)?;
        self.move_temporary_to(path)
    }

    fn remove_temporary(&self) {
        let _ = fs::unlinkat(&self.git_dir, TEMPORARY_NAME, AtFlags::empty());
    }

    fn move_temporary_to(&self, path: &str) -> Result<Stat> {
        ensure!(!path.split('/').any(|part| matches!(part, ".." | ".git")), "{path} leads out");
        let rename = || {
            let location = locate(&self.root, path, MissingFolders::Make)?;
            // An empty folder, which git does not track, may be in the way.
            let _ = location.remove_empty_folder();
            fs::renameat(&self.git_dir, TEMPORARY_NAME, &location.folder, location.name)?;
            flush(&location.folder)?;
            location.stat()
        };
        rename().map_err(io::Error::from).with_context(|| format!("cannot write {path}"))
    }

    /// Puts these files on disk, and then the folders that lead to them. A file that is not there
    /// is skipped, since it has been removed or packed.
    pub fn sync<'a>(&self, paths: impl Iterator<Item = &'a str>) -> Result<()> {
        let mut folders = BTreeSet::new();
        for path in paths {
            if let Some(file) = self.read(path) {
                flush(file)?;
            }
            for (slash, _) in path.match_indices('/') {
                folders.insert(&path[..slash]);
            }
            if !path.starts_with(".git/") {
                folders.insert(".");
            }
        }
        for path in folders {
            if let Some(folder) = self.read(path) {
                flush(folder)?;
            }
        }
        Ok(())
    }

    /// Removes a file, and the folders that this leaves empty.
    pub fn remove(&self, path: &str) -> Result<()> {
        let location = locate(&self.root, path, MissingFolders::Fail)?;
        fs::unlinkat(&location.folder, location.name, AtFlags::empty())?;
        flush(&location.folder)?;

        let mut removed = path;
        while let Some((parent, _)) = removed.rsplit_once('/') {
            if locate(&self.root, parent, MissingFolders::Fail)?.remove_empty_folder().is_err() {
                break;
            }
            removed = parent;
        }
        Ok(())
    }
}

/// Opens a file below a folder that is not a working tree. No symlink is followed there either.
pub(super) fn open_below(folder: &Path, path: &str) -> Option<File> {
    let root = fs::open(folder, OPEN_FOLDER, Mode::empty()).ok()?;
    open_in(&root, path)
}

/// Reads a file that should be short, such as a ref. A worker can replace it with a symlink, which
/// is not followed, or with a very long file, of which only the start is read.
pub(super) fn read_short_file(path: &Path) -> Option<String> {
    let file = File::from(fs::open(path, OPEN_TO_READ, Mode::empty()).ok()?);
    io::read_to_string(file.take(MAX_SHORT_FILE_BYTES)).ok()
}

fn open_in(root: &OwnedFd, path: &str) -> Option<File> {
    let location = locate(root, path, MissingFolders::Fail).ok()?;
    let file = fs::openat(&location.folder, location.name, OPEN_TO_READ, Mode::empty()).ok()?;
    Some(File::from(file))
}

/// The open folder that holds a path, and the path's name in that folder.
struct Location<'a> {
    folder: OwnedFd,
    name: &'a str,
}

impl Location<'_> {
    fn stat(&self) -> Result<Stat, Errno> {
        fs::statat(&self.folder, self.name, AtFlags::SYMLINK_NOFOLLOW)
    }

    fn remove_empty_folder(&self) -> Result<(), Errno> {
        fs::unlinkat(&self.folder, self.name, AtFlags::REMOVEDIR)
    }
}

/// What to do if a folder on the way to a path does not exist.
#[derive(Clone, Copy, PartialEq)]
enum MissingFolders {
    Make,
    Fail,
}

fn locate<'a>(
    root: &OwnedFd,
    path: &'a str,
    missing: MissingFolders,
) -> Result<Location<'a>, Errno> {
    let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
    let mut folder = fs::openat(root, ".", OPEN_FOLDER, Mode::empty())?;
    for part in folders.split('/').filter(|part| !part.is_empty()) {
        if missing == MissingFolders::Make
            && fs::mkdirat(&folder, part, Mode::from_raw_mode(0o777)).is_ok()
        {
            flush(&folder)?;
        }
        folder = fs::openat(&folder, part, OPEN_FOLDER, Mode::empty())?;
    }
    Ok(Location { folder, name })
}
