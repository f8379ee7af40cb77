//! What the commands that manage data work on. They act as the operator, with no user.

use anyhow::Result;
use tokio::runtime::Runtime;

use crate::access::{Area, Exclusion, Standing, Subject};
use crate::base::names::Slug;
use crate::config::Config;
use crate::outbound::Outbound;
use crate::platform::protection::{Purpose, Survey, with_survey};
use crate::platform::standings::Welcome;
use crate::platform::{self, ActorContext, drafts, root_wiki, wikis};
use crate::sign_in::providers;
use crate::store::{Store, Wiki};

pub struct Platform {
    pub config: Config,
    pub store: Store,
}

impl Platform {
    pub fn open(config: Config) -> Result<Self> {
        Ok(Self { store: config.open_store()?, config })
    }

    pub fn read<T>(
        &self,
        job: impl FnOnce(&ActorContext<'_>) -> platform::Result<T>,
    ) -> platform::Result<T> {
        self.store.read_blocking(|db| job(&ActorContext::new(db, &self.config, None)))
    }

    pub fn find_wiki(&self, slug: &Slug) -> platform::Result<Wiki> {
        self.read(|act| wikis::find(act.db, slug))
    }

    pub fn change<T>(
        &self,
        job: impl FnOnce(&ActorContext<'_>) -> platform::Result<T>,
    ) -> platform::Result<T> {
        drafts::commit_and_review(&self.store, |db| job(&ActorContext::new(db, &self.config, None)))
    }

    /// Finds a wiki and changes it, in one transaction.
    pub fn change_wiki<T>(
        &self,
        slug: &Slug,
        job: impl FnOnce(&ActorContext<'_>, &Wiki) -> platform::Result<T>,
    ) -> platform::Result<T> {
        self.change(|act| job(act, &wikis::find(act.db, slug)?))
    }

    /// Changes a wiki's rules or share links at `area`, while no write can land in the wiki.
    pub fn change_wiki_at<T>(
        &self,
        slug: &Slug,
        area: &Area,
        purpose: Purpose,
        job: impl Fn(&ActorContext<'_>, &Wiki, &Survey) -> platform::Result<T>,
    ) -> platform::Result<T> {
        let wiki = self.find_wiki(slug)?;
        with_survey(&self.store, &self.config, &wiki, area, purpose, |survey| {
            self.change_wiki(slug, |act, wiki| job(act, wiki, survey))
        })
    }

    /// Call this before a change that takes a slug, which must not hide a page of the root wiki.
    pub fn catch_up_with_root(&self, renamed: Option<&Slug>) -> platform::Result<()> {
        root_wiki::catch_up(&self.store, &self.config, renamed)
    }

    /// If `subject` is a handle, this looks up who has it at present. Call it before anything is
    /// given to the subject.
    pub fn refresh_handle(&self, subject: &Subject) -> Result<()> {
        if !matches!(subject, Subject::Handle(_)) {
            return Ok(());
        }
        let outbound = Outbound::new(&self.config.outbound)?;
        let refresh = providers::refresh_handle(&self.config, &outbound, &self.store, subject);
        Runtime::new()?.block_on(refresh)
    }

    /// Says what still keeps `who` from using what they have just been given.
    pub fn warn_of_obstacles(&self, who: &Subject) -> Result<()> {
        let (welcome, user) = self.read(|act| {
            let user = act.db.user_named(who)?;
            Ok((Welcome::of(act, who, user.as_ref())?, user))
        })?;
        let auth = &self.config.auth;
        let invite = format!("run `ottergate user invite {who}`");
        let is_new = !who.is_shared() && user.is_none_or(|user| !user.has_signed_in);
        let is_turned_away =
            welcome.standing == Some(Standing::Out(Exclusion::NotAdmitted)) && !welcome.can_sign_in;
        match welcome.obstacle {
            Some(_) if is_turned_away => {
                let by_link = if auth.passkeys { format!("{invite}, ") } else { String::new() };
                let by_grant = if auth.admission.takes_guests() {
                    "share a wiki with them"
                } else {
                    "set auth.allow_invited"
                };
                eprintln!(
                    "{who} cannot sign in yet: {by_link}add them to auth.allow, or {by_grant}."
                );
            }
            Some(obstacle) => eprintln!("{who}: {obstacle}"),
            None if is_new && auth.needs_a_link_to_get_in() && auth.passkeys => {
                eprintln!("{who} has no passkey yet: for a link to make one, {invite}.");
            }
            None => {}
        }
        Ok(())
    }
}
