//! Bounds the tree that the Markdown parser builds, all at once, before its first event.

/// Only a mark, which is punctuation or a line break, makes nodes.
const MAX_MARKS: usize = 1_000_000;
/// The parser fills short rows with empty cells, and limits those only for each table.
const MAX_CELLS: usize = 1 << 18;

pub const TOO_DENSE: &str =
    "Links and headings are not read past a page's first million punctuation marks and lines.";

/// The start of `text` that may be parsed.
pub fn affordable(text: &str) -> &str {
    if text.len() <= MAX_MARKS {
        return text;
    }
    let is_mark = |byte: &u8| byte.is_ascii_punctuation() || matches!(byte, b'\n' | b'\r');
    let mut marks = text.bytes().enumerate().filter(|(_, byte)| is_mark(byte));
    marks.nth(MAX_MARKS).map_or(text, |(end, _)| &text[..end])
}

/// It counts as if each paragraph were a table, as wide as its widest line.
pub fn has_affordable_tables(text: &str) -> bool {
    let (mut before, mut rows, mut columns) = (0, 0, 0);
    text.lines().all(|line| {
        if line.trim_matches([' ', '\t']).is_empty() {
            (before, rows, columns) = (before + rows * columns, 0, 0);
        } else {
            rows += 1 + line.matches('\r').count();
            columns = columns.max(1 + line.matches('|').count());
        }
        before + rows * columns <= MAX_CELLS
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use pulldown_cmark::{Event, Options, Parser, Tag};

    use super::*;

    #[test]
    fn only_a_page_with_too_many_marks_is_cut() {
        let page = "é*".repeat(MAX_MARKS) + "end";
        assert_eq!(affordable(&page).len(), page.len());
        assert_eq!(affordable(&format!("{page}\nmore")).len(), page.len());
    }

    #[test]
    fn a_long_table_is_affordable() {
        assert!(has_affordable_tables(&"| a | b | c | d | e | f |\n".repeat(20_000)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]

        #[test]
        fn affordable_tables_have_few_cells(
            width in 200..600usize, copies in 1..4usize, margin in "|> ", end in "\n|\r\n|\r",
            row in "x|\u{a0}|x\\|",
        ) {
            let head = ["|a", "|-"].map(|cell| format!("{margin}{}{end}", cell.repeat(width))).concat();
            let page = (head + &format!("{margin}{row}{end}").repeat(400) + &end).repeat(copies);
            if has_affordable_tables(&page) {
                let events = Parser::new_ext(&page, Options::ENABLE_TABLES);
                prop_assert!(events.filter(|one| *one == Event::Start(Tag::TableCell)).count() <= MAX_CELLS);
            }
        }
    }
}
