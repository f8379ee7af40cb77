//! The repository that answers a request: the wiki's own, or an excerpt of it.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;

use crate::base::names::WikiId;
use crate::config::data_dir::DataDir;
use crate::repository::Folder;
use crate::store::Wiki;

#[derive(Clone)]
pub struct Served {
    wiki: Arc<Wiki>,
    /// Hides the wiki's own, so that whatever goes by id is the excerpt's.
    pub id: WikiId,
    /// The excerpt, which stays on disk while this is held.
    pub lease: Option<Arc<dyn Any + Send + Sync>>,
    /// The same for the wiki's replica, once that has been brought up to date.
    pub replica: Option<Arc<dyn Any + Send + Sync>>,
}

impl Served {
    pub fn whole(wiki: Arc<Wiki>) -> Self {
        Self { id: wiki.id, wiki, lease: None, replica: None }
    }

    /// With no folder, so that a request whose excerpt was never prepared fails.
    pub(super) fn nowhere(wiki: Arc<Wiki>) -> Self {
        Self { id: WikiId(0), wiki, lease: None, replica: None }
    }

    pub fn wiki(&self) -> &Arc<Wiki> {
        &self.wiki
    }

    pub(super) fn with_wiki(&self, wiki: Arc<Wiki>) -> Self {
        Self { wiki, ..self.clone() }
    }

    pub fn folder(&self, data_dir: &DataDir) -> Folder {
        Folder::of(data_dir, &self.slug, self.id)
    }
}

impl Deref for Served {
    type Target = Wiki;

    fn deref(&self) -> &Wiki {
        &self.wiki
    }
}
