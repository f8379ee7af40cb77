//! What a model is told of this server when its client connects. MCP calls this text the server's
//! `instructions`.

use std::sync::Arc;

use serde_json::Value;

use super::{Caller, all_wikis, instructions};
use crate::access::Flags;
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::operations::OperationServices;
use crate::wiki::{PreparedPermit, Result};

const ABOUT_PAGES: &str = "Markdown pages with paths like Projects/Roadmap, which people also \
    edit in the browser. A page's url works as its path. Search before you create a page.";

pub async fn compose(services: &Arc<OperationServices>, caller: &Caller) -> Result<String> {
    match caller {
        Caller::OneWiki { permit, .. } => Ok(for_one_wiki(services, permit).await),
        Caller::AllWikis(authorizer) => for_all_wikis(services, authorizer).await,
    }
}

async fn for_one_wiki(services: &Arc<OperationServices>, permit: &PreparedPermit) -> String {
    let name = permit.wiki().name.as_str();
    let about_writes = if permit.flags().contains(Flags::PROPOSE) {
        "Your writes are only proposals, which change nothing until an editor accepts them."
    } else {
        "Every write is a commit in the user's name, and is live at once."
    };
    let mut greeting = format!("This is the wiki {name:?}: {ABOUT_PAGES} {about_writes}");
    if let Some(text) = instructions::read(services, permit.clone()).await {
        greeting += &format!("\n\nIts owners' instructions:\n\n{text}");
    }
    greeting
}

async fn for_all_wikis(
    services: &Arc<OperationServices>,
    authorizer: &CrossWikiAuthorizer,
) -> Result<String> {
    let wikis = Value::from(all_wikis::list(authorizer, services).await?);
    Ok(format!(
        "These are the user's wikis: {ABOUT_PAGES} Give the tools a `wiki`; without one, \
         search_notes searches them all. Where your role is contributor, a write is only a \
         proposal. A wiki's instructions hold for that wiki alone.\n\n{wikis}"
    ))
}
