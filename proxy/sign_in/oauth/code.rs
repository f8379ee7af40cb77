//! The authorization code, which the consent page issues and the token endpoint redeems.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::access::Scope;
use crate::base::names::{UserId, WikiId};
use crate::store::Ticket;

/// What a code stands for: the consent that redeeming it will store, and who may redeem it.
#[derive(Serialize, Deserialize)]
pub struct Code {
    pub client_id: String,
    pub client_name: String,
    pub redirect_uri: String,
    /// The PKCE `code_challenge`.
    pub challenge: String,
    pub user: UserId,
    /// The provider that the user was signed in with when they consented.
    pub provider: String,
    /// This is `None` if the consent is for the address that serves all the wikis in `picked`.
    pub wiki: Option<WikiId>,
    #[serde(default)]
    pub picked: Vec<WikiId>,
    pub audience: String,
    pub scope: Scope,
    #[serde(default)]
    pub folder: Option<String>,
    #[serde(default)]
    pub asked_for_offline_access: bool,
}

impl Ticket for Code {
    const KIND: &str = "code";
    const LIFETIME: Duration = Duration::from_secs(5 * 60);
}
