//! The repository that answers a request: the wiki's own, or an excerpt of it.

use std::ops::Deref;
use std::sync::Arc;

use super::excerpts::Excerpt;
use super::preferences::{PreferenceCache, PreferenceSummary};
use super::replicas::Replica;
use crate::base::names::RepositoryId;
use crate::config::data_dir::DataDir;
use crate::guard::permit::Permit;
use crate::repository::Folder;
use crate::store::Wiki;

/// A repository of a wiki. Its files stay on this gateway's disk for as long as this is held.
#[derive(Clone)]
pub struct ServedRepository {
    wiki: Arc<Wiki>,
    repository: Repository,
    /// Among several gateways, the wiki's replica, once that has been brought up to date.
    replica: Option<Arc<Replica>>,
}

#[derive(Clone)]
enum Repository {
    Wiki(Folder),
    Excerpt(Arc<Excerpt>),
}

impl ServedRepository {
    /// Returns the whole wiki, for the gateway's own work. Nothing that is read from it may be
    /// shown unfiltered, since no rule applies to it.
    pub fn whole(wiki: Arc<Wiki>, data_dir: &DataDir) -> Self {
        let folder = Folder::of(data_dir, &wiki.slug, wiki.id);
        Self { wiki, repository: Repository::Wiki(folder), replica: None }
    }

    pub(super) fn of_excerpt(wiki: Arc<Wiki>, excerpt: Arc<Excerpt>) -> Self {
        Self { wiki, repository: Repository::Excerpt(excerpt), replica: None }
    }

    pub(super) fn with_replica(self, replica: Option<Arc<Replica>>) -> Self {
        Self { replica, ..self }
    }

    /// Returns the whole wiki, even if an excerpt is served. Nothing that is read from it may be
    /// shown unfiltered.
    pub fn whole_wiki(&self) -> Self {
        let repository = Repository::Wiki(self.wiki_folder().clone());
        Self { wiki: self.wiki.clone(), repository, replica: None }
    }

    pub fn wiki(&self) -> &Arc<Wiki> {
        &self.wiki
    }

    pub fn id(&self) -> RepositoryId {
        self.folder().id()
    }

    pub fn folder(&self) -> &Folder {
        match &self.repository {
            Repository::Wiki(folder) => folder,
            Repository::Excerpt(excerpt) => &excerpt.folder,
        }
    }

    /// Returns the folder of the wiki itself, even if an excerpt is served.
    pub fn wiki_folder(&self) -> &Folder {
        match &self.repository {
            Repository::Wiki(folder) => folder,
            Repository::Excerpt(excerpt) => &excerpt.wiki_folder,
        }
    }

    pub(super) fn excerpt(&self) -> Option<&Arc<Excerpt>> {
        match &self.repository {
            Repository::Wiki(_) => None,
            Repository::Excerpt(excerpt) => Some(excerpt),
        }
    }

    /// Whether this repository is known to be on this gateway, with every write so far.
    pub(super) fn has_been_fetched(&self) -> bool {
        self.replica.is_some() || self.excerpt().is_some()
    }

    /// Returns `None` if the preferences cannot be read. A worker then says what is wrong.
    pub async fn preferences(&self, cache: &PreferenceCache) -> Option<Arc<PreferenceSummary>> {
        match &self.repository {
            Repository::Wiki(folder) => cache.read(folder).await.ok(),
            Repository::Excerpt(excerpt) => excerpt.preferences(),
        }
    }
}

/// A permit, with the repository that holds just what the permit may read. Only this wing makes
/// one, so no other code can pair a permit with a repository that shows more.
#[derive(Clone)]
pub struct PreparedPermit {
    permit: Permit,
    served: ServedRepository,
}

impl PreparedPermit {
    pub(super) fn new(permit: Permit, served: ServedRepository) -> Self {
        Self { permit, served }
    }

    pub fn served(&self) -> &ServedRepository {
        &self.served
    }

    pub fn folder(&self) -> &Folder {
        self.served.folder()
    }

    /// Returns the permit for showing one page, from the same repository. See `Permit::at_page`.
    pub fn at_page(&self, path: &str) -> Self {
        Self { permit: self.permit.at_page(path), served: self.served.clone() }
    }
}

impl Deref for PreparedPermit {
    type Target = Permit;

    fn deref(&self) -> &Permit {
        &self.permit
    }
}
