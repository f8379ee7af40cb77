//! Keeps the pages that workers have rendered, until something that they read changes.
//!
//! A page is rendered once for all who have the same rights, with a mark in place of their name.
//! The worker is sent nothing that is not in the key. Each person's copy, with the name put in and
//! compressed, is kept too.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use axum::response::Response;
use http::header::{COOKIE, RANGE, SET_COOKIE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::protection::Notice;
use super::reply::{self, Reply};
use crate::access::Flags;
use crate::base::metrics::METRICS;
use crate::base::names::{DisplayName, RepositoryId};
use crate::base::secret::{hex, random};
use crate::guard::identity::cookies;
use crate::guard::route::Target;
use crate::otterwiki::forward::{Shareable, WorkerCall, Workers};
use crate::otterwiki::supervisor::ReadSlot;
use crate::web::spool::Spool;
use crate::web::{REQUEST_ID, Refusal};
use crate::wiki::PreparedPermit;
use crate::wiki::journal::{JournalPosition, Reads, WikiJournal};

/// The worker sets this cookie while a message waits to be shown.
const FLASH_COOKIE: &[u8] = b"otterwiki_flash=";
const THEME_COOKIES: [&[u8]; 2] = [b"halfmoon_preferredMode=", b"halfmoon_sidebar="];
const MAX_KEY_BYTES: usize = 2048;
/// The pages under `/-/` that may be the same for everyone.
const SHAREABLE_TOOLS: [&str; 5] = ["index", "help", "syntax", "about", "plugin-static.css"];
/// A path with one of these in it may be a view of a page that is never shared.
const UNSHARED_VIEWS: [&str; 9] =
    ["history", "blame", "diff", "edit", "rename", "delete", "a", "attachment", "attachments"];
const NAME_MARK: HeaderName = HeaderName::from_static("x-ottergate-name-mark");
/// This position is before any that a journal has, so a page that is marked with it is out of date.
const NEVER_CURRENT: JournalPosition = 0;

/// A request for a page, and the workers that can render it.
pub struct PageRequest<'a> {
    pub workers: &'a Workers,
    pub permit: &'a PreparedPermit,
    pub notice: Notice,
    pub target: &'a Target,
    pub head: &'a Parts,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    wiki: RepositoryId,
    preferences_digest: u64,
    /// The slug, which the page's links to the dashboard have, then the site, path and query.
    address: String,
    theme_cookies: Vec<u8>,
    flags: Flags,
    notice: Notice,
    is_anonymous: bool,
    hides_addresses: bool,
    /// This is `None` in the key of the shared page, from which each reader's copy is made.
    reader: Option<Reader>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Reader {
    name: Option<DisplayName>,
    accepts_gzip: bool,
}

#[derive(Clone)]
struct Entry {
    /// `None` records that the answer at this address is of a kind that is not kept.
    reply: Option<Arc<Reply>>,
    /// A shared page and its copies all have the same dependencies.
    dependencies: Arc<Dependencies>,
}

struct Dependencies {
    /// What the render read.
    reads: Reads,
    /// The last position in the wiki's journal at which none of that had changed.
    valid_at: AtomicU64,
}

impl Entry {
    fn new(reply: Option<Reply>, reads: Reads, valid_at: JournalPosition) -> Self {
        let dependencies = Dependencies { reads, valid_at: AtomicU64::new(valid_at) };
        Self { reply: reply.map(Arc::new), dependencies: Arc::new(dependencies) }
    }

    fn is_current(&self, journal: &WikiJournal, now: JournalPosition) -> bool {
        let Dependencies { reads, valid_at } = &*self.dependencies;
        let since = valid_at.load(Relaxed);
        if since >= now {
            return true;
        }
        if !journal.has_left_alone(reads, since) {
            return false;
        }
        // The next check need not look at these commits again.
        valid_at.fetch_max(now, Relaxed);
        true
    }
}

/// Weighs an entry by about how many bytes of memory it takes.
#[derive(Clone)]
struct BySize;

impl Weighter<Key, Entry> for BySize {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        let reply_bytes = entry.reply.as_ref().map_or(400, |reply| reply.size() + 2000);
        let reads = entry.dependencies.reads.iter().flatten();
        let reads_bytes: usize = reads.map(|read| read.path.len() + 40).sum();
        (key.address.len() + key.theme_cookies.len() + reply_bytes + reads_bytes) as u64
    }
}

pub struct PageCache {
    entries: Cache<Key, Entry, BySize>,
    /// What a shared page has in place of the reader's name. It is random, so that no page's text
    /// can hold it.
    name_mark: String,
}

/// A worker's answer to a request for a shared page.
struct Rendered {
    /// This is `None` if the answer is of a kind that is not kept.
    reply: Option<Reply>,
    reads: Reads,
}

impl PageCache {
    pub fn new(capacity_bytes: u64) -> Self {
        let mut options = OptionsBuilder::new();
        options.weight_capacity(capacity_bytes);
        options.estimated_items_capacity((capacity_bytes >> 14) as usize);
        // There are few shards, since a page must fit in one.
        options.shards(2);
        let entries = match options.build() {
            Ok(options) => Cache::with_options(
                options,
                BySize,
                DefaultHashBuilder::default(),
                DefaultLifecycle::default(),
            ),
            Err(_) => Cache::with_weighter(1000, capacity_bytes, BySize),
        };
        Self { entries, name_mark: hex(&random::<16>()) }
    }

    /// Returns `None` if the request must go to a worker as it is.
    pub async fn answer(&self, request: &PageRequest<'_>) -> Result<Option<Response>, Refusal> {
        let PageRequest { workers, permit, head, .. } = *request;
        let Some(readers_key) = request.key().await else { return Ok(None) };
        let Ok((journal, now)) = workers.wikis.journal.of(permit.folder()).await else {
            return Ok(None);
        };
        if let Some(entry) = self.entries.get(&readers_key)
            && entry.is_current(&journal, now)
            && let Some(copy) = entry.reply
        {
            METRICS.page_cache_hits.inc();
            return Ok(Some(copy.respond_to(&head.headers)));
        }

        let shared_key = Key { reader: None, ..readers_key.clone() };
        let shared = self.shared_entry(request, &shared_key, &journal, now).await?;
        let Some(Entry { reply: Some(page), dependencies }) = shared else { return Ok(None) };
        let name = readers_key.reader.as_ref().and_then(|reader| reader.name.as_ref());
        let name = escape_html(name.map_or("", DisplayName::as_str));
        let copy = page.replacing(&self.name_mark, &name);
        let copy = Arc::new(copy.finish(reply::accepts_gzip(&head.headers)).await?);
        self.entries.insert(readers_key, Entry { reply: Some(copy.clone()), dependencies });
        Ok(Some(copy.respond_to(&head.headers)))
    }

    /// Finds the shared page, or has it rendered. Returns `None` if this request waited for the
    /// render of another, and that is out of date for it.
    async fn shared_entry(
        &self,
        request: &PageRequest<'_>,
        key: &Key,
        journal: &WikiJournal,
        now: JournalPosition,
    ) -> Result<Option<Entry>, Refusal> {
        let is_cached = match self.entries.get(key) {
            Some(entry) if entry.is_current(journal, now) => true,
            Some(_) => {
                self.entries.remove_if(key, |entry| !entry.is_current(journal, now));
                false
            }
            None => false,
        };
        // The slot is taken before others can come to wait for this render. Otherwise they would
        // wait in this sender's queue.
        let slot = if is_cached {
            None
        } else {
            Some(request.workers.wait_for_read_slot(request.permit, request.target).await?)
        };
        let mut has_rendered = false;
        let render = async {
            has_rendered = true;
            let Rendered { reply, reads } = self.render(request, key, slot).await?;
            // If the preferences changed during the render, the page may show the old or the new.
            let is_sure = request.preferences_digest().await == Some(key.preferences_digest);
            Ok::<_, Refusal>(Entry::new(reply, reads, if is_sure { now } else { NEVER_CURRENT }))
        };
        // Many who miss together wait for one render. It may have begun before a write of theirs.
        let entry = self.entries.get_or_insert_async(key, Box::pin(render)).await?;
        if has_rendered || entry.is_current(journal, now) { Ok(Some(entry)) } else { Ok(None) }
    }

    async fn render(
        &self,
        request: &PageRequest<'_>,
        key: &Key,
        slot: Option<ReadSlot>,
    ) -> Result<Rendered, Refusal> {
        METRICS.page_cache_renders.inc();
        let (mut head, ()) = http::Request::new(()).into_parts();
        if let Some(id) = request.head.headers.get(REQUEST_ID) {
            head.headers.insert(REQUEST_ID, id.clone());
        }
        if let Ok(cookies) = HeaderValue::from_bytes(&key.theme_cookies) {
            head.headers.insert(COOKIE, cookies);
        }
        let mut own_headers = Vec::new();
        if let Some(word) = key.notice.header_value() {
            own_headers.push((Notice::HEADER, word));
        }
        let name_mark = HeaderValue::from_str(&self.name_mark).map_err(anyhow::Error::from)?;
        own_headers.push((NAME_MARK, name_mark));
        let call = WorkerCall { head: &head, body: Spool::default(), own_headers };
        let mut response = request.workers.read(request.permit, request.target, call, slot).await?;

        if response.body().length() > reply::MAX_BYTES {
            // This verdict depends on no file: the page will be as large after the next write, and
            // finding that out costs a second render.
            return Ok(Rendered { reply: None, reads: Some(Vec::new()) });
        }
        let is_page = matches!(response.status(), StatusCode::OK | StatusCode::NOT_FOUND);
        if is_page && let Some(Shareable(reads)) = response.extensions_mut().remove() {
            response.headers_mut().remove(SET_COOKIE);
            return Ok(Rendered { reply: Some(Reply::load(response).await?), reads });
        }
        Ok(Rendered { reply: None, reads: None })
    }
}

impl PageRequest<'_> {
    /// Returns the key of this reader's copy, or `None` if the cache cannot answer the request.
    async fn key(&self) -> Option<Key> {
        let Self { permit, notice, target, head, .. } = *self;
        let site = &target.site.url;
        let mut cookies: Vec<&[u8]> = cookies::sent_to_wiki(&head.headers, site).collect();
        let has_flash = cookies.iter().any(|cookie| cookie.starts_with(FLASH_COOKIE));
        if !may_be_shared(target) || head.headers.contains_key(RANGE) || has_flash {
            return None;
        }
        cookies.retain(|cookie| THEME_COOKIES.iter().any(|name| cookie.starts_with(name)));
        let theme_cookies = cookies.join(&b"; "[..]);
        let slug = permit.wiki().slug.as_str();
        let address = [slug, " ", site.host(), site.path(), " ", target.path.with_query()].concat();
        if address.len() + theme_cookies.len() > MAX_KEY_BYTES {
            return None;
        }
        // If the preferences cannot be read, a worker says what is wrong with the wiki.
        let preferences_digest = self.preferences_digest().await?;
        let name = permit.user().map(|user| user.name());
        Some(Key {
            wiki: permit.served().id(),
            preferences_digest,
            address,
            theme_cookies,
            flags: permit.flags(),
            notice,
            is_anonymous: name.is_none(),
            hides_addresses: permit.hides_addresses(),
            reader: Some(Reader { name, accepts_gzip: reply::accepts_gzip(&head.headers) }),
        })
    }

    async fn preferences_digest(&self) -> Option<u64> {
        Some(self.permit.served().preferences(&self.workers.wikis.preferences).await?.digest)
    }
}

/// The worker decides whether a page may be shared. This only spares the render of a page that the
/// worker is sure to refuse.
fn may_be_shared(target: &Target) -> bool {
    let mut segments = target.path.decoded().split('/').skip(1);
    let is_shareable_path = match segments.next() {
        Some("-") => segments.next().is_some_and(|tool| SHAREABLE_TOOLS.contains(&tool)),
        _ => !segments.any(|word| UNSHARED_VIEWS.contains(&word)),
    };
    is_shareable_path && target.path.query_value("edit").is_none()
}

/// Escapes text exactly as Jinja does.
fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&#34;")
        .replace('\'', "&#39;")
}
