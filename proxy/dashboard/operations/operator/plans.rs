//! Lists the plans that the config defines.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::plans::Plan;
use crate::dashboard::operations::Context;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct AllPlans {}

#[derive(Serialize, JsonSchema)]
pub struct Plans {
    /// The default comes first.
    pub plans: Vec<Plan>,
}

impl Operation<Context> for AllPlans {
    type Output = Plans;

    async fn run(self, context: &Context) -> Result<Plans, Refusal> {
        context.require_operator()?;
        let configured = &context.config().plans;
        let others = configured.named.values().filter(|plan| plan.name != configured.default.name);
        let mut plans = vec![configured.default.clone()];
        plans.extend(others.cloned());
        Ok(Plans { plans })
    }
}
