//! Finds the repository that answers a permit, and brings it up to date.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::excerpts::{Excerpt, ExcerptUpdater, Excerpts};
use super::heads::Heads;
use super::live_config::LiveConfig;
use super::preferences::PreferenceCache;
use super::settling::Settler;
use super::{Error, PreparedPermit, Result, ServedRepository};
use crate::access::{Confinement, ReadLimits};
use crate::guard::permit::Permit;
use crate::markdown::page_path::NamingStyle;
use crate::markdown::pictures;
use crate::repository::Folder;

pub struct Preparer {
    pub(super) config: LiveConfig,
    pub(super) settler: Settler,
    pub(super) heads: Heads,
    pub(super) preferences: Arc<PreferenceCache>,
    pub(super) excerpts: Arc<Excerpts>,
    pub(super) updater: Arc<ExcerptUpdater>,
}

impl Preparer {
    /// Pairs a permit with the wiki, or with an excerpt if the permit may not read all of the wiki.
    /// Either has every write so far. `version` is the version of the wiki's head, if the request
    /// has been told it. `Error::Outdated` means that the caller must get a new permit.
    pub async fn prepare(&self, permit: Permit, version: Option<i64>) -> Result<PreparedPermit> {
        let wiki = permit.wiki().clone();
        let prepared = self.pair(permit, version).await;
        // No lock is held, so a rename may have moved the folder from under any of the steps.
        if prepared.is_err() && wiki.upstream.is_none() {
            Folder::of(&self.config.get().data_dir, &wiki.slug, wiki.id).require_in_place()?;
        }
        prepared
    }

    async fn pair(&self, permit: Permit, version: Option<i64>) -> Result<PreparedPermit> {
        let permit = if permit.wiki().is_unsettled() {
            Box::pin(self.settler.settle_for(permit)).await?
        } else {
            permit
        };
        let replica = self.heads.fetch(permit.wiki(), version).await?;
        let whole_wiki =
            ServedRepository::whole(permit.wiki().clone(), &self.config.get().data_dir);

        let is_for_one_folder = matches!(permit.confinement(), Some(Confinement::Folder(_)));
        let must_match_case = is_for_one_folder
            && self.preferences.read(whole_wiki.folder()).await?.style.retain_case;
        let permit = if must_match_case { permit.with_case_retained() } else { permit };

        let served = match permit.read_limits() {
            None => whole_wiki,
            Some(read_limits) => {
                let excerpt = self.current_excerpt(&whole_wiki, read_limits, version).await?;
                ServedRepository::of_excerpt(permit.wiki().clone(), excerpt)
            }
        };
        Ok(PreparedPermit::new(permit, served.with_replica(replica)))
    }

    async fn current_excerpt(
        &self,
        whole_wiki: &ServedRepository,
        read_limits: &ReadLimits,
        version: Option<i64>,
    ) -> Result<Arc<Excerpt>> {
        let config = self.config.get();
        let excerpt = self.excerpts.get(&config.data_dir, whole_wiki.wiki(), read_limits);
        // The rules may have followed a rename that came after `version`. A new excerpt of that
        // older version would then show the pages at their old name.
        if version.is_some() && excerpt.preferences().is_none() {
            self.heads.fetch(whole_wiki.wiki(), None).await?;
        }
        let wiki_state = self.updater.state_of_wiki(&excerpt).await?;
        if excerpt.is_behind(wiki_state) {
            // The update has a task of its own, so that it goes on if the client does not wait.
            let updater = self.updater.clone();
            let excerpt = excerpt.clone();
            let update = tokio::spawn(async move { updater.update(&excerpt, wiki_state).await });
            let waited = timeout(config.workers.timeout, update).await;
            waited.map_err(|_| Error::busy(Duration::from_secs(5)))???;
        }
        Ok(excerpt)
    }

    /// Returns the first of these share links' permits whose pages show the picture at `address`.
    pub async fn link_with_picture(
        &self,
        links: Vec<Permit>,
        address: &str,
    ) -> Result<Option<Permit>> {
        if pictures::file_at(address, &NamingStyle::default()).is_none() {
            return Ok(None);
        }
        for link in links {
            let link = self.prepare(link, None).await?;
            if link.served().excerpt().is_some_and(|excerpt| excerpt.shows_picture(address)) {
                return Ok(Some(Permit::clone(&link)));
            }
        }
        Ok(None)
    }
}
