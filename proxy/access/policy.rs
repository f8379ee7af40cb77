//! The settings of one wiki that decide access to it: its grants, levels and protection rules.

use std::cell::LazyCell;

use foldhash::HashMap;

use super::{Flags, Level, PathKey, Protected, Rule, Subject};

/// Everything about one wiki that decides access to it.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub levels: Levels,
    pub grants: HashMap<Subject, Grant>,
    pub rules: Vec<Rule>,
    /// Whether the history is hidden from those who can only read or propose.
    pub history_for_editors: bool,
}

/// The permissions that a wiki gives to one subject.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Grant {
    pub flags: Flags,
    /// A grant that is not approved is called suspended. Its flags count only where the wiki's
    /// levels ask for no approval, and it never makes an owner.
    pub approved: bool,
}

impl Grant {
    pub fn makes_owner(self) -> bool {
        self.approved && self.flags.contains(Flags::ADMIN)
    }
}

/// Otterwiki's three access levels. Each says who keeps the matching flag.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Levels {
    pub read: Level,
    pub write: Level,
    pub attachments: Level,
}

impl Default for Levels {
    fn default() -> Self {
        Self { read: Level::Approved, write: Level::Approved, attachments: Level::Approved }
    }
}

impl Policy {
    /// Returns the rules that cover the file or page at `path`.
    pub fn rules_covering(&self, path: &str) -> impl Iterator<Item = &Rule> + use<'_> {
        // Making a key costs an allocation, which a wiki with no rules is spared.
        let key = if self.rules.is_empty() { None } else { Some(PathKey::of(path)) };
        self.rules.iter().filter(move |rule| key.as_ref().is_some_and(|key| rule.names.covers(key)))
    }

    /// Returns the strictest protection at `path`, or `None` if no rule covers it.
    pub fn protection_of(&self, path: &str) -> Option<Protected> {
        self.rules_covering(path).map(Rule::protection).max()
    }

    /// Whether any of the wiki's rules limits reading.
    pub fn hides_anything(&self) -> bool {
        self.rules.iter().any(Rule::limits_reading)
    }

    /// Whether a version of the file at `path` could be sealed, because an owner has freed that
    /// name from a rule.
    pub fn may_have_sealed(&self, path: &str) -> bool {
        let key = LazyCell::new(|| PathKey::of(path));
        let mut freed_names = self.rules.iter().flat_map(|rule| &rule.names.freed);
        freed_names.any(|name| name.subtree.covers(&key))
    }

    /// Returns those of `files` that could have a sealed version.
    pub fn possibly_sealed<'a>(&self, files: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        files.into_iter().filter(|file| self.may_have_sealed(file)).map(str::to_owned).collect()
    }

    /// Whether the wiki restricts any part of itself beyond what its grants and levels do: it has
    /// a protection rule, or it shows its history only to editors.
    pub fn has_restrictions(&self) -> bool {
        !self.rules.is_empty() || self.history_for_editors
    }
}
