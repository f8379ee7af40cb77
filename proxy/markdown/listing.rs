//! Picks out the parts of a page that Otterwiki's listings need: its start for the sidebar, and its
//! headings for the page index. What that text means is left to Otterwiki's own code in the worker.

/// Otterwiki's sidebar looks for a heading in this many characters at the top of a page.
const TOP_CHARS: usize = 512;
/// Otterwiki's sidebar decodes this many bytes to read the top of a page.
const TOP_BYTES: usize = 8192;
const MAX_HEADING_BYTES: usize = 64 << 10;

#[derive(Debug, Default, PartialEq)]
pub struct Listing {
    /// As much of the page's start as decides how the sidebar spells the page's name.
    pub top: String,
    /// The source of the page's headings, with a blank line after each. It is `None` if only
    /// rendering the page can tell what they are.
    pub headings: Option<String>,
}

impl Listing {
    pub fn of(file: &str, bytes: &[u8]) -> Self {
        let decoded = str::from_utf8(bytes);
        let text = match decoded {
            Ok(text) => text,
            Err(error) if error.valid_up_to() < TOP_BYTES => "",
            // The sidebar does not read as far as the first invalid byte.
            Err(_) => bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()),
        };
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let headings = if decoded.is_ok() { headings(&text) } else { Some(String::new()) };
        Self { top: top(file, &text).into(), headings }
    }
}

/// Returns the start of `text` that the sidebar needs. The sidebar uses a heading only if it is the
/// page's name in another case, so the result is empty if the name is not there.
fn top<'a>(file: &str, text: &'a str) -> &'a str {
    let mut top = match text.char_indices().nth(TOP_CHARS) {
        Some((end, _)) => &text[..end],
        None => text,
    };
    if let Some(first_line) = top.split_inclusive('\n').next()
        && is_title_line(first_line)
    {
        top = first_line;
    }
    let name = file.rsplit('/').next().unwrap_or(file).trim_end_matches(".md");
    if fold_case(top).contains(&fold_case(name)) { top } else { "" }
}

/// Returns whether `line` is a `# ` heading that ends in a line break, with no space before that.
fn is_title_line(line: &str) -> bool {
    line.starts_with("# ") && line.strip_suffix('\n').is_some_and(|line| line.trim() == line)
}

/// Makes texts that differ only in case equal. The worker's `search.py` folds a query in the same
/// way.
pub fn fold_case(text: &str) -> String {
    /// Lowering `İ` leaves this after the `i`.
    const COMBINING_DOT_ABOVE: char = '\u{307}';

    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let upper = text.chars().flat_map(char::to_lowercase).flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).filter(|letter| *letter != COMBINING_DOT_ABOVE).collect()
}

/// Returns the source of the headings in `text`, with a blank line after each. Returns `None` if
/// any line may or may not be a heading, depending on how Otterwiki's parser takes the lines around
/// it, or if the headings are too long in all.
fn headings(text: &str) -> Option<String> {
    let text = without_front_matter(text);
    let has_link_definitions = text.contains("]:");
    let mut found = String::new();
    let mut blocks = OpenBlocks::default();
    let mut previous = PreviousLines::default();
    for line in text.split('\n') {
        if blocks.track_code_fence(line)? {
            previous = PreviousLines::default();
            continue;
        }
        match classify(line, &previous) {
            LineKind::Text => {
                blocks.track_other_block(line);
                previous.push(line);
            }
            LineKind::Uncertain => return None,
            LineKind::Heading(heading) => {
                if blocks.is_in_other_block()
                    || needs_context(&heading, has_link_definitions)
                    || found.len() > MAX_HEADING_BYTES
                {
                    return None;
                }
                found.push_str(&heading);
                found.push_str("\n\n");
                previous = PreviousLines::default();
            }
        }
    }
    Some(found)
}

fn without_front_matter(text: &str) -> &str {
    match text.strip_prefix("---\n").and_then(|rest| rest.split_once("\n---")) {
        Some((_front_matter, body)) => body,
        None => text,
    }
}

/// Returns whether a heading might render differently apart from its page: it may hold an
/// embedding, a formula, a table's cell or a reference link.
fn needs_context(heading: &str, has_link_definitions: bool) -> bool {
    ["{{", "$$", "|"].iter().any(|mark| heading.contains(mark))
        || (has_link_definitions && heading.contains('['))
}

/// The two lines before the current one. A line that is blank, code or part of a heading counts as
/// empty.
#[derive(Default)]
struct PreviousLines<'a> {
    last: &'a str,
    before_last: &'a str,
}

impl<'a> PreviousLines<'a> {
    fn push(&mut self, line: &'a str) {
        self.before_last = self.last;
        self.last = if line.trim().is_empty() { "" } else { line };
    }
}

enum LineKind {
    /// The line is a heading, or underlines one. This holds the heading's whole source.
    Heading(String),
    /// Only Otterwiki's parser can tell whether the line makes a heading.
    Uncertain,
    Text,
}

fn classify(line: &str, previous: &PreviousLines<'_>) -> LineKind {
    // These characters could put a heading inside a list, a quote or another container.
    let is_container_mark = |c: char| c.is_ascii_digit() || " \t>|!-*+.):".contains(c);
    let unmarked = line.trim_start_matches(is_container_mark);
    if is_hash_heading(unmarked) {
        let is_at_margin = unmarked.len() == line.len();
        if is_at_margin && !previous.last.starts_with('[') {
            return LineKind::Heading(line.to_owned());
        }
        return LineKind::Uncertain;
    }

    let underline = line.trim_matches([' ', '\t', '>', '|', '!']);
    if is_underline(underline) && !previous.last.is_empty() {
        let follows_one_plain_line =
            previous.before_last.is_empty() && previous.last.starts_with(char::is_alphabetic);
        if follows_one_plain_line && underline == line && underline.len() > 1 {
            return LineKind::Heading(format!("{}\n{line}", previous.last));
        }
        return LineKind::Uncertain;
    }
    LineKind::Text
}

fn is_hash_heading(line: &str) -> bool {
    let text = line.trim_start_matches('#');
    let level = line.len() - text.len();
    (1..=6).contains(&level) && text.chars().next().is_none_or(char::is_whitespace)
}

fn is_underline(text: &str) -> bool {
    let is_made_of = |mark: char| text.chars().all(|c| c == mark);
    !text.is_empty() && (is_made_of('=') || is_made_of('-'))
}

/// The blocks that the current line may be inside.
#[derive(Default)]
struct OpenBlocks {
    code_fence: Option<CodeFence>,
    /// What will end the open embedding, formula, box or HTML block.
    other_block_end: Option<BlockEnd>,
}

/// The line of backticks that opened a code block.
#[derive(Clone, Copy)]
struct CodeFence {
    indent: usize,
    backticks: usize,
}

impl OpenBlocks {
    fn is_in_other_block(&self) -> bool {
        self.other_block_end.is_some()
    }

    /// Notes whether `line` opens or closes a fenced code block, and returns whether it is part of
    /// one. Returns `None` if only Otterwiki's parser can tell.
    fn track_code_fence(&mut self, line: &str) -> Option<bool> {
        let text = line.trim_start_matches(' ');
        let indent = line.len() - text.len();
        let after_backticks = text.trim_start_matches('`');
        let backticks = text.len() - after_backticks.len();

        let Some(fence) = self.code_fence else {
            if backticks < 3 || after_backticks.contains('`') {
                return Some(false);
            }
            if self.is_in_other_block() {
                return None;
            }
            self.code_fence = Some(CodeFence { indent, backticks });
            return Some(true);
        };
        if indent < fence.indent && !text.is_empty() {
            return None;
        }
        if backticks >= fence.backticks && after_backticks.trim().is_empty() {
            if indent != fence.indent {
                return None;
            }
            self.code_fence = None;
        }
        Some(true)
    }

    /// Notes whether `line` opens or closes a block other than a fenced code block.
    fn track_other_block(&mut self, line: &str) {
        let line = line.trim();
        match self.other_block_end {
            Some(end) if end.matches(line) => self.other_block_end = None,
            Some(_) => {}
            None => self.other_block_end = BlockEnd::of_block_opened_by(line),
        }
    }
}

/// The kind of line that ends a block.
#[derive(Clone, Copy)]
enum BlockEnd {
    BlankLine,
    LineEndingIn(&'static str),
    LineEqualTo(&'static str),
    /// The line has this text in it, in any case.
    LineContaining(&'static str),
}

/// A kind of HTML block that a blank line does not end.
struct RawHtml {
    start: &'static str,
    end: &'static str,
}

/// The first that matches counts, so `<!` comes after the longer starts that begin with it.
const RAW_HTML: [RawHtml; 8] = [
    RawHtml { start: "<!--", end: "-->" },
    RawHtml { start: "<![", end: "]]>" },
    RawHtml { start: "<!", end: ">" },
    RawHtml { start: "<?", end: "?>" },
    RawHtml { start: "<pre", end: "</pre>" },
    RawHtml { start: "<script", end: "</script>" },
    RawHtml { start: "<style", end: "</style>" },
    RawHtml { start: "<textarea", end: "</textarea>" },
];

impl BlockEnd {
    /// Returns `None` if `line` leaves no block open.
    fn of_block_opened_by(line: &str) -> Option<Self> {
        if line.contains("{{") {
            return if line.ends_with("}}") { None } else { Some(Self::LineEndingIn("}}")) };
        }
        if let Some(formula) = line.strip_prefix("$$") {
            return if formula.ends_with("$$") { None } else { Some(Self::LineEndingIn("$$")) };
        }
        if line.starts_with('<') {
            let line = line.to_ascii_lowercase();
            return match RAW_HTML.iter().find(|raw| line.starts_with(raw.start)) {
                Some(raw) if !line.contains(raw.end) => Some(Self::LineContaining(raw.end)),
                _ => Some(Self::BlankLine),
            };
        }
        let fence = [":::", "~~~"].into_iter().find(|fence| line.starts_with(fence))?;
        Some(Self::LineEqualTo(fence))
    }

    fn matches(self, line: &str) -> bool {
        match self {
            Self::BlankLine => line.is_empty(),
            Self::LineEndingIn(end) => line.ends_with(end),
            Self::LineEqualTo(end) => line == end,
            Self::LineContaining(end) => line.to_ascii_lowercase().contains(end),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_are_picked_out_unless_they_are_in_doubt() {
        let page = "---\n# no\n---\n# A\ntext\n\n```sh\n# no\n```\nB\n--\n\n{{X}}\n\n## C\n";
        assert_eq!(headings(page).unwrap(), "# A\n\nB\n--\n\n## C\n\n");
        for page in ["> # a", "::: x\n# a\n:::", "<div>\n# a", "a\nb\n==", "$$\n\n# a\n$$"] {
            assert_eq!(headings(page), None, "{page}");
        }
    }

    #[test]
    fn a_top_is_kept_only_if_it_could_respell_the_name() {
        assert_eq!(top("a/faq.md", "# FAQ\n\ntext"), "# FAQ\n");
        assert_eq!(top("a/faq.md", "# Questions\n\nfaq"), "");
        assert_eq!(top("a/faq.md", "FAQ\n===\n"), "FAQ\n===\n");
    }
}
