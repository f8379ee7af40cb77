//! Page and attachment names, by Otterwiki's rules.
//!
//! A page's *stem* is its file's path without `.md`. It is also the folder of its attachments.

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;

use super::names::{fault_of, is_space, sanitize};

/// A name that a page or an attachment cannot have. The text says why, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidName(String);

type Result<T> = std::result::Result<T, InvalidName>;

/// The preferences that decide what a name or a link means.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamingStyle {
    pub retain_case: bool,
    /// `[[Page|Title]]` instead of `[[Title|Page]]`.
    pub link_first: bool,
    pub underscore_is_space: bool,
}

/// A page's path as a caller gave it, less what Otterwiki removes from one.
#[derive(Clone, Debug)]
pub struct PagePath {
    clean: String,
    /// Set if it ended in `.md`, and so may mean exactly that file.
    file: Option<String>,
}

impl PagePath {
    pub fn parse(text: &str) -> Result<Self> {
        let refuse = |why: &str| Err(InvalidName(format!("That path cannot be a page: {why}.")));
        if text.len() > 4096 {
            return refuse("it is too long");
        }
        // Otterwiki would drop the dots, and the caller would get a page that they did not mean.
        if text.split(['/', '\\']).any(|part| part == ".." || part.eq_ignore_ascii_case(".git")) {
            return refuse("it has `..` or `.git` in it. Give the path from the top of the wiki");
        }
        let clean = sanitize(text);
        if clean.is_empty() {
            return refuse("it has no letter or digit");
        }
        Ok(Self { clean, file: text.ends_with(".md").then(|| text.trim_start_matches('/').into()) })
    }

    pub fn as_str(&self) -> &str {
        &self.clean
    }

    pub fn exact_file(&self) -> Option<&str> {
        self.file.as_deref()
    }
}

/// Where a file goes when `old` moves to `new`, if it is that page's or is below it.
pub fn moved(file: &str, old: &str, new: &str) -> Option<String> {
    let rest = file.strip_prefix(old)?;
    (rest == ".md" || rest.starts_with('/')).then(|| format!("{new}{rest}"))
}

/// The preference by which page names keep their capitals.
pub const RETAINS_CASE: &str = "RETAIN_PAGE_NAME_CASE";

/// Whether Otterwiki takes the value of a preference for "on".
pub fn means_on(value: &str) -> bool {
    matches!(&*value.to_lowercase(), "true" | "yes")
}

pub fn retains_case(preferences: &BTreeMap<String, String>) -> bool {
    preferences.get(RETAINS_CASE).is_some_and(|value| means_on(value))
}

/// Refuses a file that the repository cannot hold.
pub fn check_storable(file: &str) -> Result<()> {
    fault_of(file).map_or(Ok(()), |fault| {
        Err(InvalidName(format!("The name {file:?} cannot be used: {fault}. Rename or remove it.")))
    })
}

/// The name that Otterwiki would store an upload under.
pub fn attachment_name(text: &str) -> Result<String> {
    let name: String = text.nfkc().filter(|c| !c.is_ascii_control()).collect();
    let name = name.trim_matches(is_space).trim_end_matches('.').trim_matches(is_space);
    let fault = if name.contains(['/', '\\']) {
        "it has a slash in it"
    } else if name.is_empty() {
        "it is empty"
    } else if name.ends_with(".md") {
        "a .md file is a page, so write it as one"
    } else {
        return Ok(name.to_owned());
    };
    Err(InvalidName(format!("That filename cannot be used: {fault}.")))
}

impl NamingStyle {
    pub fn of(preferences: &BTreeMap<String, String>) -> Self {
        let value = |name: &str| preferences.get(name).map_or(String::new(), |v| v.to_lowercase());
        let link_style = value("WIKILINK_STYLE").replace('_', "");
        Self {
            retain_case: retains_case(preferences),
            link_first: matches!(link_style.trim(), "linktitle" | "pagenametitle"),
            underscore_is_space: means_on(&value("TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES")),
        }
    }

    pub fn stem(&self, path: &PagePath) -> String {
        self.fold(&path.clean)
    }

    /// The stem that Otterwiki would look for at this address.
    pub fn stem_of(&self, text: &str) -> String {
        self.fold(&sanitize(text))
    }

    fn fold(&self, clean: &str) -> String {
        if self.retain_case { clean.to_owned() } else { clean.to_lowercase() }
    }

    /// A stem as Otterwiki writes it in addresses. It always leads back to the same stem.
    pub fn display(&self, stem: &str) -> String {
        let titled = title_case(stem);
        if !self.retain_case && self.stem_of(&titled) == stem { titled } else { stem.to_owned() }
    }

    /// The name at the top of the page. A heading that spells the name sets its case.
    pub fn title(&self, stem: &str, heading: Option<&str>) -> String {
        let last = stem.rsplit('/').next().unwrap_or(stem);
        let name = match heading {
            _ if self.retain_case => last.to_owned(),
            Some(heading) if heading != last && heading.to_lowercase() == last => heading.into(),
            _ => title_case(last),
        };
        if self.underscore_is_space { name.replace('_', " ") } else { name }
    }
}

/// Python's `str.title`, but as in Otterwiki an apostrophe starts no word and `ß` stays.
fn title_case(text: &str) -> String {
    let (mut titled, mut in_word) = (String::with_capacity(text.len()), false);
    for c in text.chars() {
        let is_georgian = ('\u{10d0}'..='\u{10ff}').contains(&c);
        if in_word || c == 'ß' || is_georgian {
            titled.push(c);
        } else {
            titled.extend(c.to_uppercase());
        }
        in_word = c == '\'' || c.is_lowercase() || c.is_uppercase();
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
