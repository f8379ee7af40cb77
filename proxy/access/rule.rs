//! A rule: the names at which it holds, and whom it leaves a right to there.

use std::sync::Arc;

use super::{Area, Key, Policy, Subject};

#[derive(Clone, Debug)]
pub struct Rule {
    pub names: Arc<RuleNames>,
    /// `None` limits nobody. Owners need not be listed.
    pub readers: Option<Vec<Subject>>,
    pub writers: Option<Vec<Subject>>,
    /// The latest renames of its names, oldest first.
    pub renames: Vec<PastRename>,
    /// Whether some of its names are still as schema 9 stored them, with a commit in place of
    /// seals.
    pub awaits_sealing: bool,
}

/// Where a rule holds. A rename adds a name, and only an owner takes one away.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RuleNames {
    /// The rule's id.
    pub id: i64,
    pub held: Vec<Area>,
    pub freed: Vec<FreedName>,
}

/// A name that an owner took from a rule. The versions that it held until then are sealed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FreedName {
    pub id: i64,
    pub area: Area,
    /// Rises when some of its seals are lifted, so that excerpts are made again.
    pub edition: i64,
}

/// A rename that took all that was at one of a rule's names.
#[derive(Clone, Debug, PartialEq)]
pub struct PastRename {
    pub from: Area,
    pub to: Area,
    /// The id of the latest proposal that had been made by then.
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
    pub fn covers(&self, key: &Key) -> bool {
        self.held.iter().any(|area| area.covers(key))
    }

    /// Whether a version of the file at `key` could be sealed.
    pub fn has_freed(&self, key: &Key) -> bool {
        self.freed.iter().any(|name| name.area.covers(key))
    }
}

impl Rule {
    pub fn id(&self) -> i64 {
        self.names.id
    }

    /// Whether it limits reading, and is not only a lock.
    pub fn hides(&self) -> bool {
        self.readers.is_some()
    }

    pub fn covers(&self, path: &str) -> bool {
        self.names.covers(&Key::of(path))
    }

    /// Where the pages of `name` were last renamed to, unless they have come back since.
    pub fn moved_to(&self, name: &Area) -> Option<&Area> {
        let last = self.renames.iter().rev().find(|one| one.from == *name || one.to == *name)?;
        (last.to != *name).then_some(&last.to)
    }

    /// The renames that left those of its names which cover `key`, unless the pages have come back.
    pub fn renames_over<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a PastRename> {
        self.renames.iter().rev().filter(move |rename| {
            rename.from.covers(key)
                && self.names.held.contains(&rename.from)
                && self.moved_to(&rename.from) == Some(&rename.to)
        })
    }

    /// Whether the pages of `name` came to `end`, by one rename or several.
    pub fn leads_from(&self, name: &Area, end: &Area) -> bool {
        let chain = std::iter::successors(self.moved_to(name), |next| self.moved_to(next));
        chain.take(self.renames.len()).any(|next| next == end)
    }

    /// Whether a symlink at `link` to `target` would join something under this rule to something
    /// that is not. Either may be a folder, with one of the rule's names below it.
    pub fn is_crossed_by(&self, link: &str, target: &str) -> bool {
        let has_a_name_below = |path: &str| {
            let folder = Key::of_folder(path);
            self.names.held.iter().any(|area| area.key().is_within(&folder))
        };
        match (self.covers(link), self.covers(target)) {
            (true, true) => false,
            (false, false) => has_a_name_below(link) || has_a_name_below(target),
            _ => true,
        }
    }
}

impl Policy {
    pub fn rules_over(&self, path: &str) -> impl Iterator<Item = &Rule> + use<'_> {
        let key = (!self.rules.is_empty()).then(|| Key::of(path));
        self.rules.iter().filter(move |rule| key.as_ref().is_some_and(|key| rule.names.covers(key)))
    }

    pub fn protection_of(&self, path: &str) -> Option<Protected> {
        let of = |rule: &Rule| if rule.hides() { Protected::Reading } else { Protected::Writing };
        self.rules_over(path).map(of).max()
    }

    /// Whether any of its rules limits reading.
    pub fn hides_anything(&self) -> bool {
        self.rules.iter().any(Rule::hides)
    }

    /// Whether a version of the file at `path` could be sealed.
    pub fn may_have_sealed(&self, path: &str) -> bool {
        let key = std::cell::LazyCell::new(|| Key::of(path));
        let mut freed = self.rules.iter().flat_map(|rule| &rule.names.freed);
        freed.any(|name| name.area.covers(&key))
    }

    /// Those of `files` of which a version could be sealed.
    pub fn possibly_sealed<'a>(&self, files: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        files.into_iter().filter(|file| self.may_have_sealed(file)).map(str::to_owned).collect()
    }

    /// Whether some who may read it are kept from a part of it.
    pub fn holds_back(&self) -> bool {
        !self.rules.is_empty() || self.history_for_editors
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn rule(id: i64, names: &[&str], readers: &[&str]) -> Rule {
        let held = names.iter().map(|name| name.parse().unwrap()).collect();
        Rule {
            names: RuleNames { id, held, freed: Vec::new() }.into(),
            readers: Some(readers.iter().map(|one| one.parse().unwrap()).collect()),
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
        let [a, b, c] = ["A", "B", "C"].map(|name| name.parse::<Area>().unwrap());
        let mut rule = rule(1, &["A", "B", "C"], &[]);
        let mut rename = |from: &Area, to: &Area| {
            let (from, to) = (from.clone(), to.clone());
            rule.renames.push(PastRename { from, to, last_proposal: 0 });
            rule.clone()
        };
        rename(&a, &b);
        let twice = rename(&b, &c);
        assert!(twice.leads_from(&a, &c) && !twice.leads_from(&c, &a));
        let back = rename(&c, &a);
        assert_eq!(back.moved_to(&a), None);
        assert!(back.leads_from(&b, &a) && !back.leads_from(&a, &c));
    }
}
