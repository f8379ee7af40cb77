//! Lists, changes and invites users, for an operator.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::filter::Filter;
use crate::access::{MembershipReason, Standing, Subject, invitees};
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email, Invalid, UserId};
use crate::dashboard::operations::{Context, DONE, Done};
use crate::platform::{self, ActorContext, Error, claims, links, users, wikis};
use crate::store::User;
use crate::web::Refusal;
use crate::web::operation::Operation;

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

impl UserRow {
    fn of(act: &ActorContext<'_>, user: &User) -> platform::Result<Self> {
        let standing = user.status.standing(act.now);
        let mail_failure = match &user.email {
            Some(email) => act.db.mail_failure(email, None)?,
            None => None,
        };
        Ok(Self {
            id: user.id,
            label: user.label(),
            name: user.name(),
            plan: act.config.plans.get(user.plan.as_deref()).name.clone(),
            wikis: wikis::count_first_owned_by(act.db, user.id)?,
            operator: user.status.is_operator(),
            disabled: user.disabled,
            standing: standing.as_str(),
            can_be_demoted: standing == Standing::Member(MembershipReason::Operator),
            is_unconfirmed: user.claimed_email.is_some(),
            mail_failure,
            created_at: user.created_at,
        })
    }
}

impl Operation<Context> for AllUsers {
    type Output = Users;

    async fn run(self, context: &Context) -> Result<Users, Refusal> {
        context.require_operator()?;
        let Self(filter) = self;
        let list = move |act: &ActorContext<'_>, _: &User| {
            let page =
                filter.fetch(|text, offset, limit| act.db.search_users(text, offset, limit))?;
            let mut users = Vec::new();
            for user in &page.items {
                users.push(UserRow::of(act, user)?);
            }
            Ok(Users { users, next_offset: page.next_offset })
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
        let change = move |act: &ActorContext<'_>, operator: &User| {
            let user = users::find(act.db, &Subject::User(self.id))?;
            if let Some(plan) = &self.plan {
                set_plan(act, &user, plan)?;
            }
            if self.disabled == Some(true) && user.id == operator.id {
                return Err(Error::Conflict("you cannot disable yourself".into()));
            }
            if let Some(is_member) = self.member {
                users::set_member(act, &user, is_member)?;
            }
            if self.confirm_address == Some(true) {
                claims::confirm(act, &user)?;
            }
            if let Some(disabled) = self.disabled {
                users::set_disabled(act, &user, disabled)?;
            }
            Ok(DONE)
        };
        context.write(change).await
    }
}

fn set_plan(act: &ActorContext<'_>, user: &User, name: &str) -> platform::Result<()> {
    let plans = &act.config.plans;
    if name == plans.default.name {
        return users::set_plan(act, user, None);
    }
    if !plans.named.contains_key(name) {
        return Err(Invalid(format!("there is no plan named {name:?}")).into());
    }
    users::set_plan(act, user, Some(name))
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
            let emails = invitees::parse_addresses(&self.email)?;
            links::invite(act, &emails, links::DEFAULT_HOURS, self.mail == Some(true))
        };
        let mut links = Vec::new();
        for link in context.write(invite).await? {
            links.push(InvitationLink {
                email: link.email,
                link: link.url.expose().into(),
                expires_at: link.expires_at,
                is_mailed: link.is_mailed,
                notes: link.notes,
            });
        }
        Ok(InvitationLinks { first: links.first().cloned(), links })
    }
}
