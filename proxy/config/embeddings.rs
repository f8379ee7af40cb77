//! The `[embeddings]` table: the endpoint behind semantic search.

use std::time::Duration;

use url::Url;

use super::Roots;
use super::addresses::is_web_url;
use super::section::Section;
use crate::base::names::Invalid;
use crate::base::secret::Secret;

pub struct Embeddings {
    /// The endpoint's whole URL, which ends in `/embeddings`.
    pub url: Url,
    pub model: String,
    pub key: Option<Secret>,
    /// The text that the model wants before each query. It is empty, or ends in a space.
    pub query_prefix: String,
    /// The text that the model wants before each passage. It is empty, or ends in a space.
    pub document_prefix: String,
    /// The most passages that one request may hold.
    pub batch: usize,
    pub timeout: Duration,
    /// The certificates of `outbound.ca_file`.
    pub roots: Roots,
}

impl Embeddings {
    /// Returns `None` if semantic search is not set up.
    pub(super) fn read(mut section: Section<'_>, roots: &Roots) -> Option<Self> {
        let is_set = section.has("url") || section.has("model");
        let query_prefix = read_prefix(&mut section, "query_prefix");
        let document_prefix = read_prefix(&mut section, "document_prefix");
        let key = section.secret("api_key");
        let batch = section.number("batch", 1..=256, 32) as usize;
        let timeout = section.seconds("timeout_seconds", 1..=3600, 120);
        if !is_set {
            // These keys are read though they are not set, so that they can be suggested for a
            // misspelled one.
            section.text("url");
            section.text("model");
            return None;
        }
        let url = section.required_with("url", "one like http://127.0.0.1:11434/v1", endpoint);
        let model = section.required("model", "the model's name, like nomic-embed-text");
        Some(Self {
            url: url?,
            model: model?,
            key,
            query_prefix,
            document_prefix,
            batch,
            timeout,
            roots: roots.clone(),
        })
    }
}

fn read_prefix(section: &mut Section<'_>, key: &str) -> String {
    match section.text(key) {
        Some(prefix) => prefix + " ",
        None => String::new(),
    }
}

/// Parses the endpoint's URL, with or without its final `/embeddings`. Plain HTTP is allowed, since
/// a model server on the operator's network seldom has TLS.
fn endpoint(text: &str) -> Result<Url, Invalid> {
    let mut url = match text.parse::<Url>() {
        Ok(url) if is_web_url(&url) && url.password().is_none() => url,
        _ => return Err(Invalid("must be an http:// or https:// URL with no password".into())),
    };
    let base = url.path().trim_end_matches('/').trim_end_matches("/embeddings").to_owned();
    url.set_path(&format!("{base}/embeddings"));
    Ok(url)
}
