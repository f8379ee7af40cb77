//! Parses and displays the names of pages and attachments, by Otterwiki's rules.
//!
//! A page's *stem* is its file's path without `.md`. It is also the folder of its attachments.

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;

use super::names::{self, is_python_space, sanitize, why_not_storable};

/// This limits a path as a caller gives it, before it is sanitized.
const MAX_INPUT_BYTES: usize = 4096;

/// A name that a page or an attachment cannot have. The text says why, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidName(String);

type Result<T> = std::result::Result<T, InvalidName>;

/// A page's path as a caller gave it, without the characters that Otterwiki removes from a path.
#[derive(Clone, Debug)]
pub struct PagePath {
    sanitized: String,
    exact_file: Option<String>,
}

impl PagePath {
    pub fn parse(text: &str) -> Result<Self> {
        let refuse = |why: &str| Err(InvalidName(format!("That path cannot be a page: {why}.")));
        if text.len() > MAX_INPUT_BYTES {
            return refuse("it is too long");
        }
        // Otterwiki would drop the dots, and the caller would get a page that they did not mean.
        if text.split(['/', '\\']).any(|part| part == ".." || part.eq_ignore_ascii_case(".git")) {
            return refuse("it has `..` or `.git` in it. Give the path from the top of the wiki");
        }
        let sanitized = sanitize(text);
        if sanitized.is_empty() {
            return refuse("it has no letter or digit");
        }
        let exact_file = text.ends_with(".md").then(|| text.trim_start_matches('/').into());
        Ok(Self { sanitized, exact_file })
    }

    pub fn as_str(&self) -> &str {
        &self.sanitized
    }

    /// Returns the unsanitized path if it ended in `.md`, since the caller may then mean exactly
    /// that file.
    pub fn exact_file(&self) -> Option<&str> {
        self.exact_file.as_deref()
    }
}

/// Returns where `file` goes when the stem `old` moves to `new`. Returns `None` if it is neither
/// that page's file nor below that page.
pub fn path_after_move(file: &str, old: &str, new: &str) -> Option<String> {
    let rest = file.strip_prefix(old)?;
    (rest == ".md" || rest.starts_with('/')).then(|| format!("{new}{rest}"))
}

/// Refuses a file that the repository cannot hold.
pub fn check_storable(file: &str) -> Result<()> {
    let Some(fault) = why_not_storable(file) else { return Ok(()) };
    Err(InvalidName(format!("The name {file:?} cannot be used: {fault}. Rename or remove it.")))
}

/// Returns the name that Otterwiki would store an upload under.
pub fn attachment_name(text: &str) -> Result<String> {
    let refuse = |why: &str| Err(InvalidName(format!("That filename cannot be used: {why}.")));
    let name: String = text.nfkc().filter(|c| !c.is_ascii_control()).collect();
    let name =
        name.trim_matches(is_python_space).trim_end_matches('.').trim_matches(is_python_space);
    if name.contains(['/', '\\']) {
        return refuse("it has a slash in it");
    }
    if name.is_empty() {
        return refuse("it is empty");
    }
    if name.ends_with(".md") {
        return refuse("a .md file is a page, so write it as one");
    }
    Ok(name.to_owned())
}

/// The name of the preference by which page names keep their capitals.
pub const RETAINS_CASE: &str = "RETAIN_PAGE_NAME_CASE";

/// Returns whether Otterwiki takes the value of a preference for "on".
pub fn means_on(value: &str) -> bool {
    matches!(&*value.to_lowercase(), "true" | "yes")
}

pub fn retains_case(preferences: &BTreeMap<String, String>) -> bool {
    preferences.get(RETAINS_CASE).is_some_and(|value| means_on(value))
}

/// The preferences that decide what a name or a link means.
///
/// Each wiki's index stores the `Debug` form of this type, so renaming the type or a field makes
/// every index read its files again.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamingStyle {
    pub retain_case: bool,
    /// Whether a wiki link is written `[[Page|Title]]` instead of `[[Title|Page]]`.
    pub link_first: bool,
    pub underscore_is_space: bool,
}

impl NamingStyle {
    pub fn of(preferences: &BTreeMap<String, String>) -> Self {
        let value_of = |name: &str| preferences.get(name).map_or("", String::as_str);
        let link_style = value_of("WIKILINK_STYLE").to_lowercase().replace('_', "");
        Self {
            retain_case: retains_case(preferences),
            link_first: matches!(link_style.trim(), "linktitle" | "pagenametitle"),
            underscore_is_space: means_on(value_of("TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES")),
        }
    }

    pub fn stem(&self, path: &PagePath) -> String {
        if self.retain_case { path.sanitized.clone() } else { path.sanitized.to_lowercase() }
    }

    /// Returns the stem that Otterwiki would look for at `address`.
    pub fn stem_of(&self, address: &str) -> String {
        names::stem_of(address, self.retain_case)
    }

    /// Spells a stem as Otterwiki writes it in addresses. The result always leads back to the same
    /// stem.
    pub fn display(&self, stem: &str) -> String {
        let titled = title_case(stem);
        if !self.retain_case && self.stem_of(&titled) == stem { titled } else { stem.to_owned() }
    }

    /// Returns the name that Otterwiki shows at the top of the page. Where case is not retained, a
    /// `heading` that spells the name with capitals sets its case.
    pub fn title(&self, stem: &str, heading: Option<&str>) -> String {
        let name = stem.rsplit('/').next().unwrap_or(stem);
        let title = if self.retain_case {
            name.to_owned()
        } else if let Some(heading) = heading
            && heading != name
            && heading.to_lowercase() == name
        {
            heading.to_owned()
        } else {
            title_case(name)
        };
        if self.underscore_is_space { title.replace('_', " ") } else { title }
    }
}

/// Capitalizes each word, like Python's `str.title`. As in Otterwiki, an apostrophe starts no word
/// and `ß` stays as it is.
fn title_case(text: &str) -> String {
    let mut titled = String::with_capacity(text.len());
    let mut is_in_word = false;
    for c in text.chars() {
        // Georgian letters have an upper case, but title case does not use it.
        let is_georgian = ('\u{10d0}'..='\u{10ff}').contains(&c);
        if is_in_word || c == 'ß' || is_georgian {
            titled.push(c);
        } else {
            titled.extend(c.to_uppercase());
        }
        is_in_word = c == '\'' || c.is_lowercase() || c.is_uppercase();
    }
    titled
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn names_are_cleaned_and_shown_as_otterwiki_does() {
        let style = NamingStyle::default();
        for (typed, stem, shown) in [
            ("/Notes//What's new?.md", "notes/what's new", "Notes/What's New"),
            ("--v1.2 ßeta", "v12 ßeta", "V12 ßeta"),
            ("Cafe\u{301}", "café", "Café"),
            ("ırmak", "ırmak", "ırmak"),
            ("a_b-c", "a_b-c", "A_B-C"),
        ] {
            assert_eq!(style.stem(&PagePath::parse(typed).unwrap()), stem);
            assert_eq!(style.display(stem), shown);
        }
        assert_eq!(style.title("apps/ios notes", Some("iOS notes")), "iOS notes");
        assert_eq!(style.title("apps/ios notes", Some("Other")), "Ios Notes");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_path_leaves_the_repository(text in r"([./\\．／ -]|\.\.|\.git|[aİß])*") {
            if let Ok(path) = PagePath::parse(&text) {
                let stem = NamingStyle::default().stem(&path);
                prop_assert!(stem.split('/').all(|part| !part.is_empty() && !part.contains('.')));
            }
            if let Ok(name) = attachment_name(&text) {
                prop_assert!(!name.contains('/') && name != "." && name != "..");
            }
        }
    }
}
