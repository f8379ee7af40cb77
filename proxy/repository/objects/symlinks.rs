//! Follows the symlinks in a commit, as long as they stay inside its tree.

use anyhow::Result;
use git2::{ObjectType, Oid};

use super::{Entry, FileEntry, Objects};
use crate::markdown::names;

/// Linux follows 40 symlinks, and one more step finds the file that the last of them names.
const MAX_STEPS: usize = 41;
const MAX_TARGET_BYTES: u64 = 4096;

/// The first thing on the way to a path that is not a folder.
struct Leaf<'a> {
    /// The start of the path, up to and with the leaf's name.
    path: &'a str,
    entry: Entry,
}

impl Objects {
    /// Returns the plain file at `path`, through any symlinks that stay inside the tree.
    pub fn follow(&self, commit: Oid, path: &str) -> Result<Option<Entry>> {
        Ok(self.resolve(commit, path)?.map(|file| file.entry))
    }

    /// Finds a file as `follow` does, and returns the path at which it really is as well.
    pub fn resolve(&self, commit: Oid, path: &str) -> Result<Option<FileEntry>> {
        let mut path = path.to_owned();
        for _ in 0..MAX_STEPS {
            let Some(leaf) = self.first_leaf(commit, &path)? else { break };
            let entry = leaf.entry;
            let rest = &path[leaf.path.len()..];
            if entry.is_file() && rest.is_empty() {
                return Ok(Some(FileEntry { path, entry }));
            }
            if !entry.is_link() {
                break;
            }
            let Some(target) = self.link_target(leaf.path, entry)? else { break };
            path = target + rest;
        }
        Ok(None)
    }

    fn first_leaf<'a>(&self, commit: Oid, path: &'a str) -> Result<Option<Leaf<'a>>> {
        let mut tree = self.commit(commit)?.tree()?;
        let mut name_start = 0;
        for name in path.split('/') {
            let name_end = name_start + name.len();
            let subtree = match tree.get_name(name) {
                Some(child) if child.kind() == Some(ObjectType::Tree) => child.id(),
                Some(child) => {
                    return Ok(Some(Leaf { path: &path[..name_end], entry: Entry::of(&child) }));
                }
                None => break,
            };
            tree = self.repo.find_tree(subtree)?;
            name_start = name_end + 1;
        }
        Ok(None)
    }

    /// Returns where the symlink at `path` leads, or `None` if that may be outside the tree.
    pub fn link_target(&self, path: &str, link: Entry) -> Result<Option<String>> {
        if self.size(link.id)? > MAX_TARGET_BYTES {
            return Ok(None);
        }
        let blob = self.blob(link.id)?;
        let Ok(target) = str::from_utf8(blob.content()) else { return Ok(None) };
        Ok(names::link_target(path, target))
    }
}
