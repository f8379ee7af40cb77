//! A person's tokens for the management API.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::base::clock::Time;
use crate::platform::ActorContext;
use crate::platform::management_tokens::{self, DEFAULT_DAYS};
use crate::store::{ManagementToken, User};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListManagementTokens {}

#[derive(Serialize, JsonSchema)]
pub struct ManagementTokens {
    pub tokens: Vec<ManagementToken>,
}

impl Operation<Context> for ListManagementTokens {
    type Output = ManagementTokens;

    async fn run(self, context: &Context) -> Result<ManagementTokens, Refusal> {
        let tokens = context.read(|act, user| Ok(act.db.management_tokens(Some(user.id))?)).await?;
        Ok(ManagementTokens { tokens })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct CreateManagementToken {
    /// What it is for.
    name: String,
    /// 1 to 366. 90, if left out.
    expires_in_days: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct NewManagementToken {
    token_id: String,
    /// It is never shown again.
    token: String,
    expires_at: Time,
}

impl Operation<Context> for CreateManagementToken {
    type Output = NewManagementToken;

    async fn run(self, context: &Context) -> Result<NewManagementToken, Refusal> {
        let create = move |act: &ActorContext<'_>, user: &User| {
            let name = self.name.parse()?;
            let lifetime_days = self.expires_in_days.unwrap_or(DEFAULT_DAYS);
            let (token, secret) = management_tokens::create(act, user, name, lifetime_days)?;
            Ok(NewManagementToken {
                token_id: token.id,
                token: secret.expose().into(),
                expires_at: token.expires_at,
            })
        };
        context.write(create).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RevokeManagementToken {
    id: String,
}

impl Operation<Context> for RevokeManagementToken {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let Self { id } = self;
        context.write(move |act, user| management_tokens::revoke(act, Some(user.id), &id)).await?;
        Ok(DONE)
    }
}
