//! The wikis that a request to the platform's host may act in. Each still takes its own `Permit`.

use std::sync::Arc;

use super::identity::Principal;
use super::permit::{Authorizer, Permit};
use crate::base::names::Slug;
use crate::store::{Db, Directory, Wiki};
use crate::web::Refusal;

#[derive(Clone)]
pub struct Reach {
    pub authorizer: Arc<Authorizer>,
    pub directory: Arc<Directory>,
    pub principal: Principal,
}

impl Reach {
    /// A wiki that was not picked is answered for as one that does not exist.
    pub async fn permit(&self, slug: &str) -> Result<Permit, Refusal> {
        let missing = || {
            Refusal::fixed(
                http::StatusCode::NOT_FOUND,
                "Not found",
                "There is no such wiki among yours.",
            )
        };
        let (view, slug) = (
            self.directory.view().await?,
            slug.trim().to_lowercase().parse::<Slug>().map_err(|_| missing())?,
        );
        let is_within = |wiki: &Arc<Wiki>| match &self.principal {
            Principal::OAuth(delegate) => delegate.picked.contains(&wiki.id),
            other => other.session().is_some(),
        };
        let wiki = view.wiki(&slug).await?.filter(is_within).ok_or_else(missing)?;
        self.authorizer.authorize_in(view, &wiki, &self.principal, false).await
    }

    /// For reading each that a client was given, or that is shared with a person.
    pub async fn permits(&self) -> Result<Vec<Permit>, Refusal> {
        let principal = self.principal.clone();
        let list = move |db: &Db<'_>| match &principal {
            Principal::OAuth(delegate) => {
                delegate.picked.iter().filter_map(|id| db.wiki_with_id(*id).transpose()).collect()
            }
            Principal::Session(session) => {
                db.wikis_granted_to(session.user().status.someone().granted)
            }
            _ => Ok(Vec::new()),
        };
        let (wikis, view) = (self.authorizer.store.read(list).await?, self.directory.view().await?);
        let mut permits = Vec::new();
        for wiki in wikis {
            permits.extend(
                self.authorizer.authorize_in(view, &wiki.into(), &self.principal, true).await.ok(),
            );
        }
        Ok(permits)
    }
}
