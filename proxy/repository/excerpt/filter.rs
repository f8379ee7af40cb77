//! Works out an excerpt's history from the wiki's. The same history and read limits always give the
//! same commits, so a clone can pull from an excerpt that has been made again.
//!
//! Each of the wiki's commits fares in one of three ways:
//!
//! - If it changes only what is shown, it keeps its message and its headers.
//! - If it also changes something hidden, its message could tell of that, and becomes "Update".
//! - If it changes nothing that is shown, it is left out.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use git2::{ObjectType, Odb, Oid};

use super::commit_text::{self, CommitText};
use super::pack::{NewObjects, id_of};
use super::tree_text::{self, RawEntry};
use crate::access::{Confinement, Coverage, ReadLimits, Seals};
use crate::repository::Objects;
use crate::repository::objects::MAX_DEPTH;

/// The filter of one excerpt, with what it has made of the wiki's commits so far.
pub struct Filter {
    read_limits: ReadLimits,
    /// What became of each of the wiki's commits.
    commits: HashMap<Oid, FilteredCommit>,
    /// For each of the excerpt's commits, the wiki's commit that it was made from.
    sources: HashMap<Oid, Oid>,
    /// The versions that are left out, though the read limits show their names.
    seals: Seals,
    /// The objects that the excerpt has.
    sent: HashSet<Oid>,
    /// The hasher for what is left out. Its hashes are only compared with one another.
    hasher: RandomState,
    /// The wiki's commit when the filter was last run.
    pub wiki_head: Option<Oid>,
    /// The excerpt's commit when the filter was last run.
    pub excerpt_head: Option<Oid>,
}

/// What became of one of the wiki's commits.
#[derive(Clone, Copy)]
struct FilteredCommit {
    /// The excerpt's commit. It is that of an ancestor if the wiki's commit was left out.
    commit: Oid,
    /// The excerpt's tree at that commit.
    tree: Oid,
    /// A hash of all that was left out of the tree, or 0 if nothing was.
    hidden_hash: u64,
}

/// What became of one of the wiki's trees or files.
#[derive(Clone, Copy)]
struct FilteredObject {
    /// The excerpt's object, or `None` if nothing of the wiki's is shown.
    shown: Option<Oid>,
    /// A hash of all that was left out, or 0 if nothing was.
    hidden_hash: u64,
}

/// The objects that a run of the filter finds the excerpt to lack.
#[derive(Default)]
pub struct Missing {
    /// Where the objects that the filter makes are put. With `None` they are not kept, which is for
    /// an excerpt that has made them itself.
    pub(super) made: Option<NewObjects>,
    /// The objects that are to be copied from the wiki as they are.
    pub(super) copied: Vec<Oid>,
}

impl Filter {
    pub fn new(read_limits: ReadLimits) -> Self {
        Self {
            read_limits,
            commits: HashMap::default(),
            sources: HashMap::default(),
            seals: Seals::default(),
            sent: HashSet::default(),
            hasher: RandomState::new(),
            wiki_head: None,
            excerpt_head: None,
        }
    }

    pub(super) fn read_limits(&self) -> &ReadLimits {
        &self.read_limits
    }

    pub(super) fn seals(&self) -> &Seals {
        &self.seals
    }

    /// Has the filter leave out these versions. This must be called before its first run.
    pub fn leave_out(&mut self, seals: Seals) {
        self.seals = seals;
    }

    /// Sets the pictures that a share link's excerpt shows with its page. Such an excerpt has no
    /// history, so what it shows may change from one run to the next.
    pub fn show_pictures(&mut self, files: BTreeSet<String>) {
        if let Some(Confinement::Page(page)) = &mut self.read_limits.confined_to {
            page.pictures = files;
        }
    }

    /// Returns how much of a path is shown. For a file, `Coverage::Part` means that it depends on
    /// the version.
    fn coverage(&self, path: &str, is_folder: bool) -> Coverage {
        let unsealed =
            if self.has_seals_at(path, is_folder) { Coverage::Part } else { Coverage::All };
        self.read_limits.coverage(path, is_folder).min(unsealed)
    }

    /// Whether any version of this file, or of a file below this folder, is sealed.
    pub(super) fn has_seals_at(&self, path: &str, is_folder: bool) -> bool {
        if is_folder {
            self.seals.has_a_version_below(path)
        } else {
            self.seals.has_a_version_of(path)
        }
    }

    pub(super) fn is_sealed(&self, path: &str, blob: Oid) -> bool {
        !self.seals.rules_of(path, blob).is_empty()
    }

    /// Returns the excerpt's commit for the wiki's commit whose id starts with `prefix`.
    pub fn excerpt_commit_for(&self, prefix: &str) -> Option<Oid> {
        let (_, filtered) =
            self.commits.iter().find(|(id, _)| id.to_string().starts_with(prefix))?;
        Some(filtered.commit)
    }

    /// Returns the wiki's commit for the excerpt's commit whose id starts with `prefix`.
    pub fn wiki_commit_for(&self, prefix: &str) -> Option<Oid> {
        let (_, source) = self.sources.iter().find(|(id, _)| id.to_string().starts_with(prefix))?;
        Some(*source)
    }

    /// Returns the wiki's commit that stands for one of the excerpt's. For the excerpt's tip, that
    /// is the wiki's head, which may have later commits that were left out.
    pub(super) fn source_of(&self, commit: Oid) -> Option<Oid> {
        if self.excerpt_head == Some(commit) {
            self.wiki_head
        } else {
            self.sources.get(&commit).copied()
        }
    }

    /// Filters the wiki's commits up to `head`, and returns the excerpt's new tip. After an error,
    /// the filter must not be used again.
    pub fn run(
        &mut self,
        objects: &Objects,
        head: Option<Oid>,
        missing: &mut Missing,
    ) -> Result<Oid> {
        // An excerpt with no history loses the objects that its new commit does not have. They may
        // be needed again later, so `sent` starts afresh.
        let previously_sent = if self.read_limits.hides_history {
            std::mem::take(&mut self.sent)
        } else {
            HashSet::default()
        };
        let run = Run {
            filter: self,
            odb: objects.repo.odb()?,
            missing,
            previously_sent,
            trees: HashMap::default(),
            coverages: HashMap::default(),
        };
        let tip = run.filter_up_to(objects, head)?;
        self.wiki_head = head;
        self.excerpt_head = Some(tip);
        Ok(tip)
    }
}

/// One run of a filter. A folder's path is empty for the top, and otherwise ends with a slash.
struct Run<'a> {
    filter: &'a mut Filter,
    odb: Odb<'a>,
    missing: &'a mut Missing,
    /// The objects that an excerpt with no history had before this run. It is empty for any other.
    previously_sent: HashSet<Oid>,
    /// What became of each tree that has been filtered.
    trees: HashMap<TreeInFolder, FilteredObject>,
    /// How much is shown of each entry that has been met, by its folder's path and its label.
    coverages: HashMap<String, CoverageByLabel>,
}

/// What is shown of a tree depends on where it is, so the two together are a key.
#[derive(PartialEq, Eq, Hash)]
struct TreeInFolder {
    folder: String,
    tree: Oid,
}

type CoverageByLabel = HashMap<Vec<u8>, Coverage>;

impl Run<'_> {
    /// Returns the excerpt's commit for `head`.
    fn filter_up_to(mut self, objects: &Objects, head: Option<Oid>) -> Result<Oid> {
        let Some(head) = head else { return self.make_empty_root() };
        if self.filter.read_limits.hides_history {
            return self.make_snapshot(objects, head);
        }
        for id in objects.commits_between(self.filter.wiki_head, head)? {
            self.filter_commit(id)?;
        }
        let filtered = self.filter.commits.get(&head).context("a commit was not filtered")?;
        Ok(filtered.commit)
    }

    /// Filters one of the wiki's commits, whose parents must have been filtered.
    fn filter_commit(&mut self, id: Oid) -> Result<()> {
        let bytes = self.odb.read(id)?.data().to_vec();
        let text = CommitText::parse(&bytes)?;
        let mut parents = Vec::new();
        for parent in &text.parents {
            parents.push(*self.filter.commits.get(parent).context("a parent was not filtered")?);
        }
        let FilteredObject { shown, hidden_hash } = self.filter_tree("", text.tree)?;
        let tree = self.tree_or_empty(shown)?;
        let new_parents = distinct_commits(&parents);

        let is_still_a_merge = new_parents.len() > 1;
        let shows_a_change = match parents.first() {
            Some(first) => first.tree != tree || is_still_a_merge,
            None => shown.is_some(),
        };
        let hides_a_change = if parents.is_empty() {
            hidden_hash != 0
        } else {
            parents.iter().any(|parent| parent.hidden_hash != hidden_hash)
        };

        let with_message = text.rebuild(tree, &new_parents, None);
        let keeps_its_message =
            (shows_a_change && !hides_a_change) || text.was_made_from(&with_message)?;
        let commit = if keeps_its_message {
            self.make_commit(with_message)?
        } else if shows_a_change {
            self.make_commit(text.rebuild_without_message(tree, &new_parents))?
        } else if let Some(parent) = new_parents.first() {
            *parent
        } else {
            self.make_empty_root()?
        };
        self.filter.sources.entry(commit).or_insert(id);
        self.filter.commits.insert(id, FilteredCommit { commit, tree, hidden_hash });
        Ok(())
    }

    fn make_commit(&mut self, text: Vec<u8>) -> Result<Oid> {
        if self.filter.read_limits.hides_emails {
            self.make_object(ObjectType::Commit, commit_text::without_addresses(&text)?)
        } else {
            self.make_object(ObjectType::Commit, text)
        }
    }

    /// Makes the only commit of an excerpt with no history. The commit names no person, and stays
    /// the same for as long as nothing that it shows changes.
    fn make_snapshot(&mut self, objects: &Objects, head: Oid) -> Result<Oid> {
        let source = objects.commit(head)?;
        let shown = self.filter_tree("", source.tree_id())?.shown;
        let tree = self.tree_or_empty(shown)?;
        let unchanged = self.filter.commits.values().find(|last| last.tree == tree).copied();
        self.filter.commits.clear();
        let commit = match unchanged {
            Some(last) => last.commit,
            None => {
                let text = commit_text::anonymous_root(tree, source.time().seconds());
                self.make_object(ObjectType::Commit, text)?
            }
        };
        self.filter.commits.insert(head, FilteredCommit { commit, tree, hidden_hash: 0 });
        Ok(commit)
    }

    /// Makes the commit with no files that stands for a history of which nothing is shown.
    fn make_empty_root(&mut self) -> Result<Oid> {
        let tree = self.make_object(ObjectType::Tree, Vec::new())?;
        self.make_object(ObjectType::Commit, commit_text::anonymous_root(tree, 0))
    }

    fn tree_or_empty(&mut self, shown: Option<Oid>) -> Result<Oid> {
        match shown {
            Some(tree) => Ok(tree),
            None => self.make_object(ObjectType::Tree, Vec::new()),
        }
    }

    /// Makes the tree that has what is shown of the wiki's tree `id`, which is at `folder`.
    fn filter_tree(&mut self, folder: &str, id: Oid) -> Result<FilteredObject> {
        let key = TreeInFolder { folder: folder.to_owned(), tree: id };
        if let Some(known) = self.trees.get(&key) {
            return Ok(*known);
        }
        ensure!(folder.matches('/').count() <= MAX_DEPTH, "the folders are too deep");
        let whole_tree = self.odb.read(id)?.data().to_vec();
        let mut shown_entries = Vec::with_capacity(whole_tree.len());
        let mut hidden_hash = 0_u64;
        // The folder's coverages are taken out during the loop, so that the folder is looked up
        // once.
        let mut coverages = self.coverages.remove(folder).unwrap_or_default();
        for entry in tree_text::entries(&whole_tree) {
            let entry = entry?;
            let filtered = match self.coverage_of_entry(folder, entry, &mut coverages) {
                Coverage::All => {
                    self.copy_whole(entry, 0)?;
                    FilteredObject { shown: Some(entry.id), hidden_hash: 0 }
                }
                Coverage::Part => {
                    self.filter_tree(&format!("{}/", entry.path_in(folder)), entry.id)?
                }
                Coverage::Nothing => FilteredObject {
                    shown: None,
                    hidden_hash: self.filter.hasher.hash_one((folder, entry.label, entry.id)),
                },
            };
            hidden_hash = hidden_hash.wrapping_add(filtered.hidden_hash);
            if let Some(shown) = filtered.shown {
                shown_entries.extend_from_slice(entry.label);
                shown_entries.extend_from_slice(shown.as_bytes());
            }
        }
        self.coverages.insert(folder.to_owned(), coverages);

        let shown = if shown_entries.is_empty() {
            None
        } else {
            Some(self.make_tree(folder, shown_entries)?)
        };
        let filtered = FilteredObject { shown, hidden_hash };
        self.trees.insert(key, filtered);
        Ok(filtered)
    }

    /// Returns how much of an entry in `folder` is shown. For a file, that is never
    /// `Coverage::Part`.
    fn coverage_of_entry(
        &self,
        folder: &str,
        entry: RawEntry<'_>,
        known: &mut CoverageByLabel,
    ) -> Coverage {
        let coverage_of_path = match known.get(entry.label) {
            Some(coverage) => *coverage,
            None => {
                let coverage = self.filter.coverage(&entry.path_in(folder), entry.is_folder());
                known.insert(entry.label.into(), coverage);
                coverage
            }
        };
        if coverage_of_path != Coverage::Part || entry.is_folder() {
            return coverage_of_path;
        }
        if self.filter.is_sealed(&entry.path_in(folder), entry.id) {
            Coverage::Nothing
        } else {
            Coverage::All
        }
    }

    /// Has an entry of the wiki's copied as it is, with all that is below it.
    fn copy_whole(&mut self, entry: RawEntry<'_>, depth: usize) -> Result<()> {
        // A submodule's id names a commit of another repository.
        if entry.is_submodule() {
            return Ok(());
        }
        let is_first_visit = self.filter.sent.insert(entry.id);
        if !is_first_visit {
            return Ok(());
        }
        if !self.previously_sent.contains(&entry.id) {
            self.missing.copied.push(entry.id);
        }
        if entry.is_folder() {
            ensure!(depth <= MAX_DEPTH, "the folders are too deep");
            let tree = self.odb.read(entry.id)?.data().to_vec();
            for child in tree_text::entries(&tree) {
                self.copy_whole(child?, depth + 1)?;
            }
        }
        Ok(())
    }

    /// Makes a tree as `make_object` would, but lets a pack store it as a delta of the last tree at
    /// `folder`.
    fn make_tree(&mut self, folder: &str, content: Vec<u8>) -> Result<Oid> {
        let id = id_of(ObjectType::Tree, &content)?;
        let is_missing = self.mark_as_sent(id);
        if is_missing && let Some(made) = &mut self.missing.made {
            made.add_tree(folder, id, content)?;
        }
        Ok(id)
    }

    /// Returns the id of a new object, and keeps the object for the excerpt if that lacks it.
    fn make_object(&mut self, kind: ObjectType, content: Vec<u8>) -> Result<Oid> {
        let id = id_of(kind, &content)?;
        let is_missing = self.mark_as_sent(id);
        if is_missing && let Some(made) = &mut self.missing.made {
            made.add(kind, content)?;
        }
        Ok(id)
    }

    /// Notes that the excerpt has an object after this run. Returns whether it lacks it so far.
    fn mark_as_sent(&mut self, id: Oid) -> bool {
        let is_first_visit = self.filter.sent.insert(id);
        is_first_visit && !self.previously_sent.contains(&id)
    }
}

/// Returns the excerpt's commits for these parents, in order. Several parents can have become one
/// commit, which is then listed once.
fn distinct_commits(parents: &[FilteredCommit]) -> Vec<Oid> {
    let mut seen = HashSet::default();
    let mut commits = Vec::new();
    for parent in parents {
        if seen.insert(parent.commit) {
            commits.push(parent.commit);
        }
    }
    commits
}
