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
mod error;
mod folder_grants;
mod gateway_locks;
mod grants;
mod groups;
mod identities;
mod jobs;
mod links;
mod mail;
mod management_tokens;
mod mirrors;
mod notes;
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
mod sqlite;
mod teams;
#[cfg(test)]
pub mod tests;
mod tickets;
mod tokens;
mod user_range;
mod users;
mod wal_header;
mod watches;
mod webhooks;
mod wikis;

use std::path::Path;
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
pub use error::{Error, Outage, Result, may_be_damage, outage_behind};
pub use folder_grants::{FolderGrant, FormerFolder, GrantHolder};
pub use gateway_locks::GatewayLocks;
pub use identities::Identity;
pub use jobs::{Claim, JobKind, JobSubject, JobTable, Platform, Release};
pub use links::{Code, LinkEnd, LinkKind, SignInLink};
pub use mail::{Mail, WaitingMail};
pub use management_tokens::ManagementToken;
pub use mirrors::{Mirror, MirrorCredential, MirrorOutcome, MirrorState};
pub use notes::Notes;
pub use otterwiki_drafts::{OtterwikiDrafts, ReturnedDrafts};
use parking_lot::{Mutex, RwLock};
pub use passkeys::Passkey;
pub use past_moves::NewMove;
pub use preferences::{Preferences, put_preferences};
pub use proposals::{Proposal, ProposalStatus, ProposedFile, StoredRename};
pub use protections::UnsealedName;
pub use pushes::Push;
pub use queries::Queries;
pub use requests::AccessRequest;
pub use schema::{awaits_migration, remove_old_copies};
pub use scim::{Resource, ResourceKind};
pub use seals::FileVersion;
pub use sessions::NewSession;
use shared::{Isolation, Shared};
pub use shares::Share;
use sql::Sql;
use sqlite::Sqlite;
pub use tickets::Ticket;
pub use tokens::Token;
use tokio::sync::Semaphore;

use crate::access::Admission;
use crate::base::clock::Time;
use crate::base::erased::{Erased, Job, restore_in};
pub use users::User;
pub use watches::Watch;
pub use webhooks::{Delivery, Webhook};
pub use wikis::{Wiki, WikiSettings};

/// How many async callers may read from SQLite at once.
const MAX_SQLITE_READERS: usize = 4;
/// How long bookkeeping waits for more, so that it can share a commit.
const BOOKKEEPING_DELAY: Duration = Duration::from_millis(250);
/// How long SQLite waits for another connection's lock.
const BUSY_TIMEOUT: Duration = Duration::from_secs(15);

/// A handle to the platform's database, which is cheap to clone. The `_blocking` methods are for
/// the command line and for blocking threads.
#[derive(Clone)]
pub struct Store(Arc<State>);

struct State {
    engine: Engine,
    notes: Notes,
    gateway_locks: GatewayLocks,
    // Async callers wait in these queues, so that many of them do not become as many threads.
    write_queue: Arc<Semaphore>,
    read_queue: Arc<Semaphore>,
    pending_bookkeeping: Mutex<Vec<Bookkeeping>>,
    /// The config by which each user who is read is judged. Until it is set, nobody is admitted.
    admission: RwLock<Arc<Admission>>,
    /// How often `admission` has been set. Users who were judged before then must be read again.
    admission_count: AtomicI64,
}

enum Engine {
    Sqlite(Sqlite),
    Postgres(Arc<Shared>),
}

#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

/// The work of one transaction, which returns whether to commit. It is not generic, for the reason
/// that `base::erased` gives.
type TransactionBody<'a> = &'a mut dyn FnMut(&Db<'_>) -> bool;

type Bookkeeping = Box<dyn FnOnce(&Db<'_>) -> Result<()> + Send>;

impl Store {
    /// Opens a SQLite database, making or migrating it if need be.
    pub fn open(path: &Path) -> Result<Self> {
        Ok(Self::new(Engine::Sqlite(Sqlite::open(path)?), MAX_SQLITE_READERS))
    }

    /// Returns the store that several gateways share. `shared` must have been opened.
    pub fn on_postgres(shared: Arc<Shared>) -> Self {
        let max_readers = shared.settings.connections / 2;
        Self::new(Engine::Postgres(shared), max_readers)
    }

    fn new(engine: Engine, max_readers: usize) -> Self {
        let (notes, gateway_locks) = match &engine {
            Engine::Sqlite(_) => {
                (Notes::OneMachine { sign_ins: Arc::default() }, GatewayLocks::OneMachine)
            }
            Engine::Postgres(shared) => {
                (Notes::Shared(shared.clone()), GatewayLocks::Shared(shared.clone()))
            }
        };
        Self(Arc::new(State {
            engine,
            notes,
            gateway_locks,
            write_queue: Arc::new(Semaphore::new(1)),
            read_queue: Arc::new(Semaphore::new(max_readers)),
            pending_bookkeeping: Mutex::default(),
            admission: RwLock::default(),
            admission_count: AtomicI64::new(0),
        }))
    }

    /// Sets the config that decides the status of every user who is read from here on.
    pub fn set_admission(&self, admission: Admission) {
        *self.0.admission.write() = Arc::new(admission);
        self.0.admission_count.fetch_add(1, Ordering::SeqCst);
    }

    pub fn notes(&self) -> &Notes {
        &self.0.notes
    }

    pub fn gateway_locks(&self) -> &GatewayLocks {
        &self.0.gateway_locks
    }

    /// Returns what this gateway shares with others, or `None` on one machine. This is only for
    /// choosing a seam.
    pub fn shared(&self) -> Option<&Arc<Shared>> {
        match &self.0.engine {
            Engine::Postgres(shared) => Some(shared),
            Engine::Sqlite(_) => None,
        }
    }

    /// Runs `job` on one consistent snapshot.
    pub fn read_blocking<T, E: From<Error>>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        commit_if_ok(job, |body| self.transact(Access::Read, body))
    }

    /// Runs `job` in a transaction, which an error rolls back.
    pub fn write_blocking<T, E: From<Error>>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        commit_if_ok(job, |body| self.transact(Access::Write, body))
    }

    fn transact(&self, access: Access, body: TransactionBody<'_>) -> Result<()> {
        let admission = self.0.admission.read().clone();
        match &self.0.engine {
            Engine::Sqlite(sqlite) => sqlite.transact(access, &admission, body),
            Engine::Postgres(shared) => {
                let isolation = match access {
                    Access::Read => Isolation::Snapshot,
                    Access::Write => Isolation::Exclusive,
                };
                shared.transact(isolation, &admission, body)
            }
        }
    }

    pub async fn read<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let store = self.clone();
        let job = Box::new(move || Erased::new(store.read_blocking(job)));
        restore_in(off_thread(&self.0.read_queue, job).await)?
    }

    pub async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        job: impl FnOnce(&Db<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.queue_to_write(move |store| store.write_blocking(job)).await
    }

    /// Waits behind the other async writers, and runs `job` on a thread that may block. This is for
    /// a write that takes more than one transaction.
    pub async fn queue_to_write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        job: impl FnOnce(&Self) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let store = self.clone();
        let job = Box::new(move || Erased::new(job(&store)));
        restore_in(off_thread(&self.0.write_queue, job).await)?
    }

    /// Rewrites SQLite's file and empties its log, so that what was deleted is in neither. This
    /// blocks.
    pub fn compact(&self) -> Result<()> {
        match &self.0.engine {
            Engine::Sqlite(sqlite) => sqlite.compact(),
            Engine::Postgres(_) => Ok(()),
        }
    }

    /// Queues bookkeeping that no request waits for. Jobs that come close together share a commit.
    pub fn write_later(&self, job: impl FnOnce(&Db<'_>) -> Result<()> + Send + 'static) {
        let mut pending = self.0.pending_bookkeeping.lock();
        pending.push(Box::new(job));
        // The first job of a batch starts the task that saves them all.
        if pending.len() == 1 {
            tokio::spawn(self.clone().save_bookkeeping_soon());
        }
    }

    async fn save_bookkeeping_soon(self) {
        tokio::time::sleep(BOOKKEEPING_DELAY).await;
        let jobs = std::mem::take(&mut *self.0.pending_bookkeeping.lock());
        let saved = self.write(|db| jobs.into_iter().try_for_each(|job| job(db))).await;
        if let Err(error) = saved {
            tracing::warn!(%error, "bookkeeping was not saved");
        }
    }
}

/// Hands `job` to `transact` as a body that asks for a commit if the job succeeds. Returns the
/// job's result, unless the transaction itself fails.
fn commit_if_ok<T, E: From<Error>>(
    job: impl FnOnce(&Db<'_>) -> Result<T, E>,
    transact: impl FnOnce(TransactionBody<'_>) -> Result<()>,
) -> Result<T, E> {
    let mut job = Some(job);
    let mut outcome = None;
    transact(&mut |db| {
        outcome = job.take().map(|job| job(db));
        matches!(outcome, Some(Ok(_)))
    })?;
    outcome.ok_or(Error::Interrupted)?
}

/// Waits in `queue`, and then runs `job` on a thread that may block.
async fn off_thread(queue: &Arc<Semaphore>, job: Job) -> Result<Erased> {
    let permit = queue.clone().acquire_owned().await;
    let run = move || {
        // The thread keeps the permit, since it goes on even if the caller stops waiting.
        let _permit = permit;
        job()
    };
    tokio::task::spawn_blocking(run).await.map_err(|_| Error::Interrupted)
}

/// An open transaction, and the config by which the users who are read in it are judged. Each file
/// in this folder adds the queries for its tables.
pub struct Db<'a> {
    sql: Sql<'a>,
    admission: &'a Admission,
}

impl Db<'_> {
    /// Removes what has expired.
    pub fn sweep(&self, now: Time) -> Result<()> {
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
    /// Returns a new SQLite database, and the folder that must be kept while it is in use.
    pub fn temporary() -> (tempfile::TempDir, Self) {
        let dir = tempfile::tempdir().unwrap();
        let store = Self::open(&dir.path().join("ottergate.db")).unwrap();
        (dir, store)
    }
}
