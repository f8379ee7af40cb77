//! What the dashboard does inside a wiki: proposals, activity, undo, and search across wikis.
//! These run the wiki's own operations, under the person's own `Permit`.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::Context;
use crate::operations::WikiCall;
use crate::operations::spanning::search_across;
use crate::web::Refusal;
use crate::web::operation::{Operation, OperationContext};
use crate::web::schema::Object;
use crate::wiki;
use crate::wiki::reading::Consumer;

// `InWiki` is an operation of a wiki, with the slug that says which wiki. A doc comment here would
// become the description of each such route.
#[derive(Deserialize, JsonSchema)]
pub struct InWiki<O> {
    slug: String,
    #[serde(flatten)]
    operation: O,
}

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
        let permit = self.cross_wiki_authorizer()?.permit(slug).await?;
        let permit = self.services.wikis.preparer.prepare(permit, None).await?;
        let call = WikiCall::new(&self.services.operations, permit, Consumer::Script);
        call.run(operation).await.map_err(refusal_of)
    }
}

/// Gives bad input the status that it has elsewhere in the management API.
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
    /// The answer is that of a search of one wiki, with a `wiki` in each result.
    type Output = Object;

    async fn run(self, context: &Context) -> Result<Object, Refusal> {
        let mut arguments = Object::new();
        arguments.insert("query".into(), self.q.into());
        arguments.insert("offset".into(), self.offset.into());
        let permits = context.cross_wiki_authorizer()?.permits().await?;
        let services = &context.services.operations;
        let found = search_across(services, permits, Consumer::Script, arguments).await;
        match found.map_err(refusal_of)? {
            Value::Object(found) => Ok(found),
            _ => Ok(Object::new()),
        }
    }
}
