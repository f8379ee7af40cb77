//! Asks before a button removes what cannot simply be put back. Taking access away is never asked
//! about, since that must be quick.

use askama::Template;
use axum::response::Response;

use super::View;
use crate::web::Refusal;

#[derive(Template)]
#[template(path = "question.html")]
struct QuestionPage<'a> {
    view: &'a View,
    question: String,
    consequence: &'static str,
    button: &'static str,
}

/// Returns the page that asks, unless this operation needs no question or has had its answer.
pub fn ask_first(view: &View, operation: &str) -> Option<Result<Response, Refusal>> {
    if view.fields.get("confirmed").is_some() {
        return None;
    }
    let about = view.query("about");
    let (question, consequence, button) = match operation {
        "DeleteTeam" => (
            format!("Delete the team {about}?"),
            "Its grants and its place in every rule end, with the tokens and apps that rested on \
             them. A new team of that name gets none of them back.",
            "Delete team",
        ),
        "RemoveWebhook" => (
            format!("Remove the webhook at {about}?"),
            "What it has not been sent yet is dropped, and its secret is forgotten.",
            "Remove",
        ),
        "RemoveMirror" => (
            format!("Remove the mirror at {about}?"),
            "Its token or deploy key is forgotten. The other repository stays as it is.",
            "Remove",
        ),
        "RemoveDomain" => (
            format!("Remove the domain {about}?"),
            "Links to it stop working. To use it again, you must verify it again.",
            "Remove",
        ),
        "RemovePasskey" => (
            format!("Remove the passkey {about}?"),
            "It no longer signs you in, and the other sessions that it began end.",
            "Remove",
        ),
        "Unprotect" if view.fields.get("history").is_some() => (
            format!("Open the history of {about}?"),
            "All who read this wiki's history can then read what was there while it was protected.",
            "Open the history",
        ),
        "Unprotect" => (
            format!("Unprotect {about}?"),
            "Its rule is removed. All who can read this wiki can then read it.",
            "Unprotect",
        ),
        _ => return None,
    };
    Some(view.show(&QuestionPage { view, question, consequence, button }))
}
