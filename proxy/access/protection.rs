//! Works out which parts of a wiki a caller may read and change. A rule only takes away.
//!
//! A name that hides is matched in every spelling (`Subtree`), and a name that grants is matched
//! exactly (`Confinement`).

use std::cell::LazyCell;
use std::sync::Arc;

use super::{
    Caller, Confinement, Coverage, ExactFolder, Flags, PathKey, Policy, Rule, RuleNames,
    SharedPage, Subject, Visibility, decide,
};

/// What one reader may not see of a wiki: protected pages, everything outside their credential's
/// folder, the history, or authors' email addresses. The default value hides nothing.
///
/// A reader from whom anything is hidden is served from an excerpt, which is a copy of the
/// repository without those things. Readers for whom this value is equal share one excerpt.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ReadLimits {
    /// The names of each rule that does not let this reader read.
    pub hiding_rules: Vec<Arc<RuleNames>>,
    /// The only folder or page that the reader's credential opens, if it is confined to one.
    pub confined_to: Option<Confinement>,
    /// Whether the reader gets one commit with the present pages, in place of the history.
    pub hides_history: bool,
    /// Whether the reader's commits have their authors' names, and no email addresses.
    pub hides_emails: bool,
}

impl ReadLimits {
    /// Whether nothing is hidden, so that the reader is served from the wiki itself.
    pub fn hides_nothing(&self) -> bool {
        self.hiding_rules.is_empty()
            && self.confined_to.is_none()
            && !self.hides_history
            && !self.hides_emails
    }

    /// Whether the reader came by a share link.
    pub fn is_for_share_link(&self) -> bool {
        matches!(self.confined_to, Some(Confinement::Page(_)))
    }

    /// Whether the reader may see the file or page at `path`. This goes by the name alone:
    /// `shows_version` also knows of sealed versions.
    pub fn shows(&self, path: &str) -> bool {
        self.coverage(path, false) == Coverage::All
    }

    /// Returns how much of the file or folder at `path` the reader may see.
    pub fn coverage(&self, path: &str, is_folder: bool) -> Coverage {
        let mut coverage = match &self.confined_to {
            None => Coverage::All,
            Some(Confinement::Folder(folder)) => folder.coverage(path, is_folder),
            Some(Confinement::Page(page)) => page.coverage(path, is_folder),
        };
        let key = LazyCell::new(|| PathKey::of_entry(path, is_folder));
        for hidden_subtree in self.hiding_rules.iter().flat_map(|names| &names.covered) {
            if hidden_subtree.covers(&key) {
                return Coverage::Nothing;
            }
            if is_folder && hidden_subtree.key().is_within(&key) {
                coverage = coverage.min(Coverage::Part);
            }
        }
        coverage
    }
}

/// Whether a caller gets the names of a wiki's authors without their email addresses. That is so
/// for anyone who reads a public wiki with no approved grant.
pub fn hides_author_emails(policy: &Policy, caller: Caller<'_>) -> bool {
    let is_public = Visibility::from(policy.levels.read) == Visibility::Public;
    match caller {
        Caller::Person(person) | Caller::Token { person, .. } => {
            let mut grants =
                person.grant_subjects.iter().filter_map(|subject| policy.grants.get(subject));
            is_public && !grants.any(|grant| grant.approved)
        }
        Caller::Anonymous => is_public,
        Caller::InternalApiKey => false,
    }
}

/// What one caller may not see, and what they may not change, in one wiki. Their flags hold for
/// the wiki as a whole, and this says at which pages those flags count.
#[derive(Clone, Debug, Default)]
pub struct AccessLimits {
    /// What the caller may not see.
    pub read_limits: ReadLimits,
    /// The names of each rule that does not let the caller write.
    pub locking_rules: Vec<Arc<RuleNames>>,
    /// Whether the caller is an owner or the internal API key, whom no rule restricts. An owner's
    /// token counts as an owner here, though it never has the `ADMIN` flag.
    pub is_owner: bool,
}

impl AccessLimits {
    /// Applies a wiki's rules to a caller. `flags` are the caller's flags in the wiki, and `folder`
    /// is the folder that their token is confined to, if any.
    pub fn of(
        policy: &Policy,
        caller: Caller<'_>,
        flags: Flags,
        folder: Option<ExactFolder>,
    ) -> Self {
        let person = caller.person();
        // A guest can read a public wiki that they were not invited to. There, a rule that lists
        // their domain or their groups must not let them in.
        let is_member_or_invited = person.is_member || person.has_a_grant_in(policy);
        let subjects =
            if is_member_or_invited { person.rule_subjects } else { person.grant_subjects };
        let is_owner = matches!(caller, Caller::InternalApiKey)
            || decide(policy, Caller::Person(person)).contains(Flags::ADMIN);

        let mut hiding_rules = Vec::new();
        let mut locking_rules = Vec::new();
        if !is_owner {
            for rule in &policy.rules {
                if shuts_out(rule.readers.as_deref(), subjects) {
                    hiding_rules.push(rule.names.clone());
                }
                if shuts_out(rule.writers.as_deref(), subjects) {
                    locking_rules.push(rule.names.clone());
                }
            }
        }
        let only_reads_or_proposes = flags == Flags::READ || flags.contains(Flags::PROPOSE);
        let read_limits = ReadLimits {
            hiding_rules,
            confined_to: folder.map(Confinement::Folder),
            hides_history: policy.history_for_editors && !is_owner && only_reads_or_proposes,
            hides_emails: false,
        };
        Self { read_limits, locking_rules, is_owner }
    }

    /// Applies a wiki's rules to a share link. The link gets past the rules whose ids are in
    /// `passes`, for as long as they cover its page.
    pub fn of_share_link(policy: &Policy, page: SharedPage, passes: &[i64]) -> Self {
        let is_passed = |rule: &Rule| passes.contains(&rule.id()) && rule.covers(&page.stem);
        let hiding_rules =
            policy.rules.iter().filter(|rule| rule.limits_reading() && !is_passed(rule));
        let hidden = hiding_rules.map(|rule| rule.names.clone()).collect();
        let read_limits = ReadLimits {
            hiding_rules: hidden,
            confined_to: Some(Confinement::Page(page)),
            hides_history: true,
            hides_emails: false,
        };
        Self { read_limits, ..Self::default() }
    }

    /// Whether `path` is neither hidden from the caller nor locked against them. They also need
    /// the flag for the change, which is not checked here.
    pub fn may_change(&self, path: &str) -> bool {
        let key = LazyCell::new(|| PathKey::of(path));
        let is_visible = self.read_limits.hides_nothing() || self.read_limits.shows(path);
        is_visible && !self.locking_rules.iter().any(|names| names.covers(&key))
    }

    /// Returns what is left of the caller's `flags` at the page `path`.
    pub fn flags_at(&self, path: &str, flags: Flags) -> Flags {
        if !self.read_limits.shows(path) {
            Flags::empty()
        } else if self.may_change(path) {
            flags
        } else {
            flags & Flags::READ
        }
    }
}

/// Whether a rule's list of readers or writers has none of a person's `subjects`. A rule that has
/// no such list shuts nobody out.
fn shuts_out(list: Option<&[Subject]>, subjects: &[Subject]) -> bool {
    let Some(list) = list else { return false };
    !list.iter().any(|listed| subjects.contains(listed))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::access::Subtree;
    use crate::access::rule::tests::rule;

    fn hiding(path: &str) -> ReadLimits {
        ReadLimits { hiding_rules: vec![rule(1, &[path], &[]).names], ..ReadLimits::default() }
    }

    #[test]
    fn a_rule_covers_its_page_in_any_spelling_and_no_neighbour() {
        let read_limits = hiding("https://wiki.test/Team/Caf%C3%A9%20Notes/");
        for path in [
            "team/café notes.md",
            "TEAM/Cafe\u{301}_Notes.MD",
            "-Team//café notes!/a/b.png",
            "ｔeam／café notes",
        ] {
            assert!(!read_limits.shows(path), "{path}");
        }
        for path in ["team.md", "team/café notes 2.md", "team/café notes.png", "café notes.md"] {
            assert!(read_limits.shows(path), "{path}");
        }
        for bad in ["", "/", " . ", "a/../b", "a/*", "https://wiki.test/"] {
            assert!(bad.parse::<Subtree>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_folder_that_grants_is_matched_exactly() {
        let drafts = |ignores_case| ReadLimits {
            confined_to: Some(Confinement::Folder(ExactFolder::new(
                vec!["Team/Drafts".into()],
                ignores_case,
            ))),
            ..ReadLimits::default()
        };
        for path in ["Team/Drafts.md", "Team/Drafts/a/b.png"] {
            assert!(drafts(false).shows(path), "{path}");
            assert!(drafts(true).shows(&path.to_lowercase()), "{path}");
        }
        for path in
            ["Team/_Drafts/a.md", "Team/-Drafts.md", "Team/Drafts!/a.md", "Team/Drafts 2.md"]
        {
            assert!(!drafts(true).shows(path), "{path}");
        }
        assert!(!drafts(false).shows("Team/DRAFTS/a.md"));
    }

    /// Makes a token's folder or a link's page at `stem`. The random `kind` chooses which.
    fn confinement_at(stem: String, kind: u8) -> Confinement {
        if kind.is_multiple_of(3) {
            let ignores_case = kind > 127;
            return Confinement::Folder(ExactFolder::new(vec![stem], ignores_case));
        }
        Confinement::Page(SharedPage {
            stem,
            subpages: kind % 3 == 1,
            pictures: ["b/a".into()].into(),
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_folder_never_says_more_or_less_than_its_files(
            rule in "[ab](/[ab]){0,2}",
            confinement in prop::option::of(("[ab](/[ab])?", any::<u8>())),
            parts in prop::collection::vec("[abA!_-]{1,2}(\\.md)?", 1..5),
        ) {
            let confinement = confinement.map(|(stem, kind)| confinement_at(stem, kind));
            let read_limits = ReadLimits { confined_to: confinement, ..hiding(&rule) };
            let shows = read_limits.shows(&parts.join("/"));
            for depth in 0..parts.len() {
                match read_limits.coverage(&parts[..depth].join("/"), true) {
                    Coverage::All => prop_assert!(shows),
                    Coverage::Nothing => prop_assert!(!shows),
                    Coverage::Part => {}
                }
            }
        }
    }
}
