//! Where things are under `data_dir`. Among several gateways it is only a cache.

use std::fs::{File, TryLockError};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use crate::base::key_ring::{KeyFolder, KeyRing};
use crate::base::names::{ExcerptId, RepositoryId, Slug, WikiId};
use crate::base::private_files::make_private_dir;
use crate::base::vault::Vault;
use crate::store::shared::{Settings, Shared};
use crate::store::{Store, awaits_migration};

#[derive(Clone, Debug)]
pub struct DataDir {
    path: PathBuf,
    storage: Storage,
}

/// Where the platform's database, keys and wikis are.
#[derive(Clone, Debug)]
enum Storage {
    InThisFolder,
    /// They are in PostgreSQL and a bucket, and the folder is a cache.
    Shared(Arc<Shared>),
}

impl DataDir {
    pub fn new(path: PathBuf) -> Self {
        Self { path, storage: Storage::InThisFolder }
    }

    pub(super) fn as_a_cache(path: PathBuf, settings: Settings) -> Self {
        Self { path, storage: Storage::Shared(Shared::new(settings).into()) }
    }

    /// Returns what several gateways share, or `None` on one machine. It can be used once the store
    /// has been opened. This is for choosing a seam, and for code whose subject is the set-up
    /// itself, such as a backup or a check of the config.
    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match &self.storage {
            Storage::InThisFolder => None,
            Storage::Shared(shared) => Some(shared),
        }
    }

    /// Whether both name the same database and bucket, or neither names any.
    pub(super) fn shares_as(&self, other: &Self) -> bool {
        self.fixed_settings() == other.fixed_settings()
    }

    /// Returns the shared storage's settings that only a restart can change.
    fn fixed_settings(&self) -> Option<Settings> {
        let Storage::Shared(shared) = &self.storage else { return None };
        // A root that is added for a provider must not call for a restart.
        Some(Settings { outbound_roots: Vec::new(), ..shared.settings.clone() })
    }

    /// Holds the wikis and their indexes. A cache keeps apart from data that one machine has left.
    fn contents(&self) -> PathBuf {
        match self.storage {
            Storage::InThisFolder => self.path.clone(),
            Storage::Shared(_) => self.path.join("cache"),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn database(&self) -> PathBuf {
        self.path.join("ottergate.db")
    }

    pub fn keys(&self) -> PathBuf {
        self.path.join("keys")
    }

    pub fn key_ring(&self) -> KeyRing {
        match &self.storage {
            Storage::InThisFolder => Arc::new(KeyFolder(self.keys())),
            Storage::Shared(shared) => shared.clone(),
        }
    }

    /// Returns the key ring for a command that does not open the store. It blocks.
    pub fn open_key_ring(&self) -> Result<KeyRing> {
        if let Storage::Shared(shared) = &self.storage {
            shared.open()?;
        }
        Ok(self.key_ring())
    }

    /// Reads again the keys that are kept in memory. A folder's keys are read at each use. It
    /// blocks.
    pub fn reload_keys(&self) -> Result<()> {
        match &self.storage {
            Storage::InThisFolder => Ok(()),
            Storage::Shared(shared) => shared.load_keys(),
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
        self.path.join("deleted").join(format!("{slug}.{id}"))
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
        self.path.join("run")
    }

    /// Migrates the database for a server that has claimed the folder. Among several gateways only a
    /// server may do that, since older gateways then stop answering. It blocks.
    pub fn upgrade_for_server(&self) -> Result<()> {
        match &self.storage {
            Storage::InThisFolder => {
                self.open_sqlite()?;
            }
            Storage::Shared(shared) => {
                shared.open_and_upgrade()?;
            }
        }
        Ok(())
    }

    pub fn open_store(&self) -> Result<Store> {
        make_private_dir(&self.path)?;
        match &self.storage {
            Storage::InThisFolder => {
                self.refuse_to_migrate_under_a_server()?;
                self.open_sqlite()
            }
            Storage::Shared(shared) => {
                self.empty_if_foreign(shared.open()?)?;
                Ok(Store::on_postgres(shared.clone()))
            }
        }
    }

    /// An earlier release's server would go on writing as it always has, and what a migration has
    /// moved elsewhere, such as drafts, would be lost.
    fn refuse_to_migrate_under_a_server(&self) -> Result<()> {
        if awaits_migration(&self.database())
            && let Ok(lock) = File::open(self.server_lock())
            && matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock))
        {
            bail!(
                "an earlier release's server is running on {}; restart it with this release first",
                self.path.display()
            );
        }
        Ok(())
    }

    fn server_lock(&self) -> PathBuf {
        self.path.join("server.lock")
    }

    fn open_sqlite(&self) -> Result<Store> {
        let store = Store::open(&self.database())?;
        // The operator may have made the folder, readable by all. SQLite's side files take the
        // database's mode only when they are made, so each is named.
        for suffix in ["", "-wal", "-shm"] {
            let file = self.path.join(format!("ottergate.db{suffix}"));
            let _ = std::fs::set_permissions(file, PermissionsExt::from_mode(0o600));
        }
        Ok(store)
    }

    /// Whether there is a database to open, without making one in the folder.
    pub fn has_a_store(&self) -> bool {
        match self.storage {
            Storage::InThisFolder => self.database().exists(),
            Storage::Shared(_) => true,
        }
    }

    /// Nothing in a cache is flushed, so it does not outlast the system. Nor does it serve another
    /// platform.
    fn empty_if_foreign(&self, platform: &str) -> Result<()> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let file = self.path.join("cache.stamp");
        let stamp = format!("{platform} {boot}");
        let is_ours = || std::fs::read_to_string(&file).is_ok_and(|found| found == stamp);
        if is_ours() {
            return Ok(());
        }
        let folder = File::open(&self.path)?;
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
        make_private_dir(&self.path)?;
        let path = self.server_lock();
        let file =
            File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
        match file.try_lock() {
            Ok(()) => Ok(file),
            Err(TryLockError::WouldBlock) => bail!(
                "another Ottergate server is already running on {}; stop it, or use another data_dir",
                self.path.display()
            ),
            Err(TryLockError::Error(error)) => bail!("cannot lock {}: {error}", path.display()),
        }
    }
}
