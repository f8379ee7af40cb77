//! Tells who really made each commit. A pushed commit names whatever author its sender likes, so it
//! is put down to the one who pushed it.

use std::collections::HashMap;

use git2::Oid;

use crate::base::clock::Time;
use crate::search::index::Commit;
use crate::store::Push;
use crate::wiki::Result;
use crate::wiki::reading::{Snapshot, WikiReader};

/// Only this many of a wiki's latest commits are looked at.
const MAX_COMMITS: usize = 20_000;
/// A `Via:` trailer of this length or more is ignored.
const OVERLONG_VIA_BYTES: usize = 500;
const MAX_EMAIL_CHARS: usize = 320;

/// A commit, and who really sent it.
pub struct AttributedCommit {
    pub commit: Commit,
    pub name: String,
    pub email: String,
    /// The token or the client that acted for the person.
    pub via: Option<String>,
    /// When the commit was pushed, or else when it was made.
    pub at: Time,
}

pub struct RecentCommits {
    /// The commits, newest first.
    pub commits: Vec<AttributedCommit>,
    /// Whether the period may have earlier commits too, beyond `MAX_COMMITS`.
    pub is_incomplete: bool,
}

impl Snapshot<'_> {
    /// Returns the push that brought each commit. `pushes` has the newest first. If several have a
    /// commit, the newest counts, since the earlier ones were cut short.
    pub fn pushes_by_commit<'p>(&self, pushes: &'p [Push]) -> HashMap<Oid, &'p Push> {
        let mut senders = HashMap::new();
        for push in pushes.iter().rev() {
            let Ok(new) = push.new.parse() else { continue };
            let old = push.old.as_ref().and_then(|old| old.parse().ok());
            for commit in self.objects.commits_between(old, new).unwrap_or_default() {
                senders.insert(commit, push);
            }
        }
        senders
    }
}

/// Returns the commits that reached the wiki at `since` or later.
pub fn commits_since(wiki: &WikiReader<'_>, since: Time) -> Result<RecentCommits> {
    let wiki_id = wiki.permit.wiki().id;
    let pushes = wiki.outside.read(move |db| db.pushes(wiki_id, MAX_COMMITS))?;
    let senders = wiki.pushes_by_commit(&pushes);
    let latest = wiki.index.commits(0, MAX_COMMITS)?;
    let is_incomplete = latest.get(MAX_COMMITS - 1).is_some_and(|oldest| oldest.time >= since);
    let mut commits = Vec::new();
    for commit in latest {
        match senders.get(&commit.id) {
            Some(push) if push.at >= since => commits.push(AttributedCommit::pushed(commit, push)),
            None if commit.time >= since => {
                commits.push(AttributedCommit::made_here(wiki, commit)?)
            }
            _ => {}
        }
    }
    Ok(RecentCommits { commits, is_incomplete })
}

impl AttributedCommit {
    fn pushed(commit: Commit, push: &Push) -> Self {
        Self {
            commit,
            name: push.author.clone(),
            email: push.email.clone(),
            via: push.via.clone(),
            at: push.at,
        }
    }

    /// A commit that no known push brought is taken at its word.
    fn made_here(wiki: &WikiReader<'_>, commit: Commit) -> Result<Self> {
        let git_commit = wiki.objects.commit(commit.id)?;
        let via = via_trailer(&String::from_utf8_lossy(git_commit.message_bytes()));
        let author = git_commit.author();
        let email =
            String::from_utf8_lossy(author.email_bytes()).chars().take(MAX_EMAIL_CHARS).collect();
        Ok(Self { name: commit.author.clone(), email, via, at: commit.time, commit })
    }
}

/// Returns the program that a message's last line names, if that is a `Via:` trailer.
fn via_trailer(message: &str) -> Option<String> {
    let (_, via) = message.trim_end().rsplit_once("\nVia: ")?;
    if via.contains('\n') || via.len() >= OVERLONG_VIA_BYTES {
        return None;
    }
    Some(via.to_owned())
}
