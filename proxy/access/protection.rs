//! Which parts of a wiki someone may read and change. A rule only takes away.
//!
//! A name that hides is matched in every spelling, and a name that grants is matched exactly.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::area::without_md;
use super::{
    Area, Caller, Flags, Key, Policy, Rule, RuleNames, Someone, Subject, Visibility, decide,
};

/// What an excerpt leaves out. All who have the same one are served from the same excerpt.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cut {
    pub hidden: Vec<Arc<RuleNames>>,
    pub bound: Option<Bound>,
    pub lacks_history: bool,
    /// Whether its commits have their authors' names, and no email address.
    pub lacks_addresses: bool,
}

/// All that a credential is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Bound {
    Folder(ExactFolder),
    Page(SharedPage),
}

/// The page or folder of a token or a consent, with all that is below it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ExactFolder {
    /// The name as it was typed, and as Otterwiki stores that.
    spellings: Vec<String>,
    ignores_case: bool,
}

/// What a share link is for: a page in exactly this spelling, with its attachments.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SharedPage {
    pub stem: String,
    pub subpages: bool,
    /// The files elsewhere that its pages show. Only an excerpt, which reads them, fills this in.
    pub pictures: BTreeSet<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Sight {
    Nothing,
    /// Each thing in the folder must be asked about.
    Part,
    All,
}

impl Sight {
    fn part_if(is_on_the_way: bool) -> Self {
        if is_on_the_way { Self::Part } else { Self::Nothing }
    }
}

/// What is left of `path` below `folder`, if it is there.
fn below<'a>(path: &'a str, folder: &str) -> Option<&'a str> {
    path.strip_prefix(folder)?.strip_prefix('/')
}

fn is_at_or_above(folder: &str, path: &str) -> bool {
    folder.is_empty() || folder == path || below(path, folder).is_some()
}

impl Area {
    /// How much of a file or a folder is in this area.
    pub fn sight(&self, path: &str, is_folder: bool) -> Sight {
        let key = if is_folder { Key::of_folder(path) } else { Key::of(path) };
        match self.covers(&key) {
            true => Sight::All,
            false => Sight::part_if(is_folder && self.key().is_within(&key)),
        }
    }
}

impl ExactFolder {
    pub fn new(mut spellings: Vec<String>, ignores_case: bool) -> Self {
        if ignores_case {
            spellings.iter_mut().for_each(|name| *name = name.to_lowercase());
        }
        spellings.retain(|name| !name.is_empty());
        spellings.dedup();
        Self { spellings, ignores_case }
    }

    /// `path` is a folder's, a file's, or a page's address.
    pub fn sight(&self, path: &str, is_folder: bool) -> Sight {
        let path = path.trim_start_matches('/');
        let path = if self.ignores_case { path.to_lowercase() } else { path.to_owned() };
        let stem = if is_folder { &path } else { path.strip_suffix(".md").unwrap_or(&path) };
        let of = |name: &String| match is_at_or_above(name, stem) {
            true => Sight::All,
            false => Sight::part_if(is_folder && is_at_or_above(stem, name)),
        };
        self.spellings.iter().map(of).max().unwrap_or(Sight::Nothing)
    }
}

impl SharedPage {
    pub fn new(stem: &str, subpages: bool) -> Self {
        Self { stem: stem.into(), subpages, pictures: BTreeSet::new() }
    }

    pub fn sight(&self, path: &str, is_folder: bool) -> Sight {
        let inside = below(path, &self.stem);
        if inside.is_some() && self.subpages {
            return Sight::All;
        }
        if is_folder {
            let first_picture = self.pictures.range(format!("{path}/")..).next();
            let has_a_picture = first_picture.is_some_and(|file| is_at_or_above(path, file));
            return Sight::part_if(has_a_picture || is_at_or_above(path, &self.stem));
        }
        let is_the_page = path.strip_suffix(".md") == Some(&self.stem);
        let is_attached =
            inside.is_some_and(|name| !name.contains('/') && without_md(name) == name);
        match is_the_page || is_attached || self.pictures.contains(path) {
            true => Sight::All,
            false => Sight::Nothing,
        }
    }
}

impl Cut {
    pub fn is_whole(&self) -> bool {
        self.hidden.is_empty()
            && self.bound.is_none()
            && !self.lacks_history
            && !self.lacks_addresses
    }

    pub fn is_a_links(&self) -> bool {
        matches!(self.bound, Some(Bound::Page(_)))
    }

    /// Whether it shows the file or the page of this name, unless that version is sealed.
    pub fn shows(&self, path: &str) -> bool {
        self.sight(path, false) == Sight::All
    }

    pub fn sight(&self, path: &str, is_folder: bool) -> Sight {
        let mut sight = match &self.bound {
            None => Sight::All,
            Some(Bound::Folder(folder)) => folder.sight(path, is_folder),
            Some(Bound::Page(page)) => page.sight(path, is_folder),
        };
        let key =
            std::cell::LazyCell::new(
                || if is_folder { Key::of_folder(path) } else { Key::of(path) },
            );
        for area in self.hidden.iter().flat_map(|names| &names.held) {
            if area.covers(&key) {
                return Sight::Nothing;
            }
            if is_folder && area.key().is_within(&key) {
                sight = sight.min(Sight::Part);
            }
        }
        sight
    }
}

/// Whether a caller gets the names of a wiki's authors without their email addresses. That is so
/// for anyone who reads a public wiki with no grant.
pub fn hides_addresses(policy: &Policy, caller: Caller<'_>) -> bool {
    let is_public = Visibility::from(policy.levels.read) == Visibility::Public;
    match caller {
        Caller::Person(person) | Caller::Token { person, .. } => {
            let mut grants = person.granted.iter().filter_map(|subject| policy.grants.get(subject));
            is_public && !grants.any(|grant| grant.approved)
        }
        Caller::Anonymous => is_public,
        Caller::Platform => false,
    }
}

/// How much of a wiki one caller's flags apply to.
#[derive(Clone, Debug, Default)]
pub struct Outlook {
    pub cut: Cut,
    /// What they may read and not change.
    pub locked: Vec<Arc<RuleNames>>,
    /// Their tokens count too, here.
    pub is_owner: bool,
}

impl Outlook {
    /// `flags` are the caller's, and `folder` is all that their token is for.
    pub fn of(
        policy: &Policy,
        caller: Caller<'_>,
        flags: Flags,
        folder: Option<ExactFolder>,
    ) -> Self {
        let person = match caller {
            Caller::Person(person) | Caller::Token { person, .. } => person,
            Caller::Anonymous | Caller::Platform => Someone::default(),
        };
        // In a public wiki that they are no guest of, a guest's domain and groups open nothing.
        let is_at_home = person.is_member || person.has_a_grant_in(policy);
        let subjects = if is_at_home { person.listed } else { person.granted };
        let is_owner = matches!(caller, Caller::Platform)
            || decide(policy, Caller::Person(person)).contains(Flags::ADMIN);
        let is_out = |list: &Option<Vec<Subject>>| {
            !is_owner
                && list.as_ref().is_some_and(|list| !list.iter().any(|one| subjects.contains(one)))
        };
        let names_of = |takes: &dyn Fn(&Rule) -> bool| {
            policy.rules.iter().filter(|rule| takes(rule)).map(|rule| rule.names.clone()).collect()
        };
        let cut = Cut {
            hidden: names_of(&|rule| is_out(&rule.readers)),
            bound: folder.map(Bound::Folder),
            lacks_history: policy.history_for_editors
                && !is_owner
                && (flags == Flags::READ || flags.contains(Flags::PROPOSE)),
            lacks_addresses: false,
        };
        Self { cut, locked: names_of(&|rule| is_out(&rule.writers)), is_owner }
    }

    /// A share link gets past the rules in `passes`, for as long as they cover its page.
    pub fn of_link(policy: &Policy, page: SharedPage, passes: &[i64]) -> Self {
        let is_passed = |rule: &Rule| passes.contains(&rule.id()) && rule.covers(&page.stem);
        let hiding = policy.rules.iter().filter(|rule| rule.hides() && !is_passed(rule));
        let hidden = hiding.map(|rule| rule.names.clone()).collect();
        let cut = Cut {
            hidden,
            bound: Some(Bound::Page(page)),
            lacks_history: true,
            lacks_addresses: false,
        };
        Self { cut, ..Self::default() }
    }

    pub fn may_change(&self, path: &str) -> bool {
        let key = std::cell::LazyCell::new(|| Key::of(path));
        (self.cut.is_whole() || self.cut.shows(path))
            && !self.locked.iter().any(|names| names.covers(&key))
    }

    /// What is left of their flags at a page.
    pub fn flags_at(&self, path: &str, flags: Flags) -> Flags {
        match self.cut.shows(path) {
            false => Flags::empty(),
            true if self.may_change(path) => flags,
            true => flags & Flags::READ,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::access::rule::tests::rule;

    fn hiding(path: &str) -> Cut {
        Cut { hidden: vec![rule(1, &[path], &[]).names], ..Cut::default() }
    }

    #[test]
    fn a_rule_covers_its_page_in_any_spelling_and_no_neighbour() {
        let cut = hiding("https://wiki.test/Team/Caf%C3%A9%20Notes/");
        for path in [
            "team/café notes.md",
            "TEAM/Cafe\u{301}_Notes.MD",
            "-Team//café notes!/a/b.png",
            "ｔeam／café notes",
        ] {
            assert!(!cut.shows(path), "{path}");
        }
        for path in ["team.md", "team/café notes 2.md", "team/café notes.png", "café notes.md"] {
            assert!(cut.shows(path), "{path}");
        }
        for bad in ["", "/", " . ", "a/../b", "a/*", "https://wiki.test/"] {
            assert!(bad.parse::<Area>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_folder_that_grants_is_matched_exactly() {
        let of = |ignores_case| Cut {
            bound: Some(Bound::Folder(ExactFolder::new(vec!["Team/Drafts".into()], ignores_case))),
            ..Cut::default()
        };
        for path in ["Team/Drafts.md", "Team/Drafts/a/b.png"] {
            assert!(of(false).shows(path) && of(true).shows(&path.to_lowercase()), "{path}");
        }
        for path in
            ["Team/_Drafts/a.md", "Team/-Drafts.md", "Team/Drafts!/a.md", "Team/Drafts 2.md"]
        {
            assert!(!of(true).shows(path), "{path}");
        }
        assert!(!of(false).shows("Team/DRAFTS/a.md"));
    }

    proptest! {
           #![proptest_config(crate::seeded())]

           #[test]
           fn a_folder_never_says_more_or_less_than_its_files(
               rule in "[ab](/[ab]){0,2}",
               bound in prop::option::of(("[ab](/[ab])?", any::<u8>())),
               parts in prop::collection::vec("[abA!_-]{1,2}(\\.md)?", 1..5),
           ) {
               let bound = bound.map(|(stem, kind)| match kind % 3 {
                   0 => Bound::Folder(ExactFolder::new(vec![stem], kind > 127)),
                   kind => Bound::Page(SharedPage {
    stem, subpages: kind == 1, pictures: ["b/a".into()].into() }),
               });
               let cut = Cut { bound, ..hiding(&rule) };
               let shows = cut.shows(&parts.join("/"));
               for depth in 0..parts.len() {
                   match cut.sight(&parts[..depth].join("/"), true) {
                       Sight::All => prop_assert!(shows),
                       Sight::Nothing => prop_assert!(!shows),
                       Sight::Part => {}
                   }
               }
           }
       }
}
