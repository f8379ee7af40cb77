//! The history of one page, through its renames, and of the whole wiki.

use git2::Oid;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::arguments::given;
use super::revisions::{Version, parse_revision, version_at};
use super::{More, Pagination, WikiCall};
use crate::base::names::without_addresses;
use crate::markdown::diff;
use crate::markdown::page_path::PagePath;
use crate::search::index;
use crate::web::operation::Operation;
use crate::wiki::reading::open_wiki::no_such_page;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, Result};

const DEFAULT_CHANGELOG_ENTRIES: usize = 50;
/// How many of a commit's pages the changelog names to a model.
const MAX_PAGES_FOR_A_MODEL: usize = 20;

#[derive(Serialize, JsonSchema)]
pub struct Commit {
    pub revision: String,
    author: String,
    date: String,
    message: String,
}

impl Commit {
    /// Returns the commit as the caller of this job may see it.
    pub fn shown(wiki: &WikiReader<'_>, commit: index::Commit) -> Self {
        let index::Commit { id, mut author, time, mut message, .. } = commit;
        if wiki.permit.hides_addresses() {
            author = without_addresses(&author);
            message = without_addresses(&message);
        }
        Self { revision: id.to_string(), author, date: time.to_string(), message }
    }
}

/// A page that exists, or that once did.
struct PageWithHistory {
    file: String,
    path: String,
    is_deleted: bool,
}

impl PageWithHistory {
    fn find(wiki: &WikiReader<'_>, path: &str) -> Result<Self> {
        let path = PagePath::parse(path)?;
        if let Some(page) = wiki.find(&path)? {
            let path = wiki.path_of(&page)?;
            return Ok(Self { file: page.facts.file, path, is_deleted: false });
        }
        let stem = wiki.style.stem(&path);
        let file = format!("{stem}.md");
        if !wiki.index.has_had(&file)? {
            return Err(no_such_page(&path));
        }
        Ok(Self { file, path: wiki.style.display(&stem), is_deleted: true })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetHistory {
    path: String,
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct History {
    path: String,
    /// The newest first.
    history: Vec<Commit>,
    /// Present if there is no such page now.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    deleted: bool,
    #[serde(flatten)]
    more: More,
}

impl Operation<WikiCall> for GetHistory {
    type Output = History;

    async fn run(self, call: &WikiCall) -> Result<History> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetHistory {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<History> {
        let PageWithHistory { mut file, path, is_deleted } =
            PageWithHistory::find(wiki, &self.path)?;
        let window = self.pagination.window(wiki.consumer);
        let mut commits = Vec::new();
        let mut before = i64::MAX;
        // One commit beyond the window shows that there are more.
        while commits.len() <= window.end()
            && let Some(change) = wiki.index.last_change_before(&file, before)?
        {
            before = change.commit.number;
            if let Some(earlier_name) = change.renamed_from {
                file = earlier_name;
            }
            commits.push(Commit::shown(wiki, change.commit));
        }
        let (history, more) = window.cut(commits);
        Ok(History { path, history, deleted: is_deleted, more })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetDiff {
    path: String,
    /// A revision. The one before `to`, if left out.
    from: Option<String>,
    /// A revision. The latest, if left out.
    to: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Diff {
    path: String,
    /// In unified form.
    diff: String,
}

impl Operation<WikiCall> for GetDiff {
    type Output = Diff;

    async fn run(self, call: &WikiCall) -> Result<Diff> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetDiff {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Diff> {
        let PageWithHistory { file, path, .. } = PageWithHistory::find(wiki, &self.path)?;
        let to = match given(&self.to) {
            Some(revision) => Some(commit_named(wiki, revision)?),
            None => wiki.index.last_change_before(&file, i64::MAX)?.map(|change| change.commit.id),
        };
        let new = version_if_any(wiki, &file, to)?;

        // Unless the caller names an earlier revision, the diff is that of the commit which wrote
        // the new version, or which deleted the page.
        let last_change = new.as_ref().map(|version| version.written_by.id).or(to);
        let from = match (given(&self.from), last_change) {
            (Some(revision), _) => Some(commit_named(wiki, revision)?),
            (None, Some(commit)) => wiki.objects.commit(commit)?.parent_ids().next(),
            (None, None) => None,
        };
        let old = version_if_any(wiki, &file, from)?;

        let old_text = old.map(|version| version.text.content).unwrap_or_default();
        let new_text = new.map(|version| version.text.content).unwrap_or_default();
        Ok(Diff { path, diff: wiki.cut_short(diff::unified(&old_text, &new_text)?) })
    }
}

fn commit_named(wiki: &WikiReader<'_>, revision: &str) -> Result<Oid> {
    match wiki.index.commits_starting(&parse_revision(revision)?)?.pop() {
        Some(commit) => Ok(commit.id),
        None => Err(Error::NotFound(format!(
            "There is no revision {revision}. The page's history lists them."
        ))),
    }
}

/// Returns `None` if there is no commit, or if the page has no text in it.
fn version_if_any(
    wiki: &WikiReader<'_>,
    file: &str,
    commit: Option<Oid>,
) -> Result<Option<Version>> {
    let Some(commit) = commit else { return Ok(None) };
    match version_at(wiki, file.to_owned(), &commit.to_string()) {
        Ok(version) => Ok(Some(version)),
        Err(Error::NotFound(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetChangelog {
    #[serde(flatten)]
    pagination: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct Changelog {
    /// The newest first.
    entries: Vec<Entry>,
    /// How many entries are here.
    total: usize,
    #[serde(flatten)]
    more: More,
}

#[derive(Serialize, JsonSchema)]
struct Entry {
    #[serde(flatten)]
    commit: Commit,
    /// An attachment counts as its page.
    pages_affected: Vec<String>,
    /// How many more pages it changed than are listed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pages_omitted: Option<usize>,
}

impl Operation<WikiCall> for GetChangelog {
    type Output = Changelog;

    async fn run(self, call: &WikiCall) -> Result<Changelog> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetChangelog {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Changelog> {
        let window = self.pagination.window_with_default(wiki.consumer, DEFAULT_CHANGELOG_ENTRIES);
        // One commit beyond the window shows that there are more.
        let mut commits = wiki.index.commits(window.offset, window.limit.saturating_add(1))?;
        let more = More { next_offset: (commits.len() > window.limit).then_some(window.end()) };
        commits.truncate(window.limit);
        let mut entries = Vec::new();
        for commit in commits {
            entries.push(Entry::of(wiki, commit)?);
        }
        Ok(Changelog { total: entries.len(), entries, more })
    }
}

impl Entry {
    fn of(wiki: &WikiReader<'_>, commit: index::Commit) -> Result<Self> {
        let pages = wiki.pages_of(&wiki.index.files_changed_by(&commit)?);
        let max_pages = match wiki.consumer {
            Consumer::Model => MAX_PAGES_FOR_A_MODEL,
            Consumer::Script => usize::MAX,
        };
        let omitted = pages.len().saturating_sub(max_pages);
        Ok(Self {
            commit: Commit::shown(wiki, commit),
            pages_affected: pages.into_iter().take(max_pages).collect(),
            pages_omitted: (omitted > 0).then_some(omitted),
        })
    }
}
