//! Splits text into the words that search compares: without case or accents, and with each
//! character of a script that has no spaces as a word of its own.

use std::iter;
use std::ops::Range;

use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

pub fn is_word_by_itself(c: char) -> bool {
    matches!(
        c as u32,
        0x0e00..=0x0eff | 0x1000..=0x109f | 0x1780..=0x17ff // Thai, Lao, Myanmar, Khmer
        | 0x2e80..=0x9fff | 0xf900..=0xfaff | 0x20000..=0x3ffff | 0xff66..=0xff9d // CJK
        | 0x1100..=0x115f | 0xac00..=0xd7af // Hangul syllables, and the jamo that begin one
    )
}

/// Returns whether `c` belongs to the character before it: it is a combining mark, a Hangul jamo
/// that continues a syllable, or a half-width katakana sound mark.
fn attaches_to_previous(c: char) -> bool {
    is_combining_mark(c) || matches!(c as u32, 0x1160..=0x11ff | 0xff9e | 0xff9f)
}

/// Returns the range of bytes of each word in `text`.
pub fn spans(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut chars = text.char_indices().peekable();
    iter::from_fn(move || {
        let (start, first) = chars.find(|(_, c)| c.is_alphanumeric())?;
        while chars.next_if(|(_, c)| continues_word(first, *c)).is_some() {}
        let end = chars.peek().map_or(text.len(), |(offset, _)| *offset);
        Some(start..end)
    })
}

/// Returns whether `c` is part of the word that began with `first`.
fn continues_word(first: char, c: char) -> bool {
    if c.is_ascii() {
        return c.is_ascii_alphanumeric() && !is_word_by_itself(first);
    }
    attaches_to_previous(c)
        || (c.is_alphanumeric() && !is_word_by_itself(c) && !is_word_by_itself(first))
}

/// Appends `word` to `folded`, in lower case and without accents.
pub fn fold_into(folded: &mut String, word: &str) {
    if word.is_ascii() {
        folded.extend(word.chars().map(|c| c.to_ascii_lowercase()));
        return;
    }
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
            // Decomposing can give punctuation, as `⑴` gives `(1)`, which FTS5 would split at.
            _ if c.is_ascii() && !c.is_ascii_alphanumeric() => {}
            _ => folded.push(c),
        }
    }
}

/// Returns whether `c` is a Latin, Greek or Cyrillic accent, or a vowel point of Hebrew or Arabic.
fn is_accent(c: char) -> bool {
    matches!(c as u32, 0x300..=0x36f | 0x591..=0x5c7 | 0x64b..=0x65f)
}

/// Returns the folded words of `text`, each followed by a space.
pub fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for span in spans(text) {
        fold_into(&mut folded, &text[span]);
        folded.push(' ');
    }
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_accents_and_composition_make_no_difference() {
        assert_eq!(fold("Cafe\u{301} STRAẞE, Łódź! 東京abc"), "cafe strasse lodz 東 京 abc ");
        for text in ["がっこう", "한국어", "Ångström"] {
            assert_eq!(fold(text), fold(&text.nfd().collect::<String>()));
        }
    }
}
