//! Text from an earlier commit is written only where no more people read it.

use std::collections::BTreeSet;

use git2::Oid;

use super::forbidden;
use crate::repository::{Change, Objects};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

struct OldVersion {
    path: String,
    blob: Oid,
}

/// Judges `changes`, which git made in reverting the commit `revision`. git follows renames, so the
/// text that it brings back may land in a file that the commit never touched.
pub fn check_revert(
    writer: &WriteContext,
    objects: &Objects,
    revision: &str,
    changes: &[Change],
) -> Result<()> {
    let policy = &writer.permit.wiki().policy;
    if !policy.hides_anything() {
        return Ok(());
    }
    let Some(commit) = objects.commit_named(revision) else {
        let what = "That commit cannot be reverted".into();
        return Err(forbidden(what, "Pick it from the changelog."));
    };
    // These are the versions that the commit replaced or removed, and that the revert brings back.
    let mut old_versions = Vec::new();
    for change in objects.changes(commit.parent_ids().next(), Some(commit.id()))? {
        if let Some(old) = change.old {
            old_versions.push(OldVersion { path: change.path, blob: old.id });
        }
    }
    let seals = writer.seals_on(old_versions.iter().map(|version| version.path.as_str()))?;
    let readers_of =
        |version: &OldVersion| policy.readers_of_version(&version.path, version.blob, &seals);
    let writes = changes.iter().filter(|change| change.new.is_some());
    let written: BTreeSet<&str> = writes.map(|change| change.path.as_str()).collect();

    // An old version whose own path is not written may have landed in any file that is.
    let mut readers_of_moved = policy.all_readers();
    for version in &old_versions {
        if !written.contains(version.path.as_str()) {
            readers_of_moved = readers_of_moved.intersection(readers_of(version));
        }
    }
    for path in written {
        // git writes a moved file's old text at its new name, even if the commit had a file there
        // too.
        let mut allowed_readers = readers_of_moved.clone();
        if let Some(version) = old_versions.iter().find(|version| version.path == path) {
            allowed_readers = allowed_readers.intersection(readers_of(version));
        }
        if !policy.readers_of(path).is_subset_of(&allowed_readers) {
            let what =
                format!("That would bring protected text into {path:?}, where more people read");
            return Err(forbidden(what, "Edit the page instead, or ask an owner."));
        }
    }
    Ok(())
}
