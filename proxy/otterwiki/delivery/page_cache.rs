//! Pages that a worker has rendered, kept until something that they read changes.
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
use crate::otterwiki::supervisor::Turn;
use crate::web::spool::Spool;
use crate::web::{REQUEST_ID, Refusal};
use crate::wiki::PreparedPermit;
use crate::wiki::journal::{Position, Reads, WikiJournal};

/// The worker sets this while a message waits to be shown.
const FLASH_COOKIE: &[u8] = b"otterwiki_flash=";
const THEME_COOKIES: [&[u8]; 2] = [b"halfmoon_preferredMode=", b"halfmoon_sidebar="];
const MAX_KEY_BYTES: usize = 2048;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    wiki: RepositoryId,
    preferences: u64,
    /// The slug, which links to the dashboard have, then the site, the path and the query.
    address: String,
    theme: Vec<u8>,
    flags: Flags,
    notice: Notice,
    is_anonymous: bool,
    hides_addresses: bool,
    /// For one person's copy: their name, and whether it is compressed.
    copy: Option<(Option<DisplayName>, bool)>,
}

#[derive(Clone)]
struct Entry {
    /// `None` says that this address is not one to keep.
    reply: Option<Arc<Reply>>,
    basis: Arc<Basis>,
}

/// What a render read, and the last moment at which none of that had changed.
struct Basis {
    reads: Reads,
    position: AtomicU64,
}

impl Entry {
    fn is_current(&self, journal: &WikiJournal, now: Position) -> bool {
        let Basis { reads, position } = &*self.basis;
        let since = position.load(Relaxed);
        let is_current = since >= now || journal.has_left_alone(reads, since);
        if is_current && since < now {
            position.fetch_max(now, Relaxed);
        }
        is_current
    }
}

#[derive(Clone)]
struct Bytes;

impl Weighter<Key, Entry> for Bytes {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        let reply = entry.reply.as_ref().map_or(400, |reply| reply.size() + 2000);
        let reads: usize =
            entry.basis.reads.iter().flatten().map(|(_, path)| path.len() + 40).sum();
        (key.address.len() + key.theme.len() + reply + reads) as u64
    }
}

pub struct PageCache {
    entries: Cache<Key, Entry, Bytes>,
    /// Random, so that no page's text can hold it.
    name_mark: String,
}

impl PageCache {
    pub fn new(bytes: u64) -> Self {
        // Few shards, since a page must fit in one.
        let mut options = OptionsBuilder::new();
        options.weight_capacity(bytes).estimated_items_capacity((bytes >> 14) as usize).shards(2);
        let entries = match options.build() {
            Ok(options) => Cache::with_options(
                options,
                Bytes,
                DefaultHashBuilder::default(),
                DefaultLifecycle::default(),
            ),
            Err(_) => Cache::with_weighter(1000, bytes, Bytes),
        };
        Self { entries, name_mark: hex(&random::<16>()) }
    }

    /// `None` if the request must go to a worker as it is.
    pub async fn answer(
        &self,
        workers: &Workers,
        permit: &PreparedPermit,
        notice: Notice,
        target: &Target,
        head: &Parts,
    ) -> Result<Option<Response>, Refusal> {
        let theirs: Vec<&[u8]> = cookies::of_the_wiki(&head.headers, &target.site.url).collect();
        let pairs = || theirs.iter().copied();
        let theme = pairs().filter(|pair| THEME_COOKIES.iter().any(|name| pair.starts_with(name)));
        let theme = theme.collect::<Vec<_>>().join(&b"; "[..]);
        let site = &target.site.url;
        let address = [
            permit.wiki().slug.as_str(),
            " ",
            site.host(),
            site.path(),
            " ",
            target.path.with_query(),
        ]
        .concat();
        if !may_be_shared(target)
            || head.headers.contains_key(RANGE)
            || pairs().any(|pair| pair.starts_with(FLASH_COOKIE))
            || address.len() + theme.len() > MAX_KEY_BYTES
        {
            return Ok(None);
        }
        // A worker says what is wrong with a wiki that cannot be read.
        let digest_now =
            async || Some(permit.served().preferences(&workers.wikis.preferences).await?.digest);
        let Some(digest) = digest_now().await else { return Ok(None) };
        let Ok((journal, now)) = workers.wikis.journal.of(permit.folder()).await else {
            return Ok(None);
        };
        let (name, gzip) =
            (permit.user().map(|user| user.name()), reply::takes_gzip(&head.headers));
        let (wiki, flags, is_anonymous) = (permit.served().id(), permit.flags(), name.is_none());
        let own = Key {
            wiki,
            preferences: digest,
            address,
            theme,
            flags,
            notice,
            is_anonymous,
            hides_addresses: permit.hides_addresses(),
            copy: Some((name.clone(), gzip)),
        };
        let current = |key| self.entries.get(key).map(|one| (one.is_current(&journal, now), one));
        if let Some((true, Entry { reply: Some(copy), .. })) = current(&own) {
            METRICS.page_cache_hits.inc();
            return Ok(Some(copy.to(&head.headers)));
        }

        let shared = Key { copy: None, ..own.clone() };
        let known = current(&shared).map(|(is_current, _)| is_current);
        if known == Some(false) {
            self.entries.remove_if(&shared, |entry| !entry.is_current(&journal, now));
        }
        // Before others can come to wait for this render, or they would wait in this sender's line.
        let turn =
            if known == Some(true) { None } else { Some(workers.turn(permit, target).await?) };
        let mut is_own = false;
        let render = async {
            is_own = true;
            let (reply, reads) = self.render(workers, permit, target, head, &shared, turn).await?;
            // If they changed meanwhile, it may show either. No moment is as early as 0.
            let is_sure = digest_now().await == Some(shared.preferences);
            let position = AtomicU64::new(if is_sure { now } else { 0 });
            Ok::<_, Refusal>(Entry {
                reply: reply.map(Arc::new),
                basis: Basis { reads, position }.into(),
            })
        };
        // Many who miss together wait for one render. It may have begun before a write of theirs.
        let entry = self.entries.get_or_insert_async(&shared, Box::pin(render)).await?;
        let Some(reply) =
            entry.reply.as_ref().filter(|_| is_own || entry.is_current(&journal, now))
        else {
            return Ok(None);
        };
        let name = escape(name.as_ref().map_or("", DisplayName::as_str));
        let copy = Arc::new(reply.replacing(&self.name_mark, &name).finish(gzip).await?);
        self.entries.insert(own, Entry { reply: Some(copy.clone()), basis: entry.basis });
        Ok(Some(copy.to(&head.headers)))
    }

    /// No reply if the answer turns out to be of a kind that is not kept.
    async fn render(
        &self,
        workers: &Workers,
        permit: &PreparedPermit,
        target: &Target,
        head: &Parts,
        Key { theme, notice, .. }: &Key,
        turn: Option<Turn>,
    ) -> Result<(Option<Reply>, Reads), Refusal> {
        METRICS.page_cache_renders.inc();
        let (mut bare, ()) = http::Request::new(()).into_parts();
        bare.headers.extend(head.headers.get(REQUEST_ID).map(|id| (REQUEST_ID, id.clone())));
        bare.headers.extend(HeaderValue::from_bytes(theme).ok().map(|theme| (COOKIE, theme)));
        let mark = HeaderValue::from_str(&self.name_mark).map_err(anyhow::Error::from)?;
        let extra = notice
            .header()
            .into_iter()
            .chain([(HeaderName::from_static("x-ottergate-name-mark"), mark)]);
        let request =
            WorkerCall { head: &bare, body: Spool::default(), own_headers: extra.collect() };
        let mut response = workers.read(permit, target, request, turn).await?;
        // It will be as large after the next write, and finding that out costs a second render.
        if response.body().length() > reply::MAX_BYTES {
            return Ok((None, Some(Vec::new())));
        }
        let is_page = matches!(response.status(), StatusCode::OK | StatusCode::NOT_FOUND);
        let Some(Shareable(reads)) = response.extensions_mut().remove().filter(|_| is_page) else {
            return Ok((None, None));
        };
        response.headers_mut().remove(SET_COOKIE);
        Ok((Some(Reply::load(response).await?), reads))
    }
}

/// The worker has the last word. This spares a render of what it is sure to say no to.
fn may_be_shared(target: &Target) -> bool {
    let mut segments = target.path.decoded().split('/').skip(1);
    let is_shared = match segments.next() {
        Some("-") => {
            matches!(
                segments.next(),
                Some("index" | "help" | "syntax" | "about" | "plugin-static.css")
            )
        }
        _ => !segments.any(|word| {
            matches!(word, "history" | "blame" | "diff" | "edit" | "rename" | "delete")
                || matches!(word, "a" | "attachment" | "attachments")
        }),
    };
    is_shared && target.path.query_value("edit").is_none()
}

/// As Jinja does it.
fn escape(text: &str) -> String {
    let pairs = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&#34;"), ('\'', "&#39;")];
    pairs.into_iter().fold(text.to_owned(), |text, (old, new)| text.replace(old, new))
}
