//! A person's passkeys. A new one is made at `/auth/passkey/add`, since that takes a browser.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::base::clock::Time;
use crate::base::names::DisplayName;
use crate::platform::passkeys;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListPasskeys {}

#[derive(Serialize, JsonSchema)]
pub struct Passkeys {
    pub passkeys: Vec<Passkey>,
}

#[derive(Serialize, JsonSchema)]
pub struct Passkey {
    pub id: String,
    pub name: DisplayName,
    pub created_at: Time,
    pub last_used_at: Option<Time>,
}

impl Operation<Context> for ListPasskeys {
    type Output = Passkeys;

    async fn run(self, context: &Context) -> Result<Passkeys, Refusal> {
        let stored = context.read(|act, user| Ok(act.db.passkeys_of(user.own_identity())?)).await?;
        let passkeys = stored.into_iter().map(|passkey| Passkey {
            id: passkey.id,
            name: passkey.name,
            created_at: passkey.created_at,
            last_used_at: passkey.last_used_at,
        });
        Ok(Passkeys { passkeys: passkeys.collect() })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RenamePasskey {
    id: String,
    name: String,
}

impl Operation<Context> for RenamePasskey {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let Self { id, name } = self;
        context.write(move |act, user| passkeys::rename(act, user, &id, &name.parse()?)).await?;
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct RemovePasskey {
    id: String,
}

impl Operation<Context> for RemovePasskey {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let session = context.session()?.id();
        context.write(move |act, user| passkeys::remove(act, user, &self.id, session)).await?;
        Ok(DONE)
    }
}
