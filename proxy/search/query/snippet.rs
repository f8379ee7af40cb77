//! Cuts out the piece of a page that a search result shows.

pub(super) const SNIPPET_BYTES: usize = 200;
/// A snippet starts about this far before the match. Ending it at a space must leave this much
/// after the match's start.
const CONTEXT_BYTES: usize = SNIPPET_BYTES / 3;

/// Returns about `SNIPPET_BYTES` of `text` around the match at `offset`, on one line. It is cut
/// between words where it can be, and each cut is marked with an ellipsis.
pub(super) fn around(text: &str, offset: usize) -> String {
    let mut start = text.floor_char_boundary(offset.saturating_sub(CONTEXT_BYTES));
    let mut end = text.ceil_char_boundary(start + SNIPPET_BYTES);
    if start > 0
        && let Some(distance_to_space) = text[start..offset].find([' ', '\n'])
    {
        start += distance_to_space;
    }
    if end < text.len()
        && let Some(last_space) = text[..end].rfind([' ', '\n'])
        && last_space > offset + CONTEXT_BYTES
    {
        end = last_space;
    }
    let opening = if start > 0 { "…" } else { "" };
    let closing = if end < text.len() { "…" } else { "" };
    let words: Vec<&str> = text[start..end].split_whitespace().collect();
    format!("{opening}{}{closing}", words.join(" "))
}
