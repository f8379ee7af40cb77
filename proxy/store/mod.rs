//! The platform's database, in SQLite or PostgreSQL, and what the gateway reads of Otterwiki's.

mod after_commit;
mod audit;
mod backup_copy;
mod certificates;
mod clients;
mod columns;
mod consents;
pub mod copies;
mod credentials;
mod directory;
mod domains;
mod drafts;
mod folder_grants;
mod grants;
mod groups;
mod identities;
mod jobs;
mod links;
mod mail;
mod management_tokens;
mod mirrors;
mod otterwiki_drafts;
mod passkeys;
mod past_moves;
mod preferences;
mod proposals;
mod protections;
mod pushes;
mod queries;
mod requests;
mod schema;
mod scim;
mod seals;
mod seats;
mod sent_forms;
mod sessions;
pub mod shared;
mod shares;
mod sql;
mod teams;
mod tickets;
mod tokens;
mod users;
mod wal_header;
mod watches;
mod webhooks;
mod wikis;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

pub use crate::markdown::page_path::{RETAINS_CASE, means_on, retains_case};
pub use after_commit::{Acceptance, AfterCommit, MovedLink};
pub use audit::Event;
pub use backup_copy::BackupCopy;
pub use certificates::CertificateFailure;
pub use clients::{Client, ClientKeys};
pub use columns::Json;
pub use consents::Consent;
pub use credentials::{CredentialKind, HeldCredential};
pub use directory::{Directory, LiveConsent, LiveManagementToken, LiveSession, LiveToken, View};
pub use domains::CustomDomain;
pub use drafts::{Draft, DraftAuthor, DraftField, DraftUsage, ListedDraft, StoredDraft};
pub use folder_grants::{FolderGrant, FormerFolder, GrantHolder};
pub use identities::Identity;
pub use jobs::{Claim, JobKind, JobSubject, JobTable, Platform, Release};
pub use links::{Code, Link, LinkEnd, LinkKind};
pub use mail::{Mail, WaitingMail};
pub use management_tokens::ManagementToken;
pub use mirrors::{Credential, Mirror, MirrorState, Outcome};
pub use otterwiki_drafts::{OtterwikiDrafts, ReturnedDrafts};
use parking_lot::{Mutex, RwLock};
pub use passkeys::Passkey;
pub use past_moves::NewMove;
pub use preferences::{Preferences, put_preferences};
pub use proposals::{Proposal, ProposalStatus, ProposedFile};
pub use protections::UnsealedName;
pub use pushes::Push;
pub use queries::Queries;
pub use requests::AccessRequest;
use rusqlite::{Connection, TransactionBehavior};
pub use schema::remove_old_copies;
pub use scim::{Resource, ResourceKind};
pub use seals::FileVersion;
pub use sessions::{NewSession, SESSION_IDLE_LIMIT};
use shared::{Isolation, Shared};
pub use shares::Share;
use sql::Sql;
pub use tickets::Ticket;
pub use tokens::Token;
use tokio::sync::Semaphore;

use crate::access::Admission;
use crate::base::erased::{Erased, Job, restore_in};
pub use users::User;
pub use watches::Watch;
pub use webhooks::{Delivery, Webhook};
pub use wikis::{Wiki, WikiSettings};

/// These words tell the cause through any wrapping, as `disk::is_cause_of` does for a full disk.
pub const UNREACHABLE: &str = "the database cannot be reached";
pub const NO_STORAGE: &str = "the object storage failed";

const READERS: usize = 4;
const BOOKKEEPING_DELAY: Duration = Duration::from_millis(250);
const BUSY_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the database failed: {0}")]
    Sqlite(rusqlite::Error),
    #[error("cannot open {}: {cause}", path.display())]
    Open { path: PathBuf, cause: String },
    #[error("the database failed: {0}")]
    Postgres(String),
    #[error("{UNREACHABLE}: {0}")]
    Unreachable(String),
    #[error("{NO_STORAGE}: {0}")]
    Storage(String),
    #[error(transparent)]
    File(#[from] std::io::Error),
    #[error("a database task was cut short")]
    Interrupted,
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl Error {
    /// Whether `error` comes of PostgreSQL or the bucket, which may do better next time.
    pub fn is_an_engines(error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(Self::Storage(_) | Self::Unreachable(_)))
    }

    pub fn is_damage(&self) -> bool {
        use rusqlite::ErrorCode::{DatabaseCorrupt, NotADatabase};
        matches!(self, Self::Sqlite(error) if matches!(error.sqlite_error_code(), Some(DatabaseCorrupt | NotADatabase)))
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Cheap to clone. The `_blocking` methods are for the command line and for blocking threads.
#[derive(Clone)]
pub struct Store(Arc<Connections>);

struct Connections {
    engine: Engine,
    // Callers queue here, so that many of them do not become as many threads.
    write_turn: Arc<Semaphore>,
    read_turns: Arc<Semaphore>,
    pending: Mutex<Vec<Bookkeeping>>,
    /// What each user who is read is judged by. Until it is set, nobody is admitted.
    admission: RwLock<Arc<Admission>>,
    /// How often `admission` has been set. Users who were judged before then must be read again.
    admission_count: AtomicI64,
}

enum Engine {
    Sqlite { path: PathBuf, writer: Mutex<Connection>, idle_readers: Mutex<Vec<Connection>> },
    Postgres(Arc<Shared>),
}

type Bookkeeping = Box<dyn FnOnce(&Db<'_>) -> Result<()> + Send>;

impl Store {
    /// Opens the database, making or migrating it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || -> anyhow::Result<Connection> {
            let mut connection = connect(path)?;
            schema::migrate(&mut connection, path)?;
            Ok(connection)
        };
        let writer =
            open().map_err(|cause| Error::Open { path: path.into(), cause: cause.to_string() })?;
        let (writer, idle_readers) = (Mutex::new(writer), Mutex::default());
        Ok(Self::on(Engine::Sqlite { path: path.into(), writer, idle_readers }, READERS))
    }

    /// It has been opened.
    pub fn of_gateways(shared: Arc<Shared>) -> Self {
        let readers = shared.settings.connections / 2;
        Self::on(Engine::Postgres(shared), readers)
    }

    fn on(engine: Engine, readers: usize) -> Self {
        Self(Arc::new(Connections {
            engine,
            write_turn: Arc::new(Semaphore::new(1)),
            read_turns: Arc::new(Semaphore::new(readers)),
            pending: Mutex::default(),
            admission: RwLock::default(),
            admission_count: AtomicI64::new(0),
        }))
    }

    pub fn judge_people_by(&self, admission: Admission) {
        *self.0.admission.write() = Arc::new(admission);
        self.0.admission_count.fetch_add(1, Ordering::SeqCst);
    }

    /// `None` on one machine.
    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match &self.0.engine {
            Engine::Postgres(shared) => Some(shared),
            Engine::Sqlite { .. } => None,
        }
    }

    /// Runs `job` on one consistent snapshot.
    pub fn read_blocking<T, E: From<Error>>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.in_transaction(false, job)
    }

    /// Runs `job` in a transaction, which an error rolls back.
    pub fn write_blocking<T, E: From<Error>>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.in_transaction(true, job)
    }

    fn in_transaction<T, E: From<Error>>(
        &self,
        may_write: bool,
        job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (mut job, mut outcome) = (Some(job), None);
        self.connected(may_write, &mut |db| {
            outcome = job.take().map(|job| job(db));
            matches!(outcome, Some(Ok(_)))
        })?;
        outcome.ok_or(Error::Interrupted)?
    }

    /// `job` says whether to commit. It is not generic, for the reason in `base::erased`.
    fn connected(&self, may_write: bool, job: &mut dyn FnMut(&Db<'_>) -> bool) -> Result<()> {
        let admission = self.0.admission.read().clone();
        let (path, writer, idle_readers) = match &self.0.engine {
            Engine::Sqlite { path, writer, idle_readers } => (path, writer, idle_readers),
            Engine::Postgres(shared) => {
                let isolation = if may_write { Isolation::Write } else { Isolation::Read };
                return shared.connected(isolation, &admission, job);
            }
        };
        let mut transact = |connection: &mut Connection, behavior| {
            let transaction = connection.transaction_with_behavior(behavior)?;
            if job(&Db(Sql::Sqlite(&transaction), &admission)) {
                transaction.commit()?;
            }
            Ok(())
        };
        if may_write {
            return transact(&mut writer.lock(), TransactionBehavior::Immediate);
        }
        let idle = idle_readers.lock().pop();
        let mut connection = idle.map_or_else(|| connect(path), Ok)?;
        let result = transact(&mut connection, TransactionBehavior::Deferred);
        idle_readers.lock().push(connection);
        result
    }

    pub async fn read<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let store = self.clone();
        restore_in(
            off_thread(&self.0.read_turns, Box::new(move || Erased::new(store.read_blocking(job))))
                .await,
        )?
    }

    pub async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let store = self.clone();
        restore_in(
            off_thread(
                &self.0.write_turn,
                Box::new(move || Erased::new(store.write_blocking(job))),
            )
            .await,
        )?
    }

    /// Rewrites the file and empties its log, so that what was deleted is in neither. It blocks.
    pub fn compact(&self) -> Result<()> {
        let Engine::Sqlite { writer, .. } = &self.0.engine else { return Ok(()) };
        Ok(writer.lock().execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    /// For bookkeeping that no request waits for. What comes close together shares a commit.
    pub fn write_later(&self, job: impl FnOnce(&Db<'_>) -> Result<()> + Send + 'static) {
        let mut pending = self.0.pending.lock();
        pending.push(Box::new(job));
        if pending.len() > 1 {
            return;
        }
        let store = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(BOOKKEEPING_DELAY).await;
            let jobs = std::mem::take(&mut *store.0.pending.lock());
            if let Err(error) = store.write(|db| jobs.into_iter().try_for_each(|job| job(db))).await
            {
                tracing::warn!(%error, "bookkeeping was not saved");
            }
        });
    }
}

async fn off_thread(turns: &Arc<Semaphore>, job: Job) -> Result<Erased> {
    let turn = turns.clone().acquire_owned().await;
    let run = move || {
        let _turn = turn;
        job()
    };
    tokio::task::spawn_blocking(run).await.map_err(|_| Error::Interrupted)
}

fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    connection.set_prepared_statement_cache_capacity(64);
    // FULL: a revocation that was acknowledged must survive a power cut.
    connection.execute_batch("PRAGMA foreign_keys = ON; PRAGMA synchronous = FULL")?;
    Ok(connection)
}

/// An open transaction. Each file in this folder adds the queries for its tables.
pub struct Db<'a>(Sql<'a>, &'a Admission);

impl Db<'_> {
    /// Removes what has expired.
    pub fn sweep(&self, now: crate::base::clock::Time) -> Result<()> {
        self.sweep_sessions(now)?;
        self.sweep_tickets(now)?;
        self.sweep_links(now)?;
        self.sweep_mail(now)?;
        self.sweep_proposals(now)?;
        self.sweep_pushes(now)?;
        self.sweep_consents(now)?;
        self.sweep_access_requests(now)?;
        self.sweep_certificate_failures(now)?;
        self.sweep_clients(now)
    }
}

#[cfg(test)]
impl Store {
    pub fn temporary() -> (tempfile::TempDir, Self) {
        let dir = tempfile::tempdir().unwrap();
        let store = Self::open(&dir.path().join("ottergate.db")).unwrap();
        (dir, store)
    }
}
