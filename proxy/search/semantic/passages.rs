//! Splits a page into the passages that are embedded: by section, and a long section by paragraph.

use std::ops::Range;

use crate::markdown::front_matter::FrontMatter;
use crate::markdown::outline;

/// In most scripts, a passage of this size is within the 512 tokens that small models take.
const MAX_BYTES: usize = 1200;
/// The rest of a longer page is found only by its words.
const MAX_PASSAGES: usize = 1000;
/// A long text is cut after the first of these that it has in a suitable place.
const SEPARATORS: [&str; 6] = ["\n\n", "\r\n\r\n", "\n", ". ", "。", " "];

/// A passage's rows and vector take about this much on disk, without the names in them.
const STORED_BYTES_PER_PASSAGE: usize = 1000;
/// No quota counts what passages take on disk. A page is therefore split by section only if that
/// takes at most this much, plus `MAX_STORED_BYTES_PER_PAGE_BYTE` times the page's size.
const STORED_BYTES_ALLOWANCE: usize = 32 << 10;
const MAX_STORED_BYTES_PER_PAGE_BYTE: usize = 16;

/// The headings that a passage is under, and the range of the page's bytes that it covers.
#[derive(Debug, PartialEq)]
pub struct PassageSpan {
    pub headings: Vec<String>,
    pub span: Range<usize>,
}

/// Returns the passages of the page in `file`, in the order of the text.
pub fn split(file: &str, content: &str) -> Vec<PassageSpan> {
    let start = FrontMatter::of(content).end;
    let by_section = split_by_section(content, start);
    let max_stored_bytes = STORED_BYTES_ALLOWANCE + MAX_STORED_BYTES_PER_PAGE_BYTE * content.len();
    if !by_section.is_empty() && stored_bytes(file, &by_section) <= max_stored_bytes {
        return by_section;
    }
    // The page has only headings, or hardly anything under each, so it is split as plain text.
    let mut passages = Vec::new();
    push_passages(&mut passages, &[], content, start..content.len());
    passages
}

/// Returns the text that is sent to the endpoint for a passage. The page's name is not in it, so
/// that a rename costs no embedding.
pub fn to_embed(section: &[String], text: &str) -> String {
    format!("{}\n{text}", section.join(" > ")).trim_start().to_owned()
}

/// Splits the text before the first heading, and the text between each heading and the next.
/// `start` is where the front matter ends.
fn split_by_section(content: &str, start: usize) -> Vec<PassageSpan> {
    let sections = outline::sections(content, start);
    let start_of_section =
        |index: usize| sections.get(index).map_or(content.len(), |section| section.span.start);
    let mut passages = Vec::new();
    push_passages(&mut passages, &[], content, start..start_of_section(0));
    for (index, section) in sections.iter().enumerate() {
        let end = start_of_section(index + 1).max(section.body_start);
        push_passages(&mut passages, &section.headings, content, section.body_start..end);
    }
    passages
}

/// Estimates what a page's passages take on disk.
fn stored_bytes(file: &str, passages: &[PassageSpan]) -> usize {
    let headings = passages.iter().flat_map(|passage| &passage.headings);
    let heading_bytes: usize = headings.map(String::len).sum();
    heading_bytes + passages.len() * (STORED_BYTES_PER_PASSAGE + 2 * file.len())
}

/// Cuts a span of `content` into passages, without the white space around each, and appends them
/// until there are `MAX_PASSAGES`.
fn push_passages(
    passages: &mut Vec<PassageSpan>,
    headings: &[String],
    content: &str,
    span: Range<usize>,
) {
    let mut position = span.start;
    while passages.len() < MAX_PASSAGES {
        let rest = content[position..span.end].trim_start();
        if rest.is_empty() {
            break;
        }
        let start = span.end - rest.len();
        let passage = first_passage(rest);
        passages.push(PassageSpan {
            headings: headings.to_vec(),
            span: start..start + passage.trim_end().len(),
        });
        position = start + passage.len();
    }
}

/// Returns the start of `text` that makes one passage. A text that is too long is cut after a
/// separator, if there is one that leaves the passage over a quarter of `MAX_BYTES`.
fn first_passage(text: &str) -> &str {
    if text.len() <= MAX_BYTES {
        return text;
    }
    let longest = &text[..text.floor_char_boundary(MAX_BYTES)];
    for separator in SEPARATORS {
        if let Some(offset) = longest.rfind(separator)
            && offset > MAX_BYTES / 4
        {
            return &longest[..offset + separator.len()];
        }
    }
    longest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_passage_is_a_sections_own_text_under_its_headings() {
        let page = "---\ntags: x\n---\nIntro\n# A\n## B\nb\n\nC\n---\n\nc\n";
        let texts = split("a.md", page)
            .into_iter()
            .map(|passage| to_embed(&passage.headings, &page[passage.span]));
        assert_eq!(texts.collect::<Vec<_>>(), ["Intro", "A > B\nb", "A > C\nc"]);
        assert_eq!(split("a.md", "# Only\n"), [PassageSpan { headings: vec![], span: 0..6 }]);
    }

    #[test]
    fn a_page_of_tiny_sections_is_split_as_if_it_had_none() {
        let sections = |text: &str| format!("# Top\n{}", format!("## a\n{text}\n").repeat(900));
        let tiny = sections("x");
        let passages = split("a.md", &tiny);
        assert_eq!(passages.len(), 6);
        assert_eq!(passages[5].span.end, tiny.len() - 1);
        assert!(passages.iter().all(|passage| passage.headings.is_empty()));
        assert_eq!(split("a.md", &sections(&"word ".repeat(14))).len(), 900);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn passages_are_short_and_leave_out_no_text(
            runs in prop::collection::vec((0..5usize, 1..900usize), 0..8),
        ) {
            let units = ["東", "ab ", "\n\n", "é. ", "x"];
            let page: String =
                runs.iter().map(|&(unit, count)| units[unit].repeat(count)).collect();
            let spans: Vec<_> =
                split("a.md", &page).into_iter().map(|passage| passage.span).collect();
            prop_assert!(spans.iter().all(|span| (1..=MAX_BYTES).contains(&span.len())));
            let kept: String =
                spans.into_iter().flat_map(|span| page[span].split_whitespace()).collect();
            prop_assert_eq!(kept, page.split_whitespace().collect::<String>());
        }
    }
}
