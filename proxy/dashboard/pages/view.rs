//! One request for a dashboard page, as its template sees it.

use std::sync::Arc;

use askama::Template;
use axum::response::Response;
use http::StatusCode;

use crate::dashboard::operations::{Context, Operation};
use crate::guard::own_routes::Fields;
use crate::guard::route::Target;
use crate::outbound::issuer::texts;
use crate::web::{Refusal, render};

pub struct View {
    pub context: Context,
    pub slug: Option<String>,
    pub fields: Fields,
    /// Why the form that was just sent did nothing.
    pub refusal: Option<Refusal>,
    /// What the form that was just sent did.
    pub notices: Vec<String>,
    /// What it gave for copying, with its title.
    pub to_copy: Option<(&'static str, String)>,
    target: Arc<Target>,
}

impl View {
    pub fn new(
        context: Context,
        target: Arc<Target>,
        slug: Option<String>,
        fields: Fields,
    ) -> Self {
        Self { context, slug, fields, refusal: None, notices: Vec::new(), to_copy: None, target }
    }

    pub async fn get<O: Operation>(&self, operation: O) -> Result<O::Output, Refusal> {
        operation.run(&self.context).await
    }

    pub fn slug(&self) -> String {
        self.slug.clone().unwrap_or_default()
    }

    pub fn path(&self) -> &str {
        self.target.path.encoded()
    }

    pub fn show(&self, page: &impl Template) -> Result<Response, Refusal> {
        Ok(render(self.refusal.as_ref().map_or(StatusCode::OK, |refusal| refusal.status), page))
    }

    pub fn csrf_token(&self) -> &str {
        self.context.session().map_or("", |session| session.csrf_token().expose())
    }

    pub fn query(&self, name: &str) -> &str {
        self.fields.get(name).unwrap_or_default()
    }

    /// What was typed into a form that was refused, so that it need not be typed again.
    pub fn typed<'a>(&'a self, operation: &str, name: &str, otherwise: &'a str) -> &'a str {
        let was_refused = self.refusal.is_some() && self.fields.get("do") == Some(operation);
        self.fields.get(name).filter(|_| was_refused).unwrap_or(otherwise)
    }

    /// This page, with its search and its place in the list, and with `name` set.
    pub fn link_with(&self, name: &str, value: impl ToString) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        for kept in ["search", "offset"].into_iter().filter(|kept| *kept != name) {
            query.extend_pairs(self.fields.get(kept).map(|value| (kept, value)));
        }
        format!("{}?{}", self.path(), query.append_pair(name, &value.to_string()).finish())
    }

    /// Says whether the operation is one whose result is shown on the page that it was sent from.
    pub fn take_result(&mut self, operation: &str, output: &serde_json::Value) -> bool {
        let list =
            |name: &str| Some(texts(&output[name]).join(", ")).filter(|list| !list.is_empty());
        let (title, text) = match operation {
            "Invite" => {
                self.notices.extend(list("added").map(|all| format!("Shared with {all}.")));
                self.notices
                    .extend(list("mailed").map(|all| format!("A mail is on its way to {all}.")));
                self.notices.extend(
                    list("ignored")
                        .map(|all| format!("These name nobody, and were left out: {all}.")),
                );
                match list("mailed") {
                    Some(_) => ("The others get no mail. Send them this:", "message"),
                    None => ("No mail goes out. Send them this:", "message"),
                }
            }
            "InviteUser" => {
                self.notices.extend(
                    (output["is_mailed"] == true)
                        .then(|| "A mail with the link is on its way.".into()),
                );
                (
                    "This link works once, for three days. Whoever has it can sign in as them:",
                    "link",
                )
            }
            "Protect" => {
                self.notices
                    .extend(output["path"].as_str().map(|path| format!("{path} is protected.")));
                self.notices.extend(texts(&output["notes"]).into_iter().map(str::to_owned));
                return true;
            }
            "Unprotect" => {
                let notice = match output["history_is_hidden"] == true {
                    true => "The rule is removed. The earlier history there stays hidden.",
                    false => "The rule is removed. The history there is open too.",
                };
                self.notices.push(notice.into());
                return true;
            }
            "Undo" => {
                self.notices.push(
                    if output["revision"].is_null() {
                        "There was nothing to undo."
                    } else {
                        "It is undone."
                    }
                    .into(),
                );
                let left = output["not_undone"].as_object().into_iter().flatten();
                self.notices.extend(left.map(|(file, why)| {
                    format!("{file} stays as it is: {}.", why.as_str().unwrap_or_default())
                }));
                return true;
            }
            "CreateWebhook" => (
                "The secret for checking its signatures. Copy it now: it is not shown again.",
                "secret",
            ),
            "CreateShare" => (
                "Whoever has this link can read the page. Copy it now: it is not shown again.",
                "link",
            ),
            "CreateManagementToken" => {
                ("Your management token. Copy it now: it is not shown again.", "token")
            }
            _ => return false,
        };
        self.to_copy = output[text].as_str().map(|text| (title, text.to_owned()));
        true
    }

    /// Words for what has just been done. They come from here, so a link cannot choose them.
    pub fn done(&self) -> Option<&'static str> {
        Some(match self.fields.get("done").filter(|_| self.fields.get("do").is_none())? {
            "ChangeGrant" | "ChangeSettings" | "ChangeUser" | "DisableWiki" | "RenamePasskey" => {
                "Saved."
            }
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
            "RemovePasskey" => {
                "The passkey is removed, and other sessions that it began are ended."
            }
            "SetMirror" | "RunMirror" => "The mirror is running. Reload this page for its result.",
            "Decline" => "The request is declined.",
            "Offer" => "They are an owner now. To finish, they choose themselves on this page.",
            "Transfer" => "The wiki has its new owner.",
            "RevokeToken" | "RevokeManagementToken" => "The token is revoked.",
            "RenameWiki" => {
                "The wiki has its new address. Give that to connected agents and scripts."
            }
            "AddDomain" => "Added. Now make its two DNS records.",
            "VerifyDomain" => "The domain is verified.",
            "DeleteWiki" => "The wiki is deleted. You can restore it for 30 days.",
            "RestoreWiki" => {
                "The wiki is back. Its tokens, domains and mirror need to be made again."
            }
            "EndSession" => "That session is ended.",
            "Disconnect" => "The app is disconnected.",
            "Unlink" => "The account is unlinked.",
            _ => return None,
        })
    }
}
