//! A wiki's tokens.

use std::sync::LazyLock;
use std::time::Instant;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::{Context, DONE, Done, parse_given, rights};
use crate::access::{self, Flags, Role, Subject};
use crate::base::clock::Time;
use crate::base::erased::spawn_blocking;
use crate::base::names::{DisplayName, UserId};
use crate::base::wiki_token::{self, MintedToken};
use crate::platform::tokens::{self, NewToken};
use crate::platform::{self, ActorContext, Error, seats, subjects};
use crate::store::{Token, User, Wiki};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::web::rate_limit::RateLimiter;

const MAX_MINTS_PER_MINUTE: u64 = 60;

/// Makes a token's secret and its hash. Only one bcrypt runs at a time, and each user gets few, so
/// that making tokens holds nobody up.
pub(super) async fn mint(context: &Context) -> Result<MintedToken, Refusal> {
    static ONE_AT_A_TIME: Semaphore = Semaphore::const_new(1);
    static RATE_LIMIT: LazyLock<RateLimiter<UserId>> = LazyLock::new(RateLimiter::default);
    RATE_LIMIT.spend(&context.user().id, MAX_MINTS_PER_MINUTE, Instant::now())?;
    let permit = ONE_AT_A_TIME.acquire().await.map_err(anyhow::Error::from)?;
    let minted = spawn_blocking(move || {
        let _permit = permit;
        wiki_token::mint()
    });
    Ok(minted.await.map_err(anyhow::Error::from)??)
}

#[derive(Serialize, JsonSchema)]
pub struct NewSecret {
    token_id: String,
    /// It is never shown again.
    token: String,
}

impl NewSecret {
    pub(super) fn of(minted: &MintedToken) -> Self {
        Self { token_id: minted.id.clone(), token: minted.text.expose().into() }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListTokens {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Tokens {
    pub tokens: Vec<TokenRow>,
    /// Whether those who are not owners may make and use their own.
    pub collaborator_tokens: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct TokenRow {
    pub id: String,
    pub name: Option<DisplayName>,
    pub role: Role,
    /// All that it is for. Null for the whole wiki.
    pub folder: Option<String>,
    /// Whom it acts as.
    pub user: String,
    pub is_mine: bool,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub has_expired: bool,
    /// Whether a restore brought it back, and its user has yet to confirm it.
    pub is_held: bool,
    /// To the minute.
    pub last_used_at: Option<Time>,
}

impl TokenRow {
    fn of(act: &ActorContext<'_>, caller: &User, token: Token) -> platform::Result<Self> {
        Ok(Self {
            user: subjects::label(act.db, &Subject::User(token.user))?,
            is_mine: token.user == caller.id,
            has_expired: token.has_expired(act.now),
            is_held: token.is_held,
            id: token.id,
            name: token.name,
            role: token.role,
            folder: token.folder.map(|folder| folder.to_string()),
            created_at: token.created_at,
            expires_at: token.expires_at,
            last_used_at: token.last_used_at,
        })
    }
}

impl Operation<Context> for ListTokens {
    type Output = Tokens;

    async fn run(self, context: &Context) -> Result<Tokens, Refusal> {
        let list = move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_shared(act, user, &self.slug)?;
            let sees_all = rights::manages(act, &wiki, user);
            let mut tokens = Vec::new();
            for token in act.db.tokens(wiki.id)? {
                if sees_all || token.user == user.id {
                    tokens.push(TokenRow::of(act, user, token)?);
                }
            }
            Ok(Tokens { tokens, collaborator_tokens: wiki.collaborator_tokens })
        };
        context.read(list).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateToken {
    slug: String,
    /// What it is for.
    name: Option<String>,
    /// `viewer`, `contributor` or `editor`. If left out, the most that I can be.
    role: Option<Role>,
    /// A folder or a page: all that it can see and change.
    folder: Option<String>,
    /// It does not expire, if left out.
    expires_in_days: Option<u64>,
}

impl Operation<Context> for CreateToken {
    type Output = NewSecret;

    async fn run(self, context: &Context) -> Result<NewSecret, Refusal> {
        let minted = mint(context).await?;
        let create = move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_shared(act, user, &self.slug)?;
            seats::take(act, &wiki, user)?;
            let expires_at = tokens::expiry(act.now, self.expires_in_days)?;
            let new = NewToken {
                name: parse_given(self.name.as_deref())?,
                role: self.role.unwrap_or_else(|| highest_token_role(&wiki, user)),
                folder: parse_given(self.folder.as_deref())?,
                expires_at,
            };
            tokens::create(act, &wiki, user, new, &minted)?;
            Ok(NewSecret::of(&minted))
        };
        context.write(create).await
    }
}

fn highest_token_role(wiki: &Wiki, user: &User) -> Role {
    let flags = access::decide(&wiki.policy, user.caller());
    if flags.contains(Flags::WRITE) {
        Role::Editor
    } else if flags.contains(Flags::PROPOSE) {
        Role::Contributor
    } else {
        Role::Viewer
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RegenerateToken {
    slug: String,
    id: String,
}

impl Operation<Context> for RegenerateToken {
    type Output = NewSecret;

    async fn run(self, context: &Context) -> Result<NewSecret, Refusal> {
        let minted = mint(context).await?;
        let replace = move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_shared(act, user, &self.slug)?;
            let old = revoke(act, user, &wiki, &self.id)?;
            // A new secret for someone else's token would let an owner write in their name.
            if old.user != user.id {
                let why = "that token is someone else's; you can only revoke it";
                return Err(Error::Refused(why.into()));
            }
            let expires_at = old.expires_at.map(|old_end| {
                let lifetime_seconds = old_end.0 - old.created_at.0;
                Time(act.now.0 + lifetime_seconds)
            });
            let new = NewToken { name: old.name, role: old.role, folder: old.folder, expires_at };
            tokens::create(act, &wiki, user, new, &minted)?;
            Ok(NewSecret::of(&minted))
        };
        context.write(replace).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeToken {
    slug: String,
    id: String,
}

impl Operation<Context> for RevokeToken {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let job = move |act: &ActorContext<'_>, user: &User| {
            let wiki = rights::find_shared(act, user, &self.slug)?;
            revoke(act, user, &wiki, &self.id)?;
            Ok(DONE)
        };
        context.write(job).await
    }
}

/// Revokes a token, and returns it. Those who manage the wiki can revoke any, and others only their
/// own. The refusal rolls the transaction back.
fn revoke(act: &ActorContext<'_>, user: &User, wiki: &Wiki, id: &str) -> platform::Result<Token> {
    let token = tokens::revoke(act, Some(wiki), id)?;
    if token.user != user.id && !rights::manages(act, wiki, user) {
        let why = "only the owners of this wiki can revoke others' tokens";
        return Err(Error::Refused(why.into()));
    }
    Ok(token)
}
