//! Limits the memory that parsing a page takes. The Markdown parser builds its tree all at once,
//! before its first event, so the limits must be applied to the text beforehand.

/// A mark is a punctuation character or a line break. Only marks make nodes in the parser's tree.
const MAX_MARKS: usize = 1_000_000;
/// The parser fills short rows with empty cells. It limits those for each table, but not for the
/// whole page.
const MAX_CELLS: usize = 1 << 18;

/// The warning for a page that is longer than its `parsable_prefix`.
pub const TOO_DENSE: &str =
    "Links and headings are not read past a page's first million punctuation marks and lines.";

/// Returns the longest start of `text` that has at most `MAX_MARKS` marks.
pub fn parsable_prefix(text: &str) -> &str {
    if text.len() <= MAX_MARKS {
        return text;
    }
    let is_mark = |byte: &u8| byte.is_ascii_punctuation() || matches!(byte, b'\n' | b'\r');
    let mut marks = text.bytes().enumerate().filter(|(_, byte)| is_mark(byte));
    match marks.nth(MAX_MARKS) {
        Some((end, _)) => &text[..end],
        None => text,
    }
}

/// Returns whether the tables in `text` are sure to have at most `MAX_CELLS` cells in all. Each
/// paragraph is counted as if it were a table, as wide as its widest line.
pub fn may_parse_tables(text: &str) -> bool {
    let mut earlier_cells = 0;
    let mut rows = 0;
    let mut columns = 0;
    for line in text.lines() {
        if line.trim_matches([' ', '\t']).is_empty() {
            earlier_cells += rows * columns;
            rows = 0;
            columns = 0;
        } else {
            // A lone `\r` ends a line for the parser, but not for `lines`.
            rows += 1 + line.matches('\r').count();
            columns = columns.max(1 + line.matches('|').count());
        }
        if earlier_cells + rows * columns > MAX_CELLS {
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use pulldown_cmark::{Event, Options, Parser, Tag};

    use super::*;

    #[test]
    fn only_a_page_with_too_many_marks_is_cut() {
        let page = "é*".repeat(MAX_MARKS) + "end";
        assert_eq!(parsable_prefix(&page).len(), page.len());
        assert_eq!(parsable_prefix(&format!("{page}\nmore")).len(), page.len());
    }

    #[test]
    fn a_long_table_may_be_parsed() {
        assert!(may_parse_tables(&"| a | b | c | d | e | f |\n".repeat(20_000)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]

        #[test]
        fn tables_that_may_be_parsed_have_few_cells(
            width in 200..600usize, copies in 1..4usize, margin in "|> ", end in "\n|\r\n|\r",
            row in "x|\u{a0}|x\\|",
        ) {
            let full_row = |cell: &str| format!("{margin}{}{end}", cell.repeat(width));
            let head = format!("{}{}", full_row("|a"), full_row("|-"));
            let page = (head + &format!("{margin}{row}{end}").repeat(400) + &end).repeat(copies);
            if may_parse_tables(&page) {
                let events = Parser::new_ext(&page, Options::ENABLE_TABLES);
                let cells = events.filter(|event| *event == Event::Start(Tag::TableCell));
                prop_assert!(cells.count() <= MAX_CELLS);
            }
        }
    }
}
