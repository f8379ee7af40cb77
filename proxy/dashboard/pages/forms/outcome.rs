//! What a person is shown once their form has been carried out.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::View;
use crate::dashboard::operations::wikis::{ListWikis, Summary};
use crate::outbound::issuer::texts;

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Redirect(String),
    /// It is shown at once, since no address may choose the words of a notice, or hold a secret.
    Report(Report),
    Token {
        slug: String,
        token: String,
        is_new_wiki: bool,
    },
}

/// What is put at the top of the page that the form was on.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub notices: Vec<String>,
    pub warnings: Vec<String>,
    pub to_copy: Vec<ToCopy>,
}

#[derive(Serialize, Deserialize)]
pub struct ToCopy {
    pub title: String,
    pub text: String,
}

fn text<'a>(value: &'a Value, name: &str) -> &'a str {
    value[name].as_str().unwrap_or_default()
}

fn items<'a>(value: &'a Value, name: &str) -> &'a [Value] {
    value[name].as_array().map_or(&[], Vec::as_slice)
}

fn owned_texts(value: &Value, name: &str) -> Vec<String> {
    texts(&value[name]).into_iter().map(str::to_owned).collect()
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
        Self::Redirect(match operation {
            "RenameWiki" => format!("/app/wikis/{slug}/settings?done=RenameWiki"),
            "DeleteAccount" => "/auth/logout".into(),
            "DeleteWiki" => where_to_restore(view, slug).await.into(),
            "Transfer" if output["moved"] == false => view.link_with("done", "Offer"),
            "RevokeToken" | "AcceptProposal" | "RejectProposal" => {
                view.link_with("done", operation)
            }
            // They may have given up their own right to manage the wiki.
            _ if view.slug.is_some() && Summary::find(&view.context, slug).await.is_err() => {
                format!("/app?done={operation}")
            }
            _ => view.link_with("done", operation),
        })
    }
}

async fn where_to_restore(view: &View, slug: &str) -> &'static str {
    let own = view.get(ListWikis {}).await.map(|found| found.deleted).unwrap_or_default();
    if own.iter().any(|wiki| wiki.slug.as_str() == slug) {
        "/app?done=DeleteWiki"
    } else if view.context.is_operator() {
        "/app/operator?done=DeleteWiki"
    } else {
        "/app?done=DeleteOthersWiki"
    }
}

impl Report {
    fn of(operation: &str, output: &Value) -> Option<Self> {
        let secret = |title: &str, name| {
            let title = format!("{title} Copy it now: it is not shown again.");
            let to_copy = vec![ToCopy { title, text: text(output, name).into() }];
            Self { to_copy, ..Self::default() }
        };
        let saying = |notices| Self { notices, ..Self::default() };
        Some(match operation {
            "Invite" | "InviteAgain" => Self::of_invitations(output),
            "InviteUser" => Self::of_operators_links(output),
            "Protect" => {
                let mut notices = vec![format!("{} is protected.", text(output, "path"))];
                notices.extend(owned_texts(output, "notes"));
                saying(notices)
            }
            "Unprotect" => saying(vec![match output["history_is_hidden"] == true {
                true => "The rule is removed. The earlier history there stays hidden.".into(),
                false => "The rule is removed. The history there is open too.".into(),
            }]),
            "Undo" => {
                let mut notices = vec![match output["revision"].is_null() {
                    true => "There was nothing to undo.".to_owned(),
                    false => "It is undone.".to_owned(),
                }];
                for (file, why) in output["not_undone"].as_object().into_iter().flatten() {
                    let why = why.as_str().unwrap_or_default();
                    notices.push(format!("{file} stays as it is: {why}."));
                }
                saying(notices)
            }
            "CreateWebhook" => secret("The secret for checking its signatures.", "secret"),
            "CreateShare" => secret("Whoever has this link can read the page.", "link"),
            "CreateManagementToken" => secret("Your management token.", "token"),
            _ => return None,
        })
    }

    fn of_invitations(output: &Value) -> Self {
        let mut report = Self { warnings: owned_texts(output, "notes"), ..Self::default() };
        for (name, opening) in [
            ("added", "Shared with"),
            ("mailed", "A mail is on its way to"),
            ("ignored", "These name nobody, and were left out:"),
        ] {
            let all = texts(&output[name]).join(", ");
            report.notices.extend((!all.is_empty()).then(|| format!("{opening} {all}.")));
        }
        for link in items(output, "links") {
            let email = text(link, "email");
            let title =
                format!("Send this to {email} alone. Whoever has the link gets their place:");
            report.to_copy.push(ToCopy { title, text: text(link, "message").into() });
        }
        let message = text(output, "message");
        if !message.is_empty() && report.to_copy.iter().all(|other| other.text != message) {
            let title = match items(output, "mailed").is_empty() && report.to_copy.is_empty() {
                true => "No mail goes out. Send them this:",
                false => "The others get no mail. Send them this:",
            };
            report.to_copy.push(ToCopy { title: title.into(), text: message.into() });
        }
        report
    }

    fn of_operators_links(output: &Value) -> Self {
        let mut report = Self::default();
        for link in items(output, "links") {
            let email = text(link, "email");
            if link["is_mailed"] == true {
                report.notices.push(format!("A mail with the link is on its way to {email}."));
            }
            report.warnings.extend(owned_texts(link, "notes"));
            let title = format!(
                "This link works once, for three days. Whoever has it can sign in as {email}:"
            );
            report.to_copy.push(ToCopy { title, text: text(link, "link").into() });
        }
        report
    }
}

/// Words for what has just been done. They come from here, so a link cannot choose them.
pub fn words_for(done: &str) -> Option<&'static str> {
    Some(match done {
        "ChangeAccount" | "ChangeGrant" | "ChangeSettings" | "ChangeUser" | "DisableWiki"
        | "RenamePasskey" => "Saved.",
        "RemoveGrant" | "RemoveDomain" | "RemoveMirror" | "FreeSeat" | "RemoveFromTeam" => {
            "Removed."
        }
        "RevokeShare" => "The link is revoked.",
        "AcceptProposal" => "The proposal is published.",
        "RejectProposal" => "The proposal is closed.",
        "StartWatching" => "You are watching it.",
        "StopWatching" => "You have stopped watching it.",
        "TestWebhook" => "A test is on its way. Reload this page for its result.",
        "RemoveWebhook" => "The webhook is removed.",
        "AddToTeam" => "Added.",
        "CreateTeam" => "The team is created.",
        "DeleteTeam" => "The team is deleted, with its grants.",
        "AddPasskey" => "The passkey is added.",
        "RemovePasskey" => "The passkey is removed, and other sessions that it began are ended.",
        "SetMirror" | "RunMirror" => "The mirror is running. Reload this page for its result.",
        "Decline" => "The request is declined.",
        "Offer" => "They are an owner now. To finish, they choose themselves on this page.",
        "Transfer" => "The wiki has its new owner.",
        "RevokeToken" | "RevokeManagementToken" => "The token is revoked.",
        "RenameWiki" => "The wiki has its new address. Give that to connected agents and scripts.",
        "AddDomain" => "Added. Now make its two DNS records.",
        "VerifyDomain" => "The domain is verified.",
        "DeleteWiki" => "The wiki is deleted. You can restore it below, for 30 days.",
        "DeleteOthersWiki" => "The wiki is deleted. Its first owner can restore it for 30 days.",
        "ConfirmHeld" => "It works again.",
        "EndHeld" => "It is ended.",
        "ConfirmAddress" => "A mail is on its way. Open its link in this browser.",
        "RestoreWiki" => {
            "The wiki is back. Its tokens, share links, webhooks, domains and mirror need to be made again."
        }
        "EndSession" => "That session is ended.",
        "Disconnect" => "The app is disconnected.",
        "Unlink" => "The account is unlinked.",
        _ => return None,
    })
}
