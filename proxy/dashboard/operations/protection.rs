//! A wiki's protected pages, and its share links.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done, owns};
use crate::access::{Area, Subject, invitees};
use crate::base::clock::Time;
use crate::platform::protection::{self, Allowed, Protection, Protections, Purpose, Survey};
use crate::platform::{ActorContext, Error, grants, shares};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListProtections {
    pub slug: String,
}

impl Operation<Context> for ListProtections {
    type Output = Protections;

    async fn run(self, context: &Context) -> Result<Protections, Refusal> {
        context.look_at(self.slug, |act, wiki| protection::list(act.db, wiki)).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Protect {
    slug: String,
    /// A page or a folder, or a page's address. Its attachments and all below it are covered.
    path: String,
    /// Who may read it, beside owners: subjects as in a grant. `[]` or `["owners"]` is nobody else,
    /// and so is leaving out both lists.
    readers: Option<Vec<String>>,
    /// Who may change it, beside owners. Alone, this leaves it for all to read.
    writers: Option<Vec<String>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Protected {
    path: String,
    notes: Vec<String>,
}

/// A form's empty field limits nobody.
fn allowed(texts: Option<Vec<String>>) -> Result<Allowed, Error> {
    let Some(texts) =
        texts.filter(|all| all.is_empty() || all.iter().any(|one| !one.trim().is_empty()))
    else {
        return Ok(None);
    };
    let text = texts.join("\n");
    let names = text.split([',', '\n']).map(str::trim);
    let names: Vec<&str> = names
        .filter(|one| !one.is_empty() && !one.eq_ignore_ascii_case(Protection::NOBODY_ELSE))
        .collect();
    if names.is_empty() {
        return Ok(Some(Vec::new()));
    }
    let found = invitees::parse(&names.join("\n"))?;
    match found.ignored.first() {
        Some(other) => Err(crate::base::names::Invalid(format!(
            "{other:?} is not an address, a group or a team"
        ))
        .into()),
        None => Ok(Some(found.subjects)),
    }
}

impl Operation<Context> for Protect {
    type Output = Protected;

    async fn run(self, context: &Context) -> Result<Protected, Refusal> {
        let (readers, writers) = (allowed(self.readers)?, allowed(self.writers)?);
        let area = area_in(context, &self.slug, &self.path).await?;
        let named: Vec<Subject> = readers.iter().chain(&writers).flatten().cloned().collect();
        context.refresh_handles(&named).await?;
        let protect = move |act: &ActorContext<'_>, wiki: &Wiki, area: &Area, survey: &Survey| {
            let notes =
                protection::protect(act, wiki, survey, area, readers.clone(), writers.clone())?;
            Ok(Protected { notes, path: area.to_string() })
        };
        context.change_at(self.slug, area, Purpose::Protect, protect).await
    }
}

/// Only those who manage the wiki are told what is wrong with the path.
async fn area_in(context: &Context, slug: &str, path: &str) -> Result<Area, Refusal> {
    let path = path.to_owned();
    context.look_at(slug.into(), move |_, _| Ok(path.parse()?)).await
}

#[derive(Deserialize, JsonSchema)]
pub struct Unprotect {
    slug: String,
    path: String,
    /// Open its history too, where that would stay hidden.
    history: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
pub struct Unprotected {
    ok: bool,
    /// Whether its earlier history stays hidden.
    history_is_hidden: bool,
}

impl Operation<Context> for Unprotect {
    type Output = Unprotected;

    async fn run(self, context: &Context) -> Result<Unprotected, Refusal> {
        let area = area_in(context, &self.slug, &self.path).await?;
        let unprotect = move |act: &ActorContext<'_>, wiki: &Wiki, area: &Area, survey: &Survey| {
            let is_sealed =
                protection::unprotect(act, wiki, survey, area, self.history == Some(true))?;
            Ok(Unprotected { ok: true, history_is_hidden: is_sealed })
        };
        context.change_at(self.slug, area, Purpose::Unprotect, unprotect).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListShares {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Shares {
    pub shares: Vec<ShareRow>,
}

#[derive(Serialize, JsonSchema)]
pub struct ShareRow {
    pub id: String,
    pub page: String,
    pub subpages: bool,
    /// Who made it. Null for the command line.
    pub user: Option<String>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    /// Not once it has expired, while its maker is no owner, or while a later rule hides its page.
    pub works: bool,
}

impl Operation<Context> for ListShares {
    type Output = Shares;

    async fn run(self, context: &Context) -> Result<Shares, Refusal> {
        let list = |act: &ActorContext<'_>, wiki: &Wiki| {
            let row = |share: &crate::store::Share| {
                Ok::<_, Error>(ShareRow {
                    id: share.id.clone(),
                    page: share.page.clone(),
                    subpages: share.subpages,
                    user: share
                        .user
                        .map(|id| grants::label(act.db, &Subject::User(id)))
                        .transpose()?,
                    created_at: share.created_at,
                    expires_at: share.expires_at,
                    works: shares::works(act.config, wiki, share, act.now),
                })
            };
            Ok(Shares { shares: wiki.shares.iter().map(row).collect::<Result<_, _>>()? })
        };
        context.look_at(self.slug, list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateShare {
    slug: String,
    /// The page's path, or its address.
    page: String,
    /// Whether it shows the pages below it too.
    subpages: Option<bool>,
    /// It does not expire, if left out.
    expires_in_days: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct NewShare {
    id: String,
    /// It is never shown again.
    link: String,
}

impl Operation<Context> for CreateShare {
    type Output = NewShare;

    async fn run(self, context: &Context) -> Result<NewShare, Refusal> {
        let page = area_in(context, &self.slug, &self.page).await?;
        let create = move |act: &ActorContext<'_>, wiki: &Wiki, page: &Area, survey: &Survey| {
            if !act.actor.is_some_and(|user| owns(wiki, user)) {
                return Err(Error::Refused(
                    "only the owners of this wiki can share its pages".into(),
                ));
            }
            let (share, link) = shares::create(
                act,
                wiki,
                survey,
                page,
                self.subpages == Some(true),
                self.expires_in_days,
            )?;
            Ok(NewShare { id: share.id, link: link.expose().into() })
        };
        context.change_at(self.slug, page, Purpose::Share, create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeShare {
    slug: String,
    id: String,
}

impl Operation<Context> for RevokeShare {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context
            .change(self.slug, move |act, wiki| shares::revoke(act, wiki, &self.id).map(|_| DONE))
            .await
    }
}
