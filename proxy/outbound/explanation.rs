//! Reads what another server says of its own error, and makes that fit for the log: on one line,
//! and without the secrets that the server was sent.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderMap;
use http::header::{AUTHORIZATION, RETRY_AFTER, WWW_AUTHENTICATE};
use jiff::fmt::rfc2822::DateTimeParser;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::base::clock::{Time, days};

const MAX_CHARS: usize = 2000;
/// A shorter text is no secret, and would match ordinary words.
const MIN_SECRET_BYTES: usize = 4;
/// The fields of a form or a query that hold a secret. So does any whose name ends in `key`.
const SECRET_FIELDS: [&str; 5] =
    ["client_secret", "client_assertion", "code", "code_verifier", "token"];
/// The JSON fields in which APIs explain an error. The rest of an answer is not logged, since it
/// may quote the request or hold a token.
const MESSAGE_FIELDS: [&str; 7] =
    ["error", "error_description", "errorSummary", "message", "detail", "msg", "errors"];
/// Every JWT starts like this, which is `{"` in base64.
const JWT_START: &str = "eyJ";

/// Returns the secrets in a request, in each form that an answer might quote.
pub fn secrets_of(request: &reqwest::Request) -> Vec<String> {
    let mut secrets = Vec::new();
    let mut add = |secret: &str| {
        secrets.push(secret.to_owned());
        secrets.push(percent_decode_str(secret).decode_utf8_lossy().into_owned());
    };
    if let Some(credential) = credential_in(request.headers()) {
        add(credential);
        if let Some(password) = basic_password(credential) {
            add(&password);
        }
    }
    let body = request.body().and_then(reqwest::Body::as_bytes).unwrap_or_default();
    let form = std::str::from_utf8(body).unwrap_or_default();
    let query = request.url().query().unwrap_or_default();
    for field in form.split('&').chain(query.split('&')) {
        if let Some((name, value)) = field.split_once('=')
            && (SECRET_FIELDS.contains(&name) || name.ends_with("key"))
        {
            add(value);
        }
    }
    secrets
}

/// Returns the value of the `Authorization` header, without its scheme.
fn credential_in(headers: &HeaderMap) -> Option<&str> {
    headers.get(AUTHORIZATION)?.to_str().ok()?.split(' ').next_back()
}

/// Returns the password in `credential`, if that is a user and a password in base64.
fn basic_password(credential: &str) -> Option<String> {
    let decoded = String::from_utf8(STANDARD.decode(credential).ok()?).ok()?;
    let (_user, password) = decoded.split_once(':')?;
    Some(password.to_owned())
}

/// Returns what an answer says of its error, fit for the log. It is empty if that says nothing.
pub fn of(headers: &HeaderMap, body: &[u8], secrets: &[String]) -> String {
    let text = String::from_utf8_lossy(body);
    let json = serde_json::from_str::<Value>(&text);
    let mut messages = Vec::new();
    if let Ok(json) = &json {
        collect_messages(json, &mut messages);
    } else if let Some(message) = message_outside_json(&text) {
        messages.push(message);
    }
    if let Some(challenge) = headers.get(WWW_AUTHENTICATE).and_then(|value| value.to_str().ok())
        && challenge.contains("error")
    {
        messages.push(challenge);
    }
    for_the_log(&messages.join(": "), secrets)
}

fn collect_messages<'a>(value: &'a Value, messages: &mut Vec<&'a str>) {
    match value {
        Value::String(text) => messages.push(text),
        Value::Array(items) => {
            for item in items {
                collect_messages(item, messages);
            }
        }
        _ => {
            for field in MESSAGE_FIELDS.iter().filter_map(|name| value.get(name)) {
                collect_messages(field, messages);
            }
        }
    }
}

/// Returns the title of an HTML page, or all of a plain text.
fn message_outside_json(text: &str) -> Option<&str> {
    if text.trim_start().starts_with('<') {
        let (_, after_tag) = text.split_once("<title>")?;
        return after_tag.split('<').next();
    }
    // The text may be a form that holds a token, such as `access_token=…`.
    if text.contains("_token") {
        return None;
    }
    Some(text)
}

/// Puts `text` on one line of bounded length, with `…` in place of `secrets` and of any JWT.
pub fn for_the_log(text: &str, secrets: &[String]) -> String {
    let mut text = text.to_owned();
    for secret in secrets.iter().filter(|secret| secret.len() >= MIN_SECRET_BYTES) {
        text = text.replace(secret, "…");
    }
    let words: Vec<&str> = text
        .split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|word| !word.is_empty())
        .map(|word| if word.contains(JWT_START) { "…" } else { word })
        .collect();
    words.join(" ").chars().take(MAX_CHARS).collect()
}

/// Reads a `Retry-After` header, which is in seconds or is a date. The wait is a week at most,
/// which is the longest window of Let's Encrypt's limits.
pub fn retry_after(headers: &HeaderMap, now: Time) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let seconds = match text.parse::<f64>() {
        Ok(seconds) => seconds,
        Err(_) => {
            let date = DateTimeParser::new().parse_timestamp(text).ok()?;
            (date.as_second() - now.0) as f64
        }
    };
    Some(Duration::from_secs(seconds.ceil() as u64).min(days(7)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_of_an_error_are_found_wherever_an_api_puts_them() {
        for (body, words) in [
            (r#"{"error": "a", "error_description": "b\r\nc", "access_token": "x"}"#, "a: b c"),
            (r#"{"error": {"message": "key s3cret is wrong"}}"#, "key … is wrong"),
            (r#"{"detail": [{"msg": "too long", "input": "a page's text"}]}"#, "too long"),
            ("<html><title>Bad Gateway</title><p>long", "Bad Gateway"),
            ("expired: eyJhbGc.eyJzdWI.c2ln", "expired: …"),
            ("access_token=x&token_type=bearer", ""),
        ] {
            assert_eq!(of(&HeaderMap::new(), body.as_bytes(), &["s3cret".into()]), words);
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        for (text, seconds) in [
            ("120", Some(120)),
            ("0.5", Some(1)),
            ("Thu, 01 Jan 1970 00:01:40 GMT", Some(90)),
            ("Thu, 01 Jan 1970 00:00:00 GMT", Some(0)),
            ("1e30", Some(604_800)),
            ("soon", None),
        ] {
            let headers = HeaderMap::from_iter([(RETRY_AFTER, text.parse().unwrap())]);
            assert_eq!(retry_after(&headers, Time(10)), seconds.map(Duration::from_secs), "{text}");
        }
    }
}
