//! Runs an operation's work in a database transaction, on behalf of its caller.

use super::context::{Context, Credential, Services};
use super::rights;
use crate::access::Area;
use crate::base::erased::{Erased, restore_in, spawn_blocking};
use crate::platform::protection::{Purpose, Survey, with_survey};
use crate::platform::{self, ActorContext, Error, drafts, holders};
use crate::store::{Db, Store, User, Wiki};
use crate::web::Refusal;

/// A job whose result's type is hidden, for the reason in `base::erased`.
type ErasedJob = Box<dyn FnOnce(&ActorContext<'_>, &User) -> platform::Result<Erased> + Send>;

impl Context {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let job: ErasedJob = Box::new(move |act, user| job(act, user).map(Erased::new));
        restore_in(self.read_erased(job).await)
    }

    pub(super) async fn write<T: Send + 'static>(
        &self,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let job: ErasedJob = Box::new(move |act, user| job(act, user).map(Erased::new));
        restore_in(self.write_erased(job).await)
    }

    /// Reads a wiki that the caller manages.
    pub(super) async fn read_wiki<T: Send + 'static>(
        &self,
        slug: String,
        job: impl FnOnce(&ActorContext<'_>, &Wiki) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.read(move |act, user| job(act, &rights::find_managed(act, user, &slug)?)).await
    }

    /// Returns a wiki that the caller manages.
    pub(super) async fn managed_wiki(&self, slug: &str) -> Result<Wiki, Refusal> {
        self.read_wiki(slug.to_owned(), |_, wiki| Ok(wiki.clone())).await
    }

    /// Changes a wiki that the caller manages. Their right is judged in the same transaction.
    pub(super) async fn change_wiki<T: Send + 'static>(
        &self,
        slug: String,
        job: impl FnOnce(&ActorContext<'_>, &Wiki) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.write(move |act, user| job(act, &rights::find_to_change(act, user, &slug)?)).await
    }

    /// Changes the rules or share links at `area` of a wiki that the caller manages, while no write
    /// can land in the wiki.
    pub(super) async fn change_wiki_at<T: Send + 'static>(
        &self,
        slug: String,
        area: Area,
        purpose: Purpose,
        job: impl Fn(&ActorContext<'_>, &Wiki, &Area, &Survey) -> platform::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let wiki = self.managed_wiki(&slug).await?;
        let context = self.clone();
        let change = move || {
            let Services { store, config, .. } = &*context.services;
            with_survey(store, config, &wiki, &area, purpose, |survey| {
                let job = |act: &ActorContext<'_>, user: &User| {
                    job(act, &rights::find_to_change(act, user, &slug)?, &area, survey)
                };
                store.write_blocking(|db| context.run_as_caller(db, job))
            })
        };
        Ok(spawn_blocking(change).await.map_err(anyhow::Error::from)??)
    }

    async fn read_erased(&self, job: ErasedJob) -> Result<Erased, Refusal> {
        let context = self.clone();
        Ok(self.services.store.read(move |db| context.run_as_caller(db, job)).await?)
    }

    async fn write_erased(&self, job: ErasedJob) -> Result<Erased, Refusal> {
        let context = self.clone();
        let write = move |store: &Store| {
            drafts::commit_and_review(store, |db| context.run_as_caller(db, job))
        };
        Ok(self.services.store.queue_to_write(write).await?)
    }

    /// Runs `job` with the caller as its actor. The credential and its user are read again first,
    /// since either may have ended while the request's body was arriving.
    fn run_as_caller<T>(
        &self,
        db: &Db<'_>,
        job: impl FnOnce(&ActorContext<'_>, &User) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let credential_exists = match &self.credential {
            Credential::Session(session) => db.has_session(session.id())?,
            Credential::Token(live) => db.management_token(&live.token.id)?.is_some(),
        };
        let user = match db.user(self.user().id)? {
            Some(user) if credential_exists && holders::may_hold_tokens(&user) => user,
            _ => return Err(Error::Refused("you have been signed out".into())),
        };
        let through = match &self.credential {
            Credential::Session(_) => None,
            Credential::Token(live) => Some(format!("the token {}", live.token.name)),
        };
        let act = ActorContext::new(db, self.config(), Some(&user));
        job(&ActorContext { through: through.as_deref(), ..act }, &user)
    }
}
