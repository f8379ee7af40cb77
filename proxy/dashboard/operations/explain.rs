//! Tells those who manage a wiki what someone may do in it, and why.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sharing::check_known;
use super::{Context, parse_given};
use crate::access::{Flags, Standing, Subtree};
use crate::platform::{ActorContext, explain};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct Explain {
    pub slug: String,
    /// An email or a handle, or `anonymous`.
    pub who: String,
    /// A page or a folder, for what they may do there.
    pub path: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Explained {
    pub permissions: Flags,
    /// `member`, `guest`, `disabled`, `paused` or `not admitted`. Null for `anonymous`.
    pub standing: Option<&'static str>,
    /// Each rule that had a say, in words.
    pub rules: Vec<String>,
}

impl Operation<Context> for Explain {
    type Output = Explained;

    async fn run(self, context: &Context) -> Result<Explained, Refusal> {
        let explain = move |act: &ActorContext<'_>, wiki: &Wiki| {
            let who = explain::parse_who(self.who.trim())?;
            if let Some(who) = &who {
                check_known(act, wiki, who)?;
            }
            let page: Option<Subtree> = parse_given(self.path.as_deref())?;
            let explanation = explain::for_subject(act, wiki, who.as_ref(), page.as_ref())?;
            Ok(Explained {
                permissions: explanation.flags,
                standing: explanation.standing.map(Standing::as_str),
                rules: explanation.reasons,
            })
        };
        context.read_wiki(self.slug, explain).await
    }
}
