//! The one place where bytes become text.

use std::borrow::Cow;

use encoding_rs::UTF_8;

pub struct Decoded<'a> {
    /// The text has no byte order mark. Whatever could not be decoded is U+FFFD in it.
    pub text: Cow<'a, str>,
    pub is_utf_16: bool,
    pub is_malformed: bool,
}

/// Reads bytes as UTF-8, or as UTF-16 if they begin with its byte order mark.
pub fn decode(bytes: &[u8]) -> Decoded<'_> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    Decoded { text, is_utf_16: encoding != UTF_8, is_malformed }
}

/// Ends every line with `\n`, whichever system wrote it.
pub fn with_unix_line_ends(text: &str) -> String {
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}
