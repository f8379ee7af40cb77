//! Chooses the stemmer that finds the other forms of a word, by the wiki's language.

use std::collections::BTreeMap;

use rust_stemmers::Algorithm;

/// Returns the stemmer for the wiki's site language, or the English one if none is listed for it.
pub fn language_of(preferences: &BTreeMap<String, String>) -> Algorithm {
    let site_language = preferences.get("SITE_LANG").map_or("", String::as_str);
    let code = site_language.get(..2).unwrap_or_default().to_lowercase();
    match code.as_str() {
        "da" => Algorithm::Danish,
        "de" => Algorithm::German,
        "es" => Algorithm::Spanish,
        "fi" => Algorithm::Finnish,
        "fr" => Algorithm::French,
        "hu" => Algorithm::Hungarian,
        "it" => Algorithm::Italian,
        "nb" | "no" => Algorithm::Norwegian,
        "nl" => Algorithm::Dutch,
        "pt" => Algorithm::Portuguese,
        "ro" => Algorithm::Romanian,
        "ru" => Algorithm::Russian,
        "sv" => Algorithm::Swedish,
        "tr" => Algorithm::Turkish,
        _ => Algorithm::English,
    }
}
