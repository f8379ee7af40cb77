//! What a wiki's folder holds, on its way into shared storage.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::packs::upload;
use crate::base::names::WikiId;
use crate::repository::sandbox::Sandbox;
use crate::repository::{Git, Objects};
use crate::store::shared::{Head, HeadMove, Shared};
use crate::store::{self, Db, Preferences};

/// A wiki whose history is in the bucket, and that the database has yet to be told of.
pub struct Contents {
    head_move: HeadMove,
    preferences: BTreeMap<String, String>,
}

impl Contents {
    /// Uploads the history of the wiki in `folder`. This is the slow part, so call it outside a
    /// transaction.
    pub fn upload(git: &Git, shared: &Shared, folder: &Path) -> Result<Self> {
        Sandbox::default().writing(folder).run(|| {
            let objects = Objects::open(&folder.join("repo"))?;
            let head = objects.head()?.context("it has no commits")?;
            let preferences = Preferences::new(folder.join("wiki.db")).read_up_to(usize::MAX)?;
            let head_move = upload(git, shared, &objects, None, head, objects.branch()?)?;
            Ok(Self { head_move, preferences })
        })
    }

    /// Makes this the contents of a wiki that the transaction of `db` has made.
    pub fn record(&self, db: &Db<'_>, wiki: WikiId) -> Result<()> {
        let head = db.head(wiki)?.context("the wiki has no head")?;
        ensure!(
            self.record_at(db, wiki, &head)?,
            "it was uploaded over 12 hours ago, or this machine's clock is wrong"
        );
        Ok(())
    }

    /// Returns `false` if the wiki is no longer at `head`.
    pub(super) fn record_at(&self, db: &Db<'_>, wiki: WikiId, head: &Head) -> store::Result<bool> {
        let Some(version) = db.move_head(wiki, head.version, &self.head_move)? else {
            return Ok(false);
        };
        // With no site name, each gateway's first worker would take the name that the wiki has when
        // that worker starts.
        let mut preferences = self.preferences.clone();
        preferences.entry("SITE_NAME".into()).or_insert(head.name.clone());
        Ok(db.set_preferences(wiki, version, &preferences)?.is_some())
    }
}
