//! Brings an excerpt up to its wiki's last commit and preferences.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use git2::Oid;
use tokio::sync::Semaphore;

use super::excerpt::{Excerpt, WikiState};
use super::preferences::remove_hidden_names;
use crate::access::{Confinement, RuleNames};
use crate::base::disk;
use crate::base::erased::spawn_blocking;
use crate::base::private_files::make_private_dir;
use crate::guard::permit::exact_folder;
use crate::markdown::page_path::NamingStyle;
use crate::repository::excerpt::{self, ExcerptUpdate, Filter};
use crate::repository::{self, Git, Locks, Objects, WriteGuard};
use crate::store::{self, Db, FolderGrant, Store, put_preferences};
use crate::web::Refusal;
use crate::wiki::journal::Journal;
use crate::wiki::live_config::LiveConfig;
use crate::wiki::preferences::{self, PreferenceCache, PreferenceSummary};
use crate::wiki::{Error, Result};

const MAX_FIRST_BUILDS: usize = 2;

pub struct ExcerptUpdater {
    config: LiveConfig,
    store: Store,
    git: Git,
    locks: Arc<Locks>,
    journal: Arc<Journal>,
    preferences: Arc<PreferenceCache>,
    first_builds: Semaphore,
}

impl ExcerptUpdater {
    pub fn new(
        config: LiveConfig,
        store: Store,
        git: Git,
        locks: Arc<Locks>,
        journal: Arc<Journal>,
        preferences: Arc<PreferenceCache>,
    ) -> Self {
        let first_builds = Semaphore::new(MAX_FIRST_BUILDS);
        Self { config, store, git, locks, journal, preferences, first_builds }
    }

    pub async fn state_of_wiki(&self, excerpt: &Excerpt) -> Result<WikiState> {
        let journal = self.journal.of(&excerpt.wiki_folder).await;
        let position = journal.ok().map(|(_, position)| position);
        let preferences_digest = self.preferences.read(&excerpt.wiki_folder).await?.digest;
        Ok(WikiState { position, preferences_digest })
    }

    /// Makes the excerpt if it is new, and brings it up to `wiki` at least.
    pub async fn update(self: &Arc<Self>, excerpt: &Arc<Excerpt>, wiki: WikiState) -> Result<()> {
        // The first catching up is the slow part of a build, so its place among the first builds is
        // held to the end.
        let mut _first_build = None;
        let create = async || {
            _first_build = self.first_builds.acquire().await.ok();
            let store = self.store.clone();
            let excerpt = excerpt.clone();
            spawn_blocking(move || create_empty(&store, &excerpt)).await?
        };
        excerpt.created.get_or_try_init(create).await?;

        let mut guard = self.locks.write(&excerpt.folder).await?;
        if excerpt.may_lack_commits(wiki) {
            guard = self.catch_up(excerpt, guard).await?;
            excerpt.position.fetch_max(wiki.position.unwrap_or(0), SeqCst);
        }
        if excerpt.has_other_preferences(wiki) {
            let updater = self.clone();
            let excerpt = excerpt.clone();
            spawn_blocking(move || updater.copy_preferences(&excerpt, &guard)).await??;
        }
        Ok(())
    }

    /// Gives the excerpt the wiki's new commits. The work finishes once it has begun, even if the
    /// caller stops waiting, so it takes the excerpt's `guard` along and hands it back.
    pub async fn catch_up(
        self: &Arc<Self>,
        excerpt: &Arc<Excerpt>,
        guard: WriteGuard,
    ) -> Result<WriteGuard> {
        let updater = self.clone();
        let excerpt = excerpt.clone();
        let catch_up = move || {
            if let Err(error) = updater.copy_commits(&excerpt, &guard) {
                excerpt.spoil();
                return Err(error);
            }
            Ok(guard)
        };
        spawn_blocking(catch_up).await?
    }

    /// Reads in the wiki's sandbox, and then writes in the excerpt's.
    fn copy_commits(&self, excerpt: &Excerpt, guard: &WriteGuard) -> Result<()> {
        let filter = &mut *excerpt.filter.lock();
        if excerpt.is_spoiled() {
            return Err(Error::Outdated);
        }
        let Some(update) = self.gather(excerpt, filter)? else { return Ok(()) };
        if !excerpt.wiki_folder.has_own_id() {
            return Err(Refusal::UNKNOWN_HOST.into());
        }
        // Whatever is stricter is stored before the commit that needs it, so the database is asked
        // after the commits have been read.
        let is_still_right = self.store.read_blocking(|db| is_still_right(db, excerpt));
        if !is_still_right.map_err(anyhow::Error::from)? {
            return Err(Error::Outdated);
        }
        if update.changes_nothing() {
            return Ok(());
        }
        let is_first_build = excerpt.preferences().is_none();
        match self.deliver(excerpt, update, guard) {
            Ok(()) => Ok(()),
            Err(error) if is_first_build => Err(error.into()),
            Err(error) => {
                tracing::warn!(error = format!("{error:#}"), "making an excerpt again");
                Err(Error::Outdated)
            }
        }
    }

    /// Filters the commits that the excerpt lacks. Returns `None` if it is at the wiki's head.
    fn gather(&self, excerpt: &Excerpt, filter: &mut Filter) -> Result<Option<ExcerptUpdate>> {
        let wiki_folder = &excerpt.wiki_folder;
        let link_style = if excerpt.read_limits.is_for_share_link() {
            Some(NamingStyle::of(&preferences::read_rows(wiki_folder)?))
        } else {
            None
        };
        wiki_folder.sandbox().writing(&excerpt.scratch).run(|| {
            let objects = Objects::open(&wiki_folder.repo())?;
            let head = objects.head()?;
            if filter.wiki_head == head && filter.excerpt_head.is_some() {
                return Ok(None);
            }
            let history_goes_on = match filter.wiki_head {
                Some(old_head) => head.is_some_and(|head| objects.has_ancestor(head, old_head)),
                None => filter.excerpt_head.is_none(),
            };
            if !history_goes_on {
                return Err(Error::Outdated);
            }
            if let Some(head) = head
                && let Some(style) = link_style
            {
                self.update_pictures(excerpt, &objects, head, style, filter)?;
            }
            Ok(Some(ExcerptUpdate::gather(&self.git, &objects, head, filter, &excerpt.scratch)?))
        })
    }

    fn update_pictures(
        &self,
        excerpt: &Excerpt,
        objects: &Objects,
        head: Oid,
        style: NamingStyle,
        filter: &mut Filter,
    ) -> Result<()> {
        let site = self.config.get().wiki_url(&excerpt.slug).to_string();
        let known = excerpt.pictures.lock().clone();
        let pictures = known.updated(objects, head, &excerpt.read_limits, style, &site)?;
        filter.show_pictures(pictures.files());
        *excerpt.pictures.lock() = Arc::new(pictures);
        Ok(())
    }

    fn deliver(
        &self,
        excerpt: &Excerpt,
        update: ExcerptUpdate,
        guard: &WriteGuard,
    ) -> anyhow::Result<()> {
        let folder = &excerpt.folder;
        folder.sandbox().writing(&excerpt.scratch).run(|| {
            if repository::was_interrupted(&folder.repo()) {
                repository::recover(&self.git, guard)?;
            }
            let objects = update.deliver(&self.git, guard)?;
            self.journal.note_write(folder.id(), &objects);
            Ok(())
        })
    }

    /// The guard is the excerpt's, and shows that no worker is writing there. It blocks.
    fn copy_preferences(&self, excerpt: &Excerpt, _guard: &WriteGuard) -> anyhow::Result<()> {
        *excerpt.preferences.lock() = None;
        let mut rows = preferences::read_rows(&excerpt.wiki_folder)?;
        // The digest stays the wiki's, since it tells whether they must be copied again.
        let digest = self.preferences.summary(&rows).digest;
        remove_hidden_names(&mut rows, &excerpt.read_limits);
        let database = excerpt.folder.path().join("wiki.db");
        excerpt.folder.sandbox().run(|| anyhow::Ok(put_preferences(&database, &rows)?))?;
        let summary = PreferenceSummary { digest, ..self.preferences.summary(&rows) };
        *excerpt.preferences.lock() = Some(Arc::new(summary));
        Ok(())
    }
}

/// Makes the excerpt's empty repository, and tells its filter of the sealed versions. It blocks.
fn create_empty(store: &Store, excerpt: &Excerpt) -> Result<()> {
    let freed_names = excerpt.read_limits.hiding_rules.iter().flat_map(|names| &names.freed);
    let freed_ids: Vec<i64> = freed_names.map(|name| name.id).collect();
    if !freed_ids.is_empty() {
        let seals = store.read_blocking(|db| db.seals_of(&freed_ids));
        excerpt.filter.lock().leave_out(seals.map_err(anyhow::Error::from)?);
    }
    disk::require_room(excerpt.wiki_folder.path(), excerpt.wiki_folder.size())?;
    make_private_dir(&excerpt.scratch)?;
    Ok(excerpt::create(&excerpt.folder, &excerpt.wiki_folder, &excerpt.read_limits)?)
}

/// Whether the excerpt still leaves out what it must. It does not once one of its rules has other
/// names, or once its share link or its token has left the name that it was made for.
fn is_still_right(db: &Db<'_>, excerpt: &Excerpt) -> store::Result<bool> {
    let wiki_id = excerpt.wiki_folder.wiki_id();
    let read_limits = &excerpt.read_limits;
    let rules = if read_limits.hiding_rules.is_empty() { Vec::new() } else { db.rules(wiki_id)? };
    let is_unchanged = |known: &Arc<RuleNames>| rules.iter().any(|rule| rule.names == *known);
    if !read_limits.hiding_rules.iter().all(is_unchanged) {
        return Ok(false);
    }
    let Some(confinement) = &read_limits.confined_to else { return Ok(true) };
    let Some(wiki) = db.wiki_with_id(wiki_id)?.filter(|wiki| wiki.after_commit.is_none()) else {
        return Ok(false);
    };
    match confinement {
        Confinement::Page(page) => Ok(wiki.shares.iter().any(|share| share.page == page.stem)),
        Confinement::Folder(folder) => {
            let is_for_the_folder = |grant: &FolderGrant| {
                exact_folder(&grant.folder, false) == *folder
                    || exact_folder(&grant.folder, true) == *folder
            };
            Ok(db.folder_grants(wiki_id)?.iter().any(is_for_the_folder))
        }
    }
}
