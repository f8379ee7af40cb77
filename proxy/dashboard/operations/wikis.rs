//! Creating, looking at, changing, deleting and restoring wikis.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::tokens::{self, NewSecret};
use super::{Context, DONE, Done, owns, parse_given, shared_with};
use crate::access::plans::{Content, Plan};
use crate::access::{self, Area, Caller, Flags, Level, Levels, Role, Visibility};
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::names::{DisplayName, Invalid, Slug, WikiId};
use crate::platform::protection::{Purpose, Survey};
use crate::platform::tokens::NewToken;
use crate::platform::{self, ActorContext, Error, seats, wikis};
use crate::store::{CertificateFailure, User, Wiki, WikiSettings};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::wiki::Served;

#[derive(Serialize, JsonSchema)]
pub struct Summary {
    pub slug: Slug,
    pub name: DisplayName,
    pub url: String,
    pub visibility: Visibility,
    /// What I can do in it.
    pub permissions: Flags,
    pub disabled: bool,
    /// How many people have asked for access. Only owners are told.
    pub requests: usize,
    /// How many proposals are open. Only owners are told.
    pub proposals: u32,
}

impl Summary {
    pub(super) fn of(act: &ActorContext<'_>, wiki: &Wiki) -> platform::Result<Self> {
        let caller = act.actor.map_or(Caller::Anonymous, |user| user.caller());
        let permissions = access::decide(&wiki.policy, caller);
        let is_told = permissions.contains(Flags::ADMIN) || act.is_operator();
        Ok(Self {
            slug: wiki.slug.clone(),
            name: wiki.name.clone(),
            url: act.config.wiki_url(&wiki.slug).to_string(),
            visibility: wiki.visibility(),
            permissions,
            disabled: wiki.disabled,
            proposals: if is_told { act.db.open_proposals(wiki.id, None)?.0 } else { 0 },
            requests: if is_told { act.db.access_requests(wiki.id)?.len() } else { 0 },
        })
    }

    pub fn can_propose(&self) -> bool {
        self.permissions.intersects(Flags::WRITE | Flags::PROPOSE)
    }

    pub fn is_mine(&self) -> bool {
        self.permissions.contains(Flags::ADMIN)
    }

    /// For a wiki that they may manage.
    pub async fn find(context: &Context, slug: &str) -> Result<Self, Refusal> {
        context.look_at(slug.into(), Self::of).await
    }

    /// For a wiki that they manage or collaborate in.
    pub async fn with_plan(context: &Context, slug: &str) -> Result<(Self, Plan), Refusal> {
        let slug = slug.to_owned();
        context
            .read(move |act, user| {
                let wiki = shared_with(act, user, &slug)?;
                Ok((Self::of(act, &wiki)?, act.config.plan_of(&wiki).clone()))
            })
            .await
    }

    pub fn host(&self) -> &str {
        self.url.split_once("://").map_or(&self.url, |(_, host)| host)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListWikis {}

#[derive(Serialize, JsonSchema)]
pub struct MyWikis {
    pub wikis: Vec<Summary>,
    pub deleted: Vec<Deleted>,
    pub can_create: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    pub id: WikiId,
    pub slug: Slug,
    pub name: DisplayName,
    pub restorable_until: Time,
}

impl Deleted {
    pub(super) fn of(wiki: Wiki) -> Option<Self> {
        let restorable_until = wiki.deleted_at? + wikis::RESTORABLE_FOR;
        Some(Self { id: wiki.id, slug: wiki.slug, name: wiki.name, restorable_until })
    }
}

fn restorable(act: &ActorContext<'_>, user: &User) -> platform::Result<Vec<Wiki>> {
    let mut deleted = act.db.deleted_wikis(Some(user.id))?;
    let has_no_plans = act.config.plans.named.is_empty();
    let is_theirs =
        |wiki: &Wiki| wiki.holder == Some(user.id) || (has_no_plans && owns(wiki, user));
    deleted.retain(|wiki| is_theirs(wiki) && wikis::is_restorable(wiki, act.now));
    Ok(deleted)
}

impl Operation<Context> for ListWikis {
    type Output = MyWikis;

    async fn run(self, context: &Context) -> Result<MyWikis, Refusal> {
        let list = |act: &ActorContext<'_>, user: &User| {
            let granted = act.db.wikis_granted_to(user.status.someone().granted)?;
            let mut wikis: Vec<_> =
                granted.iter().map(|wiki| Summary::of(act, wiki)).collect::<Result<_, _>>()?;
            wikis.retain(|wiki: &Summary| !wiki.permissions.is_empty());
            let deleted = restorable(act, user)?.into_iter().flat_map(Deleted::of).collect();
            Ok(MyWikis { wikis, deleted, can_create: act.config.auth.may_create_wikis(user) })
        };
        context.read(list).await
    }
}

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

/// Deleted wikis keep their disk for a month, and count against no plan.
const MOST_DELETED_PER_WIKI: u64 = 10;

impl CreateWiki {
    pub(super) fn has_a_name(&self) -> bool {
        self.name.as_ref().is_some_and(|name| !name.trim().is_empty())
    }

    /// What the wiki is to be, if this user may have it.
    pub(super) fn check(
        &self,
        act: &ActorContext<'_>,
        user: &User,
    ) -> platform::Result<(Slug, WikiSettings)> {
        if !act.config.auth.may_create_wikis(user) {
            return Err(Error::Refused("you may not create wikis here; ask the operator".into()));
        }
        let deleted = restorable(act, user)?.len() as u64;
        let most = act.config.plans.get(user.plan.as_deref()).wikis;
        if most.is_some_and(|most| most > 0 && deleted >= most * MOST_DELETED_PER_WIKI) {
            return Err(Error::Refused(
                "you have deleted many wikis this month; restore one instead".into(),
            ));
        }
        let slug: Slug = self.slug.trim().to_lowercase().parse()?;
        wikis::check_room(act, &slug, user)?;
        let name = parse_given(self.name.as_deref())?.map_or_else(|| slug.as_str().parse(), Ok)?;
        let read = self.visibility.unwrap_or(Visibility::Private).into();
        Ok((
            slug,
            WikiSettings { name, upstream: None, levels: Levels { read, ..Levels::default() } },
        ))
    }
}

impl Operation<Context> for CreateWiki {
    type Output = Created;

    async fn run(self, context: &Context) -> Result<Created, Refusal> {
        catch_up_with_root(context, None).await?;
        let minted =
            if context.session().is_ok() { Some(tokens::mint(context).await?) } else { None };
        let create = move |act: &ActorContext<'_>, user: &User| {
            let (slug, settings) = self.check(act, user)?;
            let wiki = wikis::create(act, &slug, user, &settings)?;
            let new = NewToken {
                name: Some("First token".parse()?),
                role: Role::Editor,
                folder: None,
                expires_at: None,
            };
            minted
                .as_ref()
                .map(|minted| platform::tokens::create(act, &wiki, user, new, minted))
                .transpose()?;
            Ok(Created {
                wiki: Summary::of(act, &wiki)?,
                token: minted.as_ref().map(NewSecret::of),
            })
        };
        context.write(create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetWiki {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Details {
    #[serde(flatten)]
    pub wiki: Summary,
    /// That of its first owner.
    pub plan: Plan,
    pub collaborators: u64,
    /// Null for a wiki whose pages are kept elsewhere.
    pub usage: Option<Content>,
    /// Its hosts for which the last order from the ACME authority failed.
    pub certificate_failures: Vec<CertificateFailure>,
}

impl Operation<Context> for GetWiki {
    type Output = Details;

    async fn run(self, context: &Context) -> Result<Details, Refusal> {
        let read = |act: &ActorContext<'_>, wiki: &Wiki| {
            let (plan, collaborators) =
                (act.config.plan_of(wiki).clone(), seats::count(act.db, wiki)?);
            Ok((
                Details {
                    wiki: Summary::of(act, wiki)?,
                    plan,
                    collaborators,
                    usage: None,
                    certificate_failures: wikis::certificate_failures(act.db, act.config, wiki)?,
                },
                wiki.clone(),
            ))
        };
        let (mut details, wiki) = context.look_at(self.slug, read).await?;
        if wiki.upstream.is_none() {
            let served = Served::whole(Arc::new(wiki), &context.config().data_dir);
            let readers = &context.services.wikis.readers;
            details.usage = Some(readers.inspect(&served, |wiki| wiki.content()).await?);
        }
        Ok(details)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct GetSettings {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Settings {
    pub name: DisplayName,
    pub visibility: Visibility,
    pub write_level: Level,
    pub attachment_level: Level,
    pub semantic_search: bool,
    pub collaborator_tokens: bool,
    pub history_for_editors: bool,
    pub agent_instructions: Option<String>,
    /// Whether its pages are kept elsewhere.
    pub has_upstream: bool,
}

impl Settings {
    fn of(wiki: &Wiki) -> Self {
        Self {
            name: wiki.name.clone(),
            visibility: wiki.visibility(),
            write_level: wiki.policy.levels.write,
            attachment_level: wiki.policy.levels.attachments,
            semantic_search: wiki.semantic_search,
            collaborator_tokens: wiki.collaborator_tokens,
            history_for_editors: wiki.policy.history_for_editors,
            agent_instructions: wiki.agent_instructions.as_ref().map(ToString::to_string),
            has_upstream: wiki.upstream.is_some(),
        }
    }
}

impl Operation<Context> for GetSettings {
    type Output = Settings;

    async fn run(self, context: &Context) -> Result<Settings, Refusal> {
        context.look_at(self.slug, |_, wiki| Ok(Settings::of(wiki))).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ChangeSettings {
    slug: String,
    name: Option<String>,
    /// Who can read it.
    visibility: Option<Visibility>,
    /// Under APPROVED a suspended grant gives no writing. Under the others it does.
    write_level: Option<Level>,
    /// The same, for uploads.
    attachment_level: Option<Level>,
    /// Search by meaning. It sends the pages to the operator's embeddings endpoint.
    semantic_search: Option<bool>,
    /// Whether those who are not owners may make and use tokens of their own.
    collaborator_tokens: Option<bool>,
    /// Whether those who can only read are kept from the history.
    history_for_editors: Option<bool>,
    /// The page that MCP clients get as instructions, which is then locked. Empty for none.
    agent_instructions: Option<String>,
}

impl Operation<Context> for ChangeSettings {
    type Output = Settings;

    async fn run(self, context: &Context) -> Result<Settings, Refusal> {
        let page = parse_given(self.agent_instructions.as_deref()).map_err(Error::from)?;
        let change = move |act: &ActorContext<'_>,
                           wiki: &Wiki,
                           chosen: Option<(&Area, &Survey)>| {
            self.semantic_search
                .map(|is_on| wikis::set_semantic_search(act, wiki, is_on))
                .transpose()?;
            self.collaborator_tokens
                .map(|are_on| wikis::set_collaborator_tokens(act, wiki, are_on))
                .transpose()?;
            self.history_for_editors
                .map(|is_on| platform::protection::set_history_for_editors(act, wiki, is_on))
                .transpose()?;
            if self.agent_instructions.is_some() {
                platform::protection::set_agent_instructions(act, wiki, chosen)?;
            }
            let mut settings = wiki.settings();
            settings.name = self.name.as_ref().map_or(Ok(settings.name), |name| name.parse())?;
            settings.levels = Levels {
                read: self.visibility.map_or(settings.levels.read, Level::from),
                write: self.write_level.unwrap_or(settings.levels.write),
                attachments: self.attachment_level.unwrap_or(settings.levels.attachments),
            };
            Ok(Settings::of(&wikis::update(act, wiki, &settings)?))
        };
        let Some(page) = page else {
            return context.change(self.slug, move |act, wiki| change(act, wiki, None)).await;
        };
        let change = move |act: &ActorContext<'_>, wiki: &Wiki, page: &Area, survey: &Survey| {
            change(act, wiki, Some((page, survey)))
        };
        context.change_at(self.slug, page, Purpose::Protect, change).await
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
        let new: Slug = self.new_slug.trim().to_lowercase().parse().map_err(Error::from)?;
        // Only an operator can make a wiki the root.
        let renamed = self.slug.parse().ok().filter(|_| context.user().status.is_operator());
        catch_up_with_root(context, renamed).await?;
        with_no_writer(context, self.slug, move |act, wiki, quiet| {
            Summary::of(act, &wikis::rename(act, wiki, &new, quiet)?)
        })
        .await
    }
}

/// For a change that takes a slug, which must not hide a page of the root wiki.
pub(super) async fn catch_up_with_root(
    context: &Context,
    renamed: Option<Slug>,
) -> Result<(), Refusal> {
    let services = context.services.clone();
    let work =
        move || platform::root_wiki::catch_up(&services.store, &services.config, renamed.as_ref());
    Ok(spawn_blocking(work).await.map_err(anyhow::Error::from)??)
}

/// For a change that moves the wiki's folder.
async fn with_no_writer<T: Send + 'static>(
    context: &Context,
    slug: String,
    change: impl FnOnce(&ActorContext<'_>, &Wiki, &wikis::WriteBlock) -> platform::Result<T>
    + Send
    + 'static,
) -> Result<T, Refusal> {
    let wiki = context.look_at(slug.clone(), |_, wiki| Ok(wiki.clone())).await?;
    let (id, data_dir) = (wiki.id, context.config().data_dir.clone());
    let quiet = spawn_blocking(move || wikis::quiet(&data_dir, &wiki));
    let quiet = quiet.await.map_err(anyhow::Error::from)??;
    let change = move |act: &ActorContext<'_>, wiki: &Wiki| match wiki.id == id {
        true => change(act, wiki, &quiet),
        false => Err(Error::Conflict("that wiki has just been deleted or renamed".into())),
    };
    context.change(slug, change).await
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
        with_no_writer(context, self.slug, move |act, wiki, quiet| {
            if self.confirm.trim() != wiki.slug.as_str() {
                return Err(Invalid(format!("type {} to delete this wiki", wiki.slug)).into());
            }
            wikis::delete(act, wiki, quiet).map(|_| DONE)
        })
        .await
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
            let deleted = match act.is_operator() {
                true => act.db.deleted_wikis(None)?,
                false => restorable(act, user)?,
            };
            let is_it = |wiki: &Wiki| wiki.id == self.id && wikis::is_restorable(wiki, act.now);
            let wiki = deleted.into_iter().find(is_it);
            let wiki =
                wiki.ok_or_else(|| Error::NotFound("you have no such wiki to restore".into()))?;
            let slug = parse_given(self.slug.as_deref().map(str::trim))?
                .unwrap_or_else(|| wiki.slug.clone());
            Summary::of(act, &wikis::restore(act, &wiki, &slug)?)
        };
        context.write(restore).await
    }
}
