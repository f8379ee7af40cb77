//! Protection rules, each of which keeps a part of a wiki to some readers or writers.
//!
//! `docs/protection.md` describes them as owners see them.

use std::iter::successors;
use std::sync::Arc;

use super::{PathKey, Subject, Subtree};

/// A protection rule: the names that it covers, and who may still read and change what is there.
/// It never restricts an owner, so owners need not be listed.
#[derive(Clone, Debug)]
pub struct Rule {
    pub names: Arc<RuleNames>,
    /// Who may read. `None` limits nobody, and an empty list leaves only the owners.
    pub readers: Option<Vec<Subject>>,
    /// Who may write. `None` limits nobody, and an empty list leaves only the owners.
    pub writers: Option<Vec<Subject>>,
    /// The latest renames of the rule's names, oldest first.
    pub renames: Vec<PastRename>,
    /// Whether some of the rule's names are still as schema 9 stored them, with a commit in place
    /// of seals.
    pub awaits_sealing: bool,
}

/// The names of one rule, without its lists of people. A rename adds a name, and only an owner
/// takes one away.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RuleNames {
    /// The rule's id.
    pub id: i64,
    /// The names that the rule covers now.
    pub covered: Vec<Subtree>,
    /// The names that the rule no longer covers, but whose earlier versions it still hides.
    pub freed: Vec<FreedName>,
}

/// A name that an owner took from a rule. The versions that were at that name until then are
/// sealed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FreedName {
    pub id: i64,
    pub subtree: Subtree,
    /// A counter that rises when some of the name's seals are lifted, so that excerpts are made
    /// again.
    pub seals_version: i64,
}

/// A rename that moved everything that was at one of a rule's names.
#[derive(Clone, Debug, PartialEq)]
pub struct PastRename {
    pub from: Subtree,
    pub to: Subtree,
    /// The id of the latest proposal that had been made before the rename.
    pub last_proposal: i64,
}

/// The most that the rules limit at a page.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Protected {
    Writing,
    Reading,
}

impl RuleNames {
    pub fn covers(&self, key: &PathKey) -> bool {
        self.covered.iter().any(|subtree| subtree.covers(key))
    }

    /// Whether `key` is at or below a freed name, so that a version of that file could be sealed.
    pub fn has_freed_name_over(&self, key: &PathKey) -> bool {
        self.freed.iter().any(|name| name.subtree.covers(key))
    }
}

impl Rule {
    pub fn id(&self) -> i64 {
        self.names.id
    }

    /// Whether the rule limits reading, and not only writing.
    pub fn limits_reading(&self) -> bool {
        self.readers.is_some()
    }

    pub(super) fn protection(&self) -> Protected {
        if self.limits_reading() { Protected::Reading } else { Protected::Writing }
    }

    pub fn covers(&self, path: &str) -> bool {
        self.names.covers(&PathKey::of(path))
    }

    /// Returns the name that the pages of `name` were last renamed to. Returns `None` if they were
    /// never renamed, or if pages have come to `name` since.
    pub fn moved_to(&self, name: &Subtree) -> Option<&Subtree> {
        let latest =
            self.renames.iter().rfind(|rename| rename.from == *name || rename.to == *name)?;
        if latest.to == *name {
            return None;
        }
        Some(&latest.to)
    }

    /// Returns the renames that took pages away from one of the rule's names at or above `key`,
    /// newest first. A rename is left out if the pages have come back.
    pub fn renames_away_from<'a>(&'a self, key: &PathKey) -> impl Iterator<Item = &'a PastRename> {
        self.renames.iter().rev().filter(move |rename| {
            rename.from.covers(key)
                && self.names.covered.contains(&rename.from)
                && self.moved_to(&rename.from) == Some(&rename.to)
        })
    }

    /// Whether the pages of `name` came to `end`, by one rename or several.
    pub fn was_renamed_to(&self, name: &Subtree, end: &Subtree) -> bool {
        let later_names = successors(self.moved_to(name), |next| self.moved_to(next));
        later_names.take(self.renames.len()).any(|later_name| later_name == end)
    }

    /// Whether a symlink at `link` to `target` would join something under this rule to something
    /// that is not. Either path may be a folder that has one of the rule's names below it.
    pub fn is_crossed_by(&self, link: &str, target: &str) -> bool {
        let covers_link = self.covers(link);
        let covers_target = self.covers(target);
        if covers_link && covers_target {
            return false;
        }
        if covers_link || covers_target {
            return true;
        }
        self.has_a_name_below(link) || self.has_a_name_below(target)
    }

    fn has_a_name_below(&self, folder: &str) -> bool {
        let folder = PathKey::of_folder(folder);
        self.names.covered.iter().any(|subtree| subtree.key().is_within(&folder))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn rule(id: i64, names: &[&str], readers: &[&str]) -> Rule {
        let covered = names.iter().map(|name| name.parse().unwrap()).collect();
        Rule {
            names: RuleNames { id, covered, freed: Vec::new() }.into(),
            readers: Some(readers.iter().map(|reader| reader.parse().unwrap()).collect()),
            writers: None,
            renames: Vec::new(),
            awaits_sealing: false,
        }
    }

    #[test]
    fn a_symlink_crosses_a_rule_unless_both_ends_are_wholly_on_one_side() {
        let rule = rule(1, &["Team/Sec", "Vault"], &[]);
        for (link, target, crosses) in [
            ("a.md", "b.md", false),
            ("team.md", "b.md", false),
            ("team/sec/a.md", "vault/b.md", false),
            ("a.md", "vault/b.md", true),
            ("vault/a.md", "b.md", true),
            ("team", "pub", true),
            ("alias", "team", true),
        ] {
            assert_eq!(rule.is_crossed_by(link, target), crosses, "{link} -> {target}");
        }
    }

    #[test]
    fn a_name_leads_to_where_its_pages_are_and_not_once_they_are_back() {
        let a: Subtree = "A".parse().unwrap();
        let b: Subtree = "B".parse().unwrap();
        let c: Subtree = "C".parse().unwrap();
        let mut rule = rule(1, &["A", "B", "C"], &[]);
        let mut rename = |from: &Subtree, to: &Subtree| {
            rule.renames.push(PastRename { from: from.clone(), to: to.clone(), last_proposal: 0 });
            rule.clone()
        };
        rename(&a, &b);
        let twice = rename(&b, &c);
        assert!(twice.was_renamed_to(&a, &c) && !twice.was_renamed_to(&c, &a));
        let back = rename(&c, &a);
        assert_eq!(back.moved_to(&a), None);
        assert!(back.was_renamed_to(&b, &a) && !back.was_renamed_to(&a, &c));
    }
}
