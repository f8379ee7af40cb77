//! Parses what someone searches for: words in any of their forms, quoted phrases, and `OR`.
//!
//! A query is a list of *parts*, all of which a page should have. A part is one *term*, or several
//! that `OR` joins. A term is a word or a phrase.

mod language;
mod snippet;
mod term;

use std::cmp::Reverse;

pub use language::language_of;
use rust_stemmers::{Algorithm, Stemmer};
use term::Term;

const MAX_QUERY_BYTES: usize = 2048;
const MAX_TERMS: usize = 32;

#[derive(Debug, thiserror::Error)]
#[error("A query needs a word, and at most 2,048 bytes.")]
pub struct InvalidQuery;

/// Refuses a query that is blank or too long, in a search by words or by meaning.
pub fn check_query(query: &str) -> Result<(), InvalidQuery> {
    if query.trim().is_empty() || query.len() > MAX_QUERY_BYTES {
        return Err(InvalidQuery);
    }
    Ok(())
}

pub struct Query {
    parts: Vec<Vec<Term>>,
}

/// One part of a query, as words to show the user and as an FTS5 query.
pub struct Part {
    pub words: String,
    pub fts5: String,
}

impl Query {
    pub fn parse(text: &str) -> Self {
        let mut parts: Vec<Vec<Term>> = Vec::new();
        let mut term_count = 0;
        let mut follows_or = false;
        for token in tokenize(text) {
            if term_count == MAX_TERMS {
                break;
            }
            let term = match token {
                Token::Bare("OR") if !parts.is_empty() => {
                    follows_or = true;
                    continue;
                }
                Token::Bare(text) => Term::bare(text),
                Token::Quoted(text) => Term::quoted(text),
            };
            let Some(term) = term else { continue };
            match parts.last_mut() {
                Some(part) if follows_or => part.push(term),
                _ => parts.push(vec![term]),
            }
            term_count += 1;
            follows_or = false;
        }

        // Filler words are dropped, unless the query has nothing else.
        let is_meaningful = |part: &Vec<Term>| part.iter().any(|term| !term.is_filler());
        if parts.iter().any(is_meaningful) {
            parts.retain(is_meaningful);
        }
        Self { parts }
    }

    /// Lets the query's words match their other forms too. `words_starting` must return the words
    /// in the wiki that start with a given text.
    pub fn add_forms<E>(
        &mut self,
        language: Algorithm,
        words_starting: impl Fn(&str) -> Result<Vec<String>, E>,
    ) -> Result<(), E> {
        let stemmer = Stemmer::create(language);
        for term in self.parts.iter_mut().flatten() {
            term.add_forms(&stemmer, &words_starting)?;
        }
        Ok(())
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.parts.iter().map(|terms| {
            let mut phrases = Vec::new();
            let mut alternatives = Vec::new();
            for term in terms {
                phrases.push(term.phrase());
                term.push_fts5_alternatives(&mut alternatives);
            }
            Part { words: phrases.join(" OR "), fts5: format!("({})", alternatives.join(" OR ")) }
        })
    }

    /// Returns the FTS5 query that has `operator`, such as `" AND "`, between the parts.
    pub fn to_fts5(&self, operator: &str) -> String {
        let parts: Vec<String> = self.parts().map(|part| part.fts5).collect();
        parts.join(operator)
    }

    /// Returns, for each part, the first word of each of its terms.
    pub fn first_words(&self) -> impl Iterator<Item = Vec<&str>> {
        self.parts.iter().map(|terms| terms.iter().map(Term::first_word).collect())
    }

    /// Returns the text around the longest term that is in `text`, or else the start of `text`.
    pub fn snippet(&self, text: &str) -> String {
        let mut terms: Vec<&Term> = self.parts.iter().flatten().collect();
        terms.sort_by_key(|term| Reverse(term.word_bytes()));
        let offset = terms.iter().find_map(|term| term.find_in(text)).unwrap_or(0);
        snippet::around(text, offset)
    }
}

enum Token<'a> {
    /// Text between white space, outside double quotes.
    Bare(&'a str),
    /// Text between double quotes, or after one that is never closed.
    Quoted(&'a str),
}

fn tokenize(text: &str) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    let mut is_quoted = false;
    for piece in text.split('"') {
        if is_quoted {
            tokens.push(Token::Quoted(piece));
        } else {
            tokens.extend(piece.split_whitespace().map(Token::Bare));
        }
        is_quoted = !is_quoted;
    }
    tokens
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
            let mut words = query.parts.iter().flatten().flat_map(|term| &term.words);
            prop_assert!(words.all(|word| word.chars().all(is_plain)));
            prop_assert!(query.snippet(&text).len() <= snippet::SNIPPET_BYTES + 10);
        }
    }
}
