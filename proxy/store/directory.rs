//! What a request needs to know, cached without ever being stale.
//!
//! Every commit, by any process, rewrites the header of SQLite's WAL index (the `-shm` file).
//! Each request reads that header: no system call, and no query. When it has changed, the
//! `generation` row tells whether the commit could alter who gets in. Cached entries carry the
//! generation at which they were read, and those of another are not used. A new config counts as a
//! new generation too.
//!
//! In PostgreSQL, each request has that row read for it.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::RwLock;
use quick_cache::sync::Cache;

use super::sessions::Session;
use super::shared::Freshness;
use super::wal_header::{self, WalHeader};
use super::{Consent, Db, Engine, Error, ManagementToken, Result, Store, Token, User, Wiki};
use crate::base::clock::{MINUTE, Time};
use crate::base::names::{Slug, UserId, WikiId};
use crate::base::secret::Digest;

const ENTRIES: usize = 20_000;

pub struct Directory {
    store: Store,
    watch: Watch,
    wikis: GenerationCache<Slug, Wiki>,
    sessions: GenerationCache<Digest, LiveSession>,
    tokens: GenerationCache<String, LiveToken>,
    management_tokens: GenerationCache<Digest, LiveManagementToken>,
    consents: GenerationCache<String, LiveConsent>,
    former_slugs: GenerationCache<Slug, Wiki>,
    domains: GenerationCache<String, WikisAtAHost>,
    seats: GenerationCache<(WikiId, UserId), ()>,
    accounts: GenerationCache<(String, String), User>,
}

enum Watch {
    Sqlite(WalHeader, RwLock<Option<(wal_header::Contents, i64)>>),
    Postgres(Freshness),
}

type GenerationCache<K, V> = Cache<K, (i64, Arc<V>)>;

/// Each with its path.
type WikisAtAHost = Vec<(String, Arc<Wiki>)>;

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
        let watch = match &store.0.engine {
            Engine::Postgres(shared) => Watch::Postgres(Freshness::start(shared.clone())),
            Engine::Sqlite { path, .. } => {
                // The first read makes the file.
                store.read_blocking(|db| db.generation())?;
                let unreadable = |error| Error::Open {
                    path: path.clone(),
                    cause: format!("its WAL index: {error}"),
                };
                Watch::Sqlite(WalHeader::map(path).map_err(unreadable)?, RwLock::default())
            }
        };
        Ok(Self {
            store,
            watch,
            wikis: Cache::new(ENTRIES),
            sessions: Cache::new(ENTRIES),
            tokens: Cache::new(ENTRIES),
            management_tokens: Cache::new(ENTRIES / 20),
            consents: Cache::new(ENTRIES),
            accounts: Cache::new(ENTRIES),
            former_slugs: Cache::new(ENTRIES / 20),
            domains: Cache::new(ENTRIES),
            seats: Cache::new(ENTRIES),
        })
    }

    /// A view that includes every change committed before this call.
    pub async fn view(&self) -> Result<View<'_>> {
        self.view_for(None).await
    }

    /// Among several gateways, the same query tells where this wiki's head is.
    pub async fn view_for(&self, wiki: Option<WikiId>) -> Result<View<'_>> {
        let configs = self.store.0.admission_count.load(Ordering::SeqCst);
        let (wal_header, last) = match &self.watch {
            Watch::Sqlite(wal_header, last) => (wal_header, last),
            Watch::Postgres(freshness) => {
                let (generation, version) = freshness.ask(wiki).await?;
                return Ok(View {
                    directory: self,
                    generation: generation.wrapping_add(configs),
                    head: wiki.zip(version),
                    is_a_guess: false,
                });
            }
        };
        let header = wal_header.read();
        let seen = *last.read();
        let generation = match seen {
            Some((seen, generation)) if seen == header => generation,
            _ => {
                let generation = self.store.read(|db| db.generation()).await?;
                *last.write() = Some((header, generation));
                generation
            }
        };
        let generation = generation.wrapping_add(configs);
        Ok(View { directory: self, generation, head: None, is_a_guess: false })
    }

    /// Whatever is cached, however old, to tell which wiki to ask about. It must let nobody in.
    /// `None` on one machine, which has no use for it.
    pub fn guess(&self) -> Option<View<'_>> {
        matches!(self.watch, Watch::Postgres(_)).then_some(View {
            directory: self,
            generation: 0,
            head: None,
            is_a_guess: true,
        })
    }
}

impl Db<'_> {
    pub fn generation(&self) -> Result<i64> {
        let found = self.0.one("SELECT value FROM generation", [], |row| row.get(0))?;
        Ok(found.ok_or(rusqlite::Error::QueryReturnedNoRows)?)
    }
}

#[derive(Clone, Copy)]
pub struct View<'a> {
    directory: &'a Directory,
    /// It changes with anything that could alter who gets in.
    pub generation: i64,
    head: Option<(WikiId, i64)>,
    is_a_guess: bool,
}

impl View<'_> {
    /// The version of its head, if that was asked for.
    pub fn version_of(self, wiki: WikiId) -> Option<i64> {
        self.head.filter(|(asked, _)| *asked == wiki).map(|(_, version)| version)
    }

    pub async fn wiki(self, slug: &Slug) -> Result<Option<Arc<Wiki>>> {
        self.look_up(&self.directory.wikis, slug, |db, slug| db.wiki(slug)).await
    }

    pub async fn wiki_once_named(self, slug: &Slug) -> Result<Option<Arc<Wiki>>> {
        self.look_up(&self.directory.former_slugs, slug, |db, slug| db.wiki_once_named(slug)).await
    }

    /// `None` if the host is no verified domain.
    pub async fn wikis_at(self, host: &str) -> Result<Option<Arc<WikisAtAHost>>> {
        let load = |db: &Db<'_>, host: &String| {
            let all: WikisAtAHost = db
                .wikis_at(host)?
                .into_iter()
                .map(|(name, wiki)| (name.path().into(), wiki.into()))
                .collect();
            Ok(Some(all).filter(|all| !all.is_empty()))
        };
        self.look_up(&self.directory.domains, host, load).await
    }

    pub async fn has_seat(self, wiki: WikiId, user: UserId) -> Result<bool> {
        let load = move |db: &Db<'_>, _: &_| Ok(db.has_seat(wiki, user)?.then_some(()));
        Ok(self.look_up(&self.directory.seats, &(wiki, user), load).await?.is_some())
    }

    /// The session that a cookie's secret belongs to, unless its user is disabled.
    pub async fn session(self, secret: Digest, now: Time) -> Result<Option<Arc<LiveSession>>> {
        let load = |db: &Db<'_>, secret: &Digest| {
            let Some(session) = db.session_of_cookie(*secret)? else { return Ok(None) };
            let last_use = LastUse::at(session.last_used_at);
            let user = db.user(session.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveSession { session, user: Arc::new(user), last_use }))
        };
        let cache = &self.directory.sessions;
        match self.look_up(cache, &secret, load).await? {
            // It may have been kept alive through its cookie on another host.
            Some(live) if live.has_expired(now) => {
                cache.remove(&secret);
                self.look_up(cache, &secret, load).await
            }
            found => Ok(found),
        }
    }

    /// The token with this id, unless its user is disabled.
    pub async fn token(self, id: &str) -> Result<Option<Arc<LiveToken>>> {
        let load = |db: &Db<'_>, id: &String| {
            let Some(token) = db.token(id)? else { return Ok(None) };
            let last_use = LastUse::at(token.last_used_at.unwrap_or(Time(0)));
            let user = db.user(token.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveToken { token, user: Arc::new(user), last_use }))
        };
        self.look_up(&self.directory.tokens, id, load).await
    }

    /// Notes its use, if it has not expired.
    pub async fn management_token(
        self,
        secret: Digest,
        now: Time,
    ) -> Result<Option<Arc<LiveManagementToken>>> {
        let load = |db: &Db<'_>, secret: &Digest| {
            let Some(token) = db.management_token_with(*secret)? else { return Ok(None) };
            let last_use = LastUse::at(token.last_used_at.unwrap_or(Time(0)));
            Ok(db.user(token.user)?.map(|user| LiveManagementToken {
                token,
                user: Arc::new(user),
                last_use,
            }))
        };
        let found = self.look_up(&self.directory.management_tokens, &secret, load).await?;
        if let Some(live) =
            found.as_ref().filter(|live| now < live.token.expires_at && live.last_use.advance(now))
        {
            let id = live.token.id.clone();
            self.directory.store.write_later(move |db| db.touch_management_token(&id, now));
        }
        Ok(found)
    }

    /// The consent with this id, unless its user is disabled.
    pub async fn consent(self, id: &str) -> Result<Option<Arc<LiveConsent>>> {
        let load = |db: &Db<'_>, id: &String| {
            let Some(consent) = db.consent(id)? else { return Ok(None) };
            let last_use = LastUse::at(consent.last_used_at);
            let user = db.user(consent.user)?.filter(|user| !user.disabled);
            Ok(user.map(|user| LiveConsent { consent, user: Arc::new(user), last_use }))
        };
        self.look_up(&self.directory.consents, id, load).await
    }

    /// The user who has this provider and subject, even if they are disabled.
    pub async fn user_with_identity(self, account: &(String, String)) -> Result<Option<Arc<User>>> {
        let load = |db: &Db<'_>, (provider, subject): &(String, String)| {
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

    /// What is absent is not cached, so that guesses cannot push real entries out.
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
        if self.is_a_guess {
            return Ok(cache.get(key).map(|(_, value)| value));
        }
        if let Some((_, value)) = cache.get(key).filter(|(read_at, _)| *read_at == self.generation)
        {
            return Ok(Some(value));
        }
        let owned = key.to_owned();
        let value =
            Box::pin(self.directory.store.read(move |db| load(db, &owned))).await?.map(Arc::new);
        if let Some(value) = &value {
            cache.insert(key.to_owned(), (self.generation, value.clone()));
        }
        Ok(value)
    }
}

impl LiveSession {
    pub fn has_expired(&self, now: Time) -> bool {
        Time(self.last_use.0.load(Ordering::Relaxed)) + super::SESSION_IDLE_LIMIT <= now
    }
}

/// Lets a use be written down once a minute at most.
struct LastUse(AtomicI64);

impl LastUse {
    fn at(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    fn advance(&self, now: Time) -> bool {
        let due = |last| (Time(last) + MINUTE <= now).then_some(now.0);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, due).is_ok()
    }
}
