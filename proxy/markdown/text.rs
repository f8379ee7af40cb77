//! A page's bytes as text, however its author's editor saved it.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

pub struct Text {
    /// With no byte order mark, and with `\n` ending each line.
    pub content: String,
    /// Set if the bytes were not UTF-8.
    pub encoding: Option<&'static Encoding>,
}

impl Text {
    pub fn decode(bytes: &[u8]) -> Self {
        let (marked, skip) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
        let bytes = &bytes[skip..];
        let (content, encoding) =
            match marked.decode_without_bom_handling_and_without_replacement(bytes) {
                Some(content) => (content, marked),
                None => (WINDOWS_1252.decode_without_bom_handling(bytes).0, WINDOWS_1252),
            };
        Self { content: normalize(&content), encoding: Some(encoding).filter(|one| *one != UTF_8) }
    }

    /// Whether some of its letters may be wrong, so that saving it could garble the page.
    pub fn is_a_guess(&self) -> bool {
        self.encoding == Some(WINDOWS_1252)
    }

    pub fn warning(&self) -> Option<String> {
        let how = match self.encoding? {
            _ if self.is_a_guess() => "It was read as Latin-1 (Windows-1252), which may be wrong.",
            _ => "It is UTF-16.",
        };
        Some(format!(
            "The file is not UTF-8, so Otterwiki cannot show it. {how} Check the text, then write \
             the whole page to convert it."
        ))
    }
}

pub fn normalize(text: &str) -> String {
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into() }
}
