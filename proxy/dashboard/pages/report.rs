//! Puts an operation's output into words, for the top of the page that its form was on.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::json_fields::{items, text, texts};

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub notices: Vec<String>,
    pub warnings: Vec<String>,
    pub to_copy: Vec<ToCopy>,
}

/// A text that is shown with a button that copies it.
#[derive(Serialize, Deserialize)]
pub struct ToCopy {
    pub title: String,
    pub text: String,
}

impl Report {
    /// Returns `None` for an operation whose output needs no report.
    pub fn of(operation: &str, output: &Value) -> Option<Self> {
        Some(match operation {
            "Invite" | "InviteAgain" => Self::of_invitations(output),
            "InviteUser" => Self::of_operators_links(output),
            "Protect" => Self::of_protecting(output),
            "Unprotect" => Self::of_unprotecting(output),
            "Undo" => Self::of_undo(output),
            "CreateWebhook" => {
                Self::of_secret("The secret for checking its signatures.", text(output, "secret"))
            }
            "CreateShare" => {
                Self::of_secret("Whoever has this link can read the page.", text(output, "link"))
            }
            "CreateManagementToken" => {
                Self::of_secret("Your management token.", text(output, "token"))
            }
            _ => return None,
        })
    }

    fn of_secret(title: &str, secret: &str) -> Self {
        let title = format!("{title} Copy it now: it is not shown again.");
        Self { to_copy: vec![ToCopy { title, text: secret.into() }], ..Self::default() }
    }

    fn of_protecting(output: &Value) -> Self {
        let mut notices = vec![format!("{} is protected.", text(output, "path"))];
        notices.extend(texts(output, "notes"));
        Self { notices, ..Self::default() }
    }

    fn of_unprotecting(output: &Value) -> Self {
        let notice = if output["history_is_hidden"] == true {
            "The rule is removed. The earlier history there stays hidden."
        } else {
            "The rule is removed. The history there is open too."
        };
        Self { notices: vec![notice.into()], ..Self::default() }
    }

    fn of_undo(output: &Value) -> Self {
        let is_undone = !output["revision"].is_null();
        let summary = if is_undone { "It is undone." } else { "There was nothing to undo." };
        let mut notices = vec![summary.to_owned()];
        if let Some(not_undone) = output["not_undone"].as_object() {
            for (file, why) in not_undone {
                let why = why.as_str().unwrap_or_default();
                notices.push(format!("{file} stays as it is: {why}."));
            }
        }
        Self { notices, ..Self::default() }
    }

    fn of_invitations(output: &Value) -> Self {
        let mut report = Self { warnings: texts(output, "notes"), ..Self::default() };
        report.add_list("Shared with", &texts(output, "added"));
        report.add_list("A mail is on its way to", &texts(output, "mailed"));
        report.add_list("These name nobody, and were left out:", &texts(output, "ignored"));
        for link in items(output, "links") {
            let email = text(link, "email");
            let title =
                format!("Send this to {email} alone. Whoever has the link gets their place:");
            report.to_copy.push(ToCopy { title, text: text(link, "message").into() });
        }
        let message = text(output, "message");
        let is_shown_already = report.to_copy.iter().any(|other| other.text == message);
        if !message.is_empty() && !is_shown_already {
            let title = if items(output, "mailed").is_empty() && report.to_copy.is_empty() {
                "No mail goes out. Send them this:"
            } else {
                "The others get no mail. Send them this:"
            };
            report.to_copy.push(ToCopy { title: title.into(), text: message.into() });
        }
        report
    }

    /// Adds a notice that lists `names`, unless there are none.
    fn add_list(&mut self, opening: &str, names: &[String]) {
        let list = names.join(", ");
        if !list.is_empty() {
            self.notices.push(format!("{opening} {list}."));
        }
    }

    fn of_operators_links(output: &Value) -> Self {
        let mut report = Self::default();
        for link in items(output, "links") {
            let email = text(link, "email");
            if link["is_mailed"] == true {
                report.notices.push(format!("A mail with the link is on its way to {email}."));
            }
            report.warnings.extend(texts(link, "notes"));
            let title = format!(
                "This link works once, for three days. Whoever has it can sign in as {email}:"
            );
            report.to_copy.push(ToCopy { title, text: text(link, "link").into() });
        }
        report
    }
}
