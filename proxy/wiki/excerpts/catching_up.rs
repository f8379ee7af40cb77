//! Brings an excerpt up to its wiki's last commit and preferences.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Excerpt;
use crate::access::{Bound, RuleNames};
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::private_files::make_private_dir;
use crate::guard::permit::exact_folder;
use crate::markdown::page_path::NamingStyle;
use crate::repository::excerpt::{self, Supply};
use crate::repository::{self, Objects, WriteGuard};
use crate::store::{self, Db, FolderGrant};
use crate::web::Refusal;
use crate::wiki::journal::Position;
use crate::wiki::preferences::PreferenceCache;
use crate::wiki::{Error, Pages, Result};

impl Pages {
    /// `position` and `digest` are the wiki's, from before this began.
    pub(super) async fn update(
        &self,
        excerpt: &Arc<Excerpt>,
        position: Option<Position>,
        digest: u64,
    ) -> Result<()> {
        let mut _turn = None;
        let create = async || {
            _turn = self.excerpts.builds.clone().acquire_owned().await.ok();
            let (store, excerpt) = (self.store.clone(), excerpt.clone());
            let create = move || {
                let freed = excerpt.cut.hidden.iter().flat_map(|names| &names.freed);
                let freed: Vec<i64> = freed.map(|name| name.id).collect();
                if !freed.is_empty() {
                    let seals = store.read_blocking(|db| db.seals_of(&freed));
                    excerpt.filter.lock().leave_out(seals.map_err(anyhow::Error::from)?);
                }
                disk::require_room(excerpt.source.path(), excerpt.source.size())?;
                make_private_dir(&excerpt.scratch)?;
                Ok::<_, Error>(excerpt::create(&excerpt.folder, (&excerpt.source, &excerpt.cut))?)
            };
            spawn_blocking(create).await.map_err(anyhow::Error::from)?
        };
        excerpt.is_made.get_or_try_init(create).await?;
        let mut guard = self.locks.write(&excerpt.folder).await?;
        if position.is_none_or(|now| excerpt.position.load(SeqCst) < now) {
            guard = self.catch_up(excerpt, guard).await?;
            excerpt.position.fetch_max(position.unwrap_or(0), SeqCst);
        }
        if excerpt.preferences().is_none_or(|own| own.digest != digest) {
            let (cache, excerpt) = (self.preferences.clone(), excerpt.clone());
            spawn_blocking(move || excerpt.copy_preferences(&cache, &guard))
                .await
                .map_err(anyhow::Error::from)??;
        }
        Ok(())
    }

    /// It finishes once it has begun.
    pub(super) async fn catch_up(
        &self,
        excerpt: &Arc<Excerpt>,
        guard: WriteGuard,
    ) -> Result<WriteGuard> {
        let (pages, excerpt) = (self.this.upgrade().ok_or(Refusal::INTERNAL)?, excerpt.clone());
        let job = move || {
            let outcome = pages.catch_up_now(&excerpt, &guard);
            excerpt.is_spoiled.fetch_or(outcome.is_err(), SeqCst);
            outcome.map(|()| guard)
        };
        spawn_blocking(job).await.map_err(anyhow::Error::from)?
    }

    fn catch_up_now(&self, excerpt: &Excerpt, guard: &WriteGuard) -> Result<()> {
        let Excerpt { folder, source, scratch, cut, .. } = excerpt;
        let (git, filter) = (self.git(), &mut *excerpt.filter.lock());
        if excerpt.is_spoiled.load(SeqCst) {
            return Err(Error::Outdated);
        }
        let preferences = cut.is_a_links().then(|| PreferenceCache::rows(source)).transpose()?;
        let supply = source.sandbox().writing(scratch).run(|| {
            let objects = Objects::open(&source.repo())?;
            let head = objects.head()?;
            let goes_on = |old| head.is_some_and(|new| objects.has_ancestor(new, old));
            match filter.head {
                old if old == head && filter.tip.is_some() => Ok(None),
                old if !old.is_none_or(goes_on) || (old.is_none() && filter.tip.is_some()) => {
                    Err(Error::Outdated)
                }
                _ => {
                    if let Some((head, rows)) = head.zip(preferences.as_ref()) {
                        let site = self.config().wiki_url(&excerpt.slug).to_string();
                        let known = excerpt.pictures.lock().clone();
                        let now =
                            known.updated(&objects, head, cut, NamingStyle::of(rows), &site)?;
                        filter.show_pictures(now.files());
                        *excerpt.pictures.lock() = now.into();
                    }
                    Ok(Some(Supply::gather(git, &objects, head, filter, scratch)?))
                }
            }
        })?;
        let Some(supply) = supply else { return Ok(()) };
        if !source.is_ours() {
            return Err(Refusal::UNKNOWN_HOST.into());
        }
        // Whatever is stricter is stored before the commit that needs it, so this is asked
        // afterwards.
        if !self
            .store
            .read_blocking(|db| excerpt.is_still_right(db))
            .map_err(anyhow::Error::from)?
        {
            return Err(Error::Outdated);
        }
        if supply.changes_nothing() {
            return Ok(());
        }
        let deliver = || {
            if repository::was_interrupted(&folder.repo()) {
                repository::recover(git, guard)?;
            }
            supply.deliver(git, guard).map(|objects| self.journal.note_write(folder.id(), &objects))
        };
        let is_first = excerpt.preferences().is_none();
        folder.sandbox().writing(scratch).run(deliver).map_err(|error| match is_first {
            true => error.into(),
            false => {
                tracing::warn!(error = format!("{error:#}"), "making an excerpt again");
                Error::Outdated
            }
        })
    }
}

impl Excerpt {
    /// Not once one of its rules has other names, or its link or its token has left its name.
    fn is_still_right(&self, db: &Db<'_>) -> store::Result<bool> {
        let id = self.source.id();
        let rules = if self.cut.hidden.is_empty() { Vec::new() } else { db.rules(id)? };
        let is_unchanged = |known: &Arc<RuleNames>| rules.iter().any(|rule| rule.names == *known);
        if !self.cut.hidden.iter().all(is_unchanged) {
            return Ok(false);
        }
        let Some(bound) = &self.cut.bound else { return Ok(true) };
        let Some(wiki) = db.wiki_with_id(id)?.filter(|wiki| wiki.after_commit.is_none()) else {
            return Ok(false);
        };
        Ok(match bound {
            Bound::Page(page) => wiki.shares.iter().any(|share| share.page == page.stem),
            Bound::Folder(own) => {
                let is_its = |grant: &FolderGrant| {
                    [false, true]
                        .iter()
                        .any(|retains_case| exact_folder(&grant.folder, *retains_case) == *own)
                };
                db.folder_grants(id)?.iter().any(is_its)
            }
        })
    }
}
