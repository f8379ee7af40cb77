//! Compares who may read one file with who may read another, so that no text and no name is put
//! where more people can read it.

use std::fmt;

use git2::Oid;

use super::{PathKey, Policy, ReadLimits, Rule, Seals};

/// The people who may read something, such as a page or one version of it.
///
/// It is not a list of people, but the rules that they must get past: it stands for every reader
/// of the wiki whom all of `rules` let read. So more rules make a smaller readership.
#[derive(Clone)]
pub struct Readership<'a> {
    policy: &'a Policy,
    rules: Vec<&'a Rule>,
}

/// A path that has been checked as safe to tell to its reader: no rule hides that name from them.
///
/// Only `Readership::visible_name` and `ReadLimits::visible_name` make one. Text that the gateway
/// writes for someone takes each name in this form, unless they gave that name themselves.
#[derive(Clone, Copy)]
pub struct VisibleName<'a>(&'a str);

impl fmt::Display for VisibleName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl Policy {
    /// Returns everyone who can read the wiki.
    pub fn all_readers(&self) -> Readership<'_> {
        Readership { policy: self, rules: Vec::new() }
    }

    /// Returns those who may read what is written at `path` now.
    pub fn readers_of(&self, path: &str) -> Readership<'_> {
        let rules = self.rules_covering(path).filter(|rule| rule.limits_reading()).collect();
        Readership { policy: self, rules }
    }

    /// Returns those who may read the version of `path` whose content is `blob`. `seals` must hold
    /// the seals of `path`.
    pub fn readers_of_version(&self, path: &str, blob: Oid, seals: &Seals) -> Readership<'_> {
        let sealed_by = seals.rules_of(path, blob);
        let mut readership = self.readers_of(path);
        let sealing_rules = self
            .rules
            .iter()
            .filter(|rule| rule.limits_reading() && sealed_by.contains(&rule.id()));
        readership.rules.extend(sealing_rules);
        readership
    }
}

impl Readership<'_> {
    /// Returns those who are in both readerships.
    pub fn intersection(mut self, other: Self) -> Self {
        for rule in other.rules {
            if !self.rules.iter().any(|known| known.id() == rule.id()) {
                self.rules.push(rule);
            }
        }
        self
    }

    /// Whether everyone in this readership is in `other` too, so that text for `other` may be shown
    /// to them.
    pub fn is_subset_of(&self, other: &Self) -> bool {
        other
            .rules
            .iter()
            .all(|other_rule| self.rules.iter().any(|rule| lists_only_readers_of(rule, other_rule)))
    }

    /// Returns `path` if everyone in this readership may know that name. A name that was freed from
    /// a rule is never shown, since it may be the name of a file in the hidden past.
    pub fn visible_name<'p>(&self, path: &'p str) -> Option<VisibleName<'p>> {
        let may_know =
            self.is_subset_of(&self.policy.readers_of(path)) && !self.policy.may_have_sealed(path);
        may_know.then_some(VisibleName(path))
    }
}

/// Whether each subject that `rule` lists as a reader is listed as a reader by `other` too.
fn lists_only_readers_of(rule: &Rule, other: &Rule) -> bool {
    let readers = rule.readers.as_deref().unwrap_or_default();
    let other_readers = other.readers.as_deref().unwrap_or_default();
    readers.iter().all(|reader| other_readers.contains(reader))
}

impl ReadLimits {
    /// Returns `path` if the reader may know that name.
    pub fn visible_name<'p>(&self, path: &'p str) -> Option<VisibleName<'p>> {
        let may_be_sealed =
            self.hiding_rules.iter().any(|names| names.has_freed_name_over(&PathKey::of(path)));
        let may_know = self.shows(path) && !may_be_sealed;
        may_know.then_some(VisibleName(path))
    }

    /// Whether the reader may see the version of `path` whose content is `blob`. `seals` must hold
    /// the seals of `path`.
    pub fn shows_version(&self, path: &str, blob: Oid, seals: &Seals) -> bool {
        let sealed_by = seals.rules_of(path, blob);
        self.shows(path) && !self.hiding_rules.iter().any(|names| sealed_by.contains(&names.id))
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
        let may_go = |from, to| policy.readers_of(to).is_subset_of(&policy.readers_of(from));
        assert!(may_go("open.md", "hr/a.md") && may_go("hr/a.md", "legal.md"));
        assert!(may_go("legal.md", "board/a.md"));
        assert!(!may_go("hr/a.md", "open.md") && !may_go("legal.md", "hr/a.md"));

        let sealed = Oid::from_bytes(&[1; 20]).unwrap();
        let other = Oid::from_bytes(&[2; 20]).unwrap();
        let mut seals = Seals::default();
        seals.insert(1, "old/a.md".into(), sealed);
        let is_open = |blob| {
            policy.all_readers().is_subset_of(&policy.readers_of_version("old/a.md", blob, &seals))
        };
        assert!(!is_open(sealed) && is_open(other));
        assert!(seals.has_a_version_below("old") && !seals.has_a_version_below("ol"));
    }
}
