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
use crate::web::{Refusal, client_network};

/// A request whose path starts with one of these counts as an attempt to sign in.
const SIGN_IN_PATHS: [&str; 7] = [
    "/auth/login",
    "/auth/callback",
    "/auth/link",
    "/auth/invite",
    "/auth/mail",
    "/auth/passkey",
    "/oauth/authorize",
];

/// The counters behind the limits. They outlast a reload of the config.
#[derive(Default)]
pub struct RateLimiters {
    pub sign_ins: RateLimiter<IpAddr>,
    pub failed_tokens: RateLimiter<IpAddr>,
    /// Counts writes by user. The key `None` stands for the internal API key.
    pub writes: RateLimiter<Option<UserId>>,
    /// Limits how many refused saves are being read, to hand their text back to the editor.
    pub refused_saves: Arc<ConcurrencyLimit>,
    /// Limits how many wikis are being packed into archives, or unpacked from them.
    pub archives: Arc<ConcurrencyLimit>,
}

/// Counts requests against the limits of the present config, and refuses those that are over.
#[derive(Clone)]
pub struct Throttle {
    pub config: Arc<Config>,
    pub limiters: Arc<RateLimiters>,
}

impl Throttle {
    /// Passes on the outcome of identifying a request, unless its address has sent too many wrong
    /// credentials.
    ///
    /// Tokens cannot be guessed, so a right one passes from any address: one broken script must
    /// not lock its office out. The API key is the exception, as `check_operator_key` explains.
    pub fn check_credential(
        &self,
        target: &Target,
        identified: Result<Principal, Refusal>,
    ) -> Result<Principal, Refusal> {
        match &identified {
            Err(refusal) if refusal.is_wrong_credential() => {
                self.count_failed_token(&target.client)?
            }
            Ok(Principal::ApiKey) => self.check_operator_key(&target.client)?,
            _ => {}
        }
        identified
    }

    /// Call this before accepting a key that the operator chose. Such a key might be guessed, so a
    /// client with too many failures gets the same refusal for the right key as for a wrong one.
    pub fn check_operator_key(&self, client: &Client) -> Result<(), Refusal> {
        let network = client_network(client.address);
        let per_minute = self.config.limits.failed_tokens_per_minute;
        if self.limiters.failed_tokens.is_spent(&network, per_minute, Instant::now()) {
            return self.count_failed_token(client);
        }
        Ok(())
    }

    /// Counts a wrong credential against the client's network.
    pub fn count_failed_token(&self, client: &Client) -> Result<(), Refusal> {
        let network = client_network(client.address);
        let per_minute = self.config.limits.failed_tokens_per_minute;
        self.limiters.failed_tokens.spend(&network, per_minute, Instant::now())
    }

    /// Counts a request to one of the gateway's own routes as a sign-in, as a write or as neither.
    /// Signing out is never refused.
    pub fn count_own_route(&self, visit: &Visit, method: &Method) -> Result<(), Refusal> {
        let path = visit.target.path.decoded();
        if SIGN_IN_PATHS.iter().any(|prefix| path.starts_with(prefix)) {
            let network = client_network(visit.target.client.address);
            let per_minute = self.config.limits.sign_ins_per_minute;
            return self.limiters.sign_ins.spend(&network, per_minute, Instant::now());
        }
        if let Some(user) = visit.principal.user()
            && !method.is_safe()
            && path != "/auth/logout"
        {
            return self.count_write(Some(user.id));
        }
        Ok(())
    }

    /// Counts a write to a wiki, and checks that the disk has room for about `bytes` more.
    pub fn check_write(&self, permit: &Permit, bytes: u64) -> Result<(), Refusal> {
        self.count_write(permit.user().map(|user| user.id))?;
        let wiki = permit.wiki();
        if wiki.upstream.is_none() {
            let folder = Folder::of(&self.config.data_dir, &wiki.slug, wiki.id);
            disk::require_room(folder.path(), bytes)?;
        }
        Ok(())
    }

    fn count_write(&self, user: Option<UserId>) -> Result<(), Refusal> {
        self.limiters.writes.spend(&user, self.config.limits.writes_per_minute, Instant::now())
    }
}
