//! A wiki's tokens.

use std::sync::LazyLock;
use std::time::Instant;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::{Context, DONE, Done, manages, parse_given, shared_with};
use crate::access::{self, Flags, Role, Subject};
use crate::base::clock::{Time, days};
use crate::base::erased::spawn_blocking;
use crate::base::names::{DisplayName, Invalid, UserId};
use crate::base::wiki_token::{self, Minted};
use crate::platform::tokens::{self, NewToken};
use crate::platform::{ActorContext, Error, grants, seats};
use crate::store::{Token, User};
use crate::web::Refusal;
use crate::web::operation::Operation;
use crate::web::rate_limit::RateLimiter;

/// One bcrypt at a time, and few for one user, so that making tokens holds nobody up.
pub(super) async fn mint(context: &Context) -> Result<Minted, Refusal> {
    static TURN: Semaphore = Semaphore::const_new(1);
    static RATE: LazyLock<RateLimiter<UserId>> = LazyLock::new(RateLimiter::default);
    RATE.spend(&context.user().id, MINTS_PER_MINUTE, Instant::now())?;
    let turn = TURN.acquire().await.map_err(anyhow::Error::from)?;
    let minted = spawn_blocking(move || wiki_token::mint().inspect(|_| drop(turn)));
    Ok(minted.await.map_err(anyhow::Error::from)??)
}

const MINTS_PER_MINUTE: u64 = 60;

#[derive(Serialize, JsonSchema)]
pub struct NewSecret {
    token_id: String,
    /// It is never shown again.
    token: String,
}

impl NewSecret {
    pub(super) fn of(minted: &Minted) -> Self {
        Self { token_id: minted.id.clone(), token: minted.text.expose().into() }
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ListTokens {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Tokens {
    pub tokens: Vec<Row>,
    /// Whether those who are not owners may make and use their own.
    pub collaborator_tokens: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Row {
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

impl Operation<Context> for ListTokens {
    type Output = Tokens;

    async fn run(self, context: &Context) -> Result<Tokens, Refusal> {
        let list = move |act: &ActorContext<'_>, me: &User| {
            let wiki = shared_with(act, me, &self.slug)?;
            let (mut tokens, sees_all) = (act.db.tokens(wiki.id)?, manages(act, &wiki, me));
            tokens.retain(|token| sees_all || token.user == me.id);
            let row = |token: Token| {
                Ok::<_, Error>(Row {
                    user: grants::label(act.db, &Subject::User(token.user))?,
                    is_mine: token.user == me.id,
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
            };
            Ok(Tokens {
                tokens: tokens.into_iter().map(row).collect::<Result<_, _>>()?,
                collaborator_tokens: wiki.collaborator_tokens,
            })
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
            let wiki = &shared_with(act, user, &self.slug)?;
            seats::take(act, wiki, user)?;
            let usual = match access::decide(&wiki.policy, user.caller()) {
                held if held.contains(Flags::WRITE) => Role::Editor,
                held if held.contains(Flags::PROPOSE) => Role::Contributor,
                _ => Role::Viewer,
            };
            if self.expires_in_days.is_some_and(|count| !(1..=36_500).contains(&count)) {
                return Err(Invalid("a token can expire in 1 to 36,500 days".into()).into());
            }
            let new = NewToken {
                name: parse_given(self.name.as_deref())?,
                role: self.role.unwrap_or(usual),
                folder: parse_given(self.folder.as_deref())?,
                expires_at: self.expires_in_days.map(|count| act.now + days(count)),
            };
            tokens::create(act, wiki, user, new, &minted).map(|_| NewSecret::of(&minted))
        };
        context.write(create).await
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
            let wiki = &shared_with(act, user, &self.slug)?;
            let old = revoke(act, user, &self.slug, &self.id)?;
            // Its new secret would let an owner write in someone else's name.
            if old.user != user.id {
                return Err(Error::Refused(
                    "that token is someone else's; you can only revoke it".into(),
                ));
            }
            let expires_at = old.expires_at.map(|end| Time(act.now.0 + end.0 - old.created_at.0));
            let new = NewToken { name: old.name, role: old.role, folder: old.folder, expires_at };
            tokens::create(act, wiki, user, new, &minted).map(|_| NewSecret::of(&minted))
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
        context.write(move |act, user| revoke(act, user, &self.slug, &self.id).map(|_| DONE)).await
    }
}

/// An owner can revoke any, and others their own.
fn revoke(act: &ActorContext<'_>, user: &User, slug: &str, id: &str) -> Result<Token, Error> {
    let wiki = shared_with(act, user, slug)?;
    let token = tokens::revoke(act, Some(&wiki), id)?;
    if token.user != user.id && !manages(act, &wiki, user) {
        return Err(Error::Refused(
            "only the owners of this wiki can revoke others' tokens".into(),
        ));
    }
    Ok(token)
}
