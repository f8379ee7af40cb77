//! Attachments, straight from the working tree, with ranges.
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
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE,
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_RANGE, RANGE, REFERRER_POLICY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::reply::has_version;
use crate::base::erased::spawn_blocking;
use crate::guard::route::RequestPath;
use crate::markdown::page_path::NamingStyle;
use crate::otterwiki::forward::policy;
use crate::repository::{Folder, Worktree};

const CHUNK_BYTES: u64 = 128 << 10;
const ESCAPED: &percent_encoding::AsciiSet =
    &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub struct Address<'a> {
    page: &'a str,
    name: &'a str,
}

impl<'a> Address<'a> {
    /// `/PAGE/a/NAME` or `/PAGE/NAME`. No route of Otterwiki's ends in a word with a dot.
    pub fn of(path: &'a RequestPath) -> Option<Self> {
        let (page, name) = path.decoded().get(1..)?.rsplit_once('/')?;
        if !name.contains('.') || path.query_pairs().next().is_some() {
            return None;
        }
        let page = page.strip_suffix("/a").unwrap_or(page);
        let is_route = |word| {
            matches!(
                word,
                "-" | "a" | "t" | "attachment" | "source" | "blame" | "diff" | "view" | "edit"
            )
        };
        let is_plain =
            !name.to_ascii_lowercase().ends_with(".md") && !page.split('/').any(is_route);
        is_plain.then_some(Self { page, name })
    }

    /// `None` if there is no plain file there.
    pub async fn answer(
        &self,
        folder: Folder,
        style: &NamingStyle,
        request: &HeaderMap,
    ) -> Result<Option<Response>> {
        let stem = style.stem_of(self.page);
        if stem != self.page && (style.retain_case || stem != self.page.to_lowercase()) {
            return Ok(None);
        }
        let path = format!("{stem}/{}", self.name);
        let open = move || {
            let file = Worktree::open(&folder.repo()).ok()?.read(&path)?;
            let found = file.metadata().ok().filter(Metadata::is_file)?;
            folder.is_ours().then_some((file, found))
        };
        let Some((file, found)) = spawn_blocking(open).await? else { return Ok(None) };
        let (length, etag) = (found.len(), HeaderValue::try_from(version(&found))?);

        let kind = content_type(self.name);
        let is_document = (kind.contains("html") || kind.contains("xml") || kind.contains("xsl"))
            && !kind.starts_with("image/svg");
        let how = if is_document || kind.starts_with("message/") { "attachment" } else { "inline" };
        let mut head = Response::builder()
            .header(CONTENT_TYPE, policy::never_a_script(&kind))
            .header(
                CONTENT_DISPOSITION,
                format!("{how}; filename*=UTF-8''{}", utf8_percent_encode(self.name, ESCAPED)),
            )
            .header(ETAG, &etag)
            .header(ACCEPT_RANGES, "bytes")
            .header(CACHE_CONTROL, "private, no-cache")
            .header(REFERRER_POLICY, "same-origin")
            .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
            .header(X_FRAME_OPTIONS, "SAMEORIGIN");
        if let Some(sandbox) = policy::for_a_file(&kind) {
            head = head.header(CONTENT_SECURITY_POLICY, sandbox);
        }
        if has_version(request, &etag) {
            return Ok(Some(head.status(StatusCode::NOT_MODIFIED).body(Body::empty())?));
        }
        let is_same = request.get(IF_RANGE).is_none_or(|known| known == etag);
        let asked = request
            .get(RANGE)
            .filter(|_| is_same)
            .and_then(|text| range(text.to_str().ok()?, length));
        let (head, part) = match asked {
            None => (head, 0..length),
            Some(part) if part.is_empty() => {
                let head = head.status(StatusCode::RANGE_NOT_SATISFIABLE);
                (head.header(CONTENT_RANGE, format!("bytes */{length}")), 0..0)
            }
            Some(part) => {
                let text = format!("bytes {}-{}/{length}", part.start, part.end - 1);
                (head.status(StatusCode::PARTIAL_CONTENT).header(CONTENT_RANGE, text), part)
            }
        };
        let head = head.header(CONTENT_LENGTH, part.end - part.start);
        Ok(Some(head.body(stream(Arc::new((file, found)), part))?))
    }
}

pub fn content_type(name: &str) -> String {
    let kind = mime_guess::from_path(name).first_or_octet_stream().to_string();
    if kind.starts_with("text/") || kind.ends_with("+xml") {
        kind + "; charset=utf-8"
    } else {
        kind
    }
}

fn version(file: &Metadata) -> String {
    format!("\"{:x}-{:x}.{:x}-{:x}\"", file.ino(), file.mtime(), file.mtime_nsec(), file.len())
}

/// `None` for what is to be ignored, such as several ranges. Empty if it is past the end.
fn range(header: &str, length: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    if first.is_empty() {
        return Some(length.saturating_sub(last.parse().ok()?)..length);
    }
    let first: u64 = first.parse().ok()?;
    let last =
        if last.is_empty() { u64::MAX } else { last.parse().ok().filter(|last| *last >= first)? };
    Some(first..last.saturating_add(1).min(length))
}

/// Otterwiki replaces a file in place. A download that this overtakes breaks off, and is not mixed.
fn stream(open: Arc<(File, Metadata)>, part: Range<u64>) -> Body {
    Body::from_stream(futures_util::stream::try_unfold(part, move |part: Range<u64>| {
        let (open, size) = (open.clone(), (part.end - part.start).min(CHUNK_BYTES));
        let read = move || {
            let ((file, before), mut chunk) = (&*open, vec![0; size as usize]);
            file.read_exact_at(&mut chunk, part.start)?;
            if version(&file.metadata()?) != version(before) {
                return Err(io::Error::other("the file was replaced"));
            }
            Ok(Some((chunk, part.start + size..part.end)))
        };
        async move { if size == 0 { Ok(None) } else { spawn_blocking(read).await? } }
    }))
}
