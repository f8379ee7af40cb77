//! Among several gateways, a write is made in the shared storage first, and only then in the
//! replica.

use std::sync::Arc;
use std::time::{Duration, Instant};

use git2::Oid;

use super::Replica;
use crate::base::clock::Time;
use crate::base::names::WikiId;
use crate::repository::{Git, Objects, replica};
use crate::store::shared::{AdvisoryLock, HeadMove, Shared};
use crate::store::{self, Db, Preferences};
use crate::web::Refusal;
use crate::wiki::{Error, Result};

const MAX_PREFERENCE_BYTES: usize = 1 << 20;

/// This gateway's turn to write to a wiki. It only spares the gateways from racing: what decides is
/// the compare-and-swap of the wiki's head.
pub struct WriteLease {
    pub shared: Arc<Shared>,
    /// When the lease began, by the database's clock.
    pub began: Time,
    /// When it began by this machine's clock, which unlike an `Instant` runs on while the machine
    /// is suspended.
    began_here: Time,
    replica: Arc<Replica>,
    _advisory_lock: AdvisoryLock,
}

/// The move of a wiki's head to commits that are in the bucket already.
pub struct HeadSwap {
    wiki: WikiId,
    expected_version: i64,
    head_move: HeadMove,
}

/// A change that the wiki has, and that the replica has yet to get.
pub struct Published {
    version: i64,
    as_of: Instant,
}

impl HeadSwap {
    /// Returns the head's new version, or `None` if the head was no longer the expected one.
    pub fn run(&self, db: &Db<'_>) -> store::Result<Option<i64>> {
        db.move_head(self.wiki, self.expected_version, &self.head_move)
    }
}

impl WriteLease {
    pub(super) fn new(
        shared: Arc<Shared>,
        replica: Arc<Replica>,
        advisory_lock: AdvisoryLock,
    ) -> Self {
        Self {
            began: shared.time(),
            began_here: Time::now(),
            shared,
            replica,
            _advisory_lock: advisory_lock,
        }
    }

    /// Puts the commits from `head` to `tip` in the bucket, and returns the swap that makes them
    /// the wiki's.
    pub fn upload(
        &self,
        git: &Git,
        objects: &Objects,
        head: Option<Oid>,
        tip: Oid,
        branch: String,
    ) -> Result<HeadSwap> {
        let expected_version = self.version()?;
        let head_move = replica::upload(git, &self.shared, objects, head, tip, branch)?;
        Ok(HeadSwap { wiki: self.replica.folder.wiki_id(), expected_version, head_move })
    }

    /// Has `run_swap` run a `HeadSwap`, unless the lease is older than `max_age`. On return the
    /// change is durable.
    pub fn publish(
        &self,
        max_age: Duration,
        run_swap: impl FnOnce() -> Result<Option<i64>>,
    ) -> Result<Published> {
        // One machine would have given the write up by now, and its writer may have been signed
        // out.
        if self.began_here + max_age < Time::now() {
            return Err(Refusal::TIMED_OUT.into());
        }
        let as_of = Instant::now();
        let Some(version) = run_swap()? else {
            self.replica.forget_contents();
            tracing::info!(wiki = self.replica.folder.wiki_id().0, "a write was overtaken");
            return Err(Error::Overtaken);
        };
        Ok(Published { version, as_of })
    }

    /// Notes that the replica has the published change too.
    pub fn note_applied(&self, published: Published) {
        self.replica.note_contents(published.version, published.as_of);
    }

    /// Shares the preferences that a worker may have changed. If that fails the replica is spoiled,
    /// since it must not keep preferences that the other gateways lack.
    pub fn publish_preferences(&self) -> Result<()> {
        let outcome = self.try_to_publish_preferences();
        if outcome.is_err() {
            self.replica.folder.spoil();
        }
        outcome
    }

    fn try_to_publish_preferences(&self) -> Result<()> {
        let folder = &self.replica.folder;
        let as_of = Instant::now();
        let mut preferences = Preferences::new(folder.path().join("wiki.db"));
        let rows = preferences.read_up_to(usize::MAX).map_err(anyhow::Error::from)?;
        let expected_version = self.version()?;
        if rows.values().map(String::len).sum::<usize>() > MAX_PREFERENCE_BYTES {
            let why = "A wiki's preferences may hold 1 MiB. Shorten them.";
            return Err(Error::TooLarge(why.into()));
        }
        let store = |db: &Db<'_>| db.set_preferences(folder.wiki_id(), expected_version, &rows);
        let version = self.shared.query_blocking(store)?.ok_or(Error::Overtaken)?;
        self.replica.note_contents(version, as_of);
        Ok(())
    }

    fn version(&self) -> Result<i64> {
        Ok(self.replica.contents().ok_or(Error::Overtaken)?.version)
    }
}
