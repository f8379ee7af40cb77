//! Picks out of some commits what they did at one watch's page or folder, and who did it.

use std::iter;

use git2::Oid;

use super::news::{MAX_COMMITS, NewCommit};
use crate::access::{PathKey, Subtree};
use crate::repository::Author;
use crate::store::Push;
use crate::wiki::Result;
use crate::wiki::reading::Snapshot;

pub(super) struct WatchedChanges {
    pub changes: Vec<FileChange>,
    /// The new name of the watched page, if it has been renamed.
    pub moved_to: Option<Subtree>,
}

/// What one commit did to one file.
pub(super) struct FileChange {
    pub file: String,
    /// The version that the commit wrote, or else the one that it removed.
    pub blob: Oid,
    pub page: String,
    /// Whether the wiki has this file now.
    pub exists: bool,
    pub author: ChangeAuthor,
}

#[derive(Clone)]
pub(super) struct ChangeAuthor {
    pub name: String,
    /// The author's address, if the gateway knows it to be true. A commit from elsewhere can name
    /// anyone.
    pub known_address: Option<String>,
}

/// With no `subtree`, the whole wiki is watched.
pub(super) fn changes_at(
    wiki: &Snapshot<'_>,
    subtree: Option<&Subtree>,
    commits: &[NewCommit],
) -> Result<WatchedChanges> {
    let moved_to = match subtree {
        Some(subtree) => new_name_of(wiki, subtree, commits)?,
        None => None,
    };
    let is_watched = |file: &str| {
        let Some(subtree) = subtree else { return true };
        let key = PathKey::of(file);
        subtree.covers(&key)
            || moved_to.as_ref().is_some_and(|new_subtree| new_subtree.covers(&key))
    };

    let pushes = pushes_of(wiki, commits)?;
    let senders = wiki.pushes_by_commit(&pushes);
    let mut changes = Vec::new();
    for NewCommit { commit, files } in commits {
        let git_commit = wiki.objects.commit(commit.id)?;
        let author = match senders.get(&commit.id) {
            Some(push) => {
                ChangeAuthor { name: push.author.clone(), known_address: Some(push.email.clone()) }
            }
            None => ChangeAuthor {
                name: commit.author.clone(),
                known_address: address_written_by_the_gateway(&git_commit),
            },
        };
        for file in files.iter().filter(|file| is_watched(file)) {
            let Some(blob) = written_or_removed_blob(wiki, &git_commit, file)? else { continue };
            let Some(page) = wiki.page_of(file) else { continue };
            let exists = wiki.index.file(file)?.is_some();
            changes.push(FileChange {
                file: file.clone(),
                blob,
                page,
                exists,
                author: author.clone(),
            });
        }
    }
    Ok(WatchedChanges { changes, moved_to })
}

/// Returns `None` unless these commits touched the page at `subtree`, and it now has another name.
fn new_name_of(
    wiki: &Snapshot<'_>,
    subtree: &Subtree,
    commits: &[NewCommit],
) -> Result<Option<Subtree>> {
    let is_the_page = |file: &&String| file.ends_with(".md") && *subtree.key() == PathKey::of(file);
    let Some(file) = commits.iter().flat_map(|commit| &commit.files).rfind(is_the_page) else {
        return Ok(None);
    };
    let new_file = wiki.last_known_path(file)?;
    if new_file == *file {
        return Ok(None);
    }
    Ok(wiki.page_of(&new_file).and_then(|page| Subtree::at(&page)))
}

/// The pushes that ended at one of these commits.
fn pushes_of(wiki: &Snapshot<'_>, commits: &[NewCommit]) -> Result<Vec<Push>> {
    let wiki_id = wiki.folder.wiki_id();
    let mut pushes = wiki.outside.read(move |db| db.pushes(wiki_id, MAX_COMMITS))?;
    let commit_ids: Vec<String> = commits.iter().map(|new| new.commit.id.to_string()).collect();
    pushes.retain(|push| commit_ids.contains(&push.new));
    Ok(pushes)
}

/// Returns the author's address if the gateway is the committer.
fn address_written_by_the_gateway(commit: &git2::Commit<'_>) -> Option<String> {
    if commit.committer().email_bytes() != Author::gateway().email.as_bytes() {
        return None;
    }
    Some(String::from_utf8_lossy(commit.author().email_bytes()).into_owned())
}

fn written_or_removed_blob(
    wiki: &Snapshot<'_>,
    commit: &git2::Commit<'_>,
    file: &str,
) -> Result<Option<Oid>> {
    for id in iter::once(commit.id()).chain(commit.parent_ids()) {
        if let Some(entry) = wiki.objects.entry(id, file)?
            && !entry.is_folder()
        {
            return Ok(Some(entry.id));
        }
    }
    Ok(None)
}
