//! Sets the content security policy on all that a worker sends, so that a page's text stays text.
//!
//! A worker names the scripts, forms and frames of its templates, and of the operator, in one
//! header. Nothing else may run, be submitted or be framed.

use http::header::{
    CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::response::Parts;
use http::{HeaderValue, StatusCode};
use url::Url;

use crate::config::Config;
use crate::guard::route::Target;

/// This header has words like `script=sha256-…`, `script=/static/…` and `form=/-/search`, with
/// spaces between them.
const SOURCES: &str = "x-ottergate-sources";
/// The policy for files. An uploaded SVG must not run script as the wiki.
const SANDBOX: &str = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:";
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
/// The wiki's own paths that may be scripts. No attachment is under either.
const SCRIPT_FOLDERS: [&str; 2] = ["/static/", "/-/plugin/"];

pub fn apply(head: &mut Parts, target: &Target, config: &Config) {
    let text_of = |name: &str| {
        head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    };
    let content_type = text_of(CONTENT_TYPE.as_str()).to_ascii_lowercase();
    let policy = if head.status == StatusCode::NOT_MODIFIED {
        // The headers of a 304 would replace those that the browser has kept.
        None
    } else if content_type.starts_with("text/html") {
        Some(for_a_page(text_of(SOURCES), target, config))
    } else {
        for_a_file(&content_type).map(str::to_owned)
    };

    let headers = &mut head.headers;
    if let Some(policy) = policy {
        let policy = HeaderValue::try_from(policy).unwrap_or(HeaderValue::from_static(SANDBOX));
        // A policy that the worker has set stays, since a browser enforces each of several.
        if !headers.get_all(CONTENT_SECURITY_POLICY).iter().any(|present| present == policy) {
            headers.append(CONTENT_SECURITY_POLICY, policy);
        }
    }
    if !target.path.decoded().starts_with("/-/plugin/") && is_script_type(&content_type) {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(PLAIN_TEXT));
    }
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(X_FRAME_OPTIONS).or_insert(HeaderValue::from_static("SAMEORIGIN"));
}

/// Returns the policy for a file. PDFs and media get none: browsers do not show or play them in a
/// sandbox, and they hold no script.
pub fn for_a_file(content_type: &str) -> Option<&'static str> {
    let exempt_types = ["application/pdf", "video/", "audio/"];
    let is_exempt = exempt_types.iter().any(|exempt| content_type.starts_with(exempt));
    if is_exempt { None } else { Some(SANDBOX) }
}

/// Returns the type to serve a file as: its own, or plain text in place of a script's.
pub fn never_a_script(content_type: &str) -> &str {
    if is_script_type(content_type) { PLAIN_TEXT } else { content_type }
}

/// With `nosniff`, a browser runs only what has one of these types.
fn is_script_type(content_type: &str) -> bool {
    let names = ["javascript", "ecmascript", "jscript", "livescript"];
    names.iter().any(|name| content_type.contains(name))
}

/// `named_sources` is the value of the worker's `SOURCES` header.
fn for_a_page(named_sources: &str, target: &Target, config: &Config) -> String {
    let url = &target.site.url;
    // A policy cannot name an IPv6 address. It allows any port, since a tunnel may have another.
    let is_ipv6 = url.host().contains(':');
    let site = if is_ipv6 { None } else { Some(format!("{}:*{}", url.host(), url.path())) };
    let sources_of = |kind| sources(named_sources, kind, site.as_deref());

    let mut scripts = sources_of("script");
    scripts.extend_from_slice(&config.otterwiki.script_sources);
    let mut script_list = source_list(&scripts);
    if !scripts.is_empty() {
        // This lets the hashes stand for the templates' `onclick` attributes too.
        script_list += " 'unsafe-hashes'";
    }
    format!(
        "script-src {script_list}; form-action {}; frame-src {}; object-src {}; worker-src blob:; \
         base-uri 'none'",
        source_list(&sources_of("form")),
        source_list(&sources_of("frame")),
        source_list(&sources_of("object")),
    )
}

/// Returns the acceptable sources of one kind, such as `script`, among those that a worker named.
fn sources(named_sources: &str, kind: &str, site: Option<&str>) -> Vec<String> {
    let words = named_sources.split(' ');
    let values = words.filter_map(|word| word.strip_prefix(kind)?.strip_prefix('='));
    values.filter_map(|value| parse_source(kind, value, site)).collect()
}

fn source_list(sources: &[String]) -> String {
    if sources.is_empty() { "'none'".into() } else { sources.join(" ") }
}

/// Returns a source as a policy writes it, or `None` if `word` is not plainly one hash or one
/// address. A path is taken to be on `site`.
fn parse_source(kind: &str, word: &str, site: Option<&str>) -> Option<String> {
    if !word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"%+-./:=@_~".contains(&byte)) {
        return None;
    }
    let is_script = kind == "script";
    if word.starts_with("sha256-") {
        return if is_script { Some(format!("'{word}'")) } else { None };
    }
    if word.starts_with('/') {
        if is_script && !SCRIPT_FOLDERS.iter().any(|folder| word.starts_with(folder)) {
            return None;
        }
        return Some(match site {
            Some(site) => format!("{site}{word}"),
            None => "'self'".into(),
        });
    }
    let is_allowed_scheme = !is_script && matches!(word, "https:" | "http:");
    if is_allowed_scheme || Url::parse(word).is_ok_and(|url| url.has_host()) {
        return Some(word.into());
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_can_name_no_keyword_no_scheme_and_no_attachment_as_a_script() {
        let script = |word| parse_source("script", word, Some("a.test"));
        assert_eq!(script("sha256-a+b/c=").as_deref(), Some("'sha256-a+b/c='"));
        assert_eq!(script("/static/1/a@2.js").as_deref(), Some("a.test/static/1/a@2.js"));
        assert_eq!(script("https://b.test/a.js").as_deref(), Some("https://b.test/a.js"));
        for word in ["'unsafe-inline'", "*", "https:", "data:", "/Home/a.js", "/", "sha256-a';x"] {
            assert_eq!(script(word), None, "{word}");
        }
    }
}
