//! Splits a page into the passages that are embedded: by section, and a long one by paragraph.

use std::ops::Range;

use crate::markdown::front_matter::FrontMatter;
use crate::markdown::outline;

/// Within the 512 tokens that small models take, in most scripts.
const MAX_BYTES: usize = 1200;
/// The rest of a longer page is found only by its words.
const MAX_PASSAGES: usize = 1000;
/// About what a passage's rows and vector take on disk, without the names in them.
const STORED_BYTES: usize = 1000;
/// No quota counts them, so a page's sections may take only this much, and some times its size.
const FREE_BYTES: usize = 32 << 10;
const MOST_GROWTH: usize = 16;

/// Each with the headings that it is under.
pub fn of(file: &str, content: &str) -> Vec<(Vec<String>, Range<usize>)> {
    let start = FrontMatter::of(content).end;
    let sections = outline::sections(content, start).into_iter();
    let starts = [(Vec::new(), start, start)].into_iter();
    let starts: Vec<_> =
        starts.chain(sections.map(|one| (one.path, one.span.start, one.body))).collect();
    let ends = starts.iter().skip(1).map(|(_, start, _)| *start).chain([content.len()]);
    let all = starts.iter().zip(ends).flat_map(|((path, _, body), end)| {
        pieces(content, *body..end.max(*body)).map(|span| (path.clone(), span))
    });
    let passages: Vec<_> = all.take(MAX_PASSAGES).collect();
    let names = passages.iter().flat_map(|(path, _)| path).map(String::len).sum::<usize>();
    let stored = names + passages.len() * (STORED_BYTES + 2 * file.len());
    if !passages.is_empty() && stored <= FREE_BYTES + MOST_GROWTH * content.len() {
        return passages;
    }
    // It has headings alone, or hardly anything under each.
    pieces(content, start..content.len())
        .take(MAX_PASSAGES)
        .map(|span| (Vec::new(), span))
        .collect()
}

/// With no name of the page in it, so that a rename costs no embedding.
pub fn to_embed(section: &[String], text: &str) -> String {
    format!("{}\n{text}", section.join(" > ")).trim_start().to_owned()
}

fn pieces(content: &str, mut rest: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let text = content[rest.clone()].trim_start();
        let most = &text[..text.floor_char_boundary(MAX_BYTES)];
        let cut = |mark: &str| {
            most.rfind(mark).filter(|at| *at > MAX_BYTES / 4).map(|at| at + mark.len())
        };
        let marks = ["\n\n", "\r\n\r\n", "\n", ". ", "。", " "];
        let length = marks.into_iter().find_map(cut).filter(|_| most.len() < text.len());
        let (start, piece) = (rest.end - text.len(), &text[..length.unwrap_or(most.len())]);
        rest.start = start + piece.len();
        (!piece.is_empty()).then(|| start..start + piece.trim_end().len())
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_passage_is_a_sections_own_text_under_its_headings() {
        let page = "---\ntags: x\n---\nIntro\n# A\n## B\nb\n\nC\n---\n\nc\n";
        let texts =
            of("a.md", page).into_iter().map(|(section, span)| to_embed(&section, &page[span]));
        assert_eq!(texts.collect::<Vec<_>>(), ["Intro", "A > B\nb", "A > C\nc"]);
        assert_eq!(of("a.md", "# Only\n"), [(vec![], 0..6)]);
    }

    #[test]
    fn a_page_of_tiny_sections_is_split_as_if_it_had_none() {
        let sections = |text: &str| format!("# Top\n{}", format!("## a\n{text}\n").repeat(900));
        let tiny = sections("x");
        let passages = of("a.md", &tiny);
        assert_eq!((passages.len(), passages[5].1.end), (6, tiny.len() - 1));
        assert!(passages.iter().all(|(headings, _)| headings.is_empty()));
        assert_eq!(of("a.md", &sections(&"word ".repeat(14))).len(), 900);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn passages_are_short_and_leave_out_no_text(parts in prop::collection::vec((0..5usize, 1..900usize), 0..8)) {
            let part = |(kind, count): &(usize, usize)| ["東", "ab ", "\n\n", "é. ", "x"][*kind].repeat(*count);
            let page: String = parts.iter().map(part).collect();
            let spans: Vec<_> = of("a.md", &page).into_iter().map(|(_, span)| span).collect();
            prop_assert!(spans.iter().all(|span| (1..=MAX_BYTES).contains(&span.len())));
            let kept: String = spans.into_iter().flat_map(|span| page[span].split_whitespace()).collect();
            prop_assert_eq!(kept, page.split_whitespace().collect::<String>());
        }
    }
}
