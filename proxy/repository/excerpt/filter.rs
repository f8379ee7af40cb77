//! Works out an excerpt's history from the wiki's. The same history and cut always give the same
//! commits, so a clone can pull from an excerpt that has been made again.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, ensure};
use foldhash::{HashMap, HashSet};
use git2::{ObjectType, Odb, Oid};

use super::commit_text::{self, CommitText};
use super::pack::{NewObjects, id_of};
use crate::access::{Bound, Cut, Seals, Sight};
use crate::repository::Objects;
use crate::repository::objects::MAX_DEPTH;

/// What it has made of the commits so far.
pub struct Filter {
    cut: Cut,
    commits: HashMap<Oid, Filtered>,
    /// For each of the excerpt's commits, the wiki's that it was made from.
    sources: HashMap<Oid, Oid>,
    /// The versions that are left out, though the cut shows their names.
    seals: Seals,
    /// The objects that the excerpt has.
    sent: HashSet<Oid>,
    hasher: RandomState,
    /// The wiki's commit, and the excerpt's, when it was last run.
    pub head: Option<Oid>,
    pub tip: Option<Oid>,
}

#[derive(Clone, Copy)]
struct Filtered {
    /// That of an ancestor, if it touched only hidden paths.
    commit: Oid,
    tree: Oid,
    /// A hash of all that was left out.
    hidden: u64,
}

/// What the excerpt lacks.
#[derive(Default)]
pub struct Missing {
    /// Objects that the filter made. `None` if the excerpt has made them itself.
    pub made: Option<NewObjects>,
    /// Objects of the wiki's own.
    pub copied: Vec<Oid>,
}

impl Filter {
    pub fn new(cut: Cut) -> Self {
        let (commits, sources, sent) = Default::default();
        Self {
            cut,
            commits,
            sources,
            sent,
            seals: Seals::default(),
            hasher: RandomState::new(),
            head: None,
            tip: None,
        }
    }

    pub(super) fn cut(&self) -> &Cut {
        &self.cut
    }

    pub(super) fn seals(&self) -> &Seals {
        &self.seals
    }

    /// Before its first run.
    pub fn leave_out(&mut self, seals: Seals) {
        self.seals = seals;
    }

    /// For a share link's. That has no history, so what it shows may change from one run to the
    /// next.
    pub fn show_pictures(&mut self, files: BTreeSet<String>) {
        if let Some(Bound::Page(page)) = &mut self.cut.bound {
            page.pictures = files;
        }
    }

    /// `Sight::Part` for a file means that it depends on the version.
    fn sight(&self, path: &str, is_folder: bool) -> Sight {
        let has_seals = match is_folder {
            true => self.seals.has_a_version_below(path),
            false => self.seals.has_a_version_of(path),
        };
        self.cut.sight(path, is_folder).min(if has_seals { Sight::Part } else { Sight::All })
    }

    /// What became of the wiki's commit that starts so.
    pub fn made_from(&self, prefix: &str) -> Option<Oid> {
        self.commits
            .iter()
            .find(|(id, _)| id.to_string().starts_with(prefix))
            .map(|(_, one)| one.commit)
    }

    pub fn source_starting(&self, prefix: &str) -> Option<Oid> {
        self.sources
            .iter()
            .find(|(id, _)| id.to_string().starts_with(prefix))
            .map(|(_, source)| *source)
    }

    pub(super) fn source_of(&self, commit: Oid) -> Option<Oid> {
        if self.tip == Some(commit) { self.head } else { self.sources.get(&commit).copied() }
    }

    /// Goes on to `head`. After an error it is of no more use.
    pub fn run(
        &mut self,
        objects: &Objects,
        head: Option<Oid>,
        missing: &mut Missing,
    ) -> Result<Oid> {
        // Without a history, what the last commit does not have is removed, and may come back.
        let had = if self.cut.lacks_history {
            std::mem::take(&mut self.sent)
        } else {
            HashSet::default()
        };
        let (odb, trees, sights) = (objects.repo.odb()?, Default::default(), Default::default());
        let mut run = Run { filter: self, odb, missing, had, trees, sights };
        let tip = match head {
            None => run.empty_root()?,
            Some(head) if run.filter.cut.lacks_history => run.snapshot(objects, head)?,
            Some(head) => {
                for id in objects.commits_between(run.filter.head, head)? {
                    run.commit(id)?;
                }
                run.filter.commits.get(&head).context("a commit was not filtered")?.commit
            }
        };
        drop(run);
        (self.head, self.tip) = (head, Some(tip));
        Ok(tip)
    }
}

struct Run<'a> {
    filter: &'a mut Filter,
    odb: Odb<'a>,
    missing: &'a mut Missing,
    had: HashSet<Oid>,
    /// By folder: what became of a tree, and what is seen of a name in it.
    trees: HashMap<(String, Oid), (Option<Oid>, u64)>,
    sights: HashMap<String, HashMap<Vec<u8>, Sight>>,
}

impl Run<'_> {
    fn commit(&mut self, id: Oid) -> Result<()> {
        let bytes = self.odb.read(id)?.data().to_vec();
        let text = CommitText::parse(&bytes)?;
        let parents = text.parents.iter().map(|id| self.filter.commits.get(id).copied());
        let parents: Vec<Filtered> =
            parents.collect::<Option<_>>().context("a parent was not filtered")?;
        let (shown, hidden) = self.tree("", text.tree)?;
        let tree = shown.map_or_else(|| self.make(ObjectType::Tree, Vec::new()), Ok)?;

        let mut new_parents: Vec<Oid> = parents.iter().map(|parent| parent.commit).collect();
        let mut seen = HashSet::default();
        new_parents.retain(|commit| seen.insert(*commit));
        let as_written = text.with(tree, &new_parents, None);
        let shows_a_change = parents.first().map_or(shown.is_some(), |first| first.tree != tree)
            || new_parents.len() > 1;
        let hides_a_change =
            parents.iter().any(|one| one.hidden != hidden) || (parents.is_empty() && hidden != 0);
        let commit = if (shows_a_change && !hides_a_change) || text.is_from(&as_written)? {
            self.make_commit(as_written)?
        } else if shows_a_change {
            self.make_commit(text.neutral(tree, &new_parents))?
        } else {
            new_parents.first().copied().map_or_else(|| self.empty_root(), Ok)?
        };
        self.filter.sources.entry(commit).or_insert(id);
        self.filter.commits.insert(id, Filtered { commit, tree, hidden });
        Ok(())
    }

    fn make_commit(&mut self, text: Vec<u8>) -> Result<Oid> {
        match self.filter.cut.lacks_addresses {
            true => self.make(ObjectType::Commit, commit_text::without_addresses(&text)?),
            false => self.make(ObjectType::Commit, text),
        }
    }

    /// One commit, by nobody, which stays for as long as nothing that it shows changes.
    fn snapshot(&mut self, objects: &Objects, head: Oid) -> Result<Oid> {
        let commit = objects.commit(head)?;
        let tree = self.tree("", commit.tree_id())?.0;
        let tree = tree.map_or_else(|| self.make(ObjectType::Tree, Vec::new()), Ok)?;
        let last = self.filter.commits.drain().map(|(_, last)| last).find(|last| last.tree == tree);
        let commit = match last {
            Some(last) => last.commit,
            None => self
                .make(ObjectType::Commit, commit_text::by_nobody(tree, commit.time().seconds()))?,
        };
        self.filter.commits.insert(head, Filtered { commit, tree, hidden: 0 });
        Ok(commit)
    }

    fn empty_root(&mut self) -> Result<Oid> {
        let tree = self.make(ObjectType::Tree, Vec::new())?;
        self.make(ObjectType::Commit, commit_text::by_nobody(tree, 0))
    }

    /// `None` if nothing of it is shown; and a hash of what is not.
    fn tree(&mut self, folder: &str, id: Oid) -> Result<(Option<Oid>, u64)> {
        let key = (folder.to_owned(), id);
        if let Some(known) = self.trees.get(&key) {
            return Ok(*known);
        }
        ensure!(folder.matches('/').count() <= MAX_DEPTH, "the folders are too deep");
        let whole = self.odb.read(id)?.data().to_vec();
        let (mut shown, mut hidden) = (Vec::with_capacity(whole.len()), 0_u64);
        let mut sights = self.sights.remove(folder).unwrap_or_default();
        for entry in entries(&whole) {
            let (label, id) = entry?;
            let is_folder = label.starts_with(b"40000 ") || label.starts_with(b"040000 ");
            let path = || {
                let name = label.splitn(2, |byte| *byte == b' ').nth(1).unwrap_or_default();
                format!(
                    "{folder}{}",
                    String::from_utf8_lossy(&name[..name.len().saturating_sub(1)])
                )
            };
            let known = sights.get(label).copied();
            let look =
                || *sights.entry(label.into()).or_insert(self.filter.sight(&path(), is_folder));
            let sight = match known.unwrap_or_else(look) {
                Sight::Part if !is_folder => match self.filter.seals.rules_of(&path(), id) {
                    [] => Sight::All,
                    _ => Sight::Nothing,
                },
                sight => sight,
            };
            let (kept, left_out) = match sight {
                Sight::All => self.copy(label, id, 0).map(|()| (Some(id), 0))?,
                Sight::Part => self.tree(&format!("{}/", path()), id)?,
                Sight::Nothing => (None, self.filter.hasher.hash_one((folder, label, id))),
            };
            hidden = hidden.wrapping_add(left_out);
            if let Some(id) = kept {
                shown.extend_from_slice(label);
                shown.extend_from_slice(id.as_bytes());
            }
        }
        self.sights.insert(folder.to_owned(), sights);
        let new = (!shown.is_empty()).then(|| id_of(ObjectType::Tree, &shown)).transpose()?;
        if let Some(new) = new.filter(|new| self.is_news(*new))
            && let Some(pack) = &mut self.missing.made
        {
            pack.add_tree(folder, new, shown)?;
        }
        Ok(*self.trees.entry(key).or_insert((new, hidden)))
    }

    /// An entry of the wiki's, with all that is below it.
    fn copy(&mut self, label: &[u8], id: Oid, depth: usize) -> Result<()> {
        let is_submodule = label.starts_with(b"160000 ");
        if is_submodule || !self.filter.sent.insert(id) {
            return Ok(());
        }
        self.missing.copied.extend(Some(id).filter(|id| !self.had.contains(id)));
        if label.starts_with(b"40000 ") || label.starts_with(b"040000 ") {
            ensure!(depth <= MAX_DEPTH, "the folders are too deep");
            let tree = self.odb.read(id)?.data().to_vec();
            for entry in entries(&tree) {
                let (label, id) = entry?;
                self.copy(label, id, depth + 1)?;
            }
        }
        Ok(())
    }

    fn make(&mut self, kind: ObjectType, content: Vec<u8>) -> Result<Oid> {
        let id = id_of(kind, &content)?;
        if self.is_news(id)
            && let Some(pack) = &mut self.missing.made
        {
            pack.add(kind, content)?;
        }
        Ok(id)
    }

    fn is_news(&mut self, id: Oid) -> bool {
        self.filter.sent.insert(id) && !self.had.contains(&id)
    }
}

/// Each entry's mode, name and NUL, and its object.
fn entries(mut tree: &[u8]) -> impl Iterator<Item = Result<(&[u8], Oid)>> {
    std::iter::from_fn(move || {
        let rest = Some(std::mem::take(&mut tree)).filter(|rest| !rest.is_empty())?;
        let entry = memchr::memchr(0, rest).and_then(|end| {
            let id = Oid::from_bytes(rest.get(end + 1..end + 21)?).ok()?;
            tree = &rest[end + 21..];
            Some((&rest[..=end], id))
        });
        Some(entry.context("a tree is damaged"))
    })
}
