//! What the test believes about a wiki.
//!
//! It reads the wiki's files, and never asks the gateway for its rules. It believes that a name is
//! protected only where the docs promise so: an owner protected it, or a rule's pages were renamed
//! to it. The gateway may protect more, since a wrong guess about a rename only hides too much.

use std::collections::{BTreeMap, BTreeSet};

use super::cast::Actor;
use super::names::{NameChange, is_secret, is_within, overlaps, stem};
use crate::base::clock::Time;
use crate::server::harness::Files;

/// Whom a rule leaves a name to, beside owners.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    /// No outsider reads the pages. Insiders may, unless the rule is for owners alone.
    Hidden,
    /// Insiders and the outside editor read the pages, so they hold no secret.
    Club,
    /// Everyone reads the pages, and only the inside editor changes them.
    Locked,
}

/// A name that the model believes to be protected.
#[derive(Clone, Debug)]
pub struct RuleName {
    pub path: String,
    pub audience: Audience,
    /// Whether the name came of a rename. The gateway may then protect it by a wider name instead.
    pub is_inferred: bool,
    /// Whether its pages have moved to another name, and nothing has been put here since.
    pub was_renamed_away: bool,
}

/// How the gateway learns of a rename.
#[derive(Clone, Copy, PartialEq)]
pub enum Rename {
    /// The rename's author named the old and the new path.
    Asked,
    /// The rename came in a push, so the gateway works it out from the files.
    Guessed,
}

/// What one step did to the wiki's files.
pub struct Diff {
    pub before: Files,
    pub after: Files,
    /// The files that were added, changed or removed.
    pub paths: Vec<String>,
}

impl Diff {
    pub fn is_added(&self, path: &str) -> bool {
        !self.before.contains_key(path) && self.after.contains_key(path)
    }

    /// Returns the old paths of the files that went where `planned` would take them.
    pub fn moved_by(&self, planned: &NameChange) -> Vec<&str> {
        let has_moved = |path: &&String| {
            !self.after.contains_key(*path)
                && planned.destination_of(path).is_some_and(|new| self.is_added(&new))
        };
        self.paths.iter().filter(has_moved).map(String::as_str).collect()
    }
}

/// Whether there is no page `name` among `files`, and nothing below it.
pub fn is_vacant(files: &Files, name: &str) -> bool {
    !files.keys().any(|path| is_within(path, name))
}

#[derive(Default)]
pub struct Model {
    /// The files of the first world's last commit.
    pub files: Files,
    /// Every file that the wiki has had, with the last time at which it was there.
    pub last_seen: BTreeMap<String, Time>,
    /// When each file was last written.
    pub written_at: BTreeMap<String, Time>,
    pub names: Vec<RuleName>,
    /// Every name that an owner has tried to protect.
    pub ever_protected: BTreeSet<String>,
    /// Every name that has been unprotected. Doing so again would open its sealed history, so the
    /// test never does.
    pub ever_unprotected: BTreeSet<String>,
    /// Every move that anyone has tried, and every symlink, even if it was refused or never pushed.
    pub moves: Vec<NameChange>,
    /// The old names of the renames that took place.
    pub old_names: BTreeSet<String>,
    /// The vacant names of open pages that moved under a rule. A late write there is refused.
    pub guarded_names: BTreeSet<String>,
    /// The renames of open pages whose old names are still vacant. A rule may yet come to the new.
    open_renames: Vec<NameChange>,
    /// Every path at which anyone has tried to put a secret.
    pub secret_places: BTreeSet<String>,
}

impl Model {
    /// Returns the protected names that cover `path`.
    pub fn names_over<'a>(&'a self, path: &'a str) -> impl Iterator<Item = &'a RuleName> {
        self.names.iter().filter(move |name| is_within(path, &name.path))
    }

    pub fn is_hidden(&self, path: &str) -> bool {
        self.names_over(path).any(|name| name.audience == Audience::Hidden)
    }

    pub fn may_change(&self, actor: Actor, path: &str) -> bool {
        self.names_over(path).all(|name| match name.audience {
            _ if actor.is_an_owner() => true,
            Audience::Hidden => !actor.is_outside(),
            Audience::Club => actor != Actor::OutsideContributor,
            Audience::Locked => actor == Actor::Insider,
        })
    }

    /// Returns `name`, and every name that a chain of moves may have carried its pages or its rules
    /// to, or brought them from.
    pub fn names_related_to<'a>(&'a self, name: &'a str) -> BTreeSet<&'a str> {
        let mut related = BTreeSet::from([name]);
        let mut waiting = vec![name];
        while let Some(next) = waiting.pop() {
            for NameChange { from, to } in &self.moves {
                for (near, far) in [(from, to), (to, from)] {
                    if overlaps(near, next) && related.insert(far) {
                        waiting.push(far);
                    }
                }
            }
        }
        related
    }

    pub fn was_in_a_move(&self, path: &str) -> bool {
        self.moves.iter().any(|moved| overlaps(&moved.from, path) || overlaps(&moved.to, path))
    }

    /// Whether no rule can ever have held at this path, or below it.
    pub fn was_never_protected(&self, path: &str) -> bool {
        !self.was_in_a_move(path) && !self.ever_protected.iter().any(|name| overlaps(name, path))
    }

    /// Takes in the wiki's files as they are now, and returns how they have changed.
    pub fn note_files(&mut self, files: Files, now: Time) -> Diff {
        let before = std::mem::replace(&mut self.files, files);
        let removed = before.keys().filter(|path| !self.files.contains_key(*path));
        let mut paths: Vec<String> = removed.cloned().collect();
        for path in &paths {
            self.last_seen.insert(path.clone(), Time(now.0 - 1));
        }
        for (path, file) in self.files.iter().filter(|(path, file)| before.get(*path) != Some(file))
        {
            if is_secret(path) || is_secret(&file.text) {
                self.secret_places.insert(path.clone());
            }
            self.last_seen.insert(path.clone(), Time(i64::MAX));
            self.written_at.insert(path.clone(), now);
            paths.push(path.clone());
        }
        for name in &mut self.names {
            name.was_renamed_away &= is_vacant(&self.files, &name.path);
        }
        self.guarded_names.retain(|name| is_vacant(&self.files, name));
        self.open_renames.retain(|rename| is_vacant(&self.files, &rename.from));
        Diff { before, after: self.files.clone(), paths }
    }

    pub fn note_protected(&mut self, path: &str, audience: Audience) {
        // The new lists also go to the vacant names whose pages may have been renamed to this one.
        let may_have_lost_its_lock = |name: &RuleName| {
            name.audience == Audience::Locked
                && (is_vacant(&self.files, &name.path)
                    || (name.is_inferred && is_within(&name.path, path)))
        };
        let may_be_a_name_already = self.was_in_a_move(path);
        self.names.retain(|name| {
            name.path != path && !(may_be_a_name_already && may_have_lost_its_lock(name))
        });
        if may_be_a_name_already {
            // This may split a rule, which makes the gateway forget the moves from its names.
            let names = &self.names;
            let has_no_rule = |old: &str| !names.iter().any(|name| is_within(old, &name.path));
            self.guarded_names.retain(|old| has_no_rule(old) && !is_within(old, path));
            self.open_renames
                .retain(|rename| has_no_rule(&rename.from) && !is_within(&rename.from, path));
        }
        let path = path.to_owned();
        self.names.push(RuleName { path, audience, is_inferred: false, was_renamed_away: false });
        self.guard_old_names();
    }

    fn guard_old_names(&mut self) {
        for NameChange { from, to } in &self.open_renames {
            if !self.is_hidden(from) && self.is_hidden(to) {
                self.guarded_names.insert(from.clone());
            }
        }
    }

    pub fn note_unprotected(&mut self, path: &str) {
        self.names
            .retain(|name| name.path != path && !(name.is_inferred && is_within(&name.path, path)));
        self.ever_unprotected.insert(path.into());
        self.guarded_names.clear();
        self.open_renames.clear();
    }

    /// Gives each rule the names that it must have gained by this rename.
    pub fn note_rename(&mut self, planned: &NameChange, rename: Rename, diff: &Diff) {
        let moved = diff.moved_by(planned);
        if moved.is_empty() {
            return;
        }
        self.old_names.insert(planned.from.clone());
        let is_a_page = moved.iter().any(|file| stem(file) == planned.from);
        if is_a_page && !self.is_hidden(&planned.from) && is_vacant(&diff.after, &planned.from) {
            self.open_renames.push(planned.clone());
            self.guard_old_names();
        }
        for index in 0..self.names.len() {
            let RuleName { path, audience, .. } = self.names[index].clone();
            let files: Vec<&str> =
                moved.iter().copied().filter(|file| is_within(file, &path)).collect();
            if files.is_empty() {
                continue;
            }
            let is_emptied = is_vacant(&diff.after, &path);
            // One file that moves could as well be a part that leaves the folder.
            let is_plain_to_see = |new: &str| {
                is_emptied
                    && is_vacant(&diff.before, new)
                    && (files.len() > 1 || stem(files[0]) == path)
            };
            match planned.destination_of(&path) {
                Some(new) if rename == Rename::Asked || is_plain_to_see(&new) => {
                    self.names[index].was_renamed_away = is_emptied;
                    self.old_names.insert(path);
                    self.infer(&new, audience);
                }
                None if rename == Rename::Asked => self.infer(&planned.to, audience),
                _ => {
                    let pages = files.iter().filter_map(|file| file.strip_suffix(".md"));
                    for new in pages.filter_map(|page| planned.destination_of(page)) {
                        self.infer(&new, audience);
                    }
                }
            }
        }
    }

    /// Takes `path` to be protected for `audience`, unless such a name covers it already.
    fn infer(&mut self, path: &str, audience: Audience) {
        if !self.names_over(path).any(|name| name.audience == audience) {
            let path = path.to_owned();
            self.names.push(RuleName {
                path,
                audience,
                is_inferred: true,
                was_renamed_away: false,
            });
        }
    }
}
