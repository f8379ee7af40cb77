//! Finds and renames the files and folders at the top of a repository whose names make Otterwiki
//! fail for the whole wiki.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;

use super::{Author, Git, Objects, uncommitted};
use crate::markdown::names;

/// A file's name may have 255 bytes, so this leaves room for a number and `.md`.
const MAX_STEM_BYTES: usize = 240;

/// Returns the fatal names in the last accepted commit.
pub(super) fn find(objects: &Objects) -> Result<Vec<String>> {
    let Some(head) = objects.head()? else { return Ok(Vec::new()) };
    let mut fatal_names = Vec::new();
    for entry in &objects.commit(head)?.tree()? {
        if let Ok(name) = str::from_utf8(entry.name_bytes())
            && names::breaks_otterwiki(name)
        {
            fatal_names.push(name.to_owned());
        }
    }
    Ok(fatal_names)
}

/// Renames each fatal name in one commit: `q: x.md` becomes `q - x.md`, and the page's folder goes
/// with it. Returns the commit's message, or `None` if there was nothing to rename.
pub fn rename_fatal_names(git: &Git, repo: &Path) -> Result<Option<String>> {
    let fatal_names = find(&Objects::open(repo)?)?;
    let stems: BTreeSet<&str> =
        fatal_names.iter().map(|name| name.strip_suffix(".md").unwrap_or(name)).collect();
    if stems.is_empty() {
        return Ok(None);
    }
    let mut renames = Vec::new();
    for old_stem in stems {
        let new_stem = unused_stem(repo, &harmless_stem(old_stem));
        rename_if_there(repo, &format!("{old_stem}.md"), &format!("{new_stem}.md"))?;
        rename_if_there(repo, old_stem, &new_stem)?;
        renames.push(format!("{old_stem:?} to {new_stem:?}"));
    }
    let message = format!("Rename {}, which Otterwiki fails on", renames.join(", "));
    tracing::warn!(
        repository = %repo.display(),
        change = message,
        "a name that broke the wiki was changed"
    );
    uncommitted::commit_everything(git, repo, &Author::gateway(), &message)?;
    Ok(Some(message))
}

fn harmless_stem(fatal_stem: &str) -> String {
    let stem = fatal_stem.replacen(':', " -", 1).replace('\\', "-");
    if stem.is_empty() {
        return "unnamed".into();
    }
    stem[..stem.floor_char_boundary(MAX_STEM_BYTES)].into()
}

/// Returns `wanted`, with a number after it if a page or a folder has that name already.
fn unused_stem(repo: &Path, wanted: &str) -> String {
    let mut stem = wanted.to_owned();
    let mut number = 1;
    while exists(repo, &format!("{stem}.md")) || exists(repo, &stem) {
        number += 1;
        stem = format!("{wanted} {number}");
    }
    stem
}

fn rename_if_there(repo: &Path, old_name: &str, new_name: &str) -> Result<()> {
    if exists(repo, old_name) {
        fs::rename(repo.join(old_name), repo.join(new_name))?;
    }
    Ok(())
}

/// The stem of a file named only `.md` is empty, and must not be taken for the repository itself.
fn exists(repo: &Path, name: &str) -> bool {
    !name.is_empty() && repo.join(name).symlink_metadata().is_ok()
}
