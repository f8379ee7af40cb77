//! Reads the commits that a webhook or a watch has not been told of.

use std::sync::Arc;

use crate::search::index::Commit;
use crate::store::Wiki;
use crate::wiki::reading::Snapshot;
use crate::wiki::{Result, ServedRepository, WikiServices};

/// If there are more new commits than this, only the latest are reported.
pub(super) const MAX_COMMITS: usize = 200;

pub(super) struct NewCommit {
    pub commit: Commit,
    /// The files that the commit changed.
    pub files: Vec<String>,
}

pub(super) struct News<T> {
    /// The wiki's last commit, at the moment when `summary` was made.
    pub head: Option<String>,
    pub summary: T,
}

/// Runs `summarize` on the commits after `last_reported_commit`, oldest first.
pub(super) async fn read_news<T: Send + 'static>(
    wikis: &WikiServices,
    wiki: &Arc<Wiki>,
    last_reported_commit: Option<String>,
    summarize: impl Fn(&Snapshot<'_>, Vec<NewCommit>) -> Result<T> + Send + 'static,
) -> Result<News<T>> {
    let read = move |snapshot: &Snapshot<'_>| {
        let commits = commits_after(snapshot, last_reported_commit.as_deref())?;
        let head = snapshot.head.map(|id| id.to_string());
        Ok(News { head, summary: summarize(snapshot, commits)? })
    };
    let served = ServedRepository::whole(wiki.clone(), &wikis.config.get().data_dir);
    wikis.readers.inspect(&served, read).await
}

/// If `last_reported_commit` is not in the wiki's history, only the last commit is new.
fn commits_after(
    wiki: &Snapshot<'_>,
    last_reported_commit: Option<&str>,
) -> Result<Vec<NewCommit>> {
    let last_told = match last_reported_commit {
        Some(id) => wiki.index.commits_starting(id)?.pop(),
        None => None,
    };
    let newest_first = match last_told {
        Some(last_told) => {
            let mut commits = wiki.index.commits(0, MAX_COMMITS)?;
            commits.retain(|commit| commit.number > last_told.number);
            commits
        }
        None => wiki.index.commits(0, 1)?,
    };
    let with_files =
        |commit| Ok(NewCommit { files: wiki.index.files_changed_by(&commit)?, commit });
    newest_first.into_iter().rev().map(with_files).collect()
}
