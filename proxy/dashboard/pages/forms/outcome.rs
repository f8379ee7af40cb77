//! What a person is shown once their form has been carried out.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::View;
use crate::dashboard::operations::wikis::{ListWikis, Summary};
use crate::dashboard::pages::report::Report;

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Redirect(String),
    /// A report is shown with no redirect, since an address must neither choose the words of a
    /// notice nor hold a secret.
    Report(Report),
    /// A new wiki token is shown on a page of its own.
    Token {
        slug: String,
        token: String,
        is_new_wiki: bool,
    },
}

impl Outcome {
    pub async fn of(view: &View, operation: &str, output: &Value) -> Self {
        if let Some(report) = Report::of(operation, output) {
            return Self::Report(report);
        }
        let slug = output["slug"].as_str().or(view.slug.as_deref()).unwrap_or_default();
        if let Some(token) = output["token"].as_str() {
            let is_new_wiki = operation == "CreateWiki";
            return Self::Token { slug: slug.into(), token: token.into(), is_new_wiki };
        }
        Self::Redirect(next_address(view, operation, output, slug).await)
    }
}

/// Returns the address to redirect to. Its `done` picks the words in `confirmations.rs`.
async fn next_address(view: &View, operation: &str, output: &Value, slug: &str) -> String {
    match operation {
        "RenameWiki" => format!("/app/wikis/{slug}/settings?done=RenameWiki"),
        "DeleteAccount" => "/auth/logout".into(),
        "DeleteWiki" => where_to_restore(view, slug).await.into(),
        "Transfer" if output["moved"] == false => view.link_with("done", "Offer"),
        // These are on pages that are open to those who do not manage the wiki.
        "RevokeToken" | "AcceptProposal" | "RejectProposal" => view.link_with("done", operation),
        // The change may have ended the person's own right to manage the wiki.
        _ if view.slug.is_some() && Summary::find_managed(&view.context, slug).await.is_err() => {
            format!("/app?done={operation}")
        }
        _ => view.link_with("done", operation),
    }
}

/// Returns the page on which the person can restore the wiki that they have just deleted, or else
/// one that says who can.
async fn where_to_restore(view: &View, slug: &str) -> &'static str {
    let restorable = view.get(ListWikis {}).await.map(|mine| mine.deleted).unwrap_or_default();
    if restorable.iter().any(|wiki| wiki.slug.as_str() == slug) {
        "/app?done=DeleteWiki"
    } else if view.context.is_operator() {
        "/app/operator?done=DeleteWiki"
    } else {
        "/app?done=DeleteOthersWiki"
    }
}
