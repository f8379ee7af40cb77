//! Asks before a button removes what cannot simply be put back. Taking access away is never asked
//! about, since that must be quick.

use askama::Template;

use super::View;

#[derive(Template)]
#[template(path = "question.html")]
pub struct QuestionPage<'a> {
    view: &'a View,
    question: String,
    consequence: &'static str,
    button: &'static str,
}

/// Returns the page that asks, unless this operation needs no question or has had its answer.
pub fn page_for<'a>(view: &'a View, operation: &str) -> Option<QuestionPage<'a>> {
    if view.fields.get("confirmed").is_some() {
        return None;
    }
    let about = view.field("about");
    let page = match operation {
        "DeleteTeam" => QuestionPage {
            view,
            question: format!("Delete the team {about}?"),
            consequence: "Its grants and its place in every rule end, with the tokens and apps \
                          that rested on them. A new team of that name gets none of them back.",
            button: "Delete team",
        },
        "RemoveWebhook" => QuestionPage {
            view,
            question: format!("Remove the webhook at {about}?"),
            consequence: "What it has not been sent yet is dropped, and its secret is forgotten.",
            button: "Remove",
        },
        "RemoveMirror" => QuestionPage {
            view,
            question: format!("Remove the mirror at {about}?"),
            consequence: "Its token or deploy key is forgotten. The other repository stays as it \
                          is.",
            button: "Remove",
        },
        "RemoveDomain" => QuestionPage {
            view,
            question: format!("Remove the domain {about}?"),
            consequence: "Links to it stop working. To use it again, you must verify it again.",
            button: "Remove",
        },
        "RemovePasskey" => QuestionPage {
            view,
            question: format!("Remove the passkey {about}?"),
            consequence: "It no longer signs you in, and the other sessions that it began end.",
            button: "Remove",
        },
        "Unprotect" if view.fields.get("history").is_some() => QuestionPage {
            view,
            question: format!("Open the history of {about}?"),
            consequence: "All who read this wiki's history can then read what was there while \
                          it was protected.",
            button: "Open the history",
        },
        "Unprotect" => QuestionPage {
            view,
            question: format!("Unprotect {about}?"),
            consequence: "Its rule is removed. All who can read this wiki can then read it.",
            button: "Unprotect",
        },
        _ => return None,
    };
    Some(page)
}
