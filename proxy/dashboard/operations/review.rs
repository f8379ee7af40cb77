//! What the dashboard does inside a wiki: proposals, activity, undo, and search across wikis.
//! These run the wiki's own operations, under the person's own `Permit`.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::{Context, Operation};
use crate::operations::{Consumer, activity, proposals, undoing};
use crate::web::Refusal;
use crate::wiki;

macro_rules! in_a_wiki {
    ($($name:ident: $inner:ty;)*) => {$(
        #[derive(Deserialize, JsonSchema)]
        pub struct $name {
            slug: String,
            #[serde(flatten)]
            inner: $inner,
        }

        impl Operation for $name {
            type Output = <$inner as crate::operations::Operation>::Output;

            async fn run(self, context: &Context) -> Result<Self::Output, Refusal> {
                context.in_wiki(&self.slug, self.inner).await
            }
        }
    )*};
}

in_a_wiki! {
    AcceptProposal: proposals::AcceptProposal;
    RejectProposal: proposals::RejectProposal;
    GetActivity: activity::GetActivity;
    Undo: undoing::Undo;
}

impl Context {
    pub async fn in_wiki<O: crate::operations::Operation<Output: Send + 'static>>(
        &self,
        slug: &str,
        operation: O,
    ) -> Result<O::Output, Refusal> {
        let (pages, mut permit) = (&self.services.pages, self.reach()?.permit(slug).await?);
        pages.prepare(&mut permit, None).await?;
        pages
            .run(&permit, O::NEEDS, Consumer::Script, move |wiki| operation.run(wiki))
            .await
            .map_err(refusal_of)
    }
}

/// Bad input has the status that it has elsewhere in this API.
fn refusal_of(error: wiki::Error) -> Refusal {
    match error {
        wiki::Error::Invalid(why) => {
            Refusal::new(http::StatusCode::UNPROCESSABLE_ENTITY, "That is not valid", why)
        }
        other => other.into(),
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct SearchMyWikis {
    /// As for a search of one wiki.
    pub q: String,
    pub offset: Option<u64>,
}

impl Operation for SearchMyWikis {
    /// As a search of one wiki answers, with each result's `wiki`.
    type Output = serde_json::Map<String, Value>;

    async fn run(self, context: &Context) -> Result<Self::Output, Refusal> {
        let arguments = [("query".into(), self.q.into()), ("offset".into(), self.offset.into())]
            .into_iter()
            .collect();
        let found = context
            .services
            .pages
            .search_across(context.reach()?.permits().await?, Consumer::Script, arguments)
            .await
            .map_err(refusal_of)?;
        Ok(found.as_object().cloned().unwrap_or_default())
    }
}
