//! Pages that a worker has rendered, kept until their wiki changes.
//!
//! A page is rendered once for all who have the same rights, with a mark in place of their name.
//! The worker is sent nothing that is not in the key. Each person's copy, with the name put in and
//! compressed, is kept too.

use std::sync::Arc;

use axum::response::Response;
use http::header::{COOKIE, RANGE, SET_COOKIE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode};
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};

use super::reply::{self, Reply};
use super::state::{State, States};
use crate::access::Flags;
use crate::base::metrics::METRICS;
use crate::base::names::{DisplayName, WikiId};
use crate::base::secret::{hex, random};
use crate::guard::identity::cookies;
use crate::guard::permit::Permit;
use crate::guard::route::Target;
use crate::otterwiki::forward::{Shareable, Workers};
use crate::otterwiki::supervisor::Turn;
use crate::repository::Folder;
use crate::web::spool::Spool;
use crate::web::{REQUEST_ID, Refusal};

/// The worker sets this while a message waits to be shown.
const FLASH_COOKIE: &[u8] = b"otterwiki_flash=";
const THEME_COOKIES: [&[u8]; 2] = [b"halfmoon_preferredMode=", b"halfmoon_sidebar="];
const MAX_KEY_BYTES: usize = 2048;

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    wiki: WikiId,
    state: State,
    /// The host, the path and the query.
    address: String,
    theme: Vec<u8>,
    flags: Flags,
    is_anonymous: bool,
    /// For one person's copy: their name, and whether it is compressed.
    copy: Option<(Option<DisplayName>, bool)>,
}

/// `None` says that this address is not one to keep.
type Entry = Option<Arc<Reply>>;

#[derive(Clone)]
struct Bytes;

impl Weighter<Key, Entry> for Bytes {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        (key.address.len()
            + key.theme.len()
            + entry.as_ref().map_or(400, |reply| reply.size() + 2000)) as u64
    }
}

pub struct PageCache {
    entries: Cache<Key, Entry, Bytes>,
    /// Random, so that no page's text can hold it.
    name_mark: String,
}

/// Why a render is not kept.
enum NotCacheable {
    /// It is good for the request that asked for it.
    Once(Box<Reply>),
    Refused(Refusal),
}

impl<E: Into<Refusal>> From<E> for NotCacheable {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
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
        states: &States,
        folder: &Folder,
        permit: &Permit,
        target: &Target,
        head: &Parts,
    ) -> Result<Option<Response>, Refusal> {
        let pairs = || cookies::pairs(&head.headers);
        let theme = pairs().filter(|pair| THEME_COOKIES.iter().any(|name| pair.starts_with(name)));
        let theme = theme.collect::<Vec<_>>().join(&b"; "[..]);
        let address = [target.site.url.host(), target.path.with_query()].concat();
        if !may_be_shared(target)
            || head.headers.contains_key(RANGE)
            || pairs().any(|pair| pair.starts_with(FLASH_COOKIE))
            || address.len() + theme.len() > MAX_KEY_BYTES
        {
            return Ok(None);
        }
        let Some(state) = states.of(folder).await else { return Ok(None) };
        let (name, gzip) =
            (permit.user().map(|user| user.name()), reply::takes_gzip(&head.headers));
        let (wiki, flags, is_anonymous) = (folder.id(), permit.flags(), name.is_none());
        let own = Key {
            wiki,
            state,
            address,
            theme,
            flags,
            is_anonymous,
            copy: Some((name.clone(), gzip)),
        };
        if let Some(Some(copy)) = self.entries.get(&own) {
            METRICS.page_cache_hits.inc();
            return Ok(Some(copy.to(&head.headers)));
        }

        let shared = Key { copy: None, ..own.clone() };
        // Before others can come to wait for this render, or they would wait in this sender's line.
        let is_known = self.entries.contains_key(&shared);
        let turn = if is_known { None } else { Some(workers.turn(permit, target).await?) };
        let render = async {
            let reply = self.render(workers, permit, target, head, &shared.theme, turn).await?;
            match reply {
                // A write overtook it, so it may be of either state.
                Some(reply) if states.of(folder).await != Some(state) => {
                    Err(NotCacheable::Once(Box::new(reply)))
                }
                reply => Ok(reply.map(Arc::new)),
            }
        };
        let name = escape(name.as_ref().map_or("", DisplayName::as_str));
        let copy_of =
            async |reply: &Reply| reply.replacing(&self.name_mark, &name).finish(gzip).await;
        // Many who miss together wait for one render.
        let copy = match self.entries.get_or_insert_async(&shared, Box::pin(render)).await {
            Ok(None) => return Ok(None),
            Ok(Some(reply)) => {
                let copy = Arc::new(copy_of(&reply).await?);
                self.entries.insert(own, Some(copy.clone()));
                copy
            }
            Err(NotCacheable::Once(reply)) => Arc::new(copy_of(&reply).await?),
            Err(NotCacheable::Refused(refusal)) => return Err(refusal),
        };
        Ok(Some(copy.to(&head.headers)))
    }

    /// `None` if the answer turns out to be of a kind that is not kept.
    async fn render(
        &self,
        workers: &Workers,
        permit: &Permit,
        target: &Target,
        head: &Parts,
        theme: &[u8],
        turn: Option<Turn>,
    ) -> Result<Option<Reply>, Refusal> {
        METRICS.page_cache_renders.inc();
        let (mut bare, ()) = http::Request::new(()).into_parts();
        bare.headers.extend(head.headers.get(REQUEST_ID).map(|id| (REQUEST_ID, id.clone())));
        bare.headers.extend(HeaderValue::from_bytes(theme).ok().map(|theme| (COOKIE, theme)));
        let mark = HeaderValue::from_str(&self.name_mark).map_err(anyhow::Error::from)?;
        let mark = Some((HeaderName::from_static("x-ottergate-name-mark"), mark));
        let mut response =
            workers.ask(permit, target, (&bare, Spool::default()), &mark, turn).await?;
        if response.extensions().get::<Shareable>().is_none()
            || !matches!(response.status(), StatusCode::OK | StatusCode::NOT_FOUND)
            || response.body().length() > reply::MAX_BYTES
        {
            return Ok(None);
        }
        response.headers_mut().remove(SET_COOKIE);
        Reply::load(response).await.map(Some)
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
