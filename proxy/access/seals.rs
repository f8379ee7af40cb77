//! Sealed versions: old versions of files that stay hidden though their name is open.
//!
//! When an owner frees one of a rule's names, the history at that name may be that of pages which
//! are still protected elsewhere. So each version that the name had until then is sealed.

use std::collections::{HashMap, HashSet};

use git2::Oid;

/// A set of sealed versions, each known by its path and blob. A sealed version is hidden, in
/// whatever commit it appears, from those whom the sealing rule does not let read.
#[derive(Default)]
pub struct Seals {
    /// Maps a path to its sealed blobs, and each blob to the ids of the rules that hide it.
    versions: HashMap<String, HashMap<Oid, Vec<i64>>>,
    /// Every folder above a path in `versions`.
    folders: HashSet<String>,
}

impl Seals {
    pub fn insert(&mut self, rule: i64, path: String, blob: Oid) {
        if !self.versions.contains_key(&path) {
            for (slash, _) in path.match_indices('/') {
                self.folders.insert(path[..slash].to_owned());
            }
        }
        self.versions.entry(path).or_default().entry(blob).or_default().push(rule);
    }

    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
    }

    /// Returns the ids of the rules that hide this version.
    pub fn rules_of(&self, path: &str, blob: Oid) -> &[i64] {
        self.versions.get(path).and_then(|blobs| blobs.get(&blob)).map_or(&[], Vec::as_slice)
    }

    pub fn has_a_version_of(&self, path: &str) -> bool {
        self.versions.contains_key(path)
    }

    pub fn has_a_version_below(&self, folder: &str) -> bool {
        self.folders.contains(folder)
    }
}
