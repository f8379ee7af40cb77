//! The whole platform, for those who run it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::wikis::Deleted;
use super::{Context, DONE, Done};
use crate::access::plans::Plan;
use crate::access::{Admitter, Standing, Subject, Visibility, invitees};
use crate::base::clock::{HOUR, Time};
use crate::base::erased::spawn_blocking;
use crate::base::names::{DisplayName, Email, Invalid, Slug, UserId};
use crate::platform::{ActorContext, Error, claims, grants, links, users, wikis};
use crate::repository::Folder;
use crate::store::{CertificateFailure, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;

const AT_A_TIME: u32 = 50;

#[derive(Clone, Deserialize, JsonSchema)]
pub struct Filter {
    /// Only those with this in a name.
    pub search: Option<String>,
    /// The `next_offset` of the previous answer.
    pub offset: Option<u32>,
}

impl Filter {
    fn fetch<T, E>(
        &self,
        query: impl FnOnce(&str, u32, u32) -> Result<Vec<T>, E>,
    ) -> Result<(Vec<T>, Option<u32>), E> {
        let offset = self.offset.unwrap_or(0);
        let mut found =
            query(self.search.as_deref().unwrap_or_default().trim(), offset, AT_A_TIME + 1)?;
        let next = (found.len() > AT_A_TIME as usize).then(|| offset + AT_A_TIME);
        found.truncate(AT_A_TIME as usize);
        Ok((found, next))
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AllUsers(pub Filter);

#[derive(Serialize, JsonSchema)]
pub struct Users {
    pub users: Vec<UserRow>,
    pub next_offset: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct UserRow {
    pub id: UserId,
    pub label: String,
    pub name: DisplayName,
    pub plan: String,
    pub wikis: u64,
    pub operator: bool,
    pub disabled: bool,
    /// `member`, `guest`, `disabled`, `paused` or `not admitted`.
    pub standing: &'static str,
    /// Whether they are a member only because an operator made them one.
    pub can_be_demoted: bool,
    /// Whether they came in by a copied invitation, and have not proved their address.
    pub is_unconfirmed: bool,
    /// Why the last mail to them could not be sent.
    pub mail_failure: Option<String>,
    pub created_at: Time,
}

impl Operation<Context> for AllUsers {
    type Output = Users;

    async fn run(self, context: &Context) -> Result<Users, Refusal> {
        context.require_operator()?;
        let list = move |act: &ActorContext<'_>, _: &User| {
            let (found, next_offset) =
                self.0.fetch(|text, offset, limit| act.db.search_users(text, offset, limit))?;
            let row = |user: &User| {
                let standing = user.status.standing(act.now);
                let failure = user.email.as_ref().map(|email| act.db.mail_failure(email, None));
                Ok::<_, Error>(UserRow {
                    standing: standing.as_str(),
                    can_be_demoted: standing == Standing::Member(Admitter::Operator),
                    is_unconfirmed: user.claimed_email.is_some(),
                    mail_failure: failure.transpose()?.flatten(),
                    id: user.id,
                    label: user.label(),
                    name: user.name(),
                    plan: act.config.plans.get(user.plan.as_deref()).name.clone(),
                    wikis: wikis::count_held_by(act.db, user.id)?,
                    operator: user.status.is_operator(),
                    disabled: user.disabled,
                    created_at: user.created_at,
                })
            };
            Ok(Users { users: found.iter().map(row).collect::<Result<_, _>>()?, next_offset })
        };
        context.read(list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ChangeUser {
    id: UserId,
    /// The name of a plan. The default plan's name takes them back to the default.
    plan: Option<String>,
    disabled: Option<bool>,
    /// True makes a guest a member. False takes that back.
    member: Option<bool>,
    /// True vouches that an unconfirmed address is theirs.
    confirm_address: Option<bool>,
}

impl Operation<Context> for ChangeUser {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.require_operator()?;
        let change = move |act: &ActorContext<'_>, me: &User| {
            let (user, plans) = (users::find(act.db, &Subject::User(self.id))?, &act.config.plans);
            match self.plan.as_deref() {
                None => {}
                Some(name) if name == plans.default.name => users::set_plan(act, &user, None)?,
                Some(name) if plans.named.contains_key(name) => {
                    users::set_plan(act, &user, Some(name))?
                }
                Some(name) => {
                    return Err(Invalid(format!("there is no plan named {name:?}")).into());
                }
            }
            if self.disabled == Some(true) && user.id == me.id {
                return Err(Error::Conflict("you cannot disable yourself".into()));
            }
            self.member.map(|is_member| users::set_member(act, &user, is_member)).transpose()?;
            if self.confirm_address == Some(true) {
                claims::confirm(act, &user)?;
            }
            self.disabled.map(|disabled| users::set_disabled(act, &user, disabled)).transpose()?;
            Ok(DONE)
        };
        context.write(change).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct InviteUser {
    /// A newcomer's, whom this admits; or that of a user who has lost their way in. It may be a
    /// list, with commas or line breaks.
    email: String,
    /// Mail them the link too.
    mail: Option<bool>,
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct InvitationLink {
    email: Email,
    /// It works once, and is as good as the account.
    link: String,
    expires_at: Time,
    is_mailed: bool,
    /// What the link makes of them, where that may come as a surprise.
    notes: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct InvitationLinks {
    #[serde(flatten)]
    first: Option<InvitationLink>,
    /// One for each address.
    links: Vec<InvitationLink>,
}

impl Operation<Context> for InviteUser {
    type Output = InvitationLinks;

    async fn run(self, context: &Context) -> Result<InvitationLinks, Refusal> {
        context.require_operator()?;
        let invite = move |act: &ActorContext<'_>, _: &User| {
            let mut links = Vec::new();
            for email in invitees::parse_addresses(&self.email)? {
                let link = links::invite(act, &email, HOUR * links::USUAL_HOURS)?;
                links.push(InvitationLink {
                    is_mailed: self.mail == Some(true)
                        && links::mail_an_operators_link(act, &email, &link)?,
                    email,
                    link: link.url.expose().into(),
                    expires_at: link.expires_at,
                    notes: link.notes,
                });
            }
            Ok(InvitationLinks { first: links.first().cloned(), links })
        };
        context.write(invite).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AllWikis(pub Filter);

#[derive(Serialize, JsonSchema)]
pub struct Wikis {
    pub wikis: Vec<WikiRow>,
    /// Those that can still be restored: the latest 50 that match.
    pub deleted: Vec<Deleted>,
    pub next_offset: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub struct WikiRow {
    pub slug: Slug,
    pub name: DisplayName,
    pub owner: String,
    pub plan: String,
    pub visibility: Visibility,
    /// Null for an upstream wiki.
    pub disk_bytes: Option<u64>,
    /// Whether it has a worker running.
    pub awake: bool,
    /// Its hosts for which the last order from the ACME authority failed.
    pub certificate_failures: Vec<CertificateFailure>,
    pub disabled: bool,
}

impl Operation<Context> for AllWikis {
    type Output = Wikis;

    async fn run(self, context: &Context) -> Result<Wikis, Refusal> {
        context.require_operator()?;
        let supervisor = context.services.supervisor.clone();
        let list = move |act: &ActorContext<'_>, _: &User| {
            let (found, next) =
                self.0.fetch(|text, offset, limit| act.db.search_wikis(text, offset, limit))?;
            let row = |wiki: &Wiki| {
                let owner = wiki.holder.map(|id| grants::label(act.db, &Subject::User(id)));
                let is_shared = act.config.data_dir.shared().is_some();
                let row = WikiRow {
                    slug: wiki.slug.clone(),
                    name: wiki.name.clone(),
                    owner: owner.transpose()?.unwrap_or_default(),
                    plan: act.config.plan_of(wiki).name.clone(),
                    visibility: wiki.visibility(),
                    disk_bytes: (is_shared && wiki.upstream.is_none())
                        .then(|| act.db.stored_bytes(wiki.id))
                        .transpose()?,
                    awake: supervisor.is_awake(wiki.id),
                    certificate_failures: wikis::certificate_failures(act.db, act.config, wiki)?,
                    disabled: wiki.disabled,
                };
                let folder = Folder::of(&act.config.data_dir, &wiki.slug, wiki.id);
                Ok::<_, Error>((row, (!is_shared && wiki.upstream.is_none()).then_some(folder)))
            };
            let search = self.0.search.as_deref().unwrap_or_default().trim().to_lowercase();
            let mut deleted = act.db.deleted_wikis(None)?;
            deleted.retain(|wiki| {
                let names = format!("{} {}", wiki.slug, wiki.name).to_lowercase();
                wikis::is_restorable(wiki, act.now) && names.contains(&search)
            });
            let deleted = deleted.into_iter().take(AT_A_TIME as usize).flat_map(Deleted::of);
            Ok((found.iter().map(row).collect::<Result<Vec<_>, _>>()?, deleted.collect(), next))
        };
        let (rows, deleted, next_offset) = context.read(list).await?;
        // Outside the transaction, since it walks every folder.
        let measured = |(row, folder): (WikiRow, Option<Folder>)| WikiRow {
            disk_bytes: folder.map(|one| one.size()).or(row.disk_bytes),
            ..row
        };
        let wikis = spawn_blocking(move || rows.into_iter().map(measured).collect());
        Ok(Wikis { wikis: wikis.await.map_err(anyhow::Error::from)?, deleted, next_offset })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DisableWiki {
    slug: String,
    disabled: bool,
}

impl Operation<Context> for DisableWiki {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.require_operator()?;
        context
            .change(self.slug, move |act, wiki| {
                wikis::set_disabled(act, wiki, self.disabled).map(|()| DONE)
            })
            .await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct AllPlans {}

#[derive(Serialize, JsonSchema)]
pub struct Plans {
    /// The default comes first.
    pub plans: Vec<Plan>,
}

impl Operation<Context> for AllPlans {
    type Output = Plans;

    async fn run(self, context: &Context) -> Result<Plans, Refusal> {
        context.require_operator()?;
        let all = &context.config().plans;
        let others = all.named.values().filter(|plan| plan.name != all.default.name);
        Ok(Plans { plans: std::iter::once(&all.default).chain(others).cloned().collect() })
    }
}
