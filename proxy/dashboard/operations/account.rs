//! A person's own account: how they sign in, where they are signed in, and who acts for them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::access::plans::Plan;
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Email, Invalid, SessionId, Slug, UserId};
use crate::platform::{ActorContext, Error, links, users, wikis};
use crate::store::{Consent, Identity, User};
use crate::web::operation::Operation;
use crate::web::{Refusal, browser_name};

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
    pub identities: Vec<Linked>,
}

#[derive(Serialize, JsonSchema)]
pub struct Linked {
    pub provider: String,
    pub subject: String,
    pub provider_name: String,
    pub label: String,
}

impl Operation<Context> for GetAccount {
    type Output = Account;

    async fn run(self, context: &Context) -> Result<Account, Refusal> {
        let read = |act: &ActorContext<'_>, user: &User| {
            let linked = |one: &Identity| Linked {
                provider: one.provider.clone(),
                subject: one.subject.clone(),
                provider_name: act
                    .config
                    .auth
                    .way_in_for(one)
                    .map_or(one.provider.clone(), |way| way.1),
                label: one.label(),
            };
            Ok(Account {
                id: user.id,
                name: user.name(),
                email: user.email.clone(),
                label: user.label(),
                unconfirmed_email: user.claimed_email.clone(),
                standing: user.status.standing(act.now).as_str(),
                operator: act.is_operator(),
                plan: act.config.plans.get(user.plan.as_deref()).clone(),
                wikis: wikis::count_held_by(act.db, user.id)?,
                identities: user
                    .identities
                    .iter()
                    .filter(|one| one.provider != Identity::OURS)
                    .map(linked)
                    .collect(),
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
        let Some(name) = self.name else { return Ok(DONE) };
        context
            .write(move |act, user| users::rename(act, user, &name.parse()?).map(|()| DONE))
            .await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ConfirmAddress {}

impl Operation<Context> for ConfirmAddress {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        context.write(|act, user| links::mail_a_confirmation(act, user).map(|()| DONE)).await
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
            users::delete(act, user).map(|()| DONE)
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
        let current = context.session()?.id();
        let unlink = move |act: &ActorContext<'_>, user: &User| {
            let named = Identity::new(self.provider, &self.subject);
            let identity =
                user.identities.iter().find(|one| one.is(&named) && one.provider != Identity::OURS);
            let identity =
                identity.ok_or_else(|| Error::NotFound("that account is not linked".into()))?;
            users::unlink_one(act, user, identity)?;
            // Whoever else had that account is out too.
            let way_in = act.config.auth.way_in_for(identity).map(|way| way.0);
            for session in act.db.browsers_of(user.id, act.now)? {
                if session.id != current && Some(&*session.provider) == way_in {
                    act.db.delete_session(session.id)?;
                }
            }
            Ok(DONE)
        };
        context.write(unlink).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListSessions {}

#[derive(Serialize, JsonSchema)]
pub struct Sessions {
    pub sessions: Vec<Session>,
}

#[derive(Serialize, JsonSchema)]
pub struct Session {
    pub id: SessionId,
    pub is_current: bool,
    /// Like `Firefox on Linux`.
    pub browser: String,
    pub provider: String,
    pub created_at: Time,
    pub last_used_at: Time,
}

impl Operation<Context> for ListSessions {
    type Output = Sessions;

    async fn run(self, context: &Context) -> Result<Sessions, Refusal> {
        let (current, longest) = (context.session()?.id(), context.config().auth.longest_session);
        let mut found = context.read(|act, user| Ok(act.db.browsers_of(user.id, act.now)?)).await?;
        let upgraded_at = context.user().person.upgraded_at;
        found.retain(|one| {
            longest.is_none_or(|life| Time::now() < life.end(one.created_at, upgraded_at))
        });
        let sessions = found.into_iter().map(|one| Session {
            id: one.id,
            is_current: one.id == current,
            browser: browser_name(&one.user_agent),
            provider: one.provider,
            created_at: one.created_at,
            last_used_at: one.last_used_at,
        });
        Ok(Sessions { sessions: sessions.collect() })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EndSession {
    id: SessionId,
}

impl Operation<Context> for EndSession {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let end = move |act: &ActorContext<'_>, user: &User| {
            if !act.db.browsers_of(user.id, act.now)?.iter().any(|one| one.id == self.id) {
                return Err(Error::NotFound("you have no such session".into()));
            }
            act.db.delete_session(self.id)?;
            Ok(act.note(None, false, "session.end", "Ended a session").map(|()| DONE)?)
        };
        context.write(end).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListClients {}

#[derive(Serialize, JsonSchema)]
pub struct Clients {
    pub clients: Vec<Client>,
}

#[derive(Serialize, JsonSchema)]
pub struct Client {
    pub id: String,
    pub name: DisplayName,
    /// Null if it has several.
    pub wiki: Option<Slug>,
    pub wikis: Vec<Slug>,
    pub can_write: bool,
    pub can_propose: bool,
    /// All that it is for. Null for the whole wiki.
    pub folder: Option<String>,
    pub created_at: Time,
    pub last_used_at: Time,
}

impl Operation<Context> for ListClients {
    type Output = Clients;

    async fn run(self, context: &Context) -> Result<Clients, Refusal> {
        let list = |act: &ActorContext<'_>, user: &User| {
            let client = |consent: Consent| {
                let wikis: Vec<Slug> = crate::platform::users::wikis_of(act.db, &consent)?
                    .into_iter()
                    .map(|wiki| wiki.slug)
                    .collect();
                Ok::<_, Error>(Client {
                    wiki: consent.wiki.and(wikis.first().cloned()),
                    wikis,
                    can_propose: consent.scope > crate::access::Scope::Read,
                    can_write: consent.scope == crate::access::Scope::Write,
                    folder: consent.folder.map(|folder| folder.to_string()),
                    id: consent.id,
                    name: consent.client_name,
                    created_at: consent.created_at,
                    last_used_at: consent.last_used_at,
                })
            };
            Ok(Clients {
                clients: act
                    .db
                    .consents_of(user.id)?
                    .into_iter()
                    .map(client)
                    .collect::<Result<_, _>>()?,
            })
        };
        context.read(list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct Disconnect {
    id: String,
}

impl Operation<Context> for Disconnect {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let disconnect = move |act: &ActorContext<'_>, user: &User| {
            let consent = act.db.consent(&self.id)?.filter(|consent| consent.user == user.id);
            let consent =
                consent.ok_or_else(|| Error::NotFound("you have no such client".into()))?;
            Ok(users::disconnect(act, &consent, "its user asked").map(|()| DONE)?)
        };
        context.write(disconnect).await
    }
}
