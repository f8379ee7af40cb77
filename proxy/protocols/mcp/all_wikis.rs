//! `/app/mcp`, which serves every wiki that a person picked for a client. It has the tools of one
//! wiki, with an added argument `wiki` that says which.

use std::sync::{Arc, LazyLock};

use rmcp::model::ToolAnnotations;
use serde_json::{Value, json};
use url::Url;

use super::connector::SearchResults;
use super::tools::{self, Definition, TOOLS, Tool};
use super::{instructions, widget};
use crate::access::{Flags, Role, Scope};
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::guard::identity::Principal;
use crate::guard::permit::Permit;
use crate::guard::route::Site;
use crate::guard::throttle::Throttle;
use crate::operations::addresses::as_url;
use crate::operations::spanning::search_across;
use crate::operations::{OperationServices, WikiCall};
use crate::web::schema::Object;
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, Result};

/// The one tool that only `/app/mcp` has.
pub const LIST_WIKIS: &str = "list_wikis";
/// Once a list of wikis has this much of their owners' instructions, it leaves out those of the
/// remaining wikis.
const MAX_INSTRUCTION_BYTES: usize = 24_000;

/// A tool as `/app/mcp` lists it.
struct ListedTool {
    definition: Definition,
    needs: Flags,
}

static LISTED_TOOLS: LazyLock<Vec<ListedTool>> = LazyLock::new(|| {
    let mut listed = vec![ListedTool { definition: list_wikis_definition(), needs: Flags::READ }];
    for tool in TOOLS.iter().filter(|tool| tool.name() != widget::TOOL) {
        listed.push(ListedTool {
            definition: with_wiki_argument(tool),
            needs: tool.operation.needs(),
        });
    }
    listed
});

fn list_wikis_definition() -> Definition {
    let description = "List the wikis, with what you may do in each and its owners' instructions. \
        Give a wiki's slug as `wiki` to the other tools. Without it, search_notes searches them \
        all.";
    let no_arguments = json!({ "type": "object", "properties": {} });
    Definition::new(LIST_WIKIS, description, no_arguments.as_object().cloned().unwrap_or_default())
        .with_title("List wikis")
        .with_annotations(ToolAnnotations::new().read_only(true).open_world(false))
}

fn with_wiki_argument(tool: &Tool) -> Definition {
    let mut definition = tool.definition.clone();
    // The connectors' tools must keep the shape that ChatGPT requires.
    if !matches!(tool.name(), tools::CONNECTOR_SEARCH | tools::CONNECTOR_FETCH) {
        let schema = Arc::make_mut(&mut definition.input_schema);
        schema["properties"]["wiki"] = json!({ "type": "string" });
    }
    definition
}

/// Whether the client's scope allows more than reading. Each wiki still judges its own writes.
pub fn may_write(authorizer: &CrossWikiAuthorizer) -> bool {
    matches!(&authorizer.principal, Principal::OAuth(client) if client.scope > Some(Scope::Read))
}

pub fn offered_tools(
    authorizer: &CrossWikiAuthorizer,
    services: &OperationServices,
) -> Vec<Definition> {
    let may_write = may_write(authorizer);
    let has_embeddings = services.config().embeddings.is_some();
    LISTED_TOOLS
        .iter()
        .filter(|tool| may_write || tool.needs == Flags::READ)
        .filter(|tool| has_embeddings || tool.definition.name != tools::SEMANTIC_SEARCH)
        .map(|tool| tool.definition.clone())
        .collect()
}

/// Describes each of the client's wikis, for `list_wikis` and for the greeting.
pub async fn list(
    authorizer: &CrossWikiAuthorizer,
    services: &Arc<OperationServices>,
) -> Result<Vec<Value>> {
    let mut entries = Vec::new();
    let mut instruction_bytes = 0;
    for permit in authorizer.permits().await? {
        let wiki = permit.wiki().clone();
        let mut entry = json!({
            "wiki": wiki.slug,
            "name": wiki.name,
            "url": services.config().wiki_url(&wiki.slug).to_string(),
            "role": describe_role(&permit),
        });
        if wiki.agent_instructions.is_some()
            && instruction_bytes < MAX_INSTRUCTION_BYTES
            && let Ok(permit) = services.wikis.preparer.prepare(permit, None).await
            && let Some(text) = instructions::read(services, permit).await
        {
            instruction_bytes += text.len();
            entry["instructions"] = text.into();
        }
        entries.push(entry);
    }
    Ok(entries)
}

fn describe_role(permit: &Permit) -> String {
    // A contributor's permit has an editor's flags too, and so matches no role.
    if permit.flags().contains(Flags::PROPOSE) {
        Role::Contributor.flags().describe()
    } else {
        permit.flags().describe()
    }
}

/// Calls `tool` in the wiki that its arguments point to. A search by words that names no wiki goes
/// through them all. A write needs room on the disk for `request_bytes`.
pub async fn call(
    authorizer: &CrossWikiAuthorizer,
    services: &Arc<OperationServices>,
    throttle: &Throttle,
    tool: &Tool,
    mut arguments: Object,
    request_bytes: u64,
) -> Result<Value> {
    let named_wiki = match arguments.remove("wiki") {
        Some(Value::String(slug)) if !slug.trim().is_empty() => Some(slug),
        _ => None,
    };
    if named_wiki.is_none() && matches!(tool.name(), tools::SEARCH | tools::CONNECTOR_SEARCH) {
        let permits = authorizer.permits().await?;
        let answer = search_across(services, permits, Consumer::Model, arguments).await?;
        if tool.name() == tools::CONNECTOR_SEARCH {
            return Ok(json!(SearchResults::of(&answer)));
        }
        return Ok(answer);
    }

    let slug = match named_wiki {
        Some(slug) => slug,
        None => infer_slug(authorizer, services, &arguments).await?,
    };
    let permit = authorizer.permit(&slug).await?;
    if tool.operation.needs() != Flags::READ {
        throttle.check_write(&permit, request_bytes)?;
    }
    let permit = services.wikis.preparer.prepare(permit, None).await?;
    tool.operation.call(&WikiCall::new(services, permit, Consumer::Model), arguments).await
}

/// Finds the wiki of a call that names none. That is the wiki in a page's URL, if the page is given
/// by one, or else the client's only wiki.
async fn infer_slug(
    authorizer: &CrossWikiAuthorizer,
    services: &OperationServices,
    arguments: &Object,
) -> Result<String> {
    let url_in = |name: &str| as_url(arguments.get(name)?.as_str()?);
    if let Some(url) = url_in("path").or_else(|| url_in("id")) {
        // A URL of no wiki gives the empty slug, which is refused as any unknown wiki is.
        return Ok(slug_in_url(authorizer, services, &url).await?.unwrap_or_default());
    }
    match authorizer.only_picked_wiki().await? {
        Some(slug) => Ok(slug.to_string()),
        None => Err(Error::Invalid("Say which wiki, by `wiki`. list_wikis names them.".into())),
    }
}

async fn slug_in_url(
    authorizer: &CrossWikiAuthorizer,
    services: &OperationServices,
    url: &Url,
) -> Result<Option<String>> {
    let view = authorizer.directory.view().await.map_err(anyhow::Error::from)?;
    let Some(address) = Site::of_url(&services.config(), view, url).await? else {
        return Ok(None);
    };
    Ok(address.site.wiki.map(|wiki| wiki.slug.to_string()))
}
