//! What a repository holds, and has held, in one part of a wiki.

use std::collections::{BTreeSet, HashMap};
use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use git2::Oid;

use super::objects::{MAX_DEPTH, TooBig};
use super::{Change, Entry, Objects};
use crate::access::{Area, Key, Sight};
use crate::store::FileVersion;

/// How many names the symlinks around one name can lead to.
const MOST_LINKED: usize = 100;

/// Says how much of a path is wanted. The flag is set for a folder.
pub trait Wanted: Fn(&str, bool) -> Sight {}

impl<F: Fn(&str, bool) -> Sight> Wanted for F {}

impl Objects {
    /// The files of a commit that are wanted, symlinks among them.
    pub fn files_where(&self, commit: Oid, wanted: impl Wanted) -> Result<Vec<(String, Entry)>> {
        let mut files = Vec::new();
        let mut keep = |path, entry| {
            files.push((path, entry));
            ControlFlow::Continue(())
        };
        let _ = self.walk("", self.commit(commit)?.tree_id(), &wanted, &mut keep)?;
        Ok(files)
    }

    pub fn has_files_where(&self, commit: Oid, wanted: impl Wanted) -> Result<bool> {
        let tree = self.commit(commit)?.tree_id();
        Ok(self.walk("", tree, &wanted, &mut |_, _| ControlFlow::Break(()))?.is_break())
    }

    pub fn has_files_in(&self, commit: Oid, area: &Area) -> Result<bool> {
        self.has_files_where(commit, |path, is_folder| area.sight(path, is_folder))
    }

    fn walk(
        &self,
        folder: &str,
        tree: Oid,
        wanted: &dyn Wanted,
        visit: &mut dyn FnMut(String, Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        ensure!(folder.matches('/').count() <= MAX_DEPTH, TooBig);
        for named in &self.repo.find_tree(tree)? {
            let path = format!("{folder}{}", String::from_utf8_lossy(named.name_bytes()));
            let entry = Entry::of(&named);
            let flow = match wanted(&path, entry.is_folder()) {
                Sight::Nothing => continue,
                _ if entry.is_folder() => {
                    self.walk(&format!("{path}/"), entry.id, wanted, visit)?
                }
                _ => visit(path, entry),
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Each version in `area` that one of these commits has and its first parent lacks. Over a
    /// whole history, that is every version that any commit has.
    pub fn versions_written(&self, commits: &[Oid], area: &Area) -> Result<BTreeSet<FileVersion>> {
        let mut versions = BTreeSet::new();
        for id in commits {
            let parent = self.commit(*id)?.parent_ids().next();
            for change in self.changes(parent, Some(*id))? {
                if let Some(new) = change.new.filter(|_| area.covers(&Key::of(&change.path))) {
                    versions.insert(FileVersion { file: change.path, blob: new.id });
                }
            }
        }
        Ok(versions)
    }

    /// Each version that these commits wrote in a file which they later removed, or moved away.
    pub fn versions_departed(
        &self,
        commits: &[Oid],
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<BTreeSet<FileVersion>> {
        let mut written: HashMap<String, Vec<Oid>> = HashMap::new();
        let mut departed = BTreeSet::new();
        for id in commits {
            let parent = self.commit(*id)?.parent_ids().next();
            for Change { path, new, .. } in self.changes(parent, Some(*id))? {
                match new {
                    Some(new) if is_wanted(&path) => written.entry(path).or_default().push(new.id),
                    Some(_) => {}
                    None => {
                        let blobs = written.remove(&path).unwrap_or_default();
                        departed.extend(
                            blobs.into_iter().map(|blob| FileVersion { file: path.clone(), blob }),
                        );
                    }
                }
            }
        }
        Ok(departed)
    }

    /// The names outside `area` at which its files really are, because of a symlink inside it or on
    /// the way to it.
    pub fn where_symlinks_lead(&self, commit: Oid, area: &Area) -> Result<Vec<Area>> {
        let mut areas = vec![area.clone()];
        let mut next = 0;
        while let Some(area) = areas.get(next).cloned().filter(|_| next < MOST_LINKED) {
            next += 1;
            // A symlink is a file to git, though it may stand for a folder.
            let is_near =
                |path: &str, is_folder| area.sight(path, is_folder).max(area.sight(path, true));
            for (path, entry) in self.files_where(commit, is_near)? {
                let target = entry.is_link().then(|| self.link_target(&path, entry));
                let Some(target) = target.transpose()?.flatten() else { continue };
                let real = match area.key().within(&Key::of_folder(&path)) {
                    Some(rest) if !rest.is_empty() => format!("{target}/{rest}"),
                    _ => target.strip_suffix(".md").unwrap_or(&target).to_owned(),
                };
                let is_new = |real: &Area| !areas.iter().any(|known| known.covers(real.key()));
                areas.extend(Area::at(&real).filter(is_new));
            }
        }
        Ok(areas.split_off(1))
    }
}
