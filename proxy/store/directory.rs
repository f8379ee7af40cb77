//! What a request needs to know, cached without ever being stale.
//!
//! Every commit, by any process, rewrites the header of SQLite's WAL index (the `-shm` file).
//! Each request reads that header: no system call, and no query. When it has changed, the
//! `generation` row tells whether the commit could alter who gets in. Cached entries carry the
//! generation at which they were read, and those of another are not used. A new config counts as a
//! new generation too.
//!
//! With PostgreSQL there is no such header, so `shared::Freshness` reads the row for each request.

use std::borrow::Borrow;
use std::hash::Hash;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::RwLock;
use quick_cache::sync::Cache;

use super::sessions::{SESSION_IDLE_LIMIT, Session};
use super::shared::Freshness;
use super::wal_header::{self, WalHeader};
use super::{
    Consent, Db, Engine, Error, ManagementToken, Result, Store, Token, User, Wiki, outage_behind,
};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{Slug, UserId, WikiId};
use crate::base::secret::Digest;

/// How many entries each cache holds.
const MAX_ENTRIES: usize = 20_000;
/// How many entries a cache holds of things that few requests need.
const MAX_RARE_ENTRIES: usize = MAX_ENTRIES / 20;

pub struct Directory {
    store: Store,
    source: GenerationSource,
    wikis: GenerationCache<Slug, Wiki>,
    sessions: GenerationCache<Digest, LiveSession>,
    tokens: GenerationCache<String, LiveToken>,
    management_tokens: GenerationCache<Digest, LiveManagementToken>,
    consents: GenerationCache<String, LiveConsent>,
    former_slugs: GenerationCache<Slug, Wiki>,
    domains: GenerationCache<String, WikisAtAHost>,
    seats: GenerationCache<(WikiId, UserId), ()>,
    /// Users by the provider and the subject of an identity.
    accounts: GenerationCache<(String, String), User>,
}

/// Where a request learns the generation.
enum GenerationSource {
    Sqlite(WalWatch),
    Postgres(Freshness),
}

/// Knows SQLite's generation without a query, for as long as nothing is committed.
struct WalWatch {
    header: WalHeader,
    last_seen: RwLock<Option<Sighting>>,
}

/// A generation, and what the header was just before that was read.
#[derive(Clone, Copy)]
struct Sighting {
    header: wal_header::Contents,
    generation: i64,
}

impl WalWatch {
    fn new(store: &Store, database: &Path) -> Result<Self> {
        // The first read makes the file that is mapped.
        store.read_blocking(|db| db.generation())?;
        let header = WalHeader::map(database).map_err(|error| Error::Open {
            path: database.into(),
            cause: format!("its WAL index: {error}"),
            outage: outage_behind(&error.into()),
        })?;
        Ok(Self { header, last_seen: RwLock::default() })
    }

    async fn generation(&self, store: &Store) -> Result<i64> {
        let header = self.header.read();
        let last_seen = *self.last_seen.read();
        if let Some(seen) = last_seen
            && seen.header == header
        {
            return Ok(seen.generation);
        }
        let generation = store.read(|db| db.generation()).await?;
        *self.last_seen.write() = Some(Sighting { header, generation });
        Ok(generation)
    }
}

type GenerationCache<K, V> = Cache<K, Entry<Arc<V>>>;

#[derive(Clone)]
struct Entry<V> {
    /// The generation of the view through which the value was read.
    generation: i64,
    value: V,
}

/// The wikis on one custom domain, each with the path that it is served at.
type WikisAtAHost = Vec<(String, Arc<Wiki>)>;

/// A session as requests use it: with its user, and the time of its last use kept up to date. The
/// other `Live` types are the same for other credentials.
pub struct LiveSession {
    pub session: Session,
    pub user: Arc<User>,
    last_use: LastUse,
}

pub struct LiveToken {
    pub token: Token,
    pub user: Arc<User>,
    last_use: LastUse,
}

pub struct LiveManagementToken {
    pub token: ManagementToken,
    pub user: Arc<User>,
    last_use: LastUse,
}

pub struct LiveConsent {
    pub consent: Consent,
    pub user: Arc<User>,
    last_use: LastUse,
}

impl Directory {
    pub fn new(store: Store) -> Result<Self> {
        let source = match &store.0.engine {
            Engine::Sqlite(sqlite) => {
                GenerationSource::Sqlite(WalWatch::new(&store, &sqlite.path)?)
            }
            Engine::Postgres(shared) => {
                GenerationSource::Postgres(Freshness::start(shared.clone()))
            }
        };
        Ok(Self {
            store,
            source,
            wikis: Cache::new(MAX_ENTRIES),
            sessions: Cache::new(MAX_ENTRIES),
            tokens: Cache::new(MAX_ENTRIES),
            management_tokens: Cache::new(MAX_RARE_ENTRIES),
            consents: Cache::new(MAX_ENTRIES),
            accounts: Cache::new(MAX_ENTRIES),
            former_slugs: Cache::new(MAX_RARE_ENTRIES),
            domains: Cache::new(MAX_ENTRIES),
            seats: Cache::new(MAX_ENTRIES),
        })
    }

    /// Returns a view that includes every change committed before this call.
    pub async fn view(&self) -> Result<View<'_>> {
        self.view_for(None).await
    }

    /// Returns a view as `view` does. Among several gateways, the same query also tells the version
    /// of the head of `wiki`.
    pub async fn view_for(&self, wiki: Option<WikiId>) -> Result<View<'_>> {
        let config_count = self.store.0.admission_count.load(Ordering::SeqCst);
        let mut head = None;
        let stored_generation = match &self.source {
            GenerationSource::Sqlite(watch) => watch.generation(&self.store).await?,
            GenerationSource::Postgres(freshness) => {
                let versions = freshness.ask(wiki).await?;
                head = wiki.zip(versions.head).map(|(wiki, version)| HeadVersion { wiki, version });
                versions.generation
            }
        };
        let generation = stored_generation.wrapping_add(config_count);
        Ok(View { directory: self, generation, head, is_a_guess: false })
    }

    /// Returns a view of whatever is cached, however old, by which to tell which wiki to ask about.
    /// It must let nobody in. One machine has no use for it, and gets `None`.
    pub fn guess(&self) -> Option<View<'_>> {
        match self.source {
            GenerationSource::Sqlite(_) => None,
            GenerationSource::Postgres(_) => {
                Some(View { directory: self, generation: 0, head: None, is_a_guess: true })
            }
        }
    }
}

impl Db<'_> {
    /// Returns a random number that triggers replace at each change that can alter who gets in.
    pub fn generation(&self) -> Result<i64> {
        let found = self.0.one("SELECT value FROM generation", [], |row| row.get(0))?;
        Ok(found.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }
}

/// The directory as of one generation. A request looks everything up through one view.
#[derive(Clone, Copy)]
pub struct View<'a> {
    directory: &'a Directory,
    /// A number that changes with anything that could alter who gets in.
    pub generation: i64,
    head: Option<HeadVersion>,
    /// Whether this view takes entries of any generation, and never asks the database.
    is_a_guess: bool,
}

#[derive(Clone, Copy)]
struct HeadVersion {
    wiki: WikiId,
    version: i64,
}

impl View<'_> {
    /// Returns the version of a wiki's head, if this view was made for that wiki.
    pub fn version_of(self, wiki: WikiId) -> Option<i64> {
        self.head.filter(|head| head.wiki == wiki).map(|head| head.version)
    }

    pub async fn wiki(self, slug: &Slug) -> Result<Option<Arc<Wiki>>> {
        self.look_up(&self.directory.wikis, slug, |db, slug| db.wiki(slug)).await
    }

    pub async fn wiki_once_named(self, slug: &Slug) -> Result<Option<Arc<Wiki>>> {
        self.look_up(&self.directory.former_slugs, slug, |db, slug| db.wiki_once_named(slug)).await
    }

    /// Returns the wikis on `host`, or `None` if it is no verified domain.
    pub async fn wikis_at(self, host: &str) -> Result<Option<Arc<WikisAtAHost>>> {
        let load = |db: &Db<'_>, host: &String| {
            let wikis: WikisAtAHost = db
                .wikis_at(host)?
                .into_iter()
                .map(|(name, wiki)| (name.path().into(), wiki.into()))
                .collect();
            Ok(if wikis.is_empty() { None } else { Some(wikis) })
        };
        self.look_up(&self.directory.domains, host, load).await
    }

    pub async fn has_seat(self, wiki: WikiId, user: UserId) -> Result<bool> {
        let load = move |db: &Db<'_>, _: &_| Ok(db.has_seat(wiki, user)?.then_some(()));
        Ok(self.look_up(&self.directory.seats, &(wiki, user), load).await?.is_some())
    }

    /// Returns the session that a cookie's secret belongs to, unless its user is disabled.
    pub async fn session(self, secret: Digest, now: Time) -> Result<Option<Arc<LiveSession>>> {
        let load = |db: &Db<'_>, secret: &Digest| {
            let Some(session) = db.session_of_cookie(*secret)? else { return Ok(None) };
            let last_use = LastUse::at(session.last_used_at);
            let user = db.user(session.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveSession { session, user: Arc::new(user), last_use }))
        };
        let cache = &self.directory.sessions;
        match self.look_up(cache, &secret, load).await? {
            // The session may have been kept alive through its cookie on another host.
            Some(live) if live.has_expired(now) => {
                cache.remove(&secret);
                self.look_up(cache, &secret, load).await
            }
            found => Ok(found),
        }
    }

    /// Returns the token with this id, unless its user is disabled.
    pub async fn token(self, id: &str) -> Result<Option<Arc<LiveToken>>> {
        let load = |db: &Db<'_>, id: &String| {
            let Some(token) = db.token(id)? else { return Ok(None) };
            let last_use = LastUse::at(token.last_used_at.unwrap_or(Time(0)));
            let user = db.user(token.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveToken { token, user: Arc::new(user), last_use }))
        };
        self.look_up(&self.directory.tokens, id, load).await
    }

    /// Returns the management token with this secret, and notes its use unless it has expired.
    pub async fn management_token(
        self,
        secret: Digest,
        now: Time,
    ) -> Result<Option<Arc<LiveManagementToken>>> {
        let load = |db: &Db<'_>, secret: &Digest| {
            let Some(token) = db.management_token_with_secret(*secret)? else { return Ok(None) };
            let last_use = LastUse::at(token.last_used_at.unwrap_or(Time(0)));
            Ok(db.user(token.user)?.map(|user| LiveManagementToken {
                token,
                user: Arc::new(user),
                last_use,
            }))
        };
        let found = self.look_up(&self.directory.management_tokens, &secret, load).await?;
        if let Some(live) = &found
            && now < live.token.expires_at
            && live.last_use.advance(now)
        {
            let id = live.token.id.clone();
            self.directory.store.write_later(move |db| db.touch_management_token(&id, now));
        }
        Ok(found)
    }

    /// Returns the consent with this id, unless its user is disabled.
    pub async fn consent(self, id: &str) -> Result<Option<Arc<LiveConsent>>> {
        let load = |db: &Db<'_>, id: &String| {
            let Some(consent) = db.consent(id)? else { return Ok(None) };
            let last_use = LastUse::at(consent.last_used_at);
            let user = db.user(consent.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveConsent { consent, user: Arc::new(user), last_use }))
        };
        self.look_up(&self.directory.consents, id, load).await
    }

    /// Returns the user who has this provider and subject, even if they are disabled.
    pub async fn user_with_identity(self, account: &(String, String)) -> Result<Option<Arc<User>>> {
        let load = |db: &Db<'_>, account: &(String, String)| {
            let (provider, subject) = account;
            db.user_with_identity(provider, subject)
        };
        self.look_up(&self.directory.accounts, account, load).await
    }

    pub fn note_consent_use(self, live: &LiveConsent, now: Time) {
        if live.last_use.advance(now) {
            let id = live.consent.id.clone();
            self.directory.store.write_later(move |db| db.touch_consent(&id, now));
        }
    }

    pub fn note_session_use(self, live: &LiveSession, now: Time) {
        if live.last_use.advance(now) {
            let id = live.session.id;
            self.directory.store.write_later(move |db| db.touch_session(id, now));
        }
    }

    pub fn note_token_use(self, live: &LiveToken, now: Time) {
        if live.last_use.advance(now) {
            let id = live.token.id.clone();
            self.directory.store.write_later(move |db| db.touch_token(&id, now));
        }
    }

    /// Returns the entry of this generation from `cache`, or else loads and caches it. What is
    /// absent is not cached, so that guesses cannot push real entries out.
    async fn look_up<Q, K, V>(
        self,
        cache: &GenerationCache<K, V>,
        key: &Q,
        load: impl FnOnce(&Db<'_>, &K) -> Result<Option<V>> + Send + 'static,
    ) -> Result<Option<Arc<V>>>
    where
        Q: ToOwned<Owned = K> + Hash + Eq + ?Sized,
        K: Borrow<Q> + Hash + Eq + Send + 'static,
        V: Send + 'static,
    {
        let cached = cache.get(key);
        if self.is_a_guess {
            return Ok(cached.map(|entry| entry.value));
        }
        if let Some(entry) = cached
            && entry.generation == self.generation
        {
            return Ok(Some(entry.value));
        }
        let owned_key = key.to_owned();
        let loaded = Box::pin(self.directory.store.read(move |db| load(db, &owned_key))).await?;
        let Some(value) = loaded.map(Arc::new) else { return Ok(None) };
        cache.insert(key.to_owned(), Entry { generation: self.generation, value: value.clone() });
        Ok(Some(value))
    }
}

impl LiveSession {
    pub fn has_expired(&self, now: Time) -> bool {
        self.last_use.time() + SESSION_IDLE_LIMIT <= now
    }
}

/// The time of a credential's last use, which lets a use be written down once a minute at most.
struct LastUse(AtomicI64);

impl LastUse {
    fn at(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    fn time(&self) -> Time {
        Time(self.0.load(Ordering::Relaxed))
    }

    /// Moves the time to `now` if a minute has passed. Returns whether it did, in which case the
    /// caller is to write the use down.
    fn advance(&self, now: Time) -> bool {
        let due = |last| (Time(last) + MINUTE <= now).then_some(now.0);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, due).is_ok()
    }
}
