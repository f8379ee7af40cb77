//! Holds a whole answer in memory, to compress it and give it an ETag.

use std::io::Write;

use axum::response::Response;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, DATE, ETAG, IF_NONE_MATCH,
    VARY,
};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::base::erased::spawn_blocking;
use crate::base::secret::Digest;
use crate::otterwiki::forward::Visited;
use crate::otterwiki::header_lists::list_items;
use crate::web::Refusal;
use crate::web::spool::{self, Spool};

/// A larger answer is streamed as it came.
pub const MAX_BYTES: u64 = 8 << 20;
const MIN_COMPRESSED_BYTES: usize = 512;
/// A body of up to this size is compressed on the async thread. That is a fraction of a
/// millisecond's work, which is less than handing it to another thread costs.
const MAX_INLINE_BYTES: usize = 64 << 10;
/// A page is compressed while someone waits, and higher levels gain little on HTML.
const PAGE_COMPRESSION: Compression = Compression::new(3);

#[derive(Clone)]
pub struct Reply {
    status: StatusCode,
    headers: HeaderMap,
    visited: Option<Visited>,
    body: Bytes,
}

pub fn accepts_gzip(request: &HeaderMap) -> bool {
    list_items(request, ACCEPT_ENCODING).any(|item| {
        let (name, weight) = item.split_once(';').unwrap_or((item, ""));
        let is_refused = weight.trim().strip_prefix("q=").is_some_and(|q| q.parse() == Ok(0.0));
        name.trim().eq_ignore_ascii_case("gzip") && !is_refused
    })
}

/// Returns whether the client says that it has this version already.
pub fn has_version(request: &HeaderMap, etag: &HeaderValue) -> bool {
    // A proxy that compresses makes the tag weak.
    list_items(request, IF_NONE_MATCH).any(|tag| tag.trim_start_matches("W/") == etag)
}

/// Returns whether a worker's answer is one to make a `Reply` of. A file with an ETag of its own, a
/// part of a file and a large answer are not.
pub fn is_page(response: &http::Response<Spool>) -> bool {
    matches!(response.status(), StatusCode::OK | StatusCode::NOT_FOUND)
        && !response.headers().contains_key(ETAG)
        && response.body().length() <= MAX_BYTES
}

fn is_text(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let content_type = content_type.unwrap_or_default();
    content_type.starts_with("text/")
        || ["json", "javascript", "xml"].iter().any(|word| content_type.contains(word))
}

impl Reply {
    pub fn new(mut head: Parts, body: Bytes) -> Self {
        for name in [CONTENT_LENGTH, DATE] {
            head.headers.remove(name);
        }
        Self { status: head.status, headers: head.headers, visited: head.extensions.remove(), body }
    }

    pub async fn load(response: http::Response<Spool>) -> Result<Self, Refusal> {
        let (head, body) = response.into_parts();
        let body = match body {
            Spool::Memory(bytes) => bytes,
            file => spool::collect(file.into_body(), MAX_BYTES as usize).await?,
        };
        Ok(Self::new(head, body))
    }

    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// Returns a copy with `new` in place of each `old` in the body, if the body is UTF-8.
    pub fn replacing(&self, old: &str, new: &str) -> Self {
        let mut copy = self.clone();
        if let Ok(text) = str::from_utf8(&self.body)
            && text.contains(old)
        {
            copy.body = text.replace(old, new).into();
        }
        copy
    }

    /// Does what `encode` does, on another thread if the body is large.
    pub async fn finish(self, gzip: bool) -> anyhow::Result<Self> {
        let level = gzip.then_some(PAGE_COMPRESSION);
        if self.size() <= MAX_INLINE_BYTES {
            return self.encode(level);
        }
        spawn_blocking(move || self.encode(level)).await?
    }

    /// Compresses the body if it is text and a `level` is given, and sets the ETag. This blocks.
    pub fn encode(mut self, level: Option<Compression>) -> anyhow::Result<Self> {
        if is_text(&self.headers) && self.size() >= MIN_COMPRESSED_BYTES {
            self.headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
            if let Some(level) = level {
                let mut encoder = GzEncoder::new(Vec::new(), level);
                encoder.write_all(&self.body)?;
                // A boxed slice has no spare capacity, which the cache would not count.
                self.body = encoder.finish()?.into_boxed_slice().into();
                self.headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            }
        }
        if self.status == StatusCode::OK {
            let tag = format!("\"{}\"", &Digest::of(&self.body).to_base64()[..22]);
            self.headers.insert(ETAG, tag.try_into()?);
        }
        Ok(self)
    }

    /// The response is a 304 if the request names this reply's ETag.
    pub fn respond_to(&self, request: &HeaderMap) -> Response {
        let is_known = self.headers.get(ETAG).is_some_and(|etag| has_version(request, etag));
        let body = if is_known { Bytes::new() } else { self.body.clone() };
        let mut response = Response::new(body.into());
        *response.status_mut() = if is_known { StatusCode::NOT_MODIFIED } else { self.status };
        *response.headers_mut() = self.headers.clone();
        if let Some(visited) = &self.visited {
            response.extensions_mut().insert(visited.clone());
        }
        response
    }
}
