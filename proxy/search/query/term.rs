//! Decides what one word or phrase of a query matches, in the index and in a page's text.

use rust_stemmers::Stemmer;

use crate::search::words::{fold, fold_into, is_word_by_itself, spans};

const MAX_WORDS: usize = 32;
const MAX_FORMS: usize = 24;
/// A shorter word matches only itself.
const MIN_PREFIX_CHARS: usize = 3;
/// These words make a query into a question, and say nothing of the page that answers it.
const FILLERS: &str = "a about an and any are as at be been by can could did do does for from had \
    has have how i if in is it its me my of on or our should so that the their there this to us \
    was we were what when where which who whom whose why will with would you your";

/// Words that must come one after the other.
pub(super) struct Term {
    /// The folded words. There is at least one.
    pub words: Vec<String>,
    /// Whether the last word also matches the longer words that start with it.
    is_prefix: bool,
    /// Other words in the wiki that have the same stem as the term's only word.
    forms: Vec<String>,
    is_filler: bool,
}

impl Term {
    /// Makes the term for an exact phrase. Returns `None` if `text` has no word.
    pub fn quoted(text: &str) -> Option<Self> {
        let words = folded_words(text);
        if words.is_empty() {
            return None;
        }
        Some(Self { words, is_prefix: false, forms: Vec::new(), is_filler: false })
    }

    /// Makes the term for text outside quotes, which may still be several words, as `e-mail` is.
    /// Returns `None` if `text` has no word.
    pub fn bare(text: &str) -> Option<Self> {
        let text = text.trim_end_matches('?').trim_end_matches("'s").trim_end_matches("’s");
        let words = folded_words(text);
        let last = words.last()?.as_str();
        let is_prefix =
            last.chars().count() >= MIN_PREFIX_CHARS && !last.starts_with(is_word_by_itself);
        // `IT` and `US` are names, although `it` and `us` are fillers.
        let is_acronym = text.len() > 1 && !text.contains(char::is_lowercase);
        let is_filler =
            !is_acronym && words.len() == 1 && FILLERS.split(' ').any(|filler| filler == last);
        Some(Self { words, is_prefix, forms: Vec::new(), is_filler })
    }

    pub fn is_filler(&self) -> bool {
        self.is_filler
    }

    pub fn first_word(&self) -> &str {
        &self.words[0]
    }

    pub fn phrase(&self) -> String {
        self.words.join(" ")
    }

    /// Returns the length of all the words together.
    pub fn word_bytes(&self) -> usize {
        self.words.iter().map(String::len).sum()
    }

    /// Looks for the other forms of the term, if it is a single word that matches as a prefix.
    pub fn add_forms<E>(
        &mut self,
        stemmer: &Stemmer,
        words_starting: &impl Fn(&str) -> Result<Vec<String>, E>,
    ) -> Result<(), E> {
        if !self.is_prefix || self.words.len() != 1 {
            return Ok(());
        }
        let word = &self.words[0];
        let stem = stemmer.stem(word);
        // A word that is nothing but an ending, as the Turkish `leri` is, has no other forms.
        if stem.is_empty() {
            return Ok(());
        }
        // A stem's last letter may not be in all of its words: the stem of `policy` is `polici`.
        let shared_chars = (stem.chars().count() - 1).max(MIN_PREFIX_CHARS);
        let shared_start: String = stem.chars().take(shared_chars).collect();
        let candidates = words_starting(&shared_start)?;
        // The words that start with `word` match already.
        let is_form = |other: &String| !other.starts_with(word) && stemmer.stem(other) == stem;
        self.forms = candidates.into_iter().filter(is_form).take(MAX_FORMS).collect();
        Ok(())
    }

    /// Appends each FTS5 phrase that the term matches. A whole word matches both as itself and as a
    /// prefix, and so ranks above its other forms.
    pub fn push_fts5_alternatives(&self, alternatives: &mut Vec<String>) {
        let phrase = self.phrase();
        alternatives.push(format!("\"{phrase}\""));
        if self.is_prefix {
            alternatives.push(format!("\"{phrase}\"*"));
        }
        for form in &self.forms {
            alternatives.push(format!("\"{form}\""));
        }
    }

    /// Returns the offset of the term's first match in `text`.
    pub fn find_in(&self, text: &str) -> Option<usize> {
        let mut buffer = String::new();
        for span in spans(text) {
            let start = span.start;
            if self.matches_word(0, &text[span], &mut buffer)
                && self.matches_later_words(&text[start..], &mut buffer)
            {
                return Some(start);
            }
        }
        None
    }

    /// Returns whether the words after the first in `text` match those after the first in the term.
    fn matches_later_words(&self, text: &str, buffer: &mut String) -> bool {
        let mut later_spans = spans(text).skip(1);
        for position in 1..self.words.len() {
            let Some(span) = later_spans.next() else { return false };
            if !self.matches_word(position, &text[span], buffer) {
                return false;
            }
        }
        true
    }

    /// Returns whether `word` matches the term's word at `position`. The word is folded into
    /// `buffer`, so that a scan does not allocate for each word of a page.
    fn matches_word(&self, position: usize, word: &str, buffer: &mut String) -> bool {
        buffer.clear();
        fold_into(buffer, word);
        let folded: &String = buffer;
        let wanted = &self.words[position];
        let may_be_longer = self.is_prefix && position + 1 == self.words.len();
        folded == wanted
            || (may_be_longer && folded.starts_with(wanted))
            || self.forms.contains(folded)
    }
}

fn folded_words(text: &str) -> Vec<String> {
    fold(text).split_ascii_whitespace().take(MAX_WORDS).map(str::to_owned).collect()
}
