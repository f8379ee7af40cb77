//! Reads and changes a wiki's settings.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::{Level, Subtree, Visibility};
use crate::base::names::DisplayName;
use crate::dashboard::operations::Context;
use crate::platform::protection::{Purpose, Survey};
use crate::platform::wiki_changes::{Change, WikiChanges};
use crate::platform::{self, ActorContext};
use crate::store::Wiki;
use crate::web::Refusal;
use crate::web::operation::Operation;

#[derive(Deserialize, JsonSchema)]
pub struct GetSettings {
    pub slug: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Settings {
    pub name: DisplayName,
    pub visibility: Visibility,
    pub write_level: Level,
    pub attachment_level: Level,
    pub semantic_search: bool,
    pub collaborator_tokens: bool,
    pub history_for_editors: bool,
    pub agent_instructions: Option<String>,
    /// Whether its pages are kept elsewhere.
    pub has_upstream: bool,
}

impl Settings {
    fn of(wiki: &Wiki) -> Self {
        Self {
            name: wiki.name.clone(),
            visibility: wiki.visibility(),
            write_level: wiki.policy.levels.write,
            attachment_level: wiki.policy.levels.attachments,
            semantic_search: wiki.semantic_search,
            collaborator_tokens: wiki.collaborator_tokens,
            history_for_editors: wiki.policy.history_for_editors,
            agent_instructions: wiki.agent_instructions.as_ref().map(ToString::to_string),
            has_upstream: wiki.upstream.is_some(),
        }
    }
}

impl Operation<Context> for GetSettings {
    type Output = Settings;

    async fn run(self, context: &Context) -> Result<Settings, Refusal> {
        context.read_wiki(self.slug, |_, wiki| Ok(Settings::of(wiki))).await
    }
}

#[derive(Deserialize, JsonSchema)]
pub struct ChangeSettings {
    slug: String,
    name: Option<String>,
    /// Who can read it.
    visibility: Option<Visibility>,
    /// Under APPROVED a suspended grant gives no writing. Under the others it does.
    write_level: Option<Level>,
    /// The same, for uploads.
    attachment_level: Option<Level>,
    /// Search by meaning. It sends the pages to the operator's embeddings endpoint.
    semantic_search: Option<bool>,
    /// Whether those who are not owners may make and use tokens of their own.
    collaborator_tokens: Option<bool>,
    /// Whether those who can only read are kept from the history.
    history_for_editors: Option<bool>,
    /// The page that MCP clients get as instructions, which is then locked. Empty for none.
    agent_instructions: Option<String>,
}

impl ChangeSettings {
    fn changes(&self) -> platform::Result<WikiChanges> {
        let agent_instructions = match &self.agent_instructions {
            None => Change::Keep,
            Some(page) if page.trim().is_empty() => Change::Remove,
            Some(page) => Change::Set(page.parse()?),
        };
        Ok(WikiChanges {
            name: self.name.clone(),
            read_level: self.visibility.map(Level::from),
            write_level: self.write_level,
            attachment_level: self.attachment_level,
            upstream: Change::Keep,
            semantic_search: self.semantic_search,
            collaborator_tokens: self.collaborator_tokens,
            history_for_editors: self.history_for_editors,
            agent_instructions,
        })
    }
}

impl Operation<Context> for ChangeSettings {
    type Output = Settings;

    async fn run(self, context: &Context) -> Result<Settings, Refusal> {
        let changes = self.changes()?;
        let wiki = if let Some(page) = changes.page_to_survey().cloned() {
            let apply = move |act: &ActorContext<'_>, wiki: &Wiki, _: &Subtree, survey: &Survey| {
                changes.apply(act, wiki, Some(survey))
            };
            context.change_wiki_at(self.slug, page, Purpose::Protect, apply).await?
        } else {
            context.change_wiki(self.slug, move |act, wiki| changes.apply(act, wiki, None)).await?
        };
        Ok(Settings::of(&wiki))
    }
}
