//! The tab for a wiki's tokens, which its collaborators can open too.

use askama::Template;
use axum::response::Response;

use crate::access::Flags;
use crate::dashboard::operations::tokens::{ListTokens, Tokens};
use crate::dashboard::operations::wikis::Summary;
use crate::dashboard::pages::View;
use crate::dashboard::pages::connecting::{Snippet, snippets_without_token};
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "tokens.html")]
struct TokensPage<'a> {
    view: &'a View,
    wiki: Summary,
    list: Tokens,
    snippets: Vec<Snippet>,
}

pub async fn show(view: &View) -> Result<Response, Refusal> {
    let list = view.get(ListTokens { slug: view.slug() }).await?;
    let (wiki, _plan) = Summary::find_with_plan(&view.context, &view.slug()).await?;
    let snippets = snippets_without_token(&wiki);
    view.show(&TokensPage { view, wiki, list, snippets })
}
