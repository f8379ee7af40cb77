//! The page for a person's own account.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::config::{Protocol, Provider};
use crate::dashboard::operations::account::{Account, GetAccount};
use crate::dashboard::operations::clients::{Clients, ListClients};
use crate::dashboard::operations::held::ListHeld;
use crate::dashboard::operations::management_tokens::{ListManagementTokens, ManagementTokens};
use crate::dashboard::operations::passkeys::{ListPasskeys, Passkeys};
use crate::dashboard::operations::sessions::{ListSessions, Sessions};
use crate::platform::held_credentials::Held;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "account.html")]
struct AccountPage<'a> {
    view: &'a View,
    account: Account,
    unlinked: Vec<&'a Provider>,
    passkeys: Passkeys,
    tokens: ManagementTokens,
    sessions: Sessions,
    clients: Clients,
    held: Vec<Held>,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let account = view.get(GetAccount {}).await?;
    let is_unlinked = |provider: &&Provider| {
        account.identities.iter().all(|linked| linked.provider != provider.authority())
    };
    view.show(&AccountPage {
        view,
        unlinked: view.context.config().auth.providers.iter().filter(is_unlinked).collect(),
        passkeys: view.get(ListPasskeys {}).await?,
        tokens: view.get(ListManagementTokens {}).await?,
        sessions: view.get(ListSessions {}).await?,
        clients: view.get(ListClients {}).await?,
        held: view.get(ListHeld {}).await?.held,
        account,
    })
}
