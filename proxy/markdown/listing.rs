//! What Otterwiki's listings take from a page. These only pick out the text that matters, and leave
//! its meaning to Otterwiki's own code in the worker.

/// Otterwiki's sidebar looks for a heading in this many characters, and decodes this many bytes.
const TOP_CHARS: usize = 512;
const TOP_BYTES: usize = 8192;
const MAX_HEADING_BYTES: usize = 64 << 10;

#[derive(Debug, Default, PartialEq)]
pub struct Listing {
    /// As much of the page's start as decides how the sidebar spells its name.
    pub top: String,
    /// The source of its headings, with a blank line after each. `None` if only a render can tell.
    pub headings: Option<String>,
}

impl Listing {
    pub fn of(file: &str, bytes: &[u8]) -> Self {
        let (text, is_whole) = match str::from_utf8(bytes) {
            Ok(text) => (text, true),
            Err(error) if error.valid_up_to() < TOP_BYTES => ("", false),
            Err(_) => (bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()), false),
        };
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let headings = if is_whole { headings(&text) } else { Some(String::new()) };
        Self { top: top(file, &text).into(), headings }
    }
}

/// A heading counts only if it is the page's name in another case.
fn top<'a>(file: &str, text: &'a str) -> &'a str {
    let top = text.char_indices().nth(TOP_CHARS).map_or(text, |(end, _)| &text[..end]);
    let is_a_title = |line: &&str| {
        line.starts_with("# ") && line.strip_suffix('\n').is_some_and(|line| line.trim() == line)
    };
    let top = top.split_inclusive('\n').next().filter(is_a_title).unwrap_or(top);
    let name = file.rsplit('/').next().unwrap_or(file).trim_end_matches(".md");
    if fold(top).contains(&fold(name)) { top } else { "" }
}

/// Texts that differ only in case are equal after this. `search.py` folds a query in the same way.
pub fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    let upper = text.chars().flat_map(char::to_lowercase).flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).filter(|letter| *letter != '\u{307}').collect()
}

/// Gives up on a line that may be a heading or not, as Otterwiki's parser takes what is around it.
fn headings(text: &str) -> Option<String> {
    let after_matter = text.strip_prefix("---\n").and_then(|rest| rest.split_once("\n---"));
    let text = after_matter.map_or(text, |(_, body)| body);
    let (mut found, mut blocks, mut earlier) = (String::new(), Blocks::default(), ["", ""]);
    let has_definitions = text.contains("]:");
    for line in text.split('\n') {
        if blocks.is_code(line)? {
            earlier = ["", ""];
            continue;
        }
        let [before_last, last] = earlier;
        let inner =
            line.trim_start_matches(|c: char| c.is_ascii_digit() || " \t>|!-*+.):".contains(c));
        let rule = line.trim_matches([' ', '\t', '>', '|', '!']);
        let is_rule =
            !rule.is_empty() && ["=", "-"].iter().any(|one| rule.replace(one, "").is_empty());
        let heading = if is_hash_heading(inner) {
            (inner.len() == line.len() && !last.starts_with('[')).then(|| line.to_owned())
        } else if is_rule && !last.is_empty() {
            let is_alone = before_last.is_empty() && last.starts_with(char::is_alphabetic);
            (is_alone && rule == line && rule.len() > 1).then(|| format!("{last}\n{line}"))
        } else {
            blocks.note(line);
            earlier = [last, if line.trim().is_empty() { "" } else { line }];
            continue;
        }?;
        let needs_context = ["{{", "$$", "|"].iter().any(|mark| heading.contains(mark))
            || (has_definitions && heading.contains('['));
        if blocks.is_open() || needs_context || found.len() > MAX_HEADING_BYTES {
            return None;
        }
        found.extend([heading.as_str(), "\n\n"]);
        earlier = ["", ""];
    }
    Some(found)
}

fn is_hash_heading(line: &str) -> bool {
    let text = line.trim_start_matches('#');
    (1..=6).contains(&(line.len() - text.len()))
        && text.chars().next().is_none_or(char::is_whitespace)
}

/// The blocks that a line may be inside.
#[derive(Default)]
struct Blocks {
    /// Its indent, and its number of backticks.
    fence: Option<(usize, usize)>,
    /// What ends the open embedding, formula, box or HTML. Empty for a blank line.
    end: Option<&'static str>,
}

impl Blocks {
    fn is_open(&self) -> bool {
        self.end.is_some()
    }

    /// `None` if that is in doubt.
    fn is_code(&mut self, line: &str) -> Option<bool> {
        let text = line.trim_start_matches(' ');
        let (indent, rest) = (line.len() - text.len(), text.trim_start_matches('`'));
        let ticks = text.len() - rest.len();
        match self.fence {
            Some((opened, _)) if indent < opened && !text.is_empty() => return None,
            Some((opened, length)) if ticks >= length && rest.trim().is_empty() => {
                (indent == opened).then(|| self.fence = None)?;
            }
            Some(_) => {}
            None if ticks < 3 || rest.contains('`') => return Some(false),
            None if self.is_open() => return None,
            None => self.fence = Some((indent, ticks)),
        }
        Some(true)
    }

    fn note(&mut self, line: &str) {
        const RAW: [(&str, &str); 8] = [
            ("<!--", "-->"),
            ("<![", "]]>"),
            ("<!", ">"),
            ("<?", "?>"),
            ("<pre", "</pre>"),
            ("<script", "</script>"),
            ("<style", "</style>"),
            ("<textarea", "</textarea>"),
        ];
        let line = line.trim();
        let has = |end: &str| line.to_ascii_lowercase().contains(end);
        self.end = match self.end {
            Some("") => Some("").filter(|_| !line.is_empty()),
            Some(end @ ("}}" | "$$")) => Some(end).filter(|_| !line.ends_with(end)),
            Some(end @ (":::" | "~~~")) => Some(end).filter(|_| line != end),
            Some(end) => Some(end).filter(|_| !has(end)),
            None if line.contains("{{") => Some("}}").filter(|_| !line.ends_with("}}")),
            None if line.starts_with("$$") => Some("$$").filter(|_| !line[2..].ends_with("$$")),
            None if line.starts_with('<') => {
                let start = line.to_ascii_lowercase();
                let raw = RAW.iter().find(|(open, _)| start.starts_with(open));
                Some(raw.map(|(_, end)| *end).filter(|end| !has(end)).unwrap_or(""))
            }
            None => [":::", "~~~"].into_iter().find(|mark| line.starts_with(mark)),
        };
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
