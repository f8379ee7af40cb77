//! Where things are under `data_dir`. Among several gateways it is only a cache.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use crate::base::key_ring::{KeyFolder, KeyRing};
use crate::base::names::{ExcerptId, RepositoryId, Slug, WikiId};
use crate::base::private_files::make_private_dir;
use crate::base::vault::Vault;
use crate::store::Store;
use crate::store::shared::{Settings, Shared};

#[derive(Clone, Debug)]
pub struct DataDir(PathBuf, Option<Arc<Shared>>);

impl DataDir {
    pub fn new(path: PathBuf) -> Self {
        Self(path, None)
    }

    pub(super) fn as_a_cache(path: PathBuf, settings: Settings) -> Self {
        Self(path, Some(Shared::new(settings).into()))
    }

    /// `None` on one machine. It can be used once the store has been opened.
    pub fn shared(&self) -> Option<&Arc<Shared>> {
        self.1.as_ref()
    }

    pub(super) fn shares_as(&self, other: &Self) -> bool {
        // A root that is added for a provider must not call for a restart.
        let own = |one: &Self| {
            one.shared().map(|one| Settings { outbound_roots: Vec::new(), ..one.settings.clone() })
        };
        own(self) == own(other)
    }

    /// Holds the wikis and their indexes. A cache keeps apart from data that one machine has left.
    fn contents(&self) -> PathBuf {
        if self.1.is_some() { self.0.join("cache") } else { self.0.clone() }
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

    pub fn key_ring(&self) -> KeyRing {
        match &self.1 {
            Some(shared) => shared.clone(),
            None => Arc::new(KeyFolder(self.keys())),
        }
    }

    pub fn vault(&self) -> Vault {
        Vault(self.key_ring())
    }

    pub fn wikis(&self) -> PathBuf {
        self.contents().join("wikis")
    }

    pub fn wiki(&self, slug: &Slug) -> PathBuf {
        self.wikis().join(slug.as_str())
    }

    pub fn deleted_wiki(&self, slug: &Slug, id: WikiId) -> PathBuf {
        self.0.join("deleted").join(format!("{slug}.{id}"))
    }

    /// The folder of a wiki's indexes. Its workers can read it, but not write to it.
    pub fn index(&self, repository: impl Into<RepositoryId>) -> PathBuf {
        match repository.into() {
            RepositoryId::Wiki(wiki) => self.indexes().join(wiki.to_string()),
            RepositoryId::Excerpt(excerpt) => self.excerpt(excerpt).join("index"),
        }
    }

    pub fn indexes(&self) -> PathBuf {
        self.contents().join("index")
    }

    pub fn remove_index(&self, repository: impl Into<RepositoryId>) {
        let _ = std::fs::remove_dir_all(self.index(repository));
    }

    /// Earlier releases kept each index as a file, `index/ID.db`. One that stayed would keep the
    /// words of a wiki after it was deleted.
    pub fn remove_loose_indexes(&self) {
        for entry in std::fs::read_dir(self.indexes()).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().contains(".db") {
                let _ = std::fs::remove_file(entry.path());
            }
        }
    }

    /// The folder in which commits from outside wait to be let into a wiki.
    pub fn incoming(&self, repository: RepositoryId) -> PathBuf {
        match repository {
            RepositoryId::Wiki(wiki) => self.run().join("incoming").join(wiki.to_string()),
            RepositoryId::Excerpt(excerpt) => self.excerpt(excerpt).join("incoming"),
        }
    }

    /// Holds all that belongs to one excerpt.
    pub fn excerpt(&self, id: ExcerptId) -> PathBuf {
        self.run().join("excerpts").join(id.0.to_string())
    }

    /// Holds only what the running server made for itself.
    pub fn run(&self) -> PathBuf {
        self.0.join("run")
    }

    pub fn open_store(&self) -> Result<Store> {
        make_private_dir(&self.0)?;
        if let Some(shared) = &self.1 {
            self.empty_if_foreign(shared.open()?)?;
            return Ok(Store::on_postgres(shared.clone()));
        }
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

    /// Whether there is a database to open, without making one in the folder.
    pub fn has_a_store(&self) -> bool {
        self.1.is_some() || self.database().exists()
    }

    /// Nothing in a cache is flushed, so it does not outlast the system. Nor does it serve another
    /// platform.
    fn empty_if_foreign(&self, platform: &str) -> Result<()> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let file = self.0.join("cache.stamp");
let stamp = format!("{platform} {boot}");
        let is_ours = || std::fs::read_to_string(&file).is_ok_and(|found| found == stamp);
        if is_ours() {
            return Ok(());
        }
        let folder = File::open(&self.0)?;
        folder.lock()?;
        if !is_ours() {
            if self.contents().exists() {
                std::fs::remove_dir_all(self.contents())
                    .with_context(|| format!("cannot empty {}", self.contents().display()))?;
            }
            std::fs::write(&file, &stamp)?;
        }
        Ok(())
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
