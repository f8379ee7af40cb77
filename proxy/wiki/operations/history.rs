//! Revisions: of one page, through its renames, and of the whole wiki.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{More, Operation, Pagination};
use crate::wiki::text::Text;
use crate::wiki::{Consumer, Error, JobContext, Result, index};

#[derive(Serialize, JsonSchema)]
pub struct Commit {
    pub(in crate::wiki) revision: String,
    author: String,
    date: String,
    message: String,
}

impl From<index::Commit> for Commit {
    fn from(index::Commit { id, author, time, message, .. }: index::Commit) -> Self {
        Self { revision: id.to_string(), author, date: time.to_string(), message }
    }
}

/// In lower case.
pub(in crate::wiki) fn parse_revision(text: &str) -> Result<String> {
    let text = text.trim();
    if (7..=40).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(text.to_ascii_lowercase());
    }
    Err(Error::Invalid("A revision is 7 to 40 hex digits, as reading the page gives it.".into()))
}

/// The text that `file` had at a revision, under whatever name, and the commit that made it so.
pub(in crate::wiki) fn page_at(
    wiki: &JobContext<'_>,
    mut file: String,
    revision: &str,
) -> Result<(Text, index::Commit)> {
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
        let commit = if touch.blob == Some(blob) { touch.commit } else { asked };
        return Ok((wiki.text_in(blob, wiki.objects.size(blob)?)?, commit));
    }
    Err(missing())
}

#[derive(Deserialize, JsonSchema)]
pub struct GetHistory {
    /// The page's path.
    path: String,
    #[serde(flatten)]
    window: Pagination,
}

#[derive(Serialize, JsonSchema)]
pub struct History {
    path: String,
    /// The newest first.
    history: Vec<Commit>,
    #[serde(flatten)]
    more: More,
}

impl Operation for GetHistory {
    type Output = History;

    fn run(&self, wiki: &JobContext<'_>) -> Result<History> {
        let page = wiki.require(&self.path)?;
        let (offset, limit) = self.window.bounds(wiki.consumer, usize::MAX);
        let (mut file, mut before, mut all) = (page.facts.file.clone(), i64::MAX, Vec::new());
        while all.len() <= offset.saturating_add(limit)
            && let Some(touch) = wiki.index.touch_before(&file, before)?
        {
            (before, file) = (touch.commit.number, touch.renamed_from.unwrap_or(file));
            all.push(touch.commit.into());
        }
        let (history, more) = self.window.cut(wiki.consumer, usize::MAX, all);
        Ok(History { path: wiki.path_of(&page)?, history, more })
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

impl Operation for GetChangelog {
    type Output = Changelog;

    fn run(&self, wiki: &JobContext<'_>) -> Result<Changelog> {
        let (offset, limit) = self.window.bounds(wiki.consumer, 50);
        let mut commits = wiki.index.commits(offset, limit.saturating_add(1))?;
        let more = More { next_offset: (commits.len() > limit).then(|| offset + limit) };
        commits.truncate(limit);
        let most = if wiki.consumer == Consumer::Model { 20 } else { usize::MAX };
        let entry = |commit: index::Commit| {
            let page_of = |file: &String| {
                let folder = || file.rsplit_once('/').map(|(folder, _)| folder);
                let stem = wiki.style.stem_of(file.strip_suffix(".md").or_else(folder)?);
                Some(wiki.style.display(&stem))
            };
            let pages: BTreeSet<String> =
                wiki.index.files_changed_by(&commit)?.iter().filter_map(page_of).collect();
            Ok(Entry {
                commit: commit.into(),
                pages_omitted: pages.len().checked_sub(most).filter(|count| *count > 0),
                pages_affected: pages.into_iter().take(most).collect(),
            })
        };
        let entries: Vec<Entry> = commits.into_iter().map(entry).collect::<Result<_>>()?;
        Ok(Changelog { total: entries.len(), entries, more })
    }
}
