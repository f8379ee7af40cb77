//! Who may read a file or one of its versions, and which names may be told to them.

use std::collections::{HashMap, HashSet};
use std::fmt;

use git2::Oid;

use super::{Cut, Key, Policy, Rule};

/// Versions that stay hidden in whatever commit they appear, though their name is free.
#[derive(Default)]
pub struct Seals {
    /// For each path: its sealed blobs, and the rules that hide each.
    versions: HashMap<String, HashMap<Oid, Vec<i64>>>,
    /// Every folder above one of those paths.
    folders: HashSet<String>,
}

impl Seals {
    pub fn insert(&mut self, rule: i64, path: String, blob: Oid) {
        if !self.versions.contains_key(&path) {
            self.folders.extend(path.match_indices('/').map(|(end, _)| path[..end].to_owned()));
        }
        self.versions.entry(path).or_default().entry(blob).or_default().push(rule);
    }

    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
    }

    /// The ids of the rules that hide this version.
    pub fn rules_of(&self, path: &str, blob: Oid) -> &[i64] {
        self.versions.get(path).and_then(|blobs| blobs.get(&blob)).map_or(&[], Vec::as_slice)
    }

    pub fn has_a_version_of(&self, path: &str) -> bool {
        self.versions.contains_key(path)
    }

    pub fn has_a_version_below(&self, folder: &str) -> bool {
        self.folders.contains(folder)
    }
}

/// The wiki's readers who get past each of some rules.
#[derive(Clone)]
pub struct Audience<'a> {
    policy: &'a Policy,
    rules: Vec<&'a Rule>,
}

/// A name that its reader may know. What the gateway writes for someone takes a name in this form,
/// unless they gave it themselves.
#[derive(Clone, Copy)]
pub struct Shown<'a>(&'a str);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl Policy {
    /// All who can read the wiki.
    pub fn all_readers(&self) -> Audience<'_> {
        Audience { policy: self, rules: Vec::new() }
    }

    /// Those who read what is written at `path` now.
    pub fn audience_of(&self, path: &str) -> Audience<'_> {
        Audience {
            policy: self,
            rules: self.rules_over(path).filter(|rule| rule.hides()).collect(),
        }
    }

    /// Those who may read the version of `path` that is `blob`. `seals` has those of `path`.
    pub fn audience_of_version(&self, path: &str, blob: Oid, seals: &Seals) -> Audience<'_> {
        let sealed_by = seals.rules_of(path, blob);
        let mut audience = self.audience_of(path);
        let sealing =
            self.rules.iter().filter(|rule| rule.hides() && sealed_by.contains(&rule.id()));
        audience.rules.extend(sealing);
        audience
    }
}

impl Audience<'_> {
    /// Those who are in both.
    pub fn and(mut self, other: Self) -> Self {
        for rule in other.rules {
            if !self.rules.iter().any(|own| own.id() == rule.id()) {
                self.rules.push(rule);
            }
        }
        self
    }

    /// Whether each of these is in `other` too, so that text for `other` may be shown to them.
    pub fn is_within(&self, other: &Self) -> bool {
        let implies = |own: &Rule, theirs: &Rule| {
            let is_listed = |reader| theirs.readers.iter().flatten().any(|one| one == reader);
            own.readers.iter().flatten().all(is_listed)
        };
        other.rules.iter().all(|theirs| self.rules.iter().any(|own| implies(own, theirs)))
    }

    /// `path`, if all of these may know that name. A freed name may be one of the hidden past.
    pub fn show<'p>(&self, path: &'p str) -> Option<Shown<'p>> {
        let may_know =
            self.is_within(&self.policy.audience_of(path)) && !self.policy.may_have_sealed(path);
        may_know.then_some(Shown(path))
    }
}

impl Cut {
    /// `path`, if the reader of this cut may know that name.
    pub fn show<'p>(&self, path: &'p str) -> Option<Shown<'p>> {
        let may_be_sealed = self.hidden.iter().any(|names| names.has_freed(&Key::of(path)));
        (self.shows(path) && !may_be_sealed).then_some(Shown(path))
    }

    /// Whether its reader sees the version of `path` that is `blob`. `seals` has those of `path`.
    pub fn shows_version(&self, path: &str, blob: Oid, seals: &Seals) -> bool {
        let sealed_by = seals.rules_of(path, blob);
        self.shows(path) && !self.hidden.iter().any(|names| sealed_by.contains(&names.id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::rule::tests::rule;

    #[test]
    fn text_may_go_to_the_same_readers_or_fewer_and_a_seal_counts_as_its_rule() {
        let rules = vec![
            rule(1, &["HR"], &["team:hr", "team:legal"]),
            rule(2, &["Legal"], &["team:legal"]),
            rule(3, &["Board"], &[]),
        ];
        let policy = Policy { rules, ..Policy::default() };
        let may_go = |from, to| policy.audience_of(to).is_within(&policy.audience_of(from));
        assert!(may_go("open.md", "hr/a.md") && may_go("hr/a.md", "legal.md"));
        assert!(may_go("legal.md", "board/a.md"));
        assert!(!may_go("hr/a.md", "open.md") && !may_go("legal.md", "hr/a.md"));

        let [sealed, other] = [1, 2].map(|byte| Oid::from_bytes(&[byte; 20]).unwrap());
        let mut seals = Seals::default();
        seals.insert(1, "old/a.md".into(), sealed);
        let is_open = |blob| {
            policy.all_readers().is_within(&policy.audience_of_version("old/a.md", blob, &seals))
        };
        assert!(!is_open(sealed) && is_open(other));
        assert!(seals.has_a_version_below("old") && !seals.has_a_version_below("ol"));
    }
}
