//! Tells people how to connect an agent, a script or git to a wiki, and shows a new token.

use askama::Template;
use axum::response::Response;
use serde_json::json;

use super::View;
use crate::access::Visibility;
use crate::access::plans::{Feature, Plan};
use crate::dashboard::operations::wikis::Summary;
use crate::guard::permit::SIGNED_IN_GIT;
use crate::web::Refusal;

/// A command, an address or a setting to copy.
pub struct Snippet {
    pub title: &'static str,
    pub note: &'static str,
    pub text: String,
}

/// Returns the ways to connect that sign their user in, and so need no token.
pub fn snippets_without_token(wiki: &Summary) -> Vec<Snippet> {
    vec![
        Snippet {
            title: "Any MCP client",
            note: "Paste this into Claude, ChatGPT, VS Code or Cursor.",
            text: mcp_url(wiki),
        },
        Snippet { title: "Claude Code", note: "", text: claude_command(wiki) },
    ]
}

fn snippets_with_token(wiki: &Summary, plan: &Plan, token: &str) -> Vec<Snippet> {
    let slug = &wiki.slug;
    let header = format!("Authorization: Bearer {token}");
    let claude = claude_command(wiki);
    let server = json!({
        "type": "http",
        "url": mcp_url(wiki),
        "headers": { "Authorization": format!("Bearer {token}") },
    });
    vec![
        Snippet { title: "Claude Code", note: "", text: format!("{claude} --header \"{header}\"") },
        Snippet {
            title: "Other MCP clients",
            note: "For the client's JSON settings.",
            text: format!("{{\"mcpServers\": {{\"{slug}\": {server}}}}}"),
        },
        curl_snippet(wiki, plan, &header),
        git_snippet(wiki, plan, token),
    ]
}

fn mcp_url(wiki: &Summary) -> String {
    format!("{}/mcp", wiki.url)
}

fn claude_command(wiki: &Summary) -> String {
    format!("claude mcp add --transport http {} {}", wiki.slug, mcp_url(wiki))
}

fn curl_snippet(wiki: &Summary, plan: &Plan, header: &str) -> Snippet {
    let url = &wiki.url;
    if plan.has(Feature::RestApi) {
        let text = format!("curl -H \"{header}\" {url}/api/v1/pages");
        Snippet { title: "curl", note: "", text }
    } else {
        let text = format!("curl -H \"{header}\" {url}/Home/source?raw");
        Snippet { title: "curl", note: "This wiki's plan has no REST API.", text }
    }
}

fn git_snippet(wiki: &Summary, plan: &Plan, token: &str) -> Snippet {
    let remote = wiki.url.replacen("://", &format!("://token:{token}@"), 1);
    // git sends its token only when it is asked to, and a public wiki's usual address does not ask.
    let path = if wiki.visibility == Visibility::Public { SIGNED_IN_GIT } else { "/.git" };
    let note = if plan.has(Feature::GitPush) { "" } else { "This wiki's plan has no git push." };
    Snippet { title: "git", note, text: format!("git clone {remote}{path} {}", wiki.slug) }
}

#[derive(Template)]
#[template(path = "secret.html")]
struct SecretPage<'a> {
    view: &'a View,
    wiki: Summary,
    token: &'a str,
    is_new_wiki: bool,
    snippets: Vec<Snippet>,
}

pub async fn show_new_token(
    view: &View,
    slug: &str,
    token: &str,
    is_new_wiki: bool,
) -> Result<Response, Refusal> {
    let (wiki, plan) = Summary::find_with_plan(&view.context, slug).await?;
    let snippets = snippets_with_token(&wiki, &plan, token);
    view.show(&SecretPage { view, wiki, token, is_new_wiki, snippets })
}
