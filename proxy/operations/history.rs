//! Revisions: of one page, through its renames, and of the whole wiki.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::editing::given;
use super::{More, Pagination, WikiCall};
use crate::base::names::without_addresses;
use crate::markdown::page_path::PagePath;
use crate::markdown::{Text, diff};
use crate::search::index;
use crate::web::operation::Operation;
use crate::wiki::reading::open_wiki::no_such_page;
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{Error, Result};

#[derive(Serialize, JsonSchema)]
pub struct Commit {
    pub revision: String,
    author: String,
    date: String,
    message: String,
}

impl Commit {
    /// The commit as the caller of this job may see it.
    pub fn shown(wiki: &WikiReader<'_>, commit: index::Commit) -> Self {
        let index::Commit { id, mut author, time, mut message, .. } = commit;
        if wiki.permit.hides_addresses() {
            author = without_addresses(&author);
            message = without_addresses(&message);
        }
        Self { revision: id.to_string(), author, date: time.to_string(), message }
    }
}

/// In lower case.
pub fn parse_revision(text: &str) -> Result<String> {
    let text = text.trim();
    if (7..=40).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(text.to_ascii_lowercase());
    }
    Err(Error::Invalid("A revision is 7 to 40 hex digits, as reading the page gives it.".into()))
}

/// A page as it was.
pub(super) struct Version {
    pub text: Text,
    /// Its file then.
    pub file: String,
    /// The commit that was asked for, and the one that made the page so.
    pub asked: git2::Oid,
    pub commit: index::Commit,
}

pub fn page_at(
    wiki: &WikiReader<'_>,
    file: String,
    revision: &str,
) -> Result<(Text, index::Commit)> {
    version_at(wiki, file, revision).map(|version| (version.text, version.commit))
}

/// Of `file` at a revision, under whatever name.
pub(super) fn version_at(
    wiki: &WikiReader<'_>,
    mut file: String,
    revision: &str,
) -> Result<Version> {
    let revision = parse_revision(revision)?;
    let missing = || {
        Error::NotFound(format!("The page has no text at {revision}. Its history lists revisions."))
    };
    let mut commits = wiki.index.commits_starting(&revision)?;
    if commits.len() > 1 {
        return Err(Error::Invalid(format!("Two commits start with {revision}. Give more of it.")));
    }
    let asked = commits.pop().ok_or_else(missing)?;
    let (mut before, mut then) = (i64::MAX, wiki.objects.follow(asked.id, &file)?);
    while let Some(touch) = wiki.index.touch_before(&file, before)? {
        before = touch.commit.number;
        if before > asked.number {
            if let Some(earlier) = touch.renamed_from {
                then = wiki.objects.follow(asked.id, &earlier)?;
                file = earlier;
            }
            continue;
        }
        let blob = then.ok_or_else(missing)?.id;
        // A commit from a branch that was merged later may be numbered in between.
        let id = asked.id;
        let commit = if touch.blob == Some(blob) { touch.commit } else { asked };
        return Ok(Version {
            text: wiki.text_in(blob, wiki.objects.size(blob)?)?,
            file,
            asked: id,
            commit,
        });
    }
    Err(missing())
}

#[derive(Deserialize, JsonSchema)]
pub struct GetHistory {
    path: String,
    #[serde(flatten)]
    window: Pagination,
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
        let (file, path, exists) = now_or_once(wiki, &self.path)?;
        let (offset, limit) = self.window.bounds(wiki.consumer, usize::MAX);
        let (mut file, mut before, mut all) = (file, i64::MAX, Vec::new());
        while all.len() <= offset.saturating_add(limit)
            && let Some(touch) = wiki.index.touch_before(&file, before)?
        {
            (before, file) = (touch.commit.number, touch.renamed_from.unwrap_or(file));
            all.push(Commit::shown(wiki, touch.commit));
        }
        let (history, more) = self.window.cut(wiki.consumer, usize::MAX, all);
        Ok(History { path, history, deleted: !exists, more })
    }
}

/// The file and the path of a page that exists or once did, and which of those.
fn now_or_once(wiki: &WikiReader<'_>, path: &str) -> Result<(String, String, bool)> {
    let path = PagePath::parse(path)?;
    let stem = wiki.style.stem(&path);
    match wiki.find(&path)? {
        Some(page) => Ok((page.facts.file.clone(), wiki.path_of(&page)?, true)),
        None if wiki.index.has_had(&format!("{stem}.md"))? => {
            Ok((format!("{stem}.md"), wiki.style.display(&stem), false))
        }
        None => Err(no_such_page(&path)),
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
        let (file, path, _) = now_or_once(wiki, &self.path)?;
        let commit = |revision: &str| {
            let found = wiki.index.commits_starting(&parse_revision(revision)?)?.pop();
            found.map(|commit| commit.id).ok_or_else(|| {
                Error::NotFound(format!(
                    "There is no revision {revision}. The page's history lists them."
                ))
            })
        };
        let last = wiki.index.touch_before(&file, i64::MAX)?.map(|touch| touch.commit.id);
        let at = |id: Option<git2::Oid>| match id
            .map(|id| version_at(wiki, file.clone(), &id.to_string()))
            .transpose()
        {
            Err(Error::NotFound(_)) => Ok(None),
            found => found,
        };
        let to = given(&self.to).map(commit).transpose()?.or(last);
        let new = at(to)?;
        let made = new
            .as_ref()
            .map(|version| version.commit.id)
            .or(to)
            .map(|id| wiki.objects.commit(id))
            .transpose()?;
        let old = at(given(&self.from)
            .map(commit)
            .transpose()?
            .or(made.and_then(|made| made.parent_ids().next())))?;
        let [old, new] = [old, new]
            .map(|version| version.map(|version| version.text.content).unwrap_or_default());
        Ok(Diff { path, diff: wiki.cut_short(diff::unified(&old, &new)?) })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetChangelog {
    #[serde(flatten)]
    window: Pagination,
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
        let (offset, limit) = self.window.bounds(wiki.consumer, 50);
        let mut commits = wiki.index.commits(offset, limit.saturating_add(1))?;
        let more = More { next_offset: (commits.len() > limit).then(|| offset + limit) };
        commits.truncate(limit);
        let most = if wiki.consumer == Consumer::Model { 20 } else { usize::MAX };
        let entry = |commit: index::Commit| {
            let pages: BTreeSet<String> = wiki
                .index
                .files_changed_by(&commit)?
                .iter()
                .filter_map(|file| wiki.page_of(file))
                .collect();
            Ok(Entry {
                commit: Commit::shown(wiki, commit),
                pages_omitted: pages.len().checked_sub(most).filter(|count| *count > 0),
                pages_affected: pages.into_iter().take(most).collect(),
            })
        };
        let entries: Vec<Entry> = commits.into_iter().map(entry).collect::<Result<_>>()?;
        Ok(Changelog { total: entries.len(), entries, more })
    }
}
