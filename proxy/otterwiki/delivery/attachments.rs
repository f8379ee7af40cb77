//! Serves attachments straight from the working tree, with ranges.
//!
//! Only the plain cases are taken. Thumbnails, old revisions, symlinks and odd spellings are left
//! to Otterwiki.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use anyhow::Result;
use axum::body::Body;
use axum::response::Response;
use futures_util::stream::try_unfold;
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_RANGE, RANGE, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::response::Builder;
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::reply::has_version;
use crate::base::erased::spawn_blocking;
use crate::guard::route::RequestPath;
use crate::markdown::page_path::NamingStyle;
use crate::otterwiki::forward::policy;
use crate::repository::{Folder, Worktree};

const CHUNK_BYTES: u64 = 128 << 10;
const ESCAPED_IN_FILE_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
/// A path with one of these among its folders may be a route of Otterwiki's.
const ROUTE_WORDS: [&str; 9] =
    ["-", "a", "t", "attachment", "source", "blame", "diff", "view", "edit"];

/// The attachment that a request's path seems to name. There may be no such file.
pub struct Attachment<'a> {
    page: &'a str,
    name: &'a str,
}

struct OpenFile {
    file: File,
    /// The file's metadata at the time that it was opened.
    metadata: Metadata,
}

impl<'a> Attachment<'a> {
    /// Reads `/PAGE/a/NAME` or `/PAGE/NAME`. No route of Otterwiki's ends in a word with a dot.
    pub fn at(path: &'a RequestPath) -> Option<Self> {
        let (page, name) = path.decoded().get(1..)?.rsplit_once('/')?;
        if !name.contains('.') || path.query_pairs().next().is_some() {
            return None;
        }
        let page = page.strip_suffix("/a").unwrap_or(page);
        let is_page_file = name.to_ascii_lowercase().ends_with(".md");
        if is_page_file || page.split('/').any(|word| ROUTE_WORDS.contains(&word)) {
            return None;
        }
        Some(Self { page, name })
    }

    /// Returns `None` if there is no plain file at this path.
    pub async fn answer(
        &self,
        folder: Folder,
        style: &NamingStyle,
        request: &HeaderMap,
    ) -> Result<Option<Response>> {
        let Some(path) = self.path_in_repository(style) else { return Ok(None) };
        let opened = spawn_blocking(move || OpenFile::open(&folder, &path)).await?;
        let Some(file) = opened else { return Ok(None) };
        let length = file.metadata.len();
        let etag = HeaderValue::try_from(etag_of(&file.metadata))?;

        let mut head = self.response_head(&etag);
        if has_version(request, &etag) {
            return Ok(Some(head.status(StatusCode::NOT_MODIFIED).body(Body::empty())?));
        }
        let range = match requested_range(request, &etag, length) {
            None => 0..length,
            Some(range) if range.is_empty() => {
                head = head
                    .status(StatusCode::RANGE_NOT_SATISFIABLE)
                    .header(CONTENT_RANGE, format!("bytes */{length}"));
                0..0
            }
            Some(range) => {
                let text = format!("bytes {}-{}/{length}", range.start, range.end - 1);
                head = head.status(StatusCode::PARTIAL_CONTENT).header(CONTENT_RANGE, text);
                range
            }
        };
        let head = head.header(CONTENT_LENGTH, range.end - range.start);
        Ok(Some(head.body(file.stream(range))?))
    }

    /// Returns `None` if the page's folder differs from its name by more than the wiki's own
    /// change to lower case.
    fn path_in_repository(&self, style: &NamingStyle) -> Option<String> {
        let stem = style.stem_of(self.page);
        let is_plain =
            stem == self.page || (!style.retain_case && stem == self.page.to_lowercase());
        if !is_plain {
            return None;
        }
        Some(format!("{stem}/{}", self.name))
    }

    fn response_head(&self, etag: &HeaderValue) -> Builder {
        let content_type = content_type(self.name);
        let disposition = if is_document(&content_type) { "attachment" } else { "inline" };
        let name = utf8_percent_encode(self.name, ESCAPED_IN_FILE_NAMES);
        let head = Response::builder()
            .header(CONTENT_TYPE, policy::never_a_script(&content_type))
            .header(CONTENT_DISPOSITION, format!("{disposition}; filename*=UTF-8''{name}"))
            .header(ETAG, etag)
            .header(ACCEPT_RANGES, "bytes")
            .header(CACHE_CONTROL, "private, no-cache")
            .header(REFERRER_POLICY, "same-origin")
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(X_FRAME_OPTIONS, "SAMEORIGIN");
        match policy::for_a_file(&content_type) {
            Some(sandbox) => head.header(CONTENT_SECURITY_POLICY, sandbox),
            None => head,
        }
    }
}

impl OpenFile {
    /// This blocks.
    fn open(folder: &Folder, path: &str) -> Option<Self> {
        let file = Worktree::open(&folder.repo()).ok()?.read(path)?;
        let metadata = file.metadata().ok()?;
        // The wiki may have been deleted, and its folder's path taken by another.
        if !metadata.is_file() || !folder.has_own_id() {
            return None;
        }
        Some(Self { file, metadata })
    }

    fn stream(self, range: Range<u64>) -> Body {
        let file = Arc::new(self);
        Body::from_stream(try_unfold(range, move |unsent: Range<u64>| {
            let file = file.clone();
            async move {
                if unsent.is_empty() {
                    return Ok(None);
                }
                let start = unsent.start;
                let size = (unsent.end - start).min(CHUNK_BYTES);
                let chunk = spawn_blocking(move || file.read_chunk(start, size)).await??;
                io::Result::Ok(Some((chunk, start + size..unsent.end)))
            }
        }))
    }

    /// Otterwiki replaces a file in place. This then fails, so that the download breaks off and
    /// does not mix two versions.
    fn read_chunk(&self, offset: u64, size: u64) -> io::Result<Vec<u8>> {
        let mut chunk = vec![0; size as usize];
        self.file.read_exact_at(&mut chunk, offset)?;
        if etag_of(&self.file.metadata()?) != etag_of(&self.metadata) {
            return Err(io::Error::other("the file was replaced"));
        }
        Ok(chunk)
    }
}

pub fn content_type(file_name: &str) -> String {
    let media_type = mime_guess::from_path(file_name).first_or_octet_stream().to_string();
    if media_type.starts_with("text/") || media_type.ends_with("+xml") {
        media_type + "; charset=utf-8"
    } else {
        media_type
    }
}

/// Returns whether a browser might show a file of this type as a page. Such a file is downloaded.
fn is_document(content_type: &str) -> bool {
    let is_markup = ["html", "xml", "xsl"].iter().any(|word| content_type.contains(word));
    (is_markup && !content_type.starts_with("image/svg")) || content_type.starts_with("message/")
}

fn etag_of(file: &Metadata) -> String {
    format!("\"{:x}-{:x}.{:x}-{:x}\"", file.ino(), file.mtime(), file.mtime_nsec(), file.len())
}

/// Returns `None` if the whole file is to be sent, and an empty range for one that is past the end.
fn requested_range(request: &HeaderMap, etag: &HeaderValue, length: u64) -> Option<Range<u64>> {
    let is_for_another_version = request.get(IF_RANGE).is_some_and(|known| known != etag);
    if is_for_another_version {
        return None;
    }
    parse_range(request.get(RANGE)?.to_str().ok()?, length)
}

/// Returns `None` for a header that is to be ignored, such as one with several ranges.
fn parse_range(header: &str, length: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        let suffix_length = last.parse().ok()?;
        return Some(length.saturating_sub(suffix_length)..length);
    }
    let first: u64 = first.parse().ok()?;
    let last: u64 = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    if last < first {
        return None;
    }
    Some(first..last.saturating_add(1).min(length))
}
