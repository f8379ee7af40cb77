//! Serves Otterwiki's own styles, scripts and fonts, read and compressed once for all wikis.
//!
//! Workers link to them under `/static/VERSION/`, so that what a style sheet imports has the
//! version in its address too.

use std::path::PathBuf;
use std::sync::Arc;

use axum::response::Response;
use flate2::Compression;
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::attachments::content_type;
use super::reply::{self, Reply};
use crate::base::erased::spawn_blocking;
use crate::otterwiki::supervisor::StaticFiles;
use crate::web::{Refusal, redirect};

const CACHE_BYTES: u64 = 64 << 20;
/// MathJax loads its rarer letters from here, as scripts. A policy that allowed this folder could
/// be left by `..%2F`, for anyone's files on that host. So pages ask us, and are redirected.
const MATHJAX_FONTS: &str = "https://cdn.jsdelivr.net/npm/@mathjax/";

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    name: String,
    /// Whether the address had the current version in it, so that browsers may keep the file.
    has_current_version: bool,
    gzip: bool,
}

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Arc<Reply>> for BySize {
    fn weight(&self, _: &Key, reply: &Arc<Reply>) -> u64 {
        reply.size() as u64 + 1000
    }
}

pub struct Statics {
    files: Arc<StaticFiles>,
    loaded: Cache<Key, Arc<Reply>, BySize>,
}

impl Statics {
    pub fn new(files: StaticFiles) -> Self {
        Self { files: Arc::new(files), loaded: Cache::with_weighter(100, CACHE_BYTES, BySize) }
    }

    /// `path` is what follows `/static/` in a canonical path, so it has no `..` in it.
    pub async fn answer(&self, path: &str, request: &HeaderMap) -> Result<Response, Refusal> {
        let mut name = path;
        let mut has_current_version = false;
        // Any version is taken off, so a page that was open during an upgrade still gets its files.
        if let Some((version, rest)) = path.split_once('/')
            && version.starts_with(|c: char| c.is_ascii_digit())
        {
            if let Some(font) = rest.strip_prefix("mathjax/cdn/") {
                return redirect_to_mathjax_font(font);
            }
            name = rest;
            has_current_version = version == self.files.version;
        }
        let gzip = reply::accepts_gzip(request);
        let key = Key { name: name.to_owned(), has_current_version, gzip };
        let reply = self.loaded.get_or_insert_async(&key, self.load(&key)).await?;
        Ok(reply.respond_to(request))
    }

    async fn load(&self, key: &Key) -> Result<Arc<Reply>, Refusal> {
        let files = self.files.clone();
        let key = key.clone();
        spawn_blocking(move || read(&files, &key)).await.map_err(anyhow::Error::from)?
    }
}

fn redirect_to_mathjax_font(file: &str) -> Result<Response, Refusal> {
    if !file.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-./@_".contains(&byte)) {
        return Err(Refusal::NOT_FOUND);
    }
    Ok(redirect(&format!("{MATHJAX_FONTS}{file}")))
}

fn read(files: &StaticFiles, key: &Key) -> Result<Arc<Reply>, Refusal> {
    let body = std::fs::read(locate(files, &key.name)).map_err(|_| Refusal::NOT_FOUND)?;
    let cache_control = if key.has_current_version {
        "private, max-age=31536000, immutable"
    } else {
        "private, no-cache"
    };
    let head = http::Response::builder()
        .header(CONTENT_TYPE, content_type(&key.name))
        .header(CACHE_CONTROL, cache_control)
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff");
    let (head, ()) = head.body(()).map_err(anyhow::Error::from)?.into_parts();
    let reply = Reply::new(head, body.into()).encode(key.gzip.then(Compression::best))?;
    Ok(Arc::new(reply))
}

/// A file under `custom/` is the operator's, if they have one of that name.
fn locate(files: &StaticFiles, name: &str) -> PathBuf {
    if let Some(custom_name) = name.strip_prefix("custom/") {
        let operators_file = files.custom.join(custom_name);
        if operators_file.is_file() {
            return operators_file;
        }
    }
    files.folder.join(name)
}
