//! Reads a text file as people's editors save it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};

use crate::base::text::{self, Decoded, with_unix_line_ends};

pub fn read(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    decode(&bytes).with_context(|| path.display().to_string())
}

pub fn decode(bytes: &[u8]) -> Result<String> {
    let Decoded { text, is_malformed, .. } = text::decode(bytes);
    if is_malformed || text.contains('\0') {
        let line = line_at(&text, text.find(['\u{fffd}', '\0']).unwrap_or(0));
        bail!("line {line} is not UTF-8 text; save the file as UTF-8");
    }
    Ok(with_unix_line_ends(&text))
}

/// The error names the line but does not quote it, since it may hold a secret.
pub(super) fn parse_toml(text: &str) -> Result<toml::Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let line = line_at(text, error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or_default();
        let hint = if source.contains(['“', '”', '‘', '’']) {
            "; replace its curly quotes with straight ones"
        } else if source.contains('\u{a0}') {
            "; replace its no-break spaces with plain ones"
        } else {
            ""
        };
        anyhow!("line {line} is not valid TOML: {}{hint}", error.message().trim())
    })
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}
