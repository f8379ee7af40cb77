//! The instructions that a wiki's owners have written for agents.

use std::sync::Arc;

use crate::operations::reading::ReadInstructions;
use crate::operations::{OperationServices, WikiCall};
use crate::wiki::PreparedPermit;
use crate::wiki::reading::Consumer;

/// Returns `None` if the wiki has no instructions, and also if they cannot be read, so that a
/// client can still connect while the wiki is being indexed.
pub async fn read(services: &Arc<OperationServices>, permit: PreparedPermit) -> Option<String> {
    permit.wiki().agent_instructions.as_ref()?;
    let call = WikiCall::new(services, permit, Consumer::Model);
    let answer = call.run(ReadInstructions {}).await.ok()?;
    answer.instructions
}
