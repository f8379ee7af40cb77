//! Text from an earlier commit is written only where no more people read it.

use std::collections::BTreeSet;

use git2::Oid;

use super::forbidden;
use crate::repository::{Change, Objects};
use crate::wiki::Result;
use crate::wiki::changes::write_context::WriteContext;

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
    let unknown =
        || forbidden("That commit cannot be reverted".into(), "Pick it from the changelog.");
    let commit = objects.commit_named(revision).ok_or_else(unknown)?;
    let reverted = objects.changes(commit.parent_ids().next(), Some(commit.id()))?;
    let versions: Vec<(&str, Oid)> =
        reverted.iter().filter_map(|one| Some((&*one.path, one.old?.id))).collect();
    let seals = writer.seals_on(versions.iter().map(|(path, _)| *path))?;
    let written: BTreeSet<&str> =
        changes.iter().filter(|one| one.new.is_some()).map(|one| &*one.path).collect();
    let mut of_moved_files = policy.all_readers();
    for (path, blob) in versions.iter().filter(|(path, _)| !written.contains(path)) {
        of_moved_files = of_moved_files.and(policy.audience_of_version(path, *blob, &seals));
    }
    for path in written {
        // git writes a moved file's old text at its new name, even if the commit had a file there
        // too.
        let mut audience = of_moved_files.clone();
        if let Some((_, blob)) = versions.iter().find(|(own, _)| *own == path) {
            audience = audience.and(policy.audience_of_version(path, *blob, &seals));
        }
        if !policy.audience_of(path).is_within(&audience) {
            let what =
                format!("That would bring protected text into {path:?}, where more people read");
            return Err(forbidden(what, "Edit the page instead, or ask an owner."));
        }
    }
    Ok(())
}
