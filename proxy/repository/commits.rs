//! Works out what commits that the gateway did not make would change, and refuses a history that
//! no wiki may have.

use git2::{Commit, Oid};

use super::objects::{MAX_CHANGES, TooBig};
use super::{Change, Entry, Objects};

/// The search index follows each of a wiki's symlinks at each change.
const MAX_SYMLINKS: usize = 1000;
/// A change of no more files than this, none of them a symlink, is not worth reading the whole tree
/// for.
const MAX_FILES_IN_SMALL_CHANGE: usize = 16;
/// A change counts against `MAX_CHANGES` once more for each time that its path has this many bytes.
const PATH_BYTES_PER_CHANGE: usize = 128;
/// A commit must be dated before this, in seconds since 1970. Python's dates end with the year
/// 9999, a little later.
const MAX_COMMIT_TIME: i64 = 250_000_000_000;

/// Why commits were not taken. This is not a `std::error::Error`, for the reason in
/// `store/error.rs`.
#[derive(Debug)]
pub enum Rejection {
    /// The commits break a rule. The reason is for the sender to read, and is on one line.
    Refused(String),
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for Rejection {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<TooBig>() { Self::Refused(error.to_string()) } else { Self::Failed(error) }
    }
}

impl From<Rejection> for anyhow::Error {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Refused(why) => Self::msg(why),
            Rejection::Failed(cause) => cause,
        }
    }
}

pub(super) fn refuse<T>(why: impl Into<String>) -> Result<T, Rejection> {
    Err(Rejection::Refused(why.into()))
}

/// Checks the commits that would take the branch from `from` to `to`, and returns the whole
/// difference between the two.
pub fn examine(objects: &Objects, from: Option<Oid>, to: Oid) -> Result<Vec<Change>, Rejection> {
    if objects.commit(to).is_err() {
        return refuse("what was sent is not a commit");
    }
    if from.is_some_and(|from| !objects.has_ancestor(to, from)) {
        return refuse("a force push would discard edits; pull first, then push");
    }
    // An older commit counts too, since Otterwiki can revert to it.
    check_each_commit(objects, from, to, |commit, changes| {
        match check_commit(objects, commit, changes) {
            Err(Rejection::Refused(why)) => refuse(format!("{why} (commit {:.7})", commit.id())),
            outcome => outcome,
        }
    })?;
    let changes = objects.changes(from, Some(to))?;
    check_file_types(objects, &changes)?;
    if changes.len() > MAX_FILES_IN_SMALL_CHANGE || count_symlinks(&changes) > 0 {
        // Listing every file also shows that the search index will be able to read the whole tree.
        let all_files = objects.changes(None, Some(to))?;
        check_symlink_count(&all_files)?;
    }
    Ok(changes)
}

/// Checks that a whole history, which is being imported, is affordable to index and to check out.
pub fn check_bounds(objects: &Objects, head: Oid, max_bytes: u64) -> Result<(), Rejection> {
    check_each_commit(objects, None, head, |commit, _| check_dates(commit))?;
    let all_files = objects.changes(None, Some(head))?;
    let entries = all_files.iter().filter_map(|file| file.new);
    let bytes: u64 = entries.map(|entry| objects.size(entry.id).unwrap_or(0)).sum();
    if bytes > max_bytes {
        return refuse(format!("its files hold over {} MiB", max_bytes >> 20));
    }
    check_symlink_count(&all_files)
}

/// Calls `check` with each commit after `from` and its difference from its first parent. It refuses
/// commits that together change too much.
fn check_each_commit(
    objects: &Objects,
    from: Option<Oid>,
    to: Oid,
    check: impl Fn(&Commit<'_>, &[Change]) -> Result<(), Rejection>,
) -> Result<(), Rejection> {
    let mut change_count = 0;
    for id in objects.commits_between(from, to)? {
        let commit = objects.commit(id)?;
        // A merge's difference from each parent counts, since each must be worked out, however
        // little of it is the merge's own.
        for parent in commit.parent_ids().skip(1) {
            change_count += objects.changes(Some(parent), Some(id))?.len() + 1;
            check_change_count(change_count)?;
        }
        let changes = objects.changes(commit.parent_ids().next(), Some(id))?;
        for change in &changes {
            change_count += 1 + change.path.len() / PATH_BYTES_PER_CHANGE;
        }
        check_change_count(change_count)?;
        check(&commit, &changes)?;
    }
    Ok(())
}

fn check_change_count(count: usize) -> Result<(), Rejection> {
    if count > MAX_CHANGES { refuse(TooBig::Changes.to_string()) } else { Ok(()) }
}

fn check_commit(
    objects: &Objects,
    commit: &Commit<'_>,
    changes: &[Change],
) -> Result<(), Rejection> {
    check_dates(commit)?;
    check_file_types(objects, changes)
}

/// Otterwiki could never show its changelog again after a date that Python cannot hold.
fn check_dates(commit: &Commit<'_>) -> Result<(), Rejection> {
    let is_in_range = |time: git2::Time| (0..MAX_COMMIT_TIME).contains(&time.seconds());
    let are_valid = is_in_range(commit.author().when())
        && is_in_range(commit.committer().when())
        && has_valid_time_zone(commit, "author")
        && has_valid_time_zone(commit, "committer");
    if are_valid { Ok(()) } else { refuse("a commit's date or time zone is out of range") }
}

/// libgit2 reads a zone that is out of range as UTC, so the header's own text is judged. It ends
/// with two digits each for the zone's hours and minutes.
fn has_valid_time_zone(commit: &Commit<'_>, header: &str) -> bool {
    let Ok(line) = commit.header_field_bytes(header) else { return false };
    let Some(digits) = line.last_chunk::<4>() else { return false };
    let Ok(digits) = str::from_utf8(digits) else { return false };
    let Ok(zone) = digits.parse::<u32>() else { return false };
    let hours = zone / 100;
    let minutes = zone % 100;
    hours < 24 && minutes < 60
}

/// Refuses anything new that is neither a plain file nor a symlink that stays inside the wiki.
fn check_file_types(objects: &Objects, changes: &[Change]) -> Result<(), Rejection> {
    for Change { path, new, .. } in changes {
        let Some(entry) = *new else { continue };
        if entry.is_link() {
            if objects.link_target(path, entry)?.is_none() {
                return refuse(format!("{path:?} is a symlink that points outside the wiki"));
            }
        } else if !entry.is_file() {
            return refuse(format!("{path:?} is a submodule, which a wiki cannot hold"));
        }
    }
    Ok(())
}

fn check_symlink_count(all_files: &[Change]) -> Result<(), Rejection> {
    if count_symlinks(all_files) > MAX_SYMLINKS {
        return refuse(format!("a wiki may have {MAX_SYMLINKS} symlinks"));
    }
    Ok(())
}

fn count_symlinks(changes: &[Change]) -> usize {
    changes.iter().filter(|change| change.new.is_some_and(Entry::is_link)).count()
}
