//! What the dashboard does inside a wiki: proposals, activity, undo, and search across wikis.
//! These run the wiki's own operations, under the person's own `Permit`.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::Context;
use crate::operations::spanning::search_across;
use crate::operations::{WikiCall, activity, proposals, undoing};
use crate::web::Refusal;
use crate::web::operation::{Operation, OperationContext};
use crate::wiki;
use crate::wiki::reading::Consumer;

// This is an operation of a wiki, with the slug that says which wiki. A doc comment here would become
// the description of each such route.
#[derive(Deserialize, JsonSchema)]
pub struct InWiki<O> {
    slug: String,
    #[serde(flatten)]
    operation: O,
}

pub type AcceptProposal = InWiki<proposals::AcceptProposal>;
pub type RejectProposal = InWiki<proposals::RejectProposal>;
pub type GetActivity = InWiki<activity::GetActivity>;
pub type Undo = InWiki<undoing::Undo>;

impl<O: Operation<WikiCall>> Operation<Context> for InWiki<O> {
    type Output = O::Output;

    async fn run(self, context: &Context) -> Result<O::Output, Refusal> {
        context.in_wiki(&self.slug, self.operation).await
    }
}

impl Context {
    pub async fn in_wiki<O: Operation<WikiCall>>(
        &self,
        slug: &str,
        operation: O,
    ) -> Result<O::Output, Refusal> {
        let permit = self.reach()?.permit(slug).await?;
        let permit = self.services.wikis.preparer.prepare(permit, None).await?;
        let call = WikiCall::new(&self.services.operations, permit, Consumer::Script);
        call.run(operation).await.map_err(refusal_of)
    }
}

/// Bad input has the status that it has elsewhere in this API.
fn refusal_of(error: wiki::Error) -> Refusal {
    match error {
        wiki::Error::Invalid(why) => Context::invalid_arguments(why),
        other => other.into(),
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct SearchMyWikis {
    /// As for a search of one wiki.
    pub q: String,
    pub offset: Option<u64>,
}

impl Operation<Context> for SearchMyWikis {
    /// As a search of one wiki answers, with each result's `wiki`.
    type Output = serde_json::Map<String, Value>;

    async fn run(self, context: &Context) -> Result<Self::Output, Refusal> {
        let arguments = [("query".into(), self.q.into()), ("offset".into(), self.offset.into())]
            .into_iter()
            .collect();
        let permits = context.reach()?.permits().await?;
        let found =
            search_across(&context.services.operations, permits, Consumer::Script, arguments)
                .await
                .map_err(refusal_of)?;
        Ok(found.as_object().cloned().unwrap_or_default())
    }
}
