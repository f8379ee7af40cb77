//! A person's own account: their name and address, and the accounts that they sign in with.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::access::plans::Plan;
use crate::base::names::{DisplayName, Email, Invalid, UserId};
use crate::config::Auth;
use crate::platform::{ActorContext, Error, links, users, wikis};
use crate::store::{Identity, User};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct GetAccount {}

#[derive(Serialize, JsonSchema)]
pub struct Account {
    pub id: UserId,
    pub name: DisplayName,
    pub email: Option<Email>,
    /// The address, or else the handle.
    pub label: String,
    /// The address on the copied invitation that I came in by, until it is confirmed.
    pub unconfirmed_email: Option<Email>,
    /// `member` or `guest`.
    pub standing: &'static str,
    pub operator: bool,
    pub plan: Plan,
    /// How many wikis are on that plan.
    pub wikis: u64,
    pub identities: Vec<LinkedAccount>,
}

#[derive(Serialize, JsonSchema)]
pub struct LinkedAccount {
    pub provider: String,
    pub subject: String,
    pub provider_name: String,
    pub label: String,
}

impl LinkedAccount {
    fn of(auth: &Auth, identity: &Identity) -> Self {
        let provider_name = match auth.provider_of(identity) {
            Some(provider) => provider.name,
            None => identity.provider.clone(),
        };
        Self {
            provider: identity.provider.clone(),
            subject: identity.subject.clone(),
            provider_name,
            label: identity.label(),
        }
    }
}

/// Returns a user's accounts at providers, without the identity behind their passkeys and links.
fn linked_identities(user: &User) -> impl Iterator<Item = &Identity> {
    user.identities.iter().filter(|identity| identity.provider != Identity::OURS)
}

impl Operation<Context> for GetAccount {
    type Output = Account;

    async fn run(self, context: &Context) -> Result<Account, Refusal> {
        let read = |act: &ActorContext<'_>, user: &User| {
            let identities = linked_identities(user)
                .map(|identity| LinkedAccount::of(&act.config.auth, identity))
                .collect();
            Ok(Account {
                id: user.id,
                name: user.name(),
                email: user.email.clone(),
                label: user.label(),
                unconfirmed_email: user.claimed_email.clone(),
                standing: user.status.standing(act.now).as_str(),
                operator: act.is_operator(),
                plan: act.config.plans.get(user.plan.as_deref()).clone(),
                wikis: wikis::count_first_owned_by(act.db, user.id)?,
                identities,
            })
        };
        context.read(read).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ChangeAccount {
    /// The name on my commits from now on.
    name: Option<String>,
}

impl Operation<Context> for ChangeAccount {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        if let Some(name) = self.name {
            context.write(move |act, user| users::rename(act, user, &name.parse()?)).await?;
        }
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ConfirmAddress {}

impl Operation<Context> for ConfirmAddress {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.write(links::mail_a_confirmation).await?;
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct DeleteAccount {
    /// The account's `label`, or its `unconfirmed_email`.
    confirm: String,
}

impl Operation<Context> for DeleteAccount {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let delete = move |act: &ActorContext<'_>, user: &User| {
            let expected = user.claimed_email.as_ref().map_or(user.label(), Email::to_string);
            if !self.confirm.trim().eq_ignore_ascii_case(&expected) {
                return Err(Invalid(format!("type {expected} to delete your account")).into());
            }
            users::delete(act, user)?;
            Ok(DONE)
        };
        context.write(delete).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Unlink {
    provider: String,
    subject: String,
}

impl Operation<Context> for Unlink {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let current_session = context.session()?.id();
        let unlink = move |act: &ActorContext<'_>, user: &User| {
            let named = Identity::new(self.provider, &self.subject);
            let Some(identity) = linked_identities(user).find(|linked| linked.is(&named)) else {
                return Err(Error::NotFound("that account is not linked".into()));
            };
            users::unlink_one(act, user, identity)?;
            // Someone else may have had that account, so the other sessions from its provider end.
            let provider = act.config.auth.provider_of(identity).map(|provider| provider.id);
            for session in act.db.sessions_of(user.id, act.now)? {
                if session.id != current_session && Some(session.provider.as_str()) == provider {
                    act.db.delete_session(session.id)?;
                }
            }
            Ok(DONE)
        };
        context.write(unlink).await
    }
}
