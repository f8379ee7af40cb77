//! Puts a block of Markdown into a page's text, with the right empty lines around it.

use std::ops::Range;

/// The gap that begins a new paragraph.
pub const EMPTY_LINE: &str = "\n\n";
/// The gap that lets a list or a table go on.
pub const LINE_BREAK: &str = "\n";

/// Returns `text` with `block` in place of the span `replaced`. `gap` comes before the block if any
/// text does, and an empty line comes after it if any text follows.
pub fn splice(text: &str, replaced: Range<usize>, block: &str, gap: &str) -> String {
    let before = text[..replaced.start].trim_end_matches('\n');
    let after = &text[replaced.end..];
    let block = block.trim_matches('\n');

    let mut result = before.to_owned();
    if !before.is_empty() && !block.is_empty() {
        result.push_str(gap);
    }
    result.push_str(block);
    result.push('\n');
    if !after.is_empty() {
        result.push('\n');
        result.push_str(after);
    }
    result
}
