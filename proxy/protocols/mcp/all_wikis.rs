//! `/app/mcp`: the same tools for every wiki that a person picked, each with a `wiki` to say which.

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::tools::{self, TOOLS, Tool};
use super::{connector, widget};
use crate::access::{Flags, Role, Scope};
use crate::guard::identity::Principal;
use crate::guard::permit::Permit;
use crate::guard::reach::Reach;
use crate::guard::route::Site;
use crate::guard::throttle::Throttle;
use crate::operations::addresses::as_url;
use crate::operations::spanning::search_across;
use crate::operations::{OperationServices, WikiCall};
use crate::web::schema::Object;
use crate::wiki::reading::Consumer;
use crate::wiki::{Error, Result};

pub const LIST: &str = "list_wikis";
const SPANNING: [&str; 2] = ["search_notes", "search"];

static DEFINITIONS: LazyLock<Vec<(Flags, rmcp::model::Tool)>> = LazyLock::new(|| {
    let with_wiki = |tool: &Tool| {
        let mut definition = tool.definition.clone();
        if !matches!(&*definition.name, "search" | "fetch") {
            Arc::make_mut(&mut definition.input_schema)["properties"]["wiki"] =
                json!({ "type": "string" });
        }
        (tool.operation.needs(), definition)
    };
    let about = "List the wikis, with what you may do in each and its owners' instructions. Give a wiki's slug as `wiki` to the other tools. Without it, search_notes searches them all.";
    let list = rmcp::model::Tool::new(
        LIST,
        about,
        json!({ "type": "object", "properties": {} }).as_object().cloned().unwrap_or_default(),
    );
    let list = list
        .with_title("List wikis")
        .with_annotations(rmcp::model::ToolAnnotations::new().read_only(true).open_world(false));
    [(Flags::READ, list)]
        .into_iter()
        .chain(TOOLS.iter().filter(|tool| tool.definition.name != widget::TOOL).map(with_wiki))
        .collect()
});

pub fn may_write(reach: &Reach) -> bool {
    matches!(&reach.principal, Principal::OAuth(delegate) if delegate.scope > Some(Scope::Read))
}

pub fn offered(
    reach: &Reach,
    services: &Arc<OperationServices>,
) -> impl Iterator<Item = &'static rmcp::model::Tool> + use<> {
    let (may_write, has_vectors) = (may_write(reach), services.config().embeddings.is_some());
    let fitting = DEFINITIONS.iter().filter(move |(needs, _)| may_write || *needs == Flags::READ);
    fitting
        .map(|(_, tool)| tool)
        .filter(move |tool| has_vectors || tool.name != tools::SEMANTIC_SEARCH)
}

pub async fn list(reach: &Reach, services: &Arc<OperationServices>) -> Result<Vec<Value>> {
    let (mut wikis, mut room) = (Vec::new(), 24_000_usize);
    for permit in reach.permits().await? {
        let wiki = permit.wiki().clone();
        let role = if permit.flags().contains(Flags::PROPOSE) {
            Role::Contributor.flags()
        } else {
            permit.flags()
        };
        let mut listed = json!({ "wiki": wiki.slug, "name": wiki.name, "url": services.config().wiki_url(&wiki.slug).to_string(), "role": role.describe() });
        if wiki.agent_instructions.is_some()
            && room > 0
            && let Ok(permit) = services.wikis.preparer.prepare(permit, None).await
            && let Some(text) = super::instructions(services, permit).await
        {
            room = room.saturating_sub(text.len());
            listed["instructions"] = text.into();
        }
        wikis.push(listed);
    }
    Ok(wikis)
}

pub async fn call(
    reach: &Reach,
    services: &Arc<OperationServices>,
    throttle: &Throttle,
    tool: &Tool,
    mut arguments: Object,
) -> Result<Value> {
    let (name, named) = (&*tool.definition.name, arguments.remove("wiki"));
    let named = named.as_ref().and_then(Value::as_str).filter(|slug| !slug.trim().is_empty());
    if named.is_none() && SPANNING.contains(&name) {
        let answer =
            search_across(services, reach.permits().await?, Consumer::Model, arguments).await?;
        return Ok(if name == "search" { connector::found(&answer) } else { answer });
    }
    let permit = which(reach, services, named, &arguments).await?;
    if tool.operation.needs() != Flags::READ {
        throttle.write(
            &permit,
            arguments.get("content").and_then(Value::as_str).map_or(0, str::len) as u64,
        )?;
    }
    let permit = services.wikis.preparer.prepare(permit, None).await?;
    tool.operation.call(&WikiCall::new(services, permit, Consumer::Model), arguments).await
}

/// The one that is named, or that a page's address is in, or the only one.
async fn which(
    reach: &Reach,
    services: &Arc<OperationServices>,
    named: Option<&str>,
    arguments: &Object,
) -> Result<Permit> {
    let address = ["path", "id"].iter().find_map(|name| as_url(arguments.get(*name)?.as_str()?));
    let mut slug = named.map(str::to_owned);
    if let Some(address) = address.filter(|_| slug.is_none()) {
        let view = reach.directory.view().await.map_err(anyhow::Error::from)?;
        let site = Site::of_url(&services.config(), view, &address).await?;
        slug = Some(
            site.and_then(|(site, _)| site.wiki)
                .map(|wiki| wiki.slug.to_string())
                .unwrap_or_default(),
        );
    }
    if slug.is_none()
        && let [only] = &reach.permits().await?[..]
    {
        slug = Some(only.wiki().slug.to_string());
    }
    let slug = slug.ok_or_else(|| {
        Error::Invalid("Say which wiki, by `wiki`. list_wikis names them.".into())
    })?;
    Ok(reach.permit(&slug).await?)
}
