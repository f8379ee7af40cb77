//! A page's bytes as text, however its author's editor saved it.

use encoding_rs::WINDOWS_1252;

use crate::base::text::{self, with_unix_line_ends};

pub struct Text {
    /// The text has no byte order mark, and each of its lines ends with `\n`.
    pub content: String,
    encoding: Encoding,
}

#[derive(Clone, Copy, PartialEq)]
enum Encoding {
    Utf8,
    Utf16,
    /// The manual promises that such a page is read as Windows-1252. That keeps every byte, so a
    /// caller can check the text and write it back as UTF-8.
    Unknown,
}

impl Text {
    pub fn decode(bytes: &[u8]) -> Self {
        let decoded = text::decode(bytes);
        if decoded.is_malformed {
            let (content, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
            return Self { content: normalize(&content), encoding: Encoding::Unknown };
        }
        let encoding = if decoded.is_utf_16 { Encoding::Utf16 } else { Encoding::Utf8 };
        Self { content: normalize(&decoded.text), encoding }
    }

    /// Whether some of the letters may be wrong, so that saving the text could garble the page.
    pub fn is_a_guess(&self) -> bool {
        self.encoding == Encoding::Unknown
    }

    pub fn warning(&self) -> Option<String> {
        let how = match self.encoding {
            Encoding::Utf8 => return None,
            Encoding::Utf16 => "It is UTF-16.",
            Encoding::Unknown => "It was read as Latin-1 (Windows-1252), which may be wrong.",
        };
        Some(format!(
            "The file is not UTF-8, so Otterwiki cannot show it. {how} Check the text, then write \
             the whole page to convert it."
        ))
    }
}

/// Returns a caller's text as a page stores it: with no byte order mark, and with `\n` ending
/// lines.
pub fn normalize(text: &str) -> String {
    with_unix_line_ends(text.strip_prefix('\u{feff}').unwrap_or(text))
}
