//! What a wiki's folder holds, on its way into shared storage or out of it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::base::names::WikiId;
use crate::repository::sandbox::Sandbox;
use crate::repository::{Git, Objects};
use crate::store::shared::{Head, Shared, Step};
use crate::store::{self, Db, Draft, DraftAuthor, Drafts, Preferences};

/// Its history has been uploaded. The folder must last until it is recorded.
pub struct Contents {
    folder: PathBuf,
    step: Step,
    preferences: BTreeMap<String, String>,
}

impl Contents {
    /// The slow part, for outside a transaction.
    pub fn upload(git: &Git, shared: &Shared, folder: &Path) -> Result<Self> {
        Sandbox::default().writing(folder).run(|| {
            let objects = Objects::open(&folder.join("repo"))?;
            let head = objects.head()?.context("it has no commits")?;
            Ok(Self {
                preferences: Preferences::new(folder.join("wiki.db")).read_up_to(usize::MAX)?,
                step: super::upload(git, shared, &objects, (None, head), objects.branch()?)?,
                folder: folder.into(),
            })
        })
    }

    /// For a wiki that this transaction has made.
    pub fn record(&self, db: &Db<'_>, wiki: WikiId) -> Result<()> {
        let head = db.head(wiki)?.context("the wiki has no head")?;
        ensure!(
            self.record_at(db, wiki, &head)?,
            "it was uploaded over 12 hours ago, or this machine's clock is wrong"
        );
        let read = || drafts_in(&self.folder.join("wiki.db"));
        for (drafts, author) in Sandbox::default().writing(&self.folder).run(read)? {
            drafts.iter().try_for_each(|draft| db.put_draft(wiki, &author, draft))?;
        }
        Ok(())
    }

    /// False if the wiki is no longer at `head`.
    pub(super) fn record_at(&self, db: &Db<'_>, wiki: WikiId, head: &Head) -> store::Result<bool> {
        let Some(version) = db.move_head(wiki, head.version, &self.step)? else { return Ok(false) };
        // Or each gateway's first worker would take the name that the wiki then has.
        let mut preferences = self.preferences.clone();
        preferences.entry("SITE_NAME".into()).or_insert(head.name.clone());
        Ok(db.set_preferences(wiki, version, &preferences)?.is_some())
    }
}

/// Whether the preferences and the drafts can be had from a `wiki.db`.
pub fn is_readable(database: &Path) -> bool {
    Preferences::new(database.into()).read().is_ok() && drafts_in(database).is_ok()
}

fn drafts_in(database: &Path) -> Result<Vec<(Vec<Draft>, DraftAuthor)>> {
    let Some(drafts) = Drafts::open(database)? else { return Ok(Vec::new()) };
    let with_drafts = |author: DraftAuthor| Ok((drafts.of(&author.address)?, author));
    drafts.authors()?.into_iter().map(with_drafts).collect()
}

/// Puts a wiki's drafts into a copy of its `wiki.db`, in place of any that were on loan.
pub fn write_drafts(shared: &Shared, wiki: WikiId, database: &Path) -> Result<()> {
    let drafts = Drafts::make(database)?;
    shared.ask_blocking(|db| {
        for author in db.draft_authors(wiki)? {
            for draft in db.drafts_of(wiki, &author.address, author.user)? {
                drafts.put(&author.address, &draft)?;
            }
            author.user.map(|user| drafts.claim(&author.address, user)).transpose()?;
        }
        Ok(())
    })
}
