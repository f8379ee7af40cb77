//! Matches the names of protection rules against paths, in every spelling.
//!
//! Otterwiki can reach one page by several spellings of its name, depending on its preferences. A
//! rule that missed one of them would leave a way around it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;
use url::Url;

use super::Coverage;
use crate::base::names::Invalid;

const MAX_PATH_BYTES: usize = 1024;
/// How much of a rejected path an error message quotes.
const MAX_QUOTED_BYTES: usize = 80;

/// A page or folder with everything below it: its attachments, its subpages and theirs. It is
/// never the whole wiki. Protection rules and past moves name parts of a wiki in this way.
///
/// A subtree covers every spelling of its name, and two subtrees are equal if their keys are.
#[derive(Clone, Debug)]
pub struct Subtree {
    /// The name as it was given, without `.md`. This is what is stored and shown to people.
    name: String,
    key: PathKey,
}

/// A path in the normal form in which paths are compared, so that `Team/Café_Notes.md` and
/// `team/café notes` are equal. It lacks everything that Otterwiki could ignore in a path under
/// any of its preferences.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathKey(String);

impl PathKey {
    /// Returns the key of a file's or a page's path. A final `.md` is dropped, so a page has the
    /// same key as the folder of its attachments.
    pub fn of(path: &str) -> Self {
        if path.is_ascii() {
            return Self::of_folder(without_md(path));
        }
        // The `.md` may be written in other characters, such as full-width ones.
        let normalized: String = path.nfkc().collect();
        Self::of_folder(without_md(&normalized))
    }

    /// Returns the key of a folder's path, in which a final `.md` is part of the name.
    pub fn of_folder(path: &str) -> Self {
        let folded: String = if path.is_ascii() {
            path.chars().map(|c| c.to_ascii_lowercase()).filter_map(fold_character).collect()
        } else {
            // The path is normalized twice, since a letter and its accent may meet only once the
            // characters between them are gone.
            path.nfkc().flat_map(char::to_lowercase).filter_map(fold_character).nfkc().collect()
        };
        let parts: Vec<&str> =
            folded.split('/').map(trim_part).filter(|part| !part.is_empty()).collect();
        Self(parts.join("/"))
    }

    pub(super) fn of_entry(path: &str, is_folder: bool) -> Self {
        if is_folder { Self::of_folder(path) } else { Self::of(path) }
    }

    /// Returns this key relative to `outer`, which is empty if the two are equal. Returns `None`
    /// if this key is neither `outer` nor below it.
    pub fn relative_to(&self, outer: &Self) -> Option<&str> {
        let rest = self.0.strip_prefix(&outer.0)?;
        if rest.is_empty() || outer.0.is_empty() {
            return Some(rest);
        }
        rest.strip_prefix('/')
    }

    /// Whether this key is `outer` or is below it.
    pub fn is_within(&self, outer: &Self) -> bool {
        self.relative_to(outer).is_some()
    }

    /// Returns the keys of the folders above this key, from the top down, and then the key itself.
    pub fn prefixes(&self) -> impl Iterator<Item = Self> {
        path_prefixes(&self.0).map(|prefix| Self(prefix.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Returns the number of parts in the path. The top of the wiki has none.
    pub fn depth(&self) -> usize {
        self.0.split_terminator('/').count()
    }
}

/// Returns what a lower-case character counts as in a key, or `None` if it is ignored.
fn fold_character(character: char) -> Option<char> {
    match character {
        '?' | '|' | '$' | '.' | '!' | '#' | '\\' => None,
        '_' => Some(' '),
        // Greek has two lower-case forms of `Σ`.
        'ς' => Some('σ'),
        other => Some(other),
    }
}

/// Takes the blanks off both ends of one part of a path, and the dashes off its start.
fn trim_part(part: &str) -> &str {
    let is_blank = |c: char| c.is_whitespace() || c.is_control();
    part.trim_start_matches(|c| c == '-' || is_blank(c)).trim_end_matches(is_blank)
}

/// Returns `a`, `a/b` and `a/b/c` for the path `a/b/c`.
pub(super) fn path_prefixes(path: &str) -> impl Iterator<Item = &str> {
    let folders = path.match_indices('/').map(|(slash, _)| &path[..slash]);
    folders.chain([path])
}

/// Returns `path` without a final `.md`, in any letter case.
pub(super) fn without_md(path: &str) -> &str {
    let start = path.len().saturating_sub(".md".len());
    if path.get(start..).is_some_and(|end| end.eq_ignore_ascii_case(".md")) {
        &path[..start]
    } else {
        path
    }
}

impl Subtree {
    /// Returns the subtree at `stem`, which is a path without `.md`. Returns `None` if that would
    /// be the whole wiki.
    pub fn at(stem: &str) -> Option<Self> {
        let key = PathKey::of_folder(stem);
        if key.depth() == 0 {
            return None;
        }
        Some(Self { name: stem.into(), key })
    }

    pub fn key(&self) -> &PathKey {
        &self.key
    }

    pub fn covers(&self, key: &PathKey) -> bool {
        key.is_within(&self.key)
    }

    /// Returns how much of the file or folder at `path` is in this subtree.
    pub fn coverage(&self, path: &str, is_folder: bool) -> Coverage {
        let key = PathKey::of_entry(path, is_folder);
        if self.covers(&key) {
            Coverage::All
        } else if is_folder && self.key.is_within(&key) {
            Coverage::Part
        } else {
            Coverage::Nothing
        }
    }

    pub fn as_str(&self) -> &str {
        &self.name
    }
}

/// Parses a path as people type it, or a page's address as they paste it.
impl FromStr for Subtree {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |why| {
            let quoted = &text[..text.floor_char_boundary(MAX_QUOTED_BYTES)];
            Invalid(format!("{quoted:?} is not a page or a folder: {why}"))
        };
        let pasted_path = path_of_web_address(text);
        let path = pasted_path.as_deref().unwrap_or(text);
        let stem = without_md(path.trim().trim_matches('/'));
        if stem.len() > MAX_PATH_BYTES || stem.contains(char::is_control) {
            return Err(invalid("it is over 1,024 bytes, or has a control character"));
        }
        if stem.contains(['*', '\\']) || stem.split('/').any(|part| part == "..") {
            return Err(invalid("give one path from the top of the wiki, with / and no * or .."));
        }
        Self::at(stem).ok_or_else(|| invalid("it would be the whole wiki"))
    }
}

/// Returns the decoded path of `text`, or `None` if `text` is not a web address.
fn path_of_web_address(text: &str) -> Option<String> {
    let url = Url::parse(text).ok()?;
    if !url.scheme().starts_with("http") || !text.contains("://") {
        return None;
    }
    Some(percent_decode_str(url.path()).decode_utf8_lossy().into_owned())
}

impl fmt::Display for Subtree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl serde::Serialize for Subtree {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.name)
    }
}

/// A stored subtree skips the checks of `from_str`, since a page can be renamed to any name.
impl<'de> serde::Deserialize<'de> for Subtree {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stem = String::deserialize(deserializer)?;
        Self::at(&stem).ok_or_else(|| serde::de::Error::custom("it names no page or folder"))
    }
}

impl PartialEq for Subtree {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Subtree {}

impl Hash for Subtree {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}
