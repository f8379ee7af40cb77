//! One run of a mirror: it compares the wiki with the remote, and pushes or pulls.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use git2::Oid;
use parking_lot::Mutex;

use super::link::{Link, address_of};
use crate::access::plans::Feature;
use crate::base::clock::HOUR;
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::names::WikiId;
use crate::config::Config;
use crate::guard::permit::{Permit, authorize_mirror};
use crate::repository::Folder;
use crate::store::{self, Db, Mirror, MirrorState, Outcome, Store, User, Wiki};
use crate::web::Refusal;
use crate::wiki::changes::pushed_commits::{Push, Tip, Verdict, take_commits};
use crate::wiki::reading::{Consumer, WikiReader};
use crate::wiki::{PreparedPermit, WikiServices};

const DIVERGED: &str = "The wiki and the remote each have commits that the other lacks, so neither \
    was changed. Merge them in a clone, and push that to the wiki.";
const AHEAD: &str = "The remote has commits that the wiki lacks, so nothing was pushed. Switch on \
    pulling; or merge them in a clone, and push that to the wiki.";

/// A mirror, with its wiki and the user whose rights it runs with.
pub(super) struct StoredMirror {
    pub wiki: Wiki,
    pub user: User,
    pub mirror: Mirror,
}

pub(super) struct Reconciler {
    store: Store,
    wikis: Arc<WikiServices>,
    /// Each wiki's last try at a pull, so that commits that cannot be taken are not fetched over
    /// and over.
    last_pulls: Mutex<HashMap<WikiId, PullAttempt>>,
}

struct PullAttempt {
    mirror_version: String,
    ours: Oid,
    theirs: Oid,
    at: Instant,
}

/// What the steps of one run share.
struct Run<'a> {
    config: &'a Config,
    mirror: &'a Mirror,
    permit: PreparedPermit,
    link: Link,
    tip: Tip,
    /// The wiki's last commit.
    ours: Oid,
    /// The full name of the branch at the remote.
    remote_branch: String,
}

impl StoredMirror {
    /// Returns `None` if the wiki has no mirror, is gone, or is an upstream.
    pub async fn load(store: &Store, id: WikiId) -> store::Result<Option<Self>> {
        let load = move |db: &Db<'_>| {
            let Some(mirror) = db.mirror(id)? else { return Ok(None) };
            let Some(wiki) = db.wiki_with_id(id)? else { return Ok(None) };
            if wiki.upstream.is_some() {
                return Ok(None);
            }
            Ok(db.user(mirror.user)?.map(|user| Self { wiki, user, mirror }))
        };
        store.read(load).await
    }
}

impl Reconciler {
    pub fn new(store: Store, wikis: Arc<WikiServices>) -> Self {
        Self { store, wikis, last_pulls: Mutex::default() }
    }

    pub fn forget(&self, wiki: WikiId) {
        self.last_pulls.lock().remove(&wiki);
    }

    /// An error's outermost text is shown to the wiki's owners.
    pub async fn reconcile(
        &self,
        config: &Arc<Config>,
        permit: Permit,
        mirror: &Mirror,
    ) -> Result<Outcome> {
        let link = self.open_link(config, permit.wiki(), mirror).await?;
        if self.is_in_step_by_the_database(permit.wiki().id, mirror, &link).await? {
            return Ok(mirror.last.clone());
        }
        let permit = self.wikis.preparer.prepare(permit, None).await.map_err(our_fault)?;
        let tip = Tip::read(&self.wikis.readers, &permit).await.map_err(our_fault)?;
        let remote_branch = remote_branch(mirror, &tip.branch);
        let ours = tip.commit.context("the wiki has no commits")?;
        let run = Run { config, mirror, permit, link, tip, ours, remote_branch };

        let Some(theirs) = run.link.their_commit(&run.remote_branch).await? else {
            return self.push(&run).await;
        };
        if theirs == ours {
            // What the last run did is worth more to its reader than that this one did nothing.
            if mirror.last.state == MirrorState::InStep {
                return Ok(mirror.last.clone());
            }
            return Ok(outcome(MirrorState::InStep, format!("Both are at {ours:.7}.")));
        }
        let is_ahead = move |wiki: &WikiReader<'_>| Ok(wiki.objects.has_ancestor(ours, theirs));
        match self.wikis.readers.read(&run.permit, Consumer::Script, is_ahead).await {
            Ok(true) => self.push(&run).await,
            _ => self.pull_if_allowed(&run, theirs).await,
        }
    }

    async fn open_link(&self, config: &Arc<Config>, wiki: &Wiki, mirror: &Mirror) -> Result<Link> {
        let address = address_of(&mirror.remote, config).await?;
        let git = self.wikis.git.clone();
        let folder = Folder::of(&config.data_dir, &wiki.slug, wiki.id);
        let config = config.clone();
        let mirror = mirror.clone();
        let open = move || {
            let credential = config.data_dir.vault().open(&mirror.credential);
            let credential =
                credential.context("the server cannot decrypt its secret; set it up again")?;
            Link::open(git, &config, &folder, &mirror, &credential, address)
                .context("the server could not prepare for it")
        };
        let link = spawn_blocking(open).await??;
        link.check_git().await?;
        Ok(link)
    }

    /// Whether the shared database alone shows that there is nothing to do. Without this, each of
    /// several gateways would come to hold a replica of every wiki that has a mirror.
    async fn is_in_step_by_the_database(
        &self,
        wiki: WikiId,
        mirror: &Mirror,
        link: &Link,
    ) -> Result<bool> {
        if mirror.last.state != MirrorState::InStep {
            return Ok(false);
        }
        let head = self.wikis.heads.recorded_head(wiki).await.map_err(our_fault)?;
        let Some(head) = head else { return Ok(false) };
        let theirs = link.their_commit(&remote_branch(mirror, &head.branch)).await?;
        Ok(theirs.is_some_and(|theirs| Some(theirs.to_string()) == head.commit))
    }

    async fn push(&self, run: &Run<'_>) -> Result<Outcome> {
        if self.authorize_again(run).await?.is_none() {
            return Ok(overtaken());
        }
        run.link.push(run.ours, &run.remote_branch).await?;
        Ok(outcome(MirrorState::InStep, format!("Pushed {:.7}.", run.ours)))
    }

    async fn pull_if_allowed(&self, run: &Run<'_>, theirs: Oid) -> Result<Outcome> {
        let Run { config, mirror, permit, ours, .. } = run;
        if !mirror.pull {
            return Ok(outcome(MirrorState::Diverged, AHEAD));
        }
        if let Err(exceeded) = config.plan_of(permit.wiki()).require(Feature::GitPush) {
            return Ok(outcome(MirrorState::Refused, format!("Nothing was pulled. {exceeded}")));
        }
        if self.has_just_failed_to_pull(run, theirs) {
            return Ok(mirror.last.clone());
        }
        let mirror_version = mirror.version.clone();
        let attempt = PullAttempt { mirror_version, ours: *ours, theirs, at: Instant::now() };
        self.last_pulls.lock().insert(permit.wiki().id, attempt);
        self.pull(run).await
    }

    /// The same pull is tried again after an hour, since a limit that refused it may have been
    /// raised.
    fn has_just_failed_to_pull(&self, run: &Run<'_>, theirs: Oid) -> bool {
        let is_stuck =
            matches!(run.mirror.last.state, MirrorState::Diverged | MirrorState::Refused);
        let is_the_same_pull = |last: &PullAttempt| {
            last.mirror_version == run.mirror.version
                && last.ours == run.ours
                && last.theirs == theirs
                && last.at.elapsed() < HOUR
        };
        is_stuck && self.last_pulls.lock().get(&run.permit.wiki().id).is_some_and(is_the_same_pull)
    }

    async fn pull(&self, run: &Run<'_>) -> Result<Outcome> {
        let Run { config, link, tip, ours, remote_branch, .. } = run;
        disk::require_room(config.data_dir.path(), 0)
            .map_err(|_| anyhow!("{}", Refusal::DISK_FULL))?;
        let Some((theirs, pack)) = link.fetch(*ours, remote_branch, tip.is_untouched).await? else {
            return Ok(outcome(MirrorState::Diverged, DIVERGED));
        };
        let Some(permit) = self.authorize_again(run).await? else { return Ok(overtaken()) };
        let permit = self.wikis.preparer.prepare(permit, None).await.map_err(our_fault)?;
        let push = Push { branch: tip.branch.clone(), to: theirs, pack };
        match take_commits(&self.wikis.writers, &permit, tip, push, ()).await.map_err(our_fault)? {
            Verdict::Taken { warnings } => {
                let slug = &permit.wiki().slug;
                tracing::info!(wiki = %slug, commit = %theirs, "pulled from a mirror");
                let message = format!("Pulled {theirs:.7}. {}", warnings.join(" "));
                Ok(outcome(MirrorState::InStep, message.trim_end()))
            }
            Verdict::Overtaken => Ok(overtaken()),
            Verdict::Refused(why) => {
                Ok(outcome(MirrorState::Refused, format!("Nothing was pulled: {why}")))
            }
        }
    }

    /// Returns `None` if the mirror has changed or lost its rights since the run began. A remote
    /// can take as long as it likes to answer.
    async fn authorize_again(&self, run: &Run<'_>) -> Result<Option<Permit>> {
        let stored = StoredMirror::load(&self.store, run.permit.wiki().id).await?;
        let Some(StoredMirror { wiki, user, mirror }) = stored else { return Ok(None) };
        if mirror.version != run.mirror.version {
            return Ok(None);
        }
        Ok(authorize_mirror(wiki, user, &mirror, &self.wikis.config.get()).ok())
    }
}

pub(super) fn outcome(state: MirrorState, message: impl Into<String>) -> Outcome {
    Outcome { state, message: message.into() }
}

/// Puts a text for the wiki's owners before a failure whose own text is only for the log.
fn our_fault(error: impl Into<anyhow::Error>) -> anyhow::Error {
    error.into().context("the server could not read or write the wiki")
}

/// The outcome of a run during which the mirror or the wiki has changed.
fn overtaken() -> Outcome {
    outcome(MirrorState::Waiting, "It is to run again.")
}

/// Unless the mirror names a branch, the remote's has the same name as the wiki's.
fn remote_branch(mirror: &Mirror, wiki_branch: &str) -> String {
    match &mirror.branch {
        Some(name) => format!("refs/heads/{name}"),
        None => wiki_branch.into(),
    }
}
