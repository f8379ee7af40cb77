//! Reads JSON from a client within limits of size, depth and memory, and sends JSON to one.

use std::borrow::Cow;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde_json::{Map, Value};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Refusal;
use super::spool::{self, Spool};
use crate::base::clock::MINUTE;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::base::text::{self, Decoded};

/// The number of values is limited because a parsed value takes many times the memory of its text.
const MAX_VALUES: usize = 10_000;
const MAX_DEPTH: usize = 64;
/// The largest text that is worked on without leaving the async thread.
const MAX_INLINE_BYTES: usize = 256 << 10;
/// How much of the parser's message a refusal quotes.
const MAX_QUOTED_CHARS: usize = 200;

/// A large document is in memory several times over, so few are handled at once.
static LARGE_DOCUMENTS: Semaphore = Semaphore::const_new(3);
/// Each wiki handles one large document at a time, so that a busy wiki cannot hold every permit of
/// `LARGE_DOCUMENTS` while it waits for its lock. Wikis share these semaphores by their ids.
static LARGE_DOCUMENTS_BY_WIKI: [Semaphore; 64] = [const { Semaphore::const_new(1) }; 64];

/// A JSON response.
///
/// axum's `Json` is not used, because it switches on serde_json's `raw_value` feature. With that, a
/// string under a certain key is parsed as JSON again, past every limit of size and depth.
pub struct Json(pub Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "application/json")], self.0.to_string()).into_response()
    }
}

/// Permission to have one large document in memory. Hold it for as long as the document is there.
pub struct MemoryPermit {
    _in_wiki: SemaphorePermit<'static>,
    _in_server: SemaphorePermit<'static>,
}

/// Waits until `wiki` may have a large document in memory. After a minute, it refuses as busy.
pub async fn reserve_memory(wiki: WikiId) -> Result<MemoryPermit, Refusal> {
    let of_wiki = &LARGE_DOCUMENTS_BY_WIKI[wiki.0 as usize % LARGE_DOCUMENTS_BY_WIKI.len()];
    let acquire = async {
        let in_wiki = of_wiki.acquire().await.ok()?;
        let in_server = LARGE_DOCUMENTS.acquire().await.ok()?;
        Some(MemoryPermit { _in_wiki: in_wiki, _in_server: in_server })
    };
    match tokio::time::timeout(MINUTE, acquire).await {
        Ok(Some(room)) => Ok(room),
        Ok(None) | Err(_) => Err(Refusal::BUSY.retry_after(Duration::from_secs(5))),
    }
}

/// Brings a body into memory, and checks that it is safe to parse. A body that was large enough to
/// be spooled to a file comes with its `MemoryPermit`.
pub async fn load(body: Spool, wiki: WikiId) -> Result<(Bytes, Option<MemoryPermit>), Refusal> {
    if let Spool::Memory(text) = body {
        return Ok((check_limits(text)?, None));
    }
    let room = reserve_memory(wiki).await?;
    let text = spool::collect(body.into_body(), usize::MAX).await?;
    let text = off_thread(text, check_limits).await??;
    Ok((text, Some(room)))
}

/// Parses a text that has passed `check_limits` as a JSON object. An empty text is an empty object.
pub async fn parse_object(text: Bytes) -> Result<Map<String, Value>, Refusal> {
    off_thread(text, parse_object_blocking).await?
}

fn parse_object_blocking(text: Bytes) -> Result<Map<String, Value>, Refusal> {
    let text = text.trim_ascii();
    if text.is_empty() {
        return Ok(Map::new());
    }
    serde_json::from_slice(text).map_err(|error| {
        let cause: String = error.to_string().chars().take(MAX_QUOTED_CHARS).collect();
        invalid(format!("The body is not a JSON object in UTF-8: {cause}"))
    })
}

/// Runs `job` on a blocking thread if `text` is large, and otherwise at once.
pub async fn off_thread<T: Send + 'static>(text: Bytes, job: fn(Bytes) -> T) -> anyhow::Result<T> {
    if text.len() <= MAX_INLINE_BYTES {
        return Ok(job(text));
    }
    Ok(spawn_blocking(move || job(text)).await?)
}

fn invalid(why: String) -> Refusal {
    Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, why, "Nothing was changed.")
}

/// Checks that `text` is safe to parse, and returns it without any byte order mark.
pub fn check_limits(text: Bytes) -> Result<Bytes, Refusal> {
    check_limits_with(MAX_VALUES, text)
}

/// Does what `check_limits` does, with another limit on the number of values.
pub fn check_limits_with(max_values: usize, text: Bytes) -> Result<Bytes, Refusal> {
    let text = without_byte_order_mark(text)?;
    if exceeds_limits(&text, max_values) {
        return Err(invalid(format!(
            "The JSON has over {max_values} values, or is nested over {MAX_DEPTH} deep"
        )));
    }
    Ok(text)
}

/// Takes off a byte order mark, which PowerShell writes. If that says UTF-16, it also converts the
/// text to UTF-8.
fn without_byte_order_mark(body: Bytes) -> Result<Bytes, Refusal> {
    match text::decode(&body) {
        Decoded { is_malformed: true, is_utf_16: true, .. } => {
            Err(invalid("The body is broken UTF-16".into()))
        }
        // The parser's error says where the broken UTF-8 is.
        Decoded { is_malformed: true, .. } => Ok(body),
        Decoded { text: Cow::Borrowed(text), .. } => Ok(body.slice_ref(text.as_bytes())),
        Decoded { text: Cow::Owned(text), .. } => Ok(text.into()),
    }
}

/// Whether `text` has too many values or is nested too deep. It only counts commas and brackets
/// outside strings, and so builds nothing in memory.
fn exceeds_limits(text: &[u8], max_values: usize) -> bool {
    let mut is_in_string = false;
    let mut is_escaped = false;
    let mut values = 0;
    let mut depth: usize = 0;
    for byte in text {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = is_in_string,
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => continue,
            b',' => values += 1,
            b'[' | b'{' => {
                values += 1;
                depth += 1;
            }
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if values > max_values || depth > MAX_DEPTH {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Any dependency could switch on the features that give these keys a meaning.
    #[test]
    fn no_key_has_its_text_parsed_again() {
        for name in ["RawValue", "Number"] {
            let text = format!(r#"{{"$serde_json::private::{name}":"1"}}"#);
            assert!(serde_json::from_str::<Value>(&text).unwrap().is_object());
        }
    }
}
