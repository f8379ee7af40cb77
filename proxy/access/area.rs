//! A page with its attachments and all that is below it, under every spelling of its name.

use std::hash::{Hash, Hasher};
use std::str::FromStr;

use unicode_normalization::UnicodeNormalization;

use crate::base::names::Invalid;

#[derive(Clone, Debug)]
pub struct Area {
    shown: String,
    key: Key,
}

/// A path, less all that Otterwiki could ignore in it under any of its preferences.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(String);

impl Key {
    pub fn of_folder(path: &str) -> Self {
        let plain = |c| match c {
            '?' | '|' | '$' | '.' | '!' | '#' | '\\' => None,
            '_' => Some(' '),
            'ς' => Some('σ'),
            other => Some(other),
        };
        // Twice, since a letter and its accent may meet only once the rest is gone.
        let text: String = match path.is_ascii() {
            true => path.chars().map(|c| c.to_ascii_lowercase()).filter_map(plain).collect(),
            false => path.nfkc().flat_map(char::to_lowercase).filter_map(plain).nfkc().collect(),
        };
        let is_space = |c: char| c.is_whitespace() || c.is_control();
        let parts = text.split('/').map(|part| {
            part.trim_start_matches(|c| c == '-' || is_space(c)).trim_end_matches(is_space)
        });
        Self(parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/"))
    }

    /// Of a file, or of a page's path.
    pub fn of(path: &str) -> Self {
        match path.is_ascii() {
            true => Self::of_folder(without_md(path)),
            false => Self::of_folder(without_md(&path.nfkc().collect::<String>())),
        }
    }

    /// What is left of it below `outer`, if it is that or is below it.
    pub fn within(&self, outer: &Self) -> Option<&str> {
        match self.0.strip_prefix(&outer.0)? {
            rest if rest.is_empty() || outer.0.is_empty() => Some(rest),
            rest => rest.strip_prefix('/'),
        }
    }

    pub fn is_within(&self, outer: &Self) -> bool {
        self.within(outer).is_some()
    }

    /// The keys of the folders above it, from the top down, and then itself.
    pub fn levels(&self) -> impl Iterator<Item = Self> {
        let ends = self.0.match_indices('/').map(|(end, _)| end).chain([self.0.len()]);
        ends.map(|end| Self(self.0[..end].to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn depth(&self) -> usize {
        self.0.split_terminator('/').count()
    }
}

pub(super) fn without_md(path: &str) -> &str {
    let start = path.len().saturating_sub(3);
    if path.get(start..).is_some_and(|end| end.eq_ignore_ascii_case(".md")) {
        &path[..start]
    } else {
        path
    }
}

impl Area {
    /// `None` if that would be the whole wiki.
    pub fn at(stem: &str) -> Option<Self> {
        Some(Self { shown: stem.into(), key: Key::of_folder(stem) })
            .filter(|area| area.key.depth() > 0)
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    pub fn covers(&self, key: &Key) -> bool {
        key.is_within(&self.key)
    }

    pub fn as_str(&self) -> &str {
        &self.shown
    }
}

/// A path as people type it, or a page's address as they paste it.
impl FromStr for Area {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |why| {
            Invalid(format!(
                "{:?} is not a page or a folder: {why}",
                &text[..text.floor_char_boundary(80)]
            ))
        };
        let address = url::Url::parse(text)
            .ok()
            .filter(|url| url.scheme().starts_with("http") && text.contains("://"));
        let pasted = address.map(|url| {
            percent_encoding::percent_decode_str(url.path()).decode_utf8_lossy().into_owned()
        });
        let path = without_md(pasted.as_deref().unwrap_or(text).trim().trim_matches('/'));
        if path.len() > 1024 || path.contains(char::is_control) {
            return Err(invalid("it is over 1,024 bytes, or has a control character"));
        }
        if path.contains(['*', '\\']) || path.split('/').any(|part| part == "..") {
            return Err(invalid("give one path from the top of the wiki, with / and no * or .."));
        }
        Self::at(path).ok_or_else(|| invalid("it would be the whole wiki"))
    }
}

impl std::fmt::Display for Area {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.shown)
    }
}

impl serde::Serialize for Area {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.shown)
    }
}

/// Not parsed as if typed, since a page can be renamed to any name.
impl<'de> serde::Deserialize<'de> for Area {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stem = String::deserialize(deserializer)?;
        Self::at(&stem).ok_or_else(|| serde::de::Error::custom("it names no page or folder"))
    }
}

impl PartialEq for Area {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Area {}

impl Hash for Area {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}
