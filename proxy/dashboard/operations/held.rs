//! A person's credentials that a restore has brought back.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Context, DONE, Done};
use crate::jobs::JobKind;
use crate::platform::held_credentials::{self, Decision, Held};
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct ListHeld {}

#[derive(Serialize, JsonSchema)]
pub struct HeldCredentials {
    pub held: Vec<Held>,
}

impl Operation<Context> for ListHeld {
    type Output = HeldCredentials;

    async fn run(self, context: &Context) -> Result<HeldCredentials, Refusal> {
        let held = context.read(|act, user| held_credentials::list(act.db, Some(user.id))).await?;
        Ok(HeldCredentials { held })
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ConfirmHeld {
    id: String,
}

impl Operation<Context> for ConfirmHeld {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        let runs_in_background = self.id.starts_with("webhook:") || self.id.starts_with("mirror:");
        decide(context, self.id, Decision::Confirm).await?;
        if runs_in_background {
            context.services.jobs.ask_for_all(JobKind::Notices);
            context.services.jobs.ask_for_all(JobKind::Mirror);
        }
        Ok(DONE)
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct EndHeld {
    id: String,
}

impl Operation<Context> for EndHeld {
    type Output = Done;

    async fn run(self, context: &Context) -> Result<Done, Refusal> {
        decide(context, self.id, Decision::End).await?;
        Ok(DONE)
    }
}

async fn decide(context: &Context, id: String, decision: Decision) -> Result<(), Refusal> {
    context
        .write(move |act, user| held_credentials::decide(act, Some(user.id), &[id], decision))
        .await
}
