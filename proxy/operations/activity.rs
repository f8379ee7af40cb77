//! What each person, token and client has changed.

use std::collections::{BTreeSet, HashMap};

use git2::Oid;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WikiCall;
use crate::access::Flags;
use crate::base::clock::{Time, days};
use crate::search::index;
use crate::store::Push;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::{Snapshot, WikiReader};

const MOST_COMMITS: usize = 20_000;
const DAY: i64 = 86_400;

/// A commit, and who really sent it.
pub(super) struct Act {
    pub commit: index::Commit,
    name: String,
    pub email: String,
    pub via: Option<String>,
    at: Time,
}

impl Snapshot<'_> {
    /// The push that brought each commit. `pushes` has the newest first, and that counts: an
    /// earlier one of the same commits was cut short.
    pub fn senders<'p>(&self, pushes: &'p [Push]) -> HashMap<Oid, &'p Push> {
        let mut senders = HashMap::new();
        for push in pushes.iter().rev() {
            let Ok(new) = push.new.parse() else { continue };
            let old = push.old.as_ref().and_then(|old| old.parse().ok());
            let commits = self.objects.commits_between(old, new).unwrap_or_default();
            senders.extend(commits.into_iter().map(|id| (id, push)));
        }
        senders
    }
}

/// The newest first, among the wiki's latest commits; and whether there may be more before those.
pub(super) fn acts_since(wiki: &WikiReader<'_>, since: Time) -> Result<(Vec<Act>, bool)> {
    let id = wiki.permit.wiki().id;
    let pushes = wiki.outside.read(move |db| db.pushes(id, MOST_COMMITS))?;
    let senders = wiki.senders(&pushes);
    let (commits, mut acts) = (wiki.index.commits(0, MOST_COMMITS)?, Vec::new());
    let is_cut = commits.get(MOST_COMMITS - 1).is_some_and(|oldest| oldest.time >= since);
    for commit in commits {
        match senders.get(&commit.id) {
            Some(push) if push.at >= since => {
                acts.push(Act {
                    name: push.author.clone(),
                    email: push.email.clone(),
                    via: push.via.clone(),
                    at: push.at,
                    commit,
                });
            }
            None if commit.time >= since => {
                let whole = wiki.objects.commit(commit.id)?;
                let message = String::from_utf8_lossy(whole.message_bytes());
                let via = message
                    .trim_end()
                    .rsplit_once("\nVia: ")
                    .map(|(_, via)| via.to_owned())
                    .filter(|via| !via.contains('\n') && via.len() < 500);
                let email = String::from_utf8_lossy(whole.author().email_bytes())
                    .chars()
                    .take(320)
                    .collect();
                acts.push(Act { name: commit.author.clone(), email, via, at: commit.time, commit });
            }
            _ => {}
        }
    }
    Ok((acts, is_cut))
}

#[derive(Deserialize, JsonSchema)]
pub struct GetActivity {
    /// How far back, up to 365. 30, if left out.
    pub days: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Activity {
    /// The latest first, and 200 at most.
    pub actors: Vec<Actor>,
}

#[derive(Serialize, JsonSchema)]
pub struct Actor {
    pub name: String,
    /// Their address.
    pub who: String,
    /// The token or the client, unless they acted themselves.
    pub via: Option<String>,
    pub changes: u32,
    /// For each day in UTC, up to today.
    pub by_day: Vec<u32>,
    /// Their last 20.
    pub latest: Vec<Recent>,
}

#[derive(Serialize, JsonSchema)]
pub struct Recent {
    pub revision: String,
    pub date: Time,
    pub message: String,
    pub pages_affected: Vec<String>,
}

impl Operation<WikiCall> for GetActivity {
    type Output = Activity;
    const NEEDS: Flags = Flags::ADMIN;

    async fn run(self, call: &WikiCall) -> Result<Activity> {
        call.read(move |wiki| self.read(wiki)).await
    }
}

impl GetActivity {
    fn read(&self, wiki: &WikiReader<'_>) -> Result<Activity> {
        let count = self.days.unwrap_or(30).clamp(1, 365);
        let start = Time((Time::now().0 / DAY + 1) * DAY) - days(count);
        let (mut actors, mut places) = (Vec::new(), HashMap::new());
        for Act { commit, name, email, via, at } in acts_since(wiki, start)?.0 {
            let place = *places.entry((email.clone(), via.clone())).or_insert(actors.len());
            if place == actors.len() && place < 200 {
                actors.push(Actor {
                    name,
                    who: email,
                    via,
                    changes: 0,
                    by_day: vec![0; count as usize],
                    latest: Vec::new(),
                });
            }
            let Some(actor) = actors.get_mut(place) else { continue };
            actor.changes += 1;
            actor.by_day[(((at.0 - start.0) / DAY) as usize).min(count as usize - 1)] += 1;
            if actor.latest.len() < 20 {
                let pages: BTreeSet<String> = wiki
                    .index
                    .files_changed_by(&commit)?
                    .iter()
                    .filter_map(|file| wiki.page_of(file))
                    .collect();
                let message =
                    commit.message.lines().next().unwrap_or_default().chars().take(200).collect();
                actor.latest.push(Recent {
                    revision: commit.id.to_string(),
                    date: at,
                    message,
                    pages_affected: pages.into_iter().take(10).collect(),
                });
            }
        }
        Ok(Activity { actors })
    }
}
