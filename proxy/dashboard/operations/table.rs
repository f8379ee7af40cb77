//! Every management operation, with its route.

use http::{Method, StatusCode};

use super::Context;
use super::account::*;
use super::audit::*;
use super::domains::*;
use super::held::*;
use super::invitations::*;
use super::management_tokens::*;
use super::mirror::*;
use super::operator::*;
use super::passkeys::*;
use super::protection::*;
use super::review::*;
use super::sharing::*;
use super::teams::*;
use super::tokens::*;
use super::watches::*;
use super::webhooks::*;
use super::wikis::*;
use crate::web::Refusal;
use crate::web::operation::{Callable, OperationContext};
use crate::web::schema::{self, Object, Parameters};

/// Whatever yields a credential or a page's text is for people alone.
#[derive(PartialEq)]
pub enum Callers {
    People,
    /// Those with a management token too.
    Scripts,
}

pub struct Entry {
    pub callers: Callers,
    pub method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub status: StatusCode,
    pub callable: Callable<Context>,
}

macro_rules! table {
    ($($method:ident $path:literal, $operation:ident, $status:ident, $callers:ident, $summary:literal;)*) => {
        pub static TABLE: &[Entry] = &[$(Entry {
            callers: Callers::$callers,
            method: Method::$method,
            path: $path,
            id: stringify!($operation),
            summary: $summary,
            status: StatusCode::$status,
            callable: Callable::of::<$operation>(),
        }),*];
    };
}

table! {
    GET "/api/me", GetAccount, OK, Scripts, "Get my account and its plan";
    PATCH "/api/me", ChangeAccount, OK, People, "Change my name";
    POST "/api/me/address/confirm", ConfirmAddress, OK, People, "Mail me a link that confirms my address";
    GET "/api/me/held", ListHeld, OK, People, "List my credentials that a restore has brought back";
    POST "/api/me/held/{id}/confirm", ConfirmHeld, OK, People, "Let one of them work again";
    DELETE "/api/me/held/{id}", EndHeld, OK, People, "End one of them";
    DELETE "/api/me", DeleteAccount, OK, People, "Delete my account";
    DELETE "/api/me/identities", Unlink, OK, People, "Unlink one of the accounts that I sign in with";
    GET "/api/me/sessions", ListSessions, OK, People, "List my sessions";
    DELETE "/api/me/sessions/{id}", EndSession, OK, People, "End one of my sessions";
    GET "/api/me/clients", ListClients, OK, People, "List the OAuth clients that act for me";
    DELETE "/api/me/clients/{id}", Disconnect, OK, People, "Disconnect one of them";
    GET "/api/me/passkeys", ListPasskeys, OK, People, "List my passkeys";
    PATCH "/api/me/passkeys/{id}", RenamePasskey, OK, People, "Name one of them";
    DELETE "/api/me/passkeys/{id}", RemovePasskey, OK, People, "Remove one of them";
    GET "/api/me/management-tokens", ListManagementTokens, OK, People, "List my management tokens";
    POST "/api/me/management-tokens", CreateManagementToken, CREATED, People, "Make one";
    DELETE "/api/me/management-tokens/{id}", RevokeManagementToken, OK, People, "Revoke one";
    GET "/api/me/search", SearchMyWikis, OK, People, "Search all my wikis";
    GET "/api/me/watches", ListWatches, OK, People, "List what I am mailed about";
    POST "/api/me/watches", StartWatching, CREATED, People, "Watch a page or a wiki";
    DELETE "/api/me/watches/{id}", StopWatching, OK, People, "Stop watching it";
    POST "/api/me/requests", AskForAccess, OK, Scripts, "Ask a wiki's owners for access";
    POST "/api/me/deleted-wikis/{id}/restore", RestoreWiki, OK, Scripts, "Restore a wiki of mine; as an operator, anyone's";

    GET "/api/wikis", ListWikis, OK, Scripts, "List my wikis, those shared with me, and those that I can restore";
    POST "/api/wikis", CreateWiki, CREATED, Scripts, "Create a wiki, with a first token";
    GET "/api/wikis/{slug}", GetWiki, OK, Scripts, "Get a wiki, with its use against its plan";
    POST "/api/wikis/{slug}/rename", RenameWiki, OK, Scripts, "Change its slug";
    DELETE "/api/wikis/{slug}", DeleteWiki, OK, Scripts, "Delete a wiki";
    GET "/api/wikis/{slug}/settings", GetSettings, OK, Scripts, "Get its settings";
    PATCH "/api/wikis/{slug}/settings", ChangeSettings, OK, Scripts, "Change its settings";
    GET "/api/wikis/{slug}/grants", ListGrants, OK, Scripts, "List its grants, and who has asked for one";
    POST "/api/wikis/{slug}/grants", Invite, CREATED, Scripts, "Share it";
    POST "/api/wikis/{slug}/invitations", InviteAgain, CREATED, People, "Mail an invitation again, or get one to copy";
    PATCH "/api/wikis/{slug}/grants/{*subject}", ChangeGrant, OK, Scripts, "Change, suspend or approve a grant";
    DELETE "/api/wikis/{slug}/grants/{*subject}", RemoveGrant, OK, Scripts, "Remove a grant";
    DELETE "/api/wikis/{slug}/requests/{user}", Decline, OK, Scripts, "Decline a request for access";
    DELETE "/api/wikis/{slug}/seats/{user}", FreeSeat, OK, Scripts, "Free the place of one who came in by a group";
    GET "/api/wikis/{slug}/access", Explain, OK, Scripts, "Say what someone can do, and why";
    POST "/api/wikis/{slug}/transfer", Transfer, OK, Scripts, "Give it to another user";
    GET "/api/wikis/{slug}/protections", ListProtections, OK, Scripts, "List its protected pages and folders";
    POST "/api/wikis/{slug}/protections", Protect, CREATED, Scripts, "Protect a page or a folder, in place of the rule that it had";
    DELETE "/api/wikis/{slug}/protections/{*path}", Unprotect, OK, Scripts, "Remove a rule";
    GET "/api/wikis/{slug}/shares", ListShares, OK, Scripts, "List its share links";
    POST "/api/wikis/{slug}/shares", CreateShare, CREATED, People, "Make a link that shows one page";
    DELETE "/api/wikis/{slug}/shares/{id}", RevokeShare, OK, Scripts, "Revoke a share link";
    GET "/api/wikis/{slug}/tokens", ListTokens, OK, Scripts, "List its tokens; or my own, if I am not an owner";
    POST "/api/wikis/{slug}/tokens", CreateToken, CREATED, People, "Make a token that acts as me";
    POST "/api/wikis/{slug}/tokens/{id}/regenerate", RegenerateToken, CREATED, People, "Replace a token of mine";
    DELETE "/api/wikis/{slug}/tokens/{id}", RevokeToken, OK, Scripts, "Revoke a token";
    GET "/api/wikis/{slug}/domains", ListDomains, OK, Scripts, "List its custom domains";
    POST "/api/wikis/{slug}/domains", AddDomain, CREATED, Scripts, "Claim a domain";
    POST "/api/wikis/{slug}/domains/{domain}/verify", VerifyDomain, OK, Scripts, "Look for a domain's TXT record";
    DELETE "/api/wikis/{slug}/domains/{domain}", RemoveDomain, OK, Scripts, "Remove a domain";
    GET "/api/wikis/{slug}/mirror", GetMirror, OK, Scripts, "Get its git mirror, with the last result";
    PUT "/api/wikis/{slug}/mirror", SetMirror, OK, People, "Set up its mirror, or change it";
    POST "/api/wikis/{slug}/mirror/run", RunMirror, OK, Scripts, "Have its mirror run now";
    DELETE "/api/wikis/{slug}/mirror", RemoveMirror, OK, Scripts, "Remove its mirror, and forget the secret";
    POST "/api/wikis/{slug}/proposals/{id}/accept", AcceptProposal, OK, People, "Accept a proposal, as an editor";
    POST "/api/wikis/{slug}/proposals/{id}/reject", RejectProposal, OK, People, "Reject a proposal, or withdraw my own";
    GET "/api/wikis/{slug}/activity", GetActivity, OK, People, "List what each person, token and client changed";
    POST "/api/wikis/{slug}/undo", Undo, OK, People, "Take back all that one of them did since a time";
    GET "/api/wikis/{slug}/webhooks", ListWebhooks, OK, Scripts, "List its webhooks, with their latest deliveries";
    POST "/api/wikis/{slug}/webhooks", CreateWebhook, CREATED, People, "Add a webhook";
    POST "/api/wikis/{slug}/webhooks/{id}/test", TestWebhook, OK, Scripts, "Send it a ping, and what is waiting";
    DELETE "/api/wikis/{slug}/webhooks/{id}", RemoveWebhook, OK, Scripts, "Remove a webhook";
    GET "/api/wikis/{slug}/audit", WikiAudit, OK, Scripts, "Read its audit log";

    GET "/api/operator/users", AllUsers, OK, Scripts, "List users";
    PATCH "/api/operator/users/{id}", ChangeUser, OK, Scripts, "Set a user's plan, make them a member, or disable them";
    POST "/api/operator/invitations", InviteUser, CREATED, People, "Make a one-time link that signs someone in";
    GET "/api/operator/teams", AllTeams, OK, Scripts, "List the teams, with their members";
    POST "/api/operator/teams", CreateTeam, CREATED, Scripts, "Create a team";
    DELETE "/api/operator/teams/{name}", DeleteTeam, OK, Scripts, "Delete a team, and its grants";
    POST "/api/operator/teams/{name}/members", AddToTeam, OK, Scripts, "Add people to a team";
    DELETE "/api/operator/teams/{name}/members/{who}", RemoveFromTeam, OK, Scripts, "Take someone out of a team";
    GET "/api/operator/wikis", AllWikis, OK, Scripts, "List wikis, with their disk use and which are awake";
    PATCH "/api/operator/wikis/{slug}", DisableWiki, OK, Scripts, "Disable or enable a wiki";
    GET "/api/operator/plans", AllPlans, OK, Scripts, "List the plans";
    GET "/api/operator/audit", PlatformAudit, OK, Scripts, "Read the whole audit log";
}

pub fn named(id: &str) -> Option<&'static Entry> {
    TABLE.iter().find(|entry| entry.id == id)
}

pub fn read<T: serde::de::DeserializeOwned>(arguments: Object) -> Result<T, Refusal> {
    schema::read(arguments).map_err(Context::invalid_arguments)
}

impl Entry {
    /// Arguments from a path, a query or a form, where every value is a text. A later one wins.
    pub fn arguments<'a>(&self, texts: impl IntoIterator<Item = (&'a str, &'a str)>) -> Object {
        let (parameters, mut arguments) = (Parameters::of(&(self.callable.input)()), Object::new());
        for (name, text) in texts {
            let value = match parameters.type_of(name) {
                Some("integer" | "boolean") if text.is_empty() => continue,
                Some("integer" | "boolean") => text.parse().unwrap_or_else(|_| text.into()),
                Some("array") => {
                    let earlier = arguments.remove(name).and_then(|list| list.as_array().cloned());
                    earlier.into_iter().flatten().chain([text.into()]).collect()
                }
                _ => text.into(),
            };
            arguments.insert(name.into(), value);
        }
        arguments
    }
}
