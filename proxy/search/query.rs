//! What someone searches for: words in any of their forms, phrases, and `OR`.

use std::collections::BTreeMap;

use rust_stemmers::{Algorithm, Stemmer};

use super::words::{fold, fold_into, spans, stands_alone};

const MAX_TERMS: usize = 32;
const MOST_FORMS: usize = 24;
const SNIPPET_BYTES: usize = 200;
/// They make a question of it, and say nothing of the page that answers.
const FILLERS: &str = "a about an and any are as at be been by can could did do does for from had \
    has have how i if in is it its me my of on or our should so that the their there this to us was \
    we were what when where which who whom whose why will with would you your";

#[derive(Debug, thiserror::Error)]
#[error("A query needs a word, and at most 2,048 bytes.")]
pub struct InvalidQuery;

/// Refuses a query that is blank or too long, in a search by words or by meaning.
pub fn check_query(query: &str) -> Result<(), InvalidQuery> {
    if query.trim().is_empty() || query.len() > 2048 {
        return Err(InvalidQuery);
    }
    Ok(())
}

/// Whose word forms count, by the wiki's language.
pub fn language_of(preferences: &BTreeMap<String, String>) -> Algorithm {
    use Algorithm::*;
    let code = preferences
        .get("SITE_LANG")
        .and_then(|code| code.get(..2))
        .unwrap_or_default()
        .to_lowercase();
    let known = [
        ("da", Danish),
        ("de", German),
        ("es", Spanish),
        ("fi", Finnish),
        ("fr", French),
        ("hu", Hungarian),
        ("it", Italian),
        ("nb", Norwegian),
        ("nl", Dutch),
        ("no", Norwegian),
        ("pt", Portuguese),
        ("ro", Romanian),
        ("ru", Russian),
        ("sv", Swedish),
        ("tr", Turkish),
    ];
    known.into_iter().find(|(name, _)| *name == code).map_or(English, |(_, language)| language)
}

/// Parts that a page should all have. Each is one of several terms.
pub struct Query(Vec<Vec<Term>>);

/// Words that must come one after the other.
struct Term {
    words: Vec<String>,
    /// Whether the last may be just the start of a word.
    is_open: bool,
    /// Other words of the wiki's with the same stem.
    forms: Vec<String>,
    is_filler: bool,
}

impl Query {
    pub fn parse(text: &str) -> Self {
        let term = |text: &str, is_quoted: bool| {
            let text = if is_quoted {
                text
            } else {
                text.trim_end_matches('?').trim_end_matches("'s").trim_end_matches("’s")
            };
            let words: Vec<String> =
                fold(text).split_ascii_whitespace().take(MAX_TERMS).map(str::to_owned).collect();
            let last = words.last()?.as_str();
            let is_open =
                !is_quoted && last.chars().count() >= 3 && !last.starts_with(stands_alone);
            // `IT` and `US` are names.
            let is_a_name = text.len() > 1 && !text.contains(char::is_lowercase);
            let is_filler = !is_quoted
                && !is_a_name
                && words.len() == 1
                && FILLERS.split(' ').any(|word| word == last);
            Some(Term { words, is_open, forms: Vec::new(), is_filler })
        };
        let pieces =
            text.split('"').zip([false, true].into_iter().cycle()).flat_map(|(part, is_quoted)| {
                let pieces = if is_quoted { vec![part] } else { part.split_whitespace().collect() };
                pieces.into_iter().map(move |piece| (piece, is_quoted))
            });
        let (mut parts, mut joins, mut count): (Vec<Vec<Term>>, _, _) = (Vec::new(), false, 0);
        for (piece, is_quoted) in pieces {
            if piece == "OR" && !is_quoted && !parts.is_empty() {
                joins = true;
            } else if let Some(term) = term(piece, is_quoted).filter(|_| count < MAX_TERMS) {
                count += 1;
                match parts.last_mut().filter(|_| std::mem::take(&mut joins)) {
                    Some(last) => last.push(term),
                    None => parts.push(vec![term]),
                }
            }
        }
        let says_something = |part: &Vec<Term>| part.iter().any(|term| !term.is_filler);
        if parts.iter().any(says_something) {
            parts.retain(says_something);
        }
        Self(parts)
    }

    /// `words_starting` lists the wiki's own words.
    pub fn add_forms<E>(
        &mut self,
        language: Algorithm,
        words_starting: impl Fn(&str) -> Result<Vec<String>, E>,
    ) -> Result<(), E> {
        let stemmer = Stemmer::create(language);
        for term in self.0.iter_mut().flatten().filter(|term| term.is_open && term.words.len() == 1)
        {
            let (word, stem) = (&term.words[0], stemmer.stem(&term.words[0]));
            // A stem's last letter may be in none of its words, as in `polici`.
            let start: String = stem.chars().take((stem.chars().count() - 1).max(3)).collect();
            let is_a_form =
                |other: &String| !other.starts_with(word) && stemmer.stem(other) == stem;
            term.forms =
                words_starting(&start)?.into_iter().filter(is_a_form).take(MOST_FORMS).collect();
        }
        Ok(())
    }

    /// Each in words, and for FTS5. A whole word matches twice, and so ranks above its other forms.
    pub fn parts(&self) -> impl Iterator<Item = (String, String)> {
        self.0.iter().map(|part| {
            let (mut shown, mut choices) = (Vec::new(), Vec::new());
            for Term { words, is_open, forms, .. } in part {
                shown.push(words.join(" "));
                choices.push(format!("\"{}\"", words.join(" ")));
                choices.extend(is_open.then(|| format!("\"{}\"*", words.join(" "))));
                choices.extend(forms.iter().map(|form| format!("\"{form}\"")));
            }
            (shown.join(" OR "), format!("({})", choices.join(" OR ")))
        })
    }

    pub fn to_fts5(&self, joint: &str) -> String {
        self.parts().map(|(_, fts5)| fts5).collect::<Vec<_>>().join(joint)
    }

    /// The first word of each term of each part.
    pub fn first_words(&self) -> impl Iterator<Item = Vec<&str>> {
        self.0.iter().map(|part| part.iter().map(|term| term.words[0].as_str()).collect())
    }

    /// The text around the longest term that is in it, or else its beginning.
    pub fn snippet(&self, text: &str) -> String {
        let mut terms: Vec<&Term> = self.0.iter().flatten().collect();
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
            folded == *wanted
                || (may_go_on && folded.starts_with(wanted))
                || self.forms.contains(&folded)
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

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_query_is_only_quoted_words_and_any_text_has_a_snippet(
            query in r#"[a"*():^½⑴é東 -]{0,12}"#,
            text in r"[aé東\u{301} \n]{0,300}",
        ) {
            let query = Query::parse(&query);
            let is_plain = |c: char| !c.is_ascii() || c.is_ascii_alphanumeric();
            prop_assert!(query.0.iter().flatten().flat_map(|term| &term.words).all(|w| w.chars().all(is_plain)));
            prop_assert!(query.snippet(&text).len() <= SNIPPET_BYTES + 10);
        }
    }
}
