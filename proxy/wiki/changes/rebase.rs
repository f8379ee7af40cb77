//! Brings an edit that began at an earlier revision up to the page as it is now.

use std::sync::Arc;

use git2::Oid;

use super::protection::late_writes::LazyMoves;
use super::worker_write::WorkerWrite;
use crate::access::{Departure, Policy};
use crate::guard::permit::Permit;
use crate::markdown;
use crate::markdown::merge::{Merged, merge};
use crate::markdown::page_path::{NamingStyle, PagePath};
use crate::repository::{Entry, Objects};
use crate::search::index::Commit;
use crate::wiki::excerpts::Excerpts;
use crate::wiki::reading::{Readers, Snapshot};
use crate::wiki::{Error, Result};

/// What the editor sends for a page that did not exist when it was opened.
pub const NEW: &str = "new";
/// Otterwiki names a revision by six digits.
const SHORTEST: usize = 6;
const MOST_COMMITS: usize = 5;

/// What became of a page while someone was editing it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Meanwhile {
    Changed,
    Created,
    Deleted,
}

pub struct Rebased {
    pub meanwhile: Meanwhile,
    /// The page's path, if it has been renamed.
    pub moved_to: Option<String>,
    /// Whether more people read it under that name.
    pub has_more_readers: bool,
    /// The latest of the other commits, the newest first.
    pub commits: Vec<Commit>,
    /// The page's text and revision now.
    pub theirs: String,
    pub revision: String,
    pub merged: Merged,
}

impl Rebased {
    pub fn is_clean(&self) -> bool {
        !self.has_more_readers
            && self.meanwhile != Meanwhile::Deleted
            && self.merged.clashes.is_empty()
    }
}

pub struct Rebaser {
    pub(in crate::wiki) readers: Readers,
    pub(in crate::wiki) excerpts: Arc<Excerpts>,
}

impl Rebaser {
    /// `None` if the page is as it was at `revision`, or the edit changes nothing of it.
    /// `began_from` is the text that was edited, if that is not the one of `revision`.
    pub async fn rebase(
        &self,
        write: &WorkerWrite,
        path: &str,
        revision: &str,
        began_from: Option<&str>,
        content: &str,
    ) -> Result<Option<Rebased>> {
        let (path, revision) = (PagePath::parse(path)?, parse_base(revision)?);
        if began_from.is_none() && write.finds_untouched(&path, &revision).await? {
            return Ok(None);
        }
        let (began_from, ours) = (began_from.map(as_saved), as_saved(content));
        let job = move |wiki: &Snapshot<'_>, policy: &Policy, revision: &str| {
            rebase(wiki, policy, &path, revision, began_from.clone(), &ours)
        };
        self.since(write, revision, job).await
    }

    /// The path of the page that was at `path` in `revision`, if it has been renamed. What was
    /// meant for it is refused if more people read there.
    pub async fn renamed_since(
        &self,
        write: &WorkerWrite,
        path: &str,
        revision: &str,
    ) -> Result<Option<String>> {
        let (path, revision) = (PagePath::parse(path)?, parse_base(revision)?);
        if write.finds_untouched(&path, &revision).await? {
            return Ok(None);
        }
        let permit = write.permit().clone();
        let job = move |wiki: &Snapshot<'_>, policy: &Policy, revision: &str| {
            let then = format!("{}.md", wiki.style.stem(&path));
            let Some(base) = base_commit(wiki, &then, revision)? else { return Ok(None) };
            let now = name_now(wiki, &then, base.number)?;
            if !policy.audience_of(&now).is_within(&policy.audience_of(&then)) {
                let message = "The page has moved to where more people read. Open it again there.";
                return Err(Error::Conflict { message: message.into(), current_revision: None });
            }
            if now == then && has_left_unnoticed(wiki, &permit, &then, base.id)? {
                let message = "The page has been replaced since you opened it. Open it again.";
                return Err(Error::Conflict { message: message.into(), current_revision: None });
            }
            Ok((now != then).then(|| wiki.style.display(&wiki.style.stem_of(&now))))
        };
        self.since(write, revision, job).await
    }

    /// Runs `job` with the rules, and with what the writer's repository calls `revision`.
    async fn since<T: Send + 'static>(
        &self,
        write: &WorkerWrite,
        revision: String,
        job: impl Fn(&Snapshot<'_>, &Policy, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let excerpts = self.excerpts.clone();
        let served = write.served().clone();
        let permit = write.permit().clone();
        let job = move |wiki: &Snapshot<'_>| {
            let mut revision = revision.clone();
            // A rule that was made or removed since has given the same history other ids.
            let is_unknown = revision != NEW && wiki.index.commits_starting(&revision)?.is_empty();
            if is_unknown
                && let Some(id) = excerpts.translate(permit.wiki().id, &revision, served.excerpt())
            {
                revision = id.to_string();
            }
            job(wiki, &permit.wiki().policy, &revision)
        };
        self.readers.inspect_under_lock(write.served(), job).await
    }
}

impl WorkerWrite {
    async fn finds_untouched(&self, path: &PagePath, revision: &str) -> Result<bool> {
        let (path, revision) = (path.clone(), revision.to_owned());
        self.look(move |objects, head| is_untouched(objects, head, &path, &revision)).await
    }
}

/// Whether `file` has moved to fewer readers since `base`. The index sees no rename in a commit
/// that also puts another page at the old name.
fn has_left_unnoticed(wiki: &Snapshot<'_>, permit: &Permit, file: &str, base: Oid) -> Result<bool> {
    let Some(head) = wiki.head else { return Ok(false) };
    for Departure { new_name, .. } in LazyMoves::default().departures(wiki.outside, permit, file)? {
        let has_files = |commit| wiki.objects.has_files_in(commit, &new_name);
        if has_files(head)? && !has_files(base)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads the revision that an editor was opened at, which is `new` for a page that was not there.
fn parse_base(text: &str) -> Result<String> {
    let revision = text.trim().to_ascii_lowercase();
    let is_hex = revision.bytes().all(|byte| byte.is_ascii_hexdigit());
    if revision != NEW && !(is_hex && (SHORTEST..=40).contains(&revision.len())) {
        return Err(Error::Invalid("A revision is 6 to 40 hex digits, or `new`.".into()));
    }
    Ok(revision)
}

/// The usual case, told without the index or the preferences.
fn is_untouched(
    objects: &Objects,
    head: Option<Oid>,
    path: &PagePath,
    revision: &str,
) -> Result<bool> {
    let base = objects.commit_starting(revision);
    if base.is_none() && revision != NEW {
        return Ok(false);
    }
    for retain_case in [false, true] {
        let file =
            format!("{}.md", NamingStyle { retain_case, ..NamingStyle::default() }.stem(path));
        if file_at(objects, base, &file)? != file_at(objects, head, &file)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn file_at(objects: &Objects, commit: Option<Oid>, file: &str) -> Result<Option<Entry>> {
    Ok(commit.map(|commit| objects.follow(commit, file)).transpose()?.flatten())
}

/// As Otterwiki stores a text.
fn as_saved(content: &str) -> String {
    let content = markdown::normalize(content);
    if content.trim().is_empty() { String::new() } else { format!("{}\n", content.trim()) }
}

fn rebase(
    wiki: &Snapshot<'_>,
    policy: &Policy,
    path: &PagePath,
    revision: &str,
    began_from: Option<String>,
    ours: &str,
) -> Result<Option<Rebased>> {
    let first_name = format!("{}.md", wiki.style.stem(path));
    // A revision that the history does not have counts as none: everything that differs clashes.
    let base = base_commit(wiki, &first_name, revision)?;
    let old = file_at(&wiki.objects, base.as_ref().map(|base| base.id), &first_name)?;
    let since = base.filter(|_| old.is_some()).map(|base| base.number);
    let file = since.map_or(Ok(first_name.clone()), |since| name_now(wiki, &first_name, since))?;
    let new = file_at(&wiki.objects, wiki.head, &file)?;
    let moved_to = (file != first_name).then(|| wiki.style.display(&wiki.style.stem_of(&file)));

    let has_more_readers = !policy.audience_of(&file).is_within(&policy.audience_of(&first_name));

    let read = |entry: Entry| wiki.text_in(entry.id, wiki.objects.size(entry.id)?);
    let (base, theirs) = (old.map(read).transpose()?, new.map(read).transpose()?);
    let is_a_guess = theirs.as_ref().is_some_and(markdown::Text::is_a_guess);
    let [base, theirs] = [base, theirs].map(|text| text.map(|text| as_saved(&text.content)));
    let base = began_from.or(base);
    if moved_to.is_none() && (base == theirs || theirs.as_deref() == Some(ours)) {
        return Ok(None);
    }
    let (meanwhile, merged) = match (&base, &theirs) {
        (_, None) => (Meanwhile::Deleted, Merged { text: ours.into(), clashes: Vec::new() }),
        (_, Some(theirs)) if is_a_guess => (Meanwhile::Changed, Merged::as_one_clash(ours, theirs)),
        (None, Some(theirs)) if revision == NEW => (Meanwhile::Created, merge("", ours, theirs)?),
        (base, Some(theirs)) => {
            (Meanwhile::Changed, merge(base.as_deref().unwrap_or(""), ours, theirs)?)
        }
    };
    let current = new.map(|_| wiki.index.last_commit_of(&file)).transpose()?.flatten();
    // A symlink's text changes with no commit of its own.
    let is_link = wiki.index.file(&file)?.is_none_or(|file| file.entry.is_link());
    let current = if is_link { new.and(wiki.head) } else { current.map(|commit| commit.id) };
    Ok(Some(Rebased {
        meanwhile,
        moved_to,
        has_more_readers,
        commits: commits_since(wiki, file, since.unwrap_or(0))?,
        theirs: theirs.unwrap_or_default(),
        revision: current.map_or(NEW.into(), |id| id.to_string()),
        merged,
    }))
}

/// Of two commits that start alike, the one that touched the page.
fn base_commit(wiki: &Snapshot<'_>, file: &str, revision: &str) -> Result<Option<Commit>> {
    let mut commits = wiki.index.commits_starting(revision)?;
    if commits.len() > 1 {
        let touched = |commit: &Commit| {
            let touch = wiki.index.touch_before(file, commit.number + 1);
            touch.is_ok_and(|touch| touch.is_some_and(|touch| touch.commit.id == commit.id))
        };
        commits.retain(touched);
    }
    Ok(commits.pop().filter(|_| commits.is_empty()))
}

/// Follows renames, as long as they lead to a file that Otterwiki shows.
pub fn name_now(wiki: &Snapshot<'_>, file: &str, mut since: i64) -> Result<String> {
    let mut file = file.to_owned();
    while let Some((number, Some(next))) = wiki.index.removal_after(&file, since)?
        && next.strip_suffix(".md") == Some(&wiki.style.stem_of(&next))
    {
        (since, file) = (number, next);
    }
    Ok(file)
}

fn commits_since(wiki: &Snapshot<'_>, mut file: String, since: i64) -> Result<Vec<Commit>> {
    let (mut before, mut commits) = (i64::MAX, Vec::new());
    while commits.len() < MOST_COMMITS
        && let Some(touch) = wiki.index.touch_before(&file, before)?
        && touch.commit.number > since
        // What came before a removal was another page's.
        && (commits.is_empty() || touch.blob.is_some())
    {
        (before, file) = (touch.commit.number, touch.renamed_from.unwrap_or(file));
        commits.push(touch.commit);
    }
    Ok(commits)
}
