//! Finds the *base* of an edit: the revision at which its editor was opened.

use git2::Oid;

use crate::markdown::page_path::{NamingStyle, PagePath};
use crate::repository::{Entry, Objects};
use crate::search::index::Commit;
use crate::wiki::changes::worker_write::WorkerWrite;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Error, Result};

/// The revision that the editor sends for a page which did not exist when it was opened.
pub const NEW_PAGE: &str = "new";
/// Otterwiki names a revision by six digits.
const MIN_REVISION_DIGITS: usize = 6;
const MAX_REVISION_DIGITS: usize = 40;

/// Reads the revision that an editor was opened at, and returns it in lower case.
pub fn parse_base(text: &str) -> Result<String> {
    let revision = text.trim().to_ascii_lowercase();
    let is_a_commit_id = revision.bytes().all(|byte| byte.is_ascii_hexdigit())
        && (MIN_REVISION_DIGITS..=MAX_REVISION_DIGITS).contains(&revision.len());
    if revision != NEW_PAGE && !is_a_commit_id {
        return Err(Error::Invalid("A revision is 6 to 40 hex digits, or `new`.".into()));
    }
    Ok(revision)
}

/// Whether the page at `path` is surely as it was at `revision`. That is the usual case, so it is
/// told without the index or the preferences.
pub async fn is_untouched(write: &WorkerWrite, path: &PagePath, revision: &str) -> Result<bool> {
    let path = path.clone();
    let revision = revision.to_owned();
    let compare = move |objects: &Objects, head: Option<Oid>| {
        let base = objects.commit_starting(&revision);
        if base.is_none() && revision != NEW_PAGE {
            return Ok(false);
        }
        // The preferences say whether names keep their case, so both files are compared.
        for retain_case in [false, true] {
            let style = NamingStyle { retain_case, ..NamingStyle::default() };
            let file = format!("{}.md", style.stem(&path));
            if file_at(objects, base, &file)? != file_at(objects, head, &file)? {
                return Ok(false);
            }
        }
        Ok(true)
    };
    write.read_base(compare).await
}

/// Returns the commit whose id starts with `revision`. Of two such commits it takes the one that
/// touched `file`, and it returns `None` if that does not decide.
pub fn base_commit(wiki: &Snapshot<'_>, file: &str, revision: &str) -> Result<Option<Commit>> {
    let mut commits = wiki.index.commits_starting(revision)?;
    if commits.len() > 1 {
        commits.retain(|commit| match wiki.index.last_change_before(file, commit.number + 1) {
            Ok(Some(touch)) => touch.commit.id == commit.id,
            Ok(None) | Err(_) => false,
        });
    }
    if commits.len() > 1 {
        return Ok(None);
    }
    Ok(commits.pop())
}

/// Returns the file at `path` in `commit`, through any symlinks. With no commit there is no file.
pub fn file_at(objects: &Objects, commit: Option<Oid>, path: &str) -> Result<Option<Entry>> {
    let Some(commit) = commit else { return Ok(None) };
    Ok(objects.follow(commit, path)?)
}
