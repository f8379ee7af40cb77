//! Keeps a wiki and its git remote in step, in the background. Nothing is ever forced.

mod link;
mod program;
pub mod ssh;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use git2::Oid;
use link::Link;
pub use link::address_of;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::plans::Feature;
use crate::base::clock::{HOUR, Time};
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::names::{UserId, WikiId};
use crate::config::Config;
use crate::guard::permit::{self, Permit};
use crate::jobs::{BackgroundJob, Next};
use crate::repository::Folder;
use crate::store::{self, Db, Mirror, MirrorState, Outcome, Store, User, Wiki};
use crate::web::Refusal;
use crate::wiki::WikiServices;
use crate::wiki::changes::pushed_commits::{Push, Tip, Verdict, take_commits};
use crate::wiki::reading::{Consumer, WikiReader};

const DIVERGED: &str = "The wiki and the remote each have commits that the other lacks, so neither \
    was changed. Merge them in a clone, and push that to the wiki.";
const AHEAD: &str = "The remote has commits that the wiki lacks, so nothing was pushed. Switch on \
    pulling; or merge them in a clone, and push that to the wiki.";

pub struct Mirrors {
    store: Store,
    wikis: Arc<WikiServices>,
    /// The settings and the two commits that last could not be reconciled, so that they are not
    /// fetched over and over.
    stuck: Mutex<HashMap<WikiId, (Divergence, Instant)>>,
    turns_by_user: Mutex<HashMap<UserId, Arc<Semaphore>>>,
}

type Divergence = (String, Oid, Oid);

impl BackgroundJob for Mirrors {
    const KIND: &str = "mirror";
    const AT_ONCE: usize = 8;
    const LONGEST_PAUSE: Duration = Duration::from_secs(15 * 60);

    fn quiet_period(&self) -> Duration {
        self.wikis.config.get().mirror.quiet_period
    }

    /// One person's slow remotes must not take every turn.
    async fn queue(&self, wiki: WikiId) -> Option<OwnedSemaphorePermit> {
        let user = self.store.read(move |db| db.mirror(wiki)).await.ok()??.user;
        let turns = self
            .turns_by_user
            .lock()
            .entry(user)
            .or_insert_with(|| Semaphore::new(2).into())
            .clone();
        turns.acquire_owned().await.ok()
    }

    async fn run(&self, wiki: WikiId) -> Next {
        self.run_and_report(wiki).await.unwrap_or_else(|error| {
            tracing::error!(wiki = wiki.0, %error, "a mirror's state could not be read or saved");
            Next::Retry
        })
    }
}

fn outcome(state: MirrorState, message: impl Into<String>) -> Outcome {
    Outcome { state, message: message.into() }
}

impl Mirrors {
    pub fn new(store: Store, wikis: Arc<WikiServices>) -> Self {
        Self { store, wikis, stuck: Mutex::default(), turns_by_user: Mutex::default() }
    }

    async fn load(&self, id: WikiId) -> store::Result<Option<((Wiki, User), Mirror)>> {
        let load = move |db: &Db<'_>| {
            let Some(mirror) = db.mirror(id)? else { return Ok(None) };
            let wiki = db.wiki_with_id(id)?.filter(|wiki| wiki.upstream.is_none());
            Ok(wiki.zip(db.user(mirror.user)?).zip(Some(mirror)))
        };
        self.store.read(load).await
    }

    /// A remote can take as long as it likes to answer, and the mirror or its right end meanwhile.
    async fn permit_again(&self, id: WikiId, mirror: &Mirror) -> Result<Option<Permit>> {
        let found = self.load(id).await?.filter(|(_, now)| now.version == mirror.version);
        Ok(found.and_then(|((wiki, user), mirror)| {
            permit::authorize_mirror(wiki, user, &mirror, &self.wikis.config.get()).ok()
        }))
    }

    async fn run_and_report(&self, id: WikiId) -> store::Result<Next> {
        let Some(((wiki, user), mirror)) = self.load(id).await? else {
            self.stuck.lock().remove(&id);
            return Ok(Next::Stop);
        };
        let (config, slug) = (self.wikis.config.get(), wiki.slug.clone());
        let run = match permit::authorize_mirror(wiki, user, &mirror, &config) {
            Err(refusal) => outcome(MirrorState::Paused, refusal.to_string()),
            Ok(permit) => self.reconcile(&config, &permit, &mirror).await.unwrap_or_else(|error| {
                tracing::warn!(wiki = %slug, error = format!("{error:#}"), "a mirror failed");
                outcome(MirrorState::Failed, format!("It will be tried again: {error}"))
            }),
        };
        let next = match run.state {
            MirrorState::Failed => Next::Retry,
            MirrorState::Waiting => Next::Again,
            _ if mirror.pull => Next::Rest(config.mirror.pull_interval),
            _ => Next::Rest(HOUR),
        };
        self.store
            .write(move |db| db.note_mirror_run(&mirror.version, id, &run, Time::now()))
            .await?;
        Ok(next)
    }

    /// An error's outermost text is shown to the wiki's owners.
    async fn reconcile(
        &self,
        config: &Arc<Config>,
        permit: &Permit,
        mirror: &Mirror,
    ) -> Result<Outcome> {
        const OURS: &str = "the server could not read or write the wiki";
        let id = permit.wiki().id;
        let branch_for =
            |own: String| mirror.branch.as_ref().map_or(own, |name| format!("refs/heads/{name}"));
        let link = self.link(config, permit, mirror).await?;
        // Or each of several gateways would come to hold every wiki that has a mirror.
        if let Some(shared) = self.store.shared()
            && mirror.last.state == MirrorState::InStep
            && let Some(head) = shared.ask(move |db| db.head(id)).await.context(OURS)?
            && let Some(theirs) = link.their_commit(&branch_for(head.branch)).await?
            && Some(theirs.to_string()) == head.commit
        {
            return Ok(mirror.last.clone());
        }
        let wikis = &self.wikis;
        let permit = &wikis.preparer.prepare(permit.clone(), None).await.context(OURS)?;
        let tip = Tip::read(&wikis.readers, permit).await.context(OURS)?;
        let (branch, ours) =
            (branch_for(tip.branch.clone()), tip.commit.context("the wiki has no commits")?);
        let in_step = |words: &str| Ok(outcome(MirrorState::InStep, words));
        let overtaken = outcome(MirrorState::Waiting, "It is to run again.");

        let theirs = match link.their_commit(&branch).await? {
            // What the last run did is worth more to its reader than that this one did nothing.
            Some(same) if same == ours && mirror.last.state == MirrorState::InStep => {
                return Ok(mirror.last.clone());
            }
            Some(same) if same == ours => return in_step(&format!("Both are at {ours:.7}.")),
            Some(theirs) => {
                let follows =
                    move |wiki: &WikiReader<'_>| Ok(wiki.objects.has_ancestor(ours, theirs));
                let follows = wikis.readers.read(permit, Consumer::Script, follows).await;
                Some(theirs).filter(|_| !matches!(follows, Ok(true)))
            }
            None => None,
        };
        let Some(theirs) = theirs else {
            if self.permit_again(id, mirror).await?.is_none() {
                return Ok(overtaken);
            }
            link.push(ours, &branch).await?;
            return in_step(&format!("Pushed {ours:.7}."));
        };
        if !mirror.pull {
            return Ok(outcome(MirrorState::Diverged, AHEAD));
        }
        if let Err(exceeded) = config.plan_of(permit.wiki()).require(Feature::GitPush) {
            return Ok(outcome(MirrorState::Refused, format!("Nothing was pulled. {exceeded}")));
        }
        let divergence = (mirror.version.clone(), ours, theirs);
        // A limit that refused them may have been raised since.
        let is_same =
            |(last, at): &(Divergence, Instant)| *last == divergence && at.elapsed() < HOUR;
        let is_stuck = matches!(mirror.last.state, MirrorState::Diverged | MirrorState::Refused);
        if is_stuck && self.stuck.lock().get(&id).is_some_and(is_same) {
            return Ok(mirror.last.clone());
        }
        self.stuck.lock().insert(id, (divergence, Instant::now()));
        disk::require_room(config.data_dir.path(), 0)
            .map_err(|_| anyhow::anyhow!("{}", Refusal::DISK_FULL))?;
        let Some((theirs, pack)) = link.fetch(ours, &branch, tip.is_untouched).await? else {
            return Ok(outcome(MirrorState::Diverged, DIVERGED));
        };
        let Some(permit) = self.permit_again(id, mirror).await? else { return Ok(overtaken) };
        let permit = wikis.preparer.prepare(permit, None).await.context(OURS)?;
        let push = Push { branch: tip.branch.clone(), to: theirs, pack };
        match take_commits(&wikis.writers, &permit, &tip, push, ()).await.context(OURS)? {
            Verdict::Taken { warnings } => {
                tracing::info!(wiki = %permit.wiki().slug, commit = %theirs, "pulled from a mirror");
                in_step(format!("Pulled {theirs:.7}. {}", warnings.join(" ")).trim_end())
            }
            Verdict::Overtaken => Ok(overtaken),
            Verdict::Refused(why) => {
                Ok(outcome(MirrorState::Refused, format!("Nothing was pulled: {why}")))
            }
        }
    }

    async fn link(&self, config: &Arc<Config>, permit: &Permit, mirror: &Mirror) -> Result<Link> {
        let address = address_of(&mirror.remote, config).await?;
        let git = self.wikis.git.clone();
        let folder = Folder::of(&config.data_dir, &permit.wiki().slug, permit.wiki().id);
        let (config, mirror) = (config.clone(), mirror.clone());
        let open = move || {
            let credential = config.data_dir.vault().open(&mirror.credential);
            let credential =
                credential.context("the server cannot decrypt its secret; set it up again")?;
            Link::open(git, &config, &folder, &mirror, &credential, address)
                .context("the server could not prepare for it")
        };
        let link = spawn_blocking(open).await??;
        link.check_git().await.map(|()| link)
    }
}
