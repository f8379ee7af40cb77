//! Where things are under `data_dir`.

use std::fs::{DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tempfile::{NamedTempFile, TempDir};

use crate::base::names::{Slug, WikiId};
use crate::store::Store;

#[derive(Clone, Debug)]
pub struct DataDir(PathBuf);

impl DataDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn database(&self) -> PathBuf {
        self.0.join("ottergate.db")
    }

    pub fn keys(&self) -> PathBuf {
        self.0.join("keys")
    }

    pub fn wiki(&self, slug: &Slug) -> PathBuf {
        self.0.join("wikis").join(slug.as_str())
    }

    pub fn deleted_wiki(&self, slug: &Slug, id: WikiId) -> PathBuf {
        self.0.join("deleted").join(format!("{slug}.{id}"))
    }

    /// The folder of a wiki's indexes. It is outside the one that its workers can write to.
    pub fn index(&self, id: WikiId) -> PathBuf {
        self.0.join("index").join(id.to_string())
    }

    pub fn remove_index(&self, id: WikiId) {
        let _ = std::fs::remove_dir_all(self.index(id));
    }

    /// Earlier releases kept each index as a file, `index/ID.db`. One that stayed would keep the
    /// words of a wiki after it was deleted.
    pub fn remove_loose_indexes(&self) {
        for entry in std::fs::read_dir(self.0.join("index")).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().contains(".db") {
                let _ = std::fs::remove_file(entry.path());
            }
        }
    }

    /// The folder in which commits from outside wait to be let into a wiki.
    pub fn incoming(&self, id: WikiId) -> PathBuf {
        self.run().join("incoming").join(id.to_string())
    }

    /// Holds only what the running server made for itself.
    pub fn run(&self) -> PathBuf {
        self.0.join("run")
    }

    pub fn open_store(&self) -> Result<Store> {
        make_private_dir(&self.0)?;
        let store = Store::open(&self.database())?;
        // The operator may have made the folder, readable by all. SQLite's side files take the
        // database's mode only when they are made, so each is named.
        for suffix in ["", "-wal", "-shm"] {
            let file = self.0.join(format!("ottergate.db{suffix}"));
            let _ =
                std::fs::set_permissions(file, std::os::unix::fs::PermissionsExt::from_mode(0o600));
        }
        Ok(store)
    }

    /// Held for as long as a server runs. The system releases it however the server ends.
    pub fn claim_for_server(&self) -> Result<File> {
        make_private_dir(&self.0)?;
        let path = self.0.join("server.lock");
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => bail!(
                "another Ottergate server is already running on {}; stop it, or use another data_dir",
                self.0.display()
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
        }
    }
}

pub fn make_private_dir(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make the folder {}", path.display()))
}

/// Only its owner can enter it, whatever the umask.
pub fn private_scratch(parent: &Path, prefix: &str) -> Result<TempDir> {
    let owner_only = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let made = tempfile::Builder::new().prefix(prefix).permissions(owner_only).tempdir_in(parent);
    made.with_context(|| format!("cannot make a folder in {}", parent.display()))
}

/// Replaces a file in one step, with one that only its owner can read.
pub fn write_private(path: &Path, content: &[u8]) -> Result<()> {
    let written = beside(path, content)?.persist(path);
    written.with_context(|| format!("cannot write {}", path.display())).map(drop)
}

/// The same, but it fails if there is a file already.
pub fn write_new_private(path: &Path, content: &[u8]) -> Result<()> {
    let written = beside(path, content)?.persist_noclobber(path);
    written.with_context(|| format!("cannot write {}", path.display())).map(drop)
}

fn beside(path: &Path, content: &[u8]) -> Result<NamedTempFile> {
    let folder = path.parent().unwrap_or(path);
    make_private_dir(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    Ok(file)
}
