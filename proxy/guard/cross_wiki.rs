//! The wikis that a request to the platform's host may act in. It still needs a `Permit` for each.

use std::sync::Arc;

use http::StatusCode;

use super::identity::Principal;
use super::permit::{Authorizer, Permit, Seat};
use crate::base::names::Slug;
use crate::store::{self, Db, Directory, Wiki};
use crate::web::Refusal;

const NO_SUCH_WIKI: Refusal =
    Refusal::fixed(StatusCode::NOT_FOUND, "Not found", "There is no such wiki among yours.");

/// Gets permits for one caller whose request is not to a wiki's own address: an OAuth client at
/// `/app/mcp`, or a person on the dashboard.
#[derive(Clone)]
pub struct CrossWikiAuthorizer {
    pub authorizer: Arc<Authorizer>,
    pub directory: Arc<Directory>,
    pub principal: Principal,
}

impl CrossWikiAuthorizer {
    /// Returns the permit to act in one wiki. An OAuth client gets the same refusal for a wiki
    /// that its user did not pick as for one that does not exist.
    pub async fn permit(&self, slug: &str) -> Result<Permit, Refusal> {
        let view = self.directory.view().await?;
        let Ok(slug) = slug.trim().to_lowercase().parse::<Slug>() else {
            return Err(NO_SUCH_WIKI);
        };
        let Some(wiki) = view.wiki(&slug).await? else {
            return Err(NO_SUCH_WIKI);
        };
        if !self.credential_covers(&wiki) {
            return Err(NO_SUCH_WIKI);
        }
        self.authorizer.authorize_in(view, &wiki, &self.principal, Seat::Take).await
    }

    /// Returns a permit to read each wiki that was picked for an OAuth client, or that is shared
    /// with a person. A wiki that refuses the caller is left out, but a failure of the server is
    /// passed on.
    pub async fn permits(&self) -> Result<Vec<Permit>, Refusal> {
        let principal = self.principal.clone();
        let wikis = self.authorizer.store.read(move |db| wikis_of(db, &principal)).await?;
        let view = self.directory.view().await?;
        let mut permits = Vec::new();
        for wiki in wikis {
            let wiki = Arc::new(wiki);
            let authorized =
                self.authorizer.authorize_in(view, &wiki, &self.principal, Seat::Leave).await;
            match authorized {
                Ok(permit) => permits.push(permit),
                Err(failure) if failure.status.is_server_error() => return Err(failure),
                Err(_) => {}
            }
        }
        Ok(permits)
    }

    /// Returns the slug of an OAuth client's wiki, if exactly one is picked for it. A picked wiki
    /// counts even while it refuses the caller, since a call may be meant for it.
    pub async fn only_picked_wiki(&self) -> Result<Option<Slug>, Refusal> {
        let Principal::OAuth(client) = &self.principal else { return Ok(None) };
        let [id] = client.picked_wikis[..] else { return Ok(None) };
        let wiki = self.authorizer.store.read(move |db| db.wiki_with_id(id)).await?;
        Ok(wiki.map(|wiki| wiki.slug))
    }

    /// Whether the credential can be used in `wiki` at all. The caller's rights are judged later.
    fn credential_covers(&self, wiki: &Wiki) -> bool {
        match &self.principal {
            Principal::OAuth(client) => client.picked_wikis.contains(&wiki.id),
            Principal::Session(_) => true,
            _ => false,
        }
    }
}

fn wikis_of(db: &Db<'_>, principal: &Principal) -> store::Result<Vec<Wiki>> {
    match principal {
        Principal::OAuth(client) => {
            let mut wikis = Vec::new();
            for id in &client.picked_wikis {
                if let Some(wiki) = db.wiki_with_id(*id)? {
                    wikis.push(wiki);
                }
            }
            Ok(wikis)
        }
        Principal::Session(session) => {
            db.wikis_granted_to(session.user().status.as_grantee().grant_subjects)
        }
        _ => Ok(Vec::new()),
    }
}
