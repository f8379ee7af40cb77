//! Reading the page that a wiki's owners have chosen as their instructions for agents.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::markdown::front_matter::FrontMatter;
use crate::operations::WikiCall;
use crate::web::operation::Operation;
use crate::wiki::Result;
use crate::wiki::reading::WikiReader;

const MAX_INSTRUCTION_CHARS: usize = 8000;

#[derive(Deserialize, JsonSchema)]
pub struct ReadInstructions {}

#[derive(Serialize, JsonSchema)]
pub struct Instructions {
    /// What the wiki's owners want agents to know. Null if there is nothing.
    pub instructions: Option<String>,
}

impl Operation<WikiCall> for ReadInstructions {
    type Output = Instructions;

    async fn run(self, call: &WikiCall) -> Result<Instructions> {
        call.read(|wiki| Ok(Instructions { instructions: instructions_of(wiki) })).await
    }
}

/// Returns `None` if no page has been chosen, or if it is not protected or cannot be read.
fn instructions_of(wiki: &WikiReader<'_>) -> Option<String> {
    let path = wiki.permit.wiki().agent_instructions.as_ref()?.as_str();
    // A page that has lost its rule could be anyone's words.
    let is_protected = wiki.policy.protection_of(path).is_some();
    if !is_protected {
        return None;
    }
    let page = wiki.require(path).ok()?;
    let text = wiki.text_of(&page).ok()?.content;
    let body = &text[FrontMatter::of(&text).end..];
    Some(body.trim().chars().take(MAX_INSTRUCTION_CHARS).collect())
}
