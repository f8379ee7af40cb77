//! A request's path in its one canonical form: the form that is judged is the form forwarded.

use std::ops::Range;

use http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::web::Refusal;

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Debug)]
pub struct RequestPath {
    decoded: String,
    /// The encoded path, followed by the query as it came.
    target: String,
    /// The length of the encoded path within `target`.
    path_length: usize,
    /// Whether the path came with a `..` segment, which has since been resolved.
    pub(super) had_parent_segment: bool,
}

impl RequestPath {
    /// Decodes once, as a WSGI server does, then resolves empty and dot segments.
    pub fn parse(uri: &Uri) -> Result<Self, Refusal> {
        let raw = percent_decode_str(uri.path()).decode_utf8().map_err(|_| Refusal::BAD_PATH)?;
        if !raw.starts_with('/') || raw.contains(char::is_control) {
            return Err(Refusal::BAD_PATH);
        }
        let mut path = Self::of_decoded(&raw);
        // A content security policy allows scripts by their path as it was written, so a path must
        // not climb out of `/static/`.
        if path.had_parent_segment && raw.contains("/static/") {
            return Err(Refusal::NOT_FOUND);
        }
        if let Some(query) = uri.query() {
            path.target.push('?');
            path.target.push_str(query);
        }
        Ok(path)
    }

    /// Resolves the empty and dot segments of a path that is already decoded, and has no query.
    pub fn of_decoded(raw: &str) -> Self {
        let mut decoded = String::with_capacity(raw.len());
        let mut ends_in_slash = false;
        let mut had_parent_segment = false;
        for segment in raw.split('/') {
            ends_in_slash = matches!(segment, "" | "." | "..");
            if segment == ".." {
                had_parent_segment = true;
                decoded.truncate(decoded.rfind('/').unwrap_or(0));
            } else if !ends_in_slash {
                decoded.push('/');
                decoded.push_str(segment);
            }
        }
        if ends_in_slash {
            decoded.push('/');
        }
        let target: String = utf8_percent_encode(&decoded, ESCAPED).collect();
        Self { path_length: target.len(), decoded, target, had_parent_segment }
    }

    /// Takes out the site's own path, leaving at least `/`. One range serves for both forms, since
    /// neither a site's path nor anything before it has a character that is escaped.
    pub(super) fn remove_site_path(&mut self, bytes: Range<usize>) {
        let replacement = if bytes.len() == self.decoded.len() { "/" } else { "" };
        self.path_length = self.path_length + replacement.len() - bytes.len();
        self.decoded.replace_range(bytes.clone(), replacement);
        self.target.replace_range(bytes, replacement);
    }

    pub(super) fn is_health_check(&self) -> bool {
        matches!(self.decoded(), "/healthz" | "/readyz")
    }

    pub fn decoded(&self) -> &str {
        &self.decoded
    }

    pub fn encoded(&self) -> &str {
        &self.target[..self.path_length]
    }

    pub fn with_query(&self) -> &str {
        &self.target
    }

    pub fn to_uri(&self) -> Result<Uri, Refusal> {
        self.target.parse().map_err(|_| Refusal::BAD_PATH)
    }

    pub fn query_pairs(&self) -> impl Iterator<Item = (String, String)> {
        let query = self.query().unwrap_or_default();
        url::form_urlencoded::parse(query.as_bytes()).into_owned()
    }

    pub fn query_value(&self, name: &str) -> Option<String> {
        self.query_pairs().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// Removes each parameter called `name` whose value starts with `prefix`, and returns the first
    /// such value. Nothing is decoded.
    pub(super) fn take_query_value(&mut self, name: &str, prefix: &str) -> Option<String> {
        let mut taken = Vec::new();
        let mut kept = Vec::new();
        for pair in self.query()?.split('&') {
            match pair.strip_prefix(name).and_then(|rest| rest.strip_prefix('=')) {
                Some(value) if value.starts_with(prefix) => taken.push(value),
                _ => kept.push(pair),
            }
        }
        let value = (*taken.first()?).to_owned();
        let query = kept.join("&");
        self.target.truncate(self.path_length);
        if !query.is_empty() {
            self.target.push('?');
            self.target.push_str(&query);
        }
        Some(value)
    }

    fn query(&self) -> Option<&str> {
        self.target.get(self.path_length + "?".len()..)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(target: &str) -> Option<RequestPath> {
        RequestPath::parse(&target.parse().ok()?).ok()
    }

    #[test]
    fn every_spelling_has_one_form() {
        for (target, expected) in [
            ("/", "/"),
            ("//-/admin//x", "/-/admin/x"),
            ("/%2D/admin%2Fuser%5Fmanagement", "/-/admin/user_management"),
            ("/a/../../b/./c/%2e%2E", "/b/"),
            ("/Zo%c3%ab%20x/?q=%2F//", "/Zo%C3%AB%20x/?q=%2F//"),
            ("/100%/%252F/a%3Fb%23", "/100%25/%252F/a%3Fb%23"),
            ("/a\\b;c", "/a%5Cb%3Bc"),
        ] {
            assert_eq!(parse(target).unwrap().with_query(), expected);
        }
        for refused in ["*", "/a%00", "/a%0A", "/a%7f", "/%ff", "/%c0%af"] {
            assert!(parse(refused).is_none(), "{refused}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_path_forwarded_decodes_to_the_path_judged(
            target in "/(/|\\.|\\.\\.|%2[eEfF5]|%5[cC]|%3[fF]|%|%C3%AB|[a;+-]){0,12}"
        ) {
            if let Some(path) = parse(&target) {
                let received = percent_decode_str(path.encoded()).decode_utf8().unwrap();
                prop_assert_eq!(&received, path.decoded());
                prop_assert!(!received.contains("//"));
                prop_assert!(received.split('/').all(|segment| segment != "." && segment != ".."));
                prop_assert_eq!(parse(path.encoded()).unwrap().target, path.target);
            }
        }
    }
}
