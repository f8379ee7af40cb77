//! The OAuth clients that act for a person.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::access::Scope;
use crate::base::clock::Time;
use crate::base::names::{DisplayName, Slug};
use crate::platform::{self, ActorContext, Error, users};
use crate::store::{Consent, Db, User};
use crate::web::Refusal;
use crate::web::operation::Operation;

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

impl Client {
    fn of(db: &Db<'_>, consent: Consent) -> platform::Result<Self> {
        let wikis: Vec<Slug> =
            users::wikis_of(db, &consent)?.into_iter().map(|wiki| wiki.slug).collect();
        let is_for_one_wiki = consent.wiki.is_some();
        Ok(Self {
            id: consent.id,
            name: consent.client_name,
            wiki: if is_for_one_wiki { wikis.first().cloned() } else { None },
            wikis,
            can_write: consent.scope == Scope::Write,
            can_propose: consent.scope > Scope::Read,
            folder: consent.folder.map(|folder| folder.to_string()),
            created_at: consent.created_at,
            last_used_at: consent.last_used_at,
        })
    }
}

impl Operation<Context> for ListClients {
    type Output = Clients;

    async fn run(self, context: &Context) -> Result<Clients, Refusal> {
        let list = |act: &ActorContext<'_>, user: &User| {
            let mut clients = Vec::new();
            for consent in act.db.consents_of(user.id)? {
                clients.push(Client::of(act.db, consent)?);
            }
            Ok(Clients { clients })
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
            let consent = match act.db.consent(&self.id)? {
                Some(consent) if consent.user == user.id => consent,
                _ => return Err(Error::NotFound("you have no such client".into())),
            };
            users::disconnect(act, &consent, "its user asked")?;
            Ok(DONE)
        };
        context.write(disconnect).await
    }
}
