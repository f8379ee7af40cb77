//! Which requests count against which rate limit.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::Method;

use super::identity::Principal;
use super::own_routes::Visit;
use super::permit::Permit;
use super::route::{Client, Target};
use crate::base::disk;
use crate::base::names::UserId;
use crate::config::Config;
use crate::repository::Folder;
use crate::web::concurrency_limit::ConcurrencyLimit;
use crate::web::rate_limit::RateLimiter;
use crate::web::{Refusal, subscriber};

/// With what is below each.
const SIGN_IN_PATHS: [&str; 7] = [
    "/auth/login",
    "/auth/callback",
    "/auth/link",
    "/auth/invite",
    "/auth/mail",
    "/auth/passkey",
    "/oauth/authorize",
];

/// Those that outlast a reload of the config.
#[derive(Default)]
pub struct RateLimiters {
    pub sign_ins: RateLimiter<IpAddr>,
    pub failed_tokens: RateLimiter<IpAddr>,
    /// `None` is the internal API key.
    pub writes: RateLimiter<Option<UserId>>,
    pub refused_saves: Arc<ConcurrencyLimit>,
    pub archives: Arc<ConcurrencyLimit>,
}

#[derive(Clone)]
pub struct Throttle {
    pub config: Arc<Config>,
    pub rates: Arc<RateLimiters>,
}

impl Throttle {
    /// Tokens cannot be guessed, so a right one passes from any address: one broken script must not
    /// lock its office out. The operator chose the API key, so it is not judged for one who guesses.
    pub fn credential(
        &self,
        Target { client, .. }: &Target,
        found: Result<Principal, Refusal>,
    ) -> Result<Principal, Refusal> {
        match &found {
            Err(refusal) if refusal.is_wrong_credential() => self.failed_token(client)?,
            Ok(Principal::ApiKey) => self.chosen_key(client)?,
            _ => {}
        }
        found
    }

    /// Before a key that the operator chose is accepted.
    pub fn chosen_key(&self, client: &Client) -> Result<(), Refusal> {
        let most = self.config.limits.failed_tokens_per_minute;
        let is_spent =
            self.rates.failed_tokens.is_spent(&subscriber(client.address), most, Instant::now());
        if is_spent { self.failed_token(client) } else { Ok(()) }
    }

    pub fn failed_token(&self, client: &Client) -> Result<(), Refusal> {
        let most = self.config.limits.failed_tokens_per_minute;
        self.rates.failed_tokens.spend(&subscriber(client.address), most, Instant::now())
    }

    /// Signing out is never refused.
    pub fn own_route(&self, visit: &Visit, method: &Method) -> Result<(), Refusal> {
        match (visit.target.path.decoded(), visit.principal.user()) {
            (path, _) if SIGN_IN_PATHS.iter().any(|one| path.starts_with(one)) => {
                let (client, limits) =
                    (subscriber(visit.target.client.address), &self.config.limits);
                self.rates.sign_ins.spend(&client, limits.sign_ins_per_minute, Instant::now())
            }
            (path, Some(user)) if !method.is_safe() && path != "/auth/logout" => {
                let most = self.config.limits.writes_per_minute;
                self.rates.writes.spend(&Some(user.id), most, Instant::now())
            }
            _ => Ok(()),
        }
    }

    /// Before a write of about this many bytes to a wiki.
    pub fn write(&self, permit: &Permit, bytes: u64) -> Result<(), Refusal> {
        let (user, most) =
            (permit.user().map(|user| user.id), self.config.limits.writes_per_minute);
        self.rates.writes.spend(&user, most, Instant::now())?;
        let wiki = permit.wiki();
        match wiki.upstream {
            Some(_) => Ok(()),
            None => {
                let folder = Folder::of(&self.config.data_dir, &wiki.slug, wiki.id);
                Ok(disk::require_room(folder.path(), bytes)?)
            }
        }
    }
}
