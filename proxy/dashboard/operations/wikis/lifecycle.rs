//! Creates, renames, deletes and restores a wiki.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::listing::restorable_by;
use super::summary::Summary;
use crate::access::{Level, Role, Visibility};
use crate::base::erased::spawn_blocking;
use crate::base::names::{Invalid, Slug, WikiId};
use crate::dashboard::operations::tokens::{NewSecret, mint};
use crate::dashboard::operations::{Context, DONE, Done, parse_given};
use crate::platform::tokens::{self, NewToken};
use crate::platform::wiki_changes::WikiChanges;
use crate::platform::wiki_lock::WikiLock;
use crate::platform::{self, ActorContext, Error, root_wiki, wikis};
use crate::repository::WriteBlock;
use crate::store::{User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

/// How many deleted wikis a user may have for each wiki that their plan allows. They are limited
/// because they keep their disk for a month, and count against no plan.
const MAX_DELETED_PER_WIKI: u64 = 10;

#[derive(Deserialize, JsonSchema)]
pub struct CreateWiki {
    /// Its name in the address: 3 to 30 of a-z, 0-9 and `-`.
    slug: String,
    /// The slug, if left out.
    name: Option<String>,
    /// Private, if left out.
    visibility: Option<Visibility>,
}

#[derive(Serialize, JsonSchema)]
pub struct Created {
    #[serde(flatten)]
    wiki: Summary,
    /// Left out for a management token.
    #[serde(flatten)]
    token: Option<NewSecret>,
}

impl CreateWiki {
    /// Returns the new wiki's slug, if `user` may create the wiki.
    pub fn check(&self, act: &ActorContext<'_>, user: &User) -> platform::Result<Slug> {
        if !act.config.auth.may_create_wikis(user) {
            return Err(Error::Refused("you may not create wikis here; ask the operator".into()));
        }
        let deleted = restorable_by(act, user)?.len() as u64;
        if let Some(max_wikis) = act.config.plans.get(user.plan.as_deref()).wikis
            && max_wikis > 0
            && deleted >= max_wikis * MAX_DELETED_PER_WIKI
        {
            let why = "you have deleted many wikis this month; restore one instead";
            return Err(Error::Refused(why.into()));
        }
        let slug = parse_new_slug(&self.slug)?;
        wikis::check_room(act, &slug, user)?;
        Ok(slug)
    }

    pub fn changes(&self) -> WikiChanges {
        WikiChanges {
            name: self.name.clone().filter(|name| !name.trim().is_empty()),
            read_level: self.visibility.map(Level::from),
            ..WikiChanges::default()
        }
    }
}

impl Operation<Context> for CreateWiki {
    type Output = Created;

    async fn run(self, context: &Context) -> Result<Created, Refusal> {
        catch_up_with_root(context, None).await?;
        // A management token gets no credential.
        let minted = if context.is_a_person() { Some(mint(context).await?) } else { None };
        let create = move |act: &ActorContext<'_>, user: &User| {
            let slug = self.check(act, user)?;
            let wiki = self.changes().create(act, &slug, user)?;
            if let Some(minted) = &minted {
                let name = Some("First token".parse()?);
                let new = NewToken { name, role: Role::Editor, folder: None, expires_at: None };
                tokens::create(act, &wiki, user, new, minted)?;
            }
            let token = minted.as_ref().map(NewSecret::of);
            Ok(Created { wiki: Summary::of(act, &wiki)?, token })
        };
        context.write(create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RenameWiki {
    slug: String,
    /// The old address redirects here, and only this wiki's owners can use it again.
    new_slug: String,
}

impl Operation<Context> for RenameWiki {
    type Output = Summary;

    async fn run(self, context: &Context) -> Result<Summary, Refusal> {
        let new_slug = parse_new_slug(&self.new_slug)?;
        // Only an operator can make a wiki the root.
        let possible_root = if context.is_operator() { self.slug.parse().ok() } else { None };
        catch_up_with_root(context, possible_root).await?;
        let rename = move |act: &ActorContext<'_>, wiki: &Wiki, block: &WriteBlock| {
            Summary::of(act, &wikis::rename(act, wiki, &new_slug, block)?)
        };
        change_while_locked(context, self.slug, rename).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DeleteWiki {
    slug: String,
    /// The slug again.
    confirm: String,
}

impl Operation<Context> for DeleteWiki {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let delete = move |act: &ActorContext<'_>, wiki: &Wiki, block: &WriteBlock| {
            if self.confirm.trim() != wiki.slug.as_str() {
                return Err(Invalid(format!("type {} to delete this wiki", wiki.slug)).into());
            }
            wikis::delete(act, wiki, block)?;
            Ok(DONE)
        };
        change_while_locked(context, self.slug, delete).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RestoreWiki {
    id: WikiId,
    /// Another slug, if its own has been taken.
    slug: Option<String>,
}

impl Operation<Context> for RestoreWiki {
    type Output = Summary;

    async fn run(self, context: &Context) -> Result<Summary, Refusal> {
        catch_up_with_root(context, None).await?;
        let restore = move |act: &ActorContext<'_>, user: &User| {
            let deleted = if act.is_operator() {
                act.db.deleted_wikis(None)?
            } else {
                restorable_by(act, user)?
            };
            let is_meant = |wiki: &Wiki| wiki.id == self.id && wikis::is_restorable(wiki, act.now);
            let Some(wiki) = deleted.into_iter().find(is_meant) else {
                return Err(Error::NotFound("you have no such wiki to restore".into()));
            };
            let new_slug: Option<Slug> = parse_given(self.slug.as_deref().map(str::trim))?;
            let restored = wikis::restore(act, &wiki, new_slug.as_ref().unwrap_or(&wiki.slug))?;
            Summary::of(act, &restored)
        };
        context.write(restore).await
    }
}

fn parse_new_slug(text: &str) -> platform::Result<Slug> {
    Ok(text.trim().to_lowercase().parse()?)
}

/// Runs `root_wiki::catch_up` off the async threads. Call it before a change that takes a slug,
/// which must not hide a page of the root wiki.
pub async fn catch_up_with_root(context: &Context, renamed: Option<Slug>) -> Result<(), Refusal> {
    let services = context.services.clone();
    let catch_up = move || root_wiki::catch_up(&services.store, &services.config, renamed.as_ref());
    Ok(spawn_blocking(catch_up).await.map_err(anyhow::Error::from)??)
}

/// Makes a change that moves the wiki's folder, while writers are kept out.
async fn change_while_locked<T: Send + 'static>(
    context: &Context,
    slug: String,
    change: impl FnOnce(&ActorContext<'_>, &Wiki, &WriteBlock) -> platform::Result<T> + Send + 'static,
) -> Result<T, Refusal> {
    let wiki = context.managed_wiki(&slug).await?;
    let data_dir = context.config().data_dir.clone();
    let lock = spawn_blocking(move || WikiLock::take(&data_dir, &wiki));
    let lock = lock.await.map_err(anyhow::Error::from)??;
    context.change_wiki(slug, move |act, wiki| change(act, wiki, lock.block_for(wiki)?)).await
}
