//! Guesses which pages a commit renamed. Git records a rename only as a removal and an addition.

use std::collections::{HashMap, HashSet};

use anyhow::Result;
use git2::{Blob, Oid};

use crate::repository::{Change, Objects};

/// Pages that were edited as they moved are looked for only if there are at most this many pairs of
/// an added and a removed page to compare.
const MAX_PAIRS: usize = 25;
const MAX_COMPARED_BYTES: u64 = 1 << 20;

/// Maps the path of each added page to that of the removed page that had its text, or most of its
/// lines.
pub fn find<'c>(objects: &Objects, changes: &'c [Change]) -> Result<HashMap<&'c str, &'c str>> {
    let pages = || changes.iter().filter(|change| change.path.ends_with(".md"));
    let mut removed: HashMap<Oid, &str> = HashMap::new();
    for change in pages() {
        if let Some(blob) = removed_blob(change) {
            removed.insert(blob, &change.path);
        }
    }

    let mut renames = HashMap::new();
    let mut unmatched = Vec::new();
    for change in pages() {
        let Some(blob) = added_blob(change) else { continue };
        let new_path = change.path.as_str();
        if let Some(old_path) = removed.remove(&blob) {
            renames.insert(new_path, old_path);
        } else {
            unmatched.push((blob, new_path));
        }
    }
    if unmatched.len() * removed.len() > MAX_PAIRS {
        return Ok(renames);
    }

    // The last page that is similar enough wins, so the order must not be the hash map's.
    let mut removed: Vec<_> = removed.into_iter().collect();
    removed.sort();
    for (new_blob, new_path) in unmatched {
        for &(old_blob, old_path) in &removed {
            if share_most_lines(objects, old_blob, new_blob)? {
                renames.insert(new_path, old_path);
            }
        }
    }
    Ok(renames)
}

/// Returns the blob that a change removed, if it removed a regular file.
fn removed_blob(change: &Change) -> Option<Oid> {
    let old = change.old?;
    (old.is_file() && change.new.is_none()).then_some(old.id)
}

/// Returns the blob that a change added, if it added a regular file where there was nothing.
fn added_blob(change: &Change) -> Option<Oid> {
    let new = change.new?;
    (new.is_file() && change.old.is_none()).then_some(new.id)
}

/// Returns whether at least half of each blob's distinct lines are in the other too.
fn share_most_lines(objects: &Objects, old: Oid, new: Oid) -> Result<bool> {
    if objects.size(old)?.max(objects.size(new)?) > MAX_COMPARED_BYTES {
        return Ok(false);
    }
    let old_blob = objects.blob(old)?;
    let new_blob = objects.blob(new)?;
    let old_lines = distinct_lines(&old_blob);
    let new_lines = distinct_lines(&new_blob);
    let shared = old_lines.intersection(&new_lines).count();
    Ok(shared > 0 && shared * 2 >= old_lines.len().max(new_lines.len()))
}

fn distinct_lines<'b>(blob: &'b Blob<'_>) -> HashSet<&'b [u8]> {
    blob.content().split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).collect()
}
