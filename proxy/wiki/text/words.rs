//! Splits text into the words that search compares: without case or accents, and with each
//! character of a script that has no spaces as a word of its own.

use std::ops::Range;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::wiki::Error;

const MAX_TERMS: usize = 32;
const SNIPPET_BYTES: usize = 200;

/// For a search of either kind.
pub fn check_query(query: &str) -> Result<(), Error> {
    if query.trim().is_empty() || query.len() > 2048 {
        return Err(Error::Invalid("A query needs a word, and at most 2,048 bytes.".into()));
    }
    Ok(())
}

fn stands_alone(c: char) -> bool {
    matches!(
        c as u32,
        0x0e00..=0x0eff | 0x1000..=0x109f | 0x1780..=0x17ff // Thai, Lao, Myanmar, Khmer
        | 0x2e80..=0x9fff | 0xf900..=0xfaff | 0x20000..=0x3ffff | 0xff66..=0xff9d // CJK
        | 0x1100..=0x115f | 0xac00..=0xd7af // Hangul syllables, and the jamo that begin one
    )
}

/// Whether it belongs to the character before it.
fn clings(c: char) -> bool {
    is_combining_mark(c) || matches!(c as u32, 0x1160..=0x11ff | 0xff9e | 0xff9f)
}

/// The position of each word in `text`.
fn spans(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut chars = text.char_indices().peekable();
    std::iter::from_fn(move || {
        let (start, first) = chars.find(|(_, c)| c.is_alphanumeric())?;
        let joins = |c: char| match c {
            _ if c.is_ascii() => c.is_ascii_alphanumeric() && !stands_alone(first),
            _ => clings(c) || (c.is_alphanumeric() && !stands_alone(c) && !stands_alone(first)),
        };
        while chars.next_if(|(_, c)| joins(*c)).is_some() {}
        Some(start..chars.peek().map_or(text.len(), |(at, _)| *at))
    })
}

fn fold_into(folded: &mut String, word: &str) {
    if word.is_ascii() {
        return folded.extend(word.chars().map(|c| c.to_ascii_lowercase()));
    }
    // Latin, Greek and Cyrillic accents, and the vowel points of Hebrew and Arabic.
    let is_accent = |c: char| matches!(c as u32, 0x300..=0x36f | 0x591..=0x5c7 | 0x64b..=0x65f);
    for c in word.nfkd().flat_map(char::to_lowercase).filter(|c| !is_accent(*c)) {
        match c {
            'ß' => folded.push_str("ss"),
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ø' => folded.push('o'),
            'ł' => folded.push('l'),
            'đ' => folded.push('d'),
            'ı' => folded.push('i'),
            'ς' => folded.push('σ'),
            _ if c.is_ascii() && !c.is_ascii_alphanumeric() => {}
            _ => folded.push(c),
        }
    }
}

/// The words of `text`, each followed by a space.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for span in spans(text) {
        fold_into(&mut folded, &text[span]);
        folded.push(' ');
    }
    folded
}

/// Terms that a page must all have. Nothing in it is an operator but double quotes.
pub struct Query(Vec<Term>);

/// Words that must come one after the other.
struct Term {
    words: Vec<String>,
    /// Whether the last may be just the start of a word.
    is_open: bool,
}

impl Query {
    pub fn parse(text: &str) -> Self {
        let term = |text: &str, is_quoted: bool| {
            let words: Vec<String> =
                fold(text).split_ascii_whitespace().take(MAX_TERMS).map(str::to_owned).collect();
            let last = words.last()?.as_str();
            let is_open =
                !is_quoted && last.chars().count() >= 3 && !last.starts_with(stands_alone);
            Some(Term { words, is_open })
        };
        let parts = text.split('"').zip([false, true].into_iter().cycle());
        let terms = parts.flat_map(|(part, is_quoted)| {
            let pieces = if is_quoted { vec![part] } else { part.split_whitespace().collect() };
            pieces.into_iter().filter_map(move |piece| term(piece, is_quoted))
        });
        Self(terms.take(MAX_TERMS).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A whole word matches twice, and so ranks above a longer one that starts with it.
    pub fn to_fts5(&self) -> String {
        let term = |Term { words, is_open }: &Term| {
            let phrase = format!("\"{}\"", words.join(" "));
            if *is_open { format!("({phrase} OR {phrase}*)") } else { phrase }
        };
        self.0.iter().map(term).collect::<Vec<_>>().join(" AND ")
    }

    /// The text around the longest term that is in it, or else its beginning.
    pub fn snippet(&self, text: &str) -> String {
        let mut terms: Vec<&Term> = self.0.iter().collect();
        terms.sort_by_key(|term| std::cmp::Reverse(term.words.concat().len()));
        let at = terms.iter().find_map(|term| term.find_in(text)).unwrap_or(0);
        let mut start = text.floor_char_boundary(at.saturating_sub(SNIPPET_BYTES / 3));
        let mut end = text.ceil_char_boundary(start + SNIPPET_BYTES);
        if start > 0 {
            start += text[start..at].find([' ', '\n']).unwrap_or(0);
        }
        if end < text.len() {
            let space = text[..end].rfind([' ', '\n']);
            end = space.filter(|space| *space > at + SNIPPET_BYTES / 3).unwrap_or(end);
        }
        let mark = |is_cut| if is_cut { "…" } else { "" };
        let words: Vec<&str> = text[start..end].split_whitespace().collect();
        format!("{}{}{}", mark(start > 0), words.join(" "), mark(end < text.len()))
    }
}

impl Term {
    fn find_in(&self, text: &str) -> Option<usize> {
        let mut folded = String::new();
        let mut is_word = |position: usize, word: &str| {
            folded.clear();
            fold_into(&mut folded, word);
            let wanted = &self.words[position];
            let may_go_on = self.is_open && position + 1 == self.words.len();
            if may_go_on { folded.starts_with(wanted) } else { folded == *wanted }
        };
        let mut starts = spans(text).map(|span| (span.start, &text[span]));
        starts.find_map(|(start, first)| {
            let rest = &text[start..];
            let mut following = spans(rest).skip(1).map(|span| &rest[span]);
            (is_word(0, first)
                && (1..self.words.len())
                    .all(|position| following.next().is_some_and(|word| is_word(position, word))))
            .then_some(start)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn case_accents_and_composition_make_no_difference() {
        assert_eq!(fold("Cafe\u{301} STRAẞE, Łódź! 東京abc"), "cafe strasse lodz 東 京 abc ");
        for text in ["がっこう", "한국어", "Ångström"] {
            assert_eq!(fold(text), fold(&text.nfd().collect::<String>()));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_query_is_only_quoted_words_and_any_text_has_a_snippet(
            query in r#"[a"*():^½⑴é東 -]{0,12}"#,
            text in r"[aé東\u{301} \n]{0,300}",
        ) {
            let query = Query::parse(&query);
            let is_plain = |c: char| !c.is_ascii() || c.is_ascii_alphanumeric();
            prop_assert!(query.0.iter().flat_map(|term| &term.words).all(|w| w.chars().all(is_plain)));
            prop_assert!(query.snippet(&text).len() <= SNIPPET_BYTES + 10);
        }
    }
}
