//! What each person, token and client has changed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WikiCall;
use super::attribution::{AttributedCommit, commits_since};
use crate::access::Flags;
use crate::base::clock::{Time, days};
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::WikiReader;

const SECONDS_IN_A_DAY: i64 = 86_400;
const DEFAULT_DAYS: u64 = 30;
const MAX_DAYS: u64 = 365;
const MAX_ACTORS: usize = 200;
/// How many of an actor's commits are listed.
const MAX_COMMITS_LISTED: usize = 20;
/// How many of a commit's pages are listed.
const MAX_PAGES_LISTED: usize = 10;
const MAX_MESSAGE_CHARS: usize = 200;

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
        let day_count = self.days.unwrap_or(DEFAULT_DAYS).clamp(1, MAX_DAYS);
        let end_of_today = Time((Time::now().0 / SECONDS_IN_A_DAY + 1) * SECONDS_IN_A_DAY);
        let start = end_of_today - days(day_count);

        let mut actors: Vec<Actor> = Vec::new();
        for commit in commits_since(wiki, start)?.commits {
            if let Some(actor) = actors.iter_mut().find(|actor| actor.made(&commit)) {
                actor.count(wiki, &commit, start)?;
            } else if actors.len() < MAX_ACTORS {
                let mut actor = Actor::of(&commit, day_count as usize);
                actor.count(wiki, &commit, start)?;
                actors.push(actor);
            }
        }
        Ok(Activity { actors })
    }
}

impl Actor {
    /// Returns the one who made `commit`, with no change counted yet.
    fn of(commit: &AttributedCommit, day_count: usize) -> Self {
        Self {
            name: commit.name.clone(),
            who: commit.email.clone(),
            via: commit.via.clone(),
            changes: 0,
            by_day: vec![0; day_count],
            latest: Vec::new(),
        }
    }

    fn made(&self, commit: &AttributedCommit) -> bool {
        self.who == commit.email && self.via == commit.via
    }

    /// Counts a commit of theirs. `start` is when the first day of `by_day` begins.
    fn count(
        &mut self,
        wiki: &WikiReader<'_>,
        commit: &AttributedCommit,
        start: Time,
    ) -> Result<()> {
        self.changes += 1;
        // A commit that is dated in the future counts for today.
        let today = self.by_day.len() - 1;
        let day = ((commit.at.0 - start.0) / SECONDS_IN_A_DAY) as usize;
        self.by_day[day.min(today)] += 1;
        if self.latest.len() < MAX_COMMITS_LISTED {
            self.latest.push(Recent::of(wiki, commit)?);
        }
        Ok(())
    }
}

impl Recent {
    fn of(wiki: &WikiReader<'_>, attributed: &AttributedCommit) -> Result<Self> {
        let commit = &attributed.commit;
        let pages = wiki.pages_of(&wiki.index.files_changed_by(commit)?);
        let first_line = commit.message.lines().next().unwrap_or_default();
        Ok(Self {
            revision: commit.id.to_string(),
            date: attributed.at,
            message: first_line.chars().take(MAX_MESSAGE_CHARS).collect(),
            pages_affected: pages.into_iter().take(MAX_PAGES_LISTED).collect(),
        })
    }
}
