//! Lays a diff out for `diff.html`, with the words that changed in a line marked.

use crate::wiki::changes::previews::NOT_SHOWN;

/// One line of a diff. Its text is `before`, `marked` and `after`, in that order.
pub struct Line<'a> {
    /// The CSS class that says what kind of line it is.
    pub class: &'static str,
    pub before: &'a str,
    /// In a line that replaces another, or is replaced, the words that differ.
    pub marked: &'a str,
    pub after: &'a str,
}

/// Whether the diff leaves something out.
pub fn hides_some(diff: &str) -> bool {
    diff.contains(&format!("\n@@ {NOT_SHOWN}"))
}

pub fn lines(diff: &str) -> Vec<Line<'_>> {
    let mut lines: Vec<Line<'_>> = Vec::new();
    for text in diff.lines() {
        let mut line = Line::parse(text);
        if let Some(previous) = lines.last_mut()
            && previous.class == "removed"
            && line.class == "added"
        {
            mark_difference(previous, &mut line);
        }
        lines.push(line);
    }
    lines
}

impl<'a> Line<'a> {
    fn parse(line: &'a str) -> Self {
        let unmarked = |class, before| Self { class, before, marked: "", after: "" };
        if let Some(file) = line.strip_prefix("=== ") {
            unmarked("file", file)
        } else if line.starts_with("@@ -") {
            unmarked("gap", "")
        } else if let Some(text) = line.strip_prefix('+') {
            unmarked("added", text)
        } else if let Some(text) = line.strip_prefix('-') {
            unmarked("removed", text)
        } else if let Some(text) = line.strip_prefix(' ') {
            unmarked("same", text)
        } else {
            unmarked("note", line.trim_matches(['@', ' ']))
        }
    }

    /// Marks all of an unmarked line but its first `start_bytes` and its last `end_bytes`.
    fn mark_between(&mut self, start_bytes: usize, end_bytes: usize) {
        let text = self.before;
        let end = text.len() - end_bytes;
        self.before = &text[..start_bytes];
        self.marked = &text[start_bytes..end];
        self.after = &text[end..];
    }
}

/// Marks what lies between the words that both lines begin with and those that both end with. If
/// they have no such words, nothing is marked.
fn mark_difference(old: &mut Line<'_>, new: &mut Line<'_>) {
    let start_bytes = common_bytes(words(old.before), words(new.before));
    let old_rest = &old.before[start_bytes..];
    let new_rest = &new.before[start_bytes..];
    let end_bytes = common_bytes(words(old_rest).rev(), words(new_rest).rev());
    if start_bytes + end_bytes > 0 {
        old.mark_between(start_bytes, end_bytes);
        new.mark_between(start_bytes, end_bytes);
    }
}

fn words(text: &str) -> impl DoubleEndedIterator<Item = &str> {
    text.split_inclusive(' ')
}

/// Returns the length of the words that two sequences begin with alike.
fn common_bytes<'a>(
    old: impl Iterator<Item = &'a str>,
    new: impl Iterator<Item = &'a str>,
) -> usize {
    old.zip(new).take_while(|(old, new)| old == new).map(|(word, _)| word.len()).sum()
}
