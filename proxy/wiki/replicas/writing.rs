//! A write is made in the shared storage first, and only then in the replica.

use std::sync::Arc;
use std::time::Instant;

use git2::Oid;

use super::Replica;
use crate::base::clock::Time;
use crate::operations::WriteContext;
use crate::repository::{Objects, WriteGuard, replica};
use crate::store::shared::{Shared, Turn};
use crate::store::{Db, Preferences};
use crate::wiki::changes::protection::Consequences;
use crate::wiki::{Error, Pages, Result};

const MOST_PREFERENCE_BYTES: usize = 1 << 20;

/// A replica that is being written to.
pub struct Hold {
    pub shared: Arc<Shared>,
    /// By the database's clock.
    pub began: Time,
    /// By this machine's, which unlike an `Instant` counts while it is suspended.
    started: Time,
    replica: Arc<Replica>,
    _turn: Turn,
}

/// A change that the wiki has, and the replica has yet to.
pub struct Published(i64, Instant);

impl Pages {
    /// Waits for the writers on other gateways, and catches up with them. `None` on one machine.
    pub async fn hold(&self, mut guard: WriteGuard) -> Result<(WriteGuard, Option<Hold>)> {
        let Some(shared) = self.store.shared().cloned() else { return Ok((guard, None)) };
        let id = guard.folder().id();
        let replica = self.replicas.get(&self.config().data_dir, id);
        let _turn = shared.turn(id.0).await.map_err(anyhow::Error::from)?;
        if !replica.is_at(self.version_of(id).await?) {
            guard = self.catch_replica_up(&replica, guard).await?;
        }
        Ok((
            guard,
            Some(Hold { began: shared.time(), started: Time::now(), shared, replica, _turn }),
        ))
    }
}

impl Hold {
    fn version(&self) -> Result<i64> {
        Ok(self.replica.known().ok_or(Error::Overtaken)?.version)
    }

    /// On return the change is durable, together with what it does to rules and links.
    pub fn publish(
        &self,
        writer: &WriteContext,
        objects: &Objects,
        (commits, branch): ((Option<Oid>, Oid), String),
        consequences: Consequences,
    ) -> Result<Published> {
        let (wiki, version) = (self.replica.folder.id(), self.version()?);
        let step = replica::upload(&writer.git, &self.shared, objects, commits, branch)?;
        // One machine would have given it up by now, and its writer may have been signed out since.
        if self.started + writer.config.workers.timeout * 6 < Time::now() {
            return Err(crate::web::Refusal::TIMED_OUT.into());
        }
        let (move_head, began) =
            (move |db: &Db<'_>| db.move_head(wiki, version, &step), Instant::now());
        let version = match consequences.is_empty() {
            true => self.shared.ask_blocking(move_head)?,
            false => consequences.along_with(writer, move_head)?,
        };
        version.map(|version| Published(version, began)).ok_or_else(|| {
            self.replica.state.lock().known = None;
            tracing::info!(wiki = wiki.0, "a write was overtaken");
            Error::Overtaken
        })
    }

    /// Once the replica has it too.
    pub fn settle(&self, Published(version, as_of): Published) {
        self.replica.note(version, as_of);
    }

    /// After a worker may have changed them. If they cannot be shared, the replica must lose them.
    pub fn publish_preferences(&self) -> Result<()> {
        let (folder, began) = (&self.replica.folder, Instant::now());
        let publish = || {
            let read = Preferences::new(folder.path().join("wiki.db")).read_up_to(usize::MAX);
            let (rows, version) = (read.map_err(anyhow::Error::from)?, self.version()?);
            if rows.values().map(String::len).sum::<usize>() > MOST_PREFERENCE_BYTES {
                return Err(Error::TooLarge(
                    "A wiki's preferences may hold 1 MiB. Shorten them.".into(),
                ));
            }
            let version =
                self.shared.ask_blocking(|db| db.set_preferences(folder.id(), version, &rows))?;
            version.map(|version| self.replica.note(version, began)).ok_or(Error::Overtaken)
        };
        publish().inspect_err(|_| replica::spoil(folder))
    }
}
