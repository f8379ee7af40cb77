//! Every management operation, with its route.

use std::sync::LazyLock;

use http::{Method, StatusCode};

use super::access_requests::{AskForAccess, Decline};
use super::account::{ChangeAccount, ConfirmAddress, DeleteAccount, GetAccount, Unlink};
use super::audit::{PlatformAudit, WikiAudit};
use super::clients::{Disconnect, ListClients};
use super::domains::{AddDomain, ListDomains, RemoveDomain, VerifyDomain};
use super::entry::Callers::{People, Scripts};
use super::entry::{Entry, entry};
use super::explain::Explain;
use super::held::{ConfirmHeld, EndHeld, ListHeld};
use super::invitations::{Invite, InviteAgain};
use super::management_tokens::{
    CreateManagementToken, ListManagementTokens, RevokeManagementToken,
};
use super::mirror::{GetMirror, RemoveMirror, RunMirror, SetMirror};
use super::operator::{AllPlans, AllUsers, AllWikis, ChangeUser, DisableWiki, InviteUser};
use super::passkeys::{ListPasskeys, RemovePasskey, RenamePasskey};
use super::protection::{ListProtections, Protect, Unprotect};
use super::review::{InWiki, SearchMyWikis};
use super::sessions::{EndSession, ListSessions};
use super::shares::{CreateShare, ListShares, RevokeShare};
use super::sharing::{ChangeGrant, FreeSeat, ListGrants, RemoveGrant, Transfer};
use super::teams::{AddToTeam, AllTeams, CreateTeam, DeleteTeam, RemoveFromTeam};
use super::tokens::{CreateToken, ListTokens, RegenerateToken, RevokeToken};
use super::watches::{ListWatches, StartWatching, StopWatching};
use super::webhooks::{CreateWebhook, ListWebhooks, RemoveWebhook, TestWebhook};
use super::wikis::{
    ChangeSettings, CreateWiki, DeleteWiki, GetSettings, GetWiki, ListWikis, RenameWiki,
    RestoreWiki,
};
use crate::operations::activity::GetActivity;
use crate::operations::proposals::{AcceptProposal, RejectProposal};
use crate::operations::undoing::Undo;

pub static TABLE: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let mut table = account_entries();
    table.extend(wiki_entries());
    table.extend(operator_entries());
    table
});

/// Finds the entry with this id.
pub fn named(id: &str) -> Option<&'static Entry> {
    TABLE.iter().find(|entry| entry.id == id)
}

fn account_entries() -> Vec<Entry> {
    vec![
        entry::<GetAccount>(Method::GET, "/api/me", Scripts, "Get my account and its plan"),
        entry::<ChangeAccount>(Method::PATCH, "/api/me", People, "Change my name"),
        entry::<ConfirmAddress>(
            Method::POST,
            "/api/me/address/confirm",
            People,
            "Mail me a link that confirms my address",
        ),
        entry::<ListHeld>(
            Method::GET,
            "/api/me/held",
            People,
            "List my credentials that a restore has brought back",
        ),
        entry::<ConfirmHeld>(
            Method::POST,
            "/api/me/held/{id}/confirm",
            People,
            "Let one of them work again",
        ),
        entry::<EndHeld>(Method::DELETE, "/api/me/held/{id}", People, "End one of them"),
        entry::<DeleteAccount>(Method::DELETE, "/api/me", People, "Delete my account"),
        entry::<Unlink>(
            Method::DELETE,
            "/api/me/identities",
            People,
            "Unlink one of the accounts that I sign in with",
        ),
        entry::<ListSessions>(Method::GET, "/api/me/sessions", People, "List my sessions"),
        entry::<EndSession>(
            Method::DELETE,
            "/api/me/sessions/{id}",
            People,
            "End one of my sessions",
        ),
        entry::<ListClients>(
            Method::GET,
            "/api/me/clients",
            People,
            "List the OAuth clients that act for me",
        ),
        entry::<Disconnect>(
            Method::DELETE,
            "/api/me/clients/{id}",
            People,
            "Disconnect one of them",
        ),
        entry::<ListPasskeys>(Method::GET, "/api/me/passkeys", People, "List my passkeys"),
        entry::<RenamePasskey>(Method::PATCH, "/api/me/passkeys/{id}", People, "Name one of them"),
        entry::<RemovePasskey>(
            Method::DELETE,
            "/api/me/passkeys/{id}",
            People,
            "Remove one of them",
        ),
        entry::<ListManagementTokens>(
            Method::GET,
            "/api/me/management-tokens",
            People,
            "List my management tokens",
        ),
        entry::<CreateManagementToken>(
            Method::POST,
            "/api/me/management-tokens",
            People,
            "Make one",
        )
        .with_status(StatusCode::CREATED),
        entry::<RevokeManagementToken>(
            Method::DELETE,
            "/api/me/management-tokens/{id}",
            People,
            "Revoke one",
        ),
        entry::<SearchMyWikis>(Method::GET, "/api/me/search", People, "Search all my wikis"),
        entry::<ListWatches>(Method::GET, "/api/me/watches", People, "List what I am mailed about"),
        entry::<StartWatching>(Method::POST, "/api/me/watches", People, "Watch a page or a wiki")
            .with_status(StatusCode::CREATED),
        entry::<StopWatching>(Method::DELETE, "/api/me/watches/{id}", People, "Stop watching it"),
        entry::<AskForAccess>(
            Method::POST,
            "/api/me/requests",
            Scripts,
            "Ask a wiki's owners for access",
        ),
        entry::<RestoreWiki>(
            Method::POST,
            "/api/me/deleted-wikis/{id}/restore",
            Scripts,
            "Restore a wiki of mine; as an operator, anyone's",
        ),
    ]
}

fn wiki_entries() -> Vec<Entry> {
    vec![
        entry::<ListWikis>(
            Method::GET,
            "/api/wikis",
            Scripts,
            "List my wikis, those shared with me, and those that I can restore",
        ),
        entry::<CreateWiki>(
            Method::POST,
            "/api/wikis",
            Scripts,
            "Create a wiki, with a first token",
        )
        .with_status(StatusCode::CREATED),
        entry::<GetWiki>(
            Method::GET,
            "/api/wikis/{slug}",
            Scripts,
            "Get a wiki, with its use against its plan",
        ),
        entry::<RenameWiki>(Method::POST, "/api/wikis/{slug}/rename", Scripts, "Change its slug"),
        entry::<DeleteWiki>(Method::DELETE, "/api/wikis/{slug}", Scripts, "Delete a wiki"),
        entry::<GetSettings>(
            Method::GET,
            "/api/wikis/{slug}/settings",
            Scripts,
            "Get its settings",
        ),
        entry::<ChangeSettings>(
            Method::PATCH,
            "/api/wikis/{slug}/settings",
            Scripts,
            "Change its settings",
        ),
        entry::<ListGrants>(
            Method::GET,
            "/api/wikis/{slug}/grants",
            Scripts,
            "List its grants, and who has asked for one",
        ),
        entry::<Invite>(Method::POST, "/api/wikis/{slug}/grants", Scripts, "Share it")
            .with_status(StatusCode::CREATED),
        entry::<InviteAgain>(
            Method::POST,
            "/api/wikis/{slug}/invitations",
            People,
            "Mail an invitation again, or get one to copy",
        )
        .with_status(StatusCode::CREATED),
        entry::<ChangeGrant>(
            Method::PATCH,
            "/api/wikis/{slug}/grants/{*subject}",
            Scripts,
            "Change, suspend or approve a grant",
        ),
        entry::<RemoveGrant>(
            Method::DELETE,
            "/api/wikis/{slug}/grants/{*subject}",
            Scripts,
            "Remove a grant",
        ),
        entry::<Decline>(
            Method::DELETE,
            "/api/wikis/{slug}/requests/{user}",
            Scripts,
            "Decline a request for access",
        ),
        entry::<FreeSeat>(
            Method::DELETE,
            "/api/wikis/{slug}/seats/{user}",
            Scripts,
            "Free the place of one who came in by a group",
        ),
        entry::<Explain>(
            Method::GET,
            "/api/wikis/{slug}/access",
            Scripts,
            "Say what someone can do, and why",
        ),
        entry::<Transfer>(
            Method::POST,
            "/api/wikis/{slug}/transfer",
            Scripts,
            "Give it to another user",
        ),
        entry::<ListProtections>(
            Method::GET,
            "/api/wikis/{slug}/protections",
            Scripts,
            "List its protected pages and folders",
        ),
        entry::<Protect>(
            Method::POST,
            "/api/wikis/{slug}/protections",
            Scripts,
            "Protect a page or a folder, in place of the rule that it had",
        )
        .with_status(StatusCode::CREATED),
        entry::<Unprotect>(
            Method::DELETE,
            "/api/wikis/{slug}/protections/{*path}",
            Scripts,
            "Remove a rule",
        ),
        entry::<ListShares>(
            Method::GET,
            "/api/wikis/{slug}/shares",
            Scripts,
            "List its share links",
        ),
        entry::<CreateShare>(
            Method::POST,
            "/api/wikis/{slug}/shares",
            People,
            "Make a link that shows one page",
        )
        .with_status(StatusCode::CREATED),
        entry::<RevokeShare>(
            Method::DELETE,
            "/api/wikis/{slug}/shares/{id}",
            Scripts,
            "Revoke a share link",
        ),
        entry::<ListTokens>(
            Method::GET,
            "/api/wikis/{slug}/tokens",
            Scripts,
            "List its tokens; or my own, if I am not an owner",
        ),
        entry::<CreateToken>(
            Method::POST,
            "/api/wikis/{slug}/tokens",
            People,
            "Make a token that acts as me",
        )
        .with_status(StatusCode::CREATED),
        entry::<RegenerateToken>(
            Method::POST,
            "/api/wikis/{slug}/tokens/{id}/regenerate",
            People,
            "Replace a token of mine",
        )
        .with_status(StatusCode::CREATED),
        entry::<RevokeToken>(
            Method::DELETE,
            "/api/wikis/{slug}/tokens/{id}",
            Scripts,
            "Revoke a token",
        ),
        entry::<ListDomains>(
            Method::GET,
            "/api/wikis/{slug}/domains",
            Scripts,
            "List its custom domains",
        ),
        entry::<AddDomain>(Method::POST, "/api/wikis/{slug}/domains", Scripts, "Claim a domain")
            .with_status(StatusCode::CREATED),
        entry::<VerifyDomain>(
            Method::POST,
            "/api/wikis/{slug}/domains/{domain}/verify",
            Scripts,
            "Look for a domain's TXT record",
        ),
        entry::<RemoveDomain>(
            Method::DELETE,
            "/api/wikis/{slug}/domains/{domain}",
            Scripts,
            "Remove a domain",
        ),
        entry::<GetMirror>(
            Method::GET,
            "/api/wikis/{slug}/mirror",
            Scripts,
            "Get its git mirror, with the last result",
        ),
        entry::<SetMirror>(
            Method::PUT,
            "/api/wikis/{slug}/mirror",
            People,
            "Set up its mirror, or change it",
        ),
        entry::<RunMirror>(
            Method::POST,
            "/api/wikis/{slug}/mirror/run",
            Scripts,
            "Have its mirror run now",
        ),
        entry::<RemoveMirror>(
            Method::DELETE,
            "/api/wikis/{slug}/mirror",
            Scripts,
            "Remove its mirror, and forget the secret",
        ),
        entry::<InWiki<AcceptProposal>>(
            Method::POST,
            "/api/wikis/{slug}/proposals/{id}/accept",
            People,
            "Accept a proposal, as an editor",
        ),
        entry::<InWiki<RejectProposal>>(
            Method::POST,
            "/api/wikis/{slug}/proposals/{id}/reject",
            People,
            "Reject a proposal, or withdraw my own",
        ),
        entry::<InWiki<GetActivity>>(
            Method::GET,
            "/api/wikis/{slug}/activity",
            People,
            "List what each person, token and client changed",
        ),
        entry::<InWiki<Undo>>(
            Method::POST,
            "/api/wikis/{slug}/undo",
            People,
            "Take back all that one of them did since a time",
        ),
        entry::<ListWebhooks>(
            Method::GET,
            "/api/wikis/{slug}/webhooks",
            Scripts,
            "List its webhooks, with their latest deliveries",
        ),
        entry::<CreateWebhook>(Method::POST, "/api/wikis/{slug}/webhooks", People, "Add a webhook")
            .with_status(StatusCode::CREATED),
        entry::<TestWebhook>(
            Method::POST,
            "/api/wikis/{slug}/webhooks/{id}/test",
            Scripts,
            "Send it a ping, and what is waiting",
        ),
        entry::<RemoveWebhook>(
            Method::DELETE,
            "/api/wikis/{slug}/webhooks/{id}",
            Scripts,
            "Remove a webhook",
        ),
        entry::<WikiAudit>(Method::GET, "/api/wikis/{slug}/audit", Scripts, "Read its audit log"),
    ]
}

fn operator_entries() -> Vec<Entry> {
    vec![
        entry::<AllUsers>(Method::GET, "/api/operator/users", Scripts, "List users"),
        entry::<ChangeUser>(
            Method::PATCH,
            "/api/operator/users/{id}",
            Scripts,
            "Set a user's plan, make them a member, or disable them",
        ),
        entry::<InviteUser>(
            Method::POST,
            "/api/operator/invitations",
            People,
            "Make a one-time link that signs someone in",
        )
        .with_status(StatusCode::CREATED),
        entry::<AllTeams>(
            Method::GET,
            "/api/operator/teams",
            Scripts,
            "List the teams, with their members",
        ),
        entry::<CreateTeam>(Method::POST, "/api/operator/teams", Scripts, "Create a team")
            .with_status(StatusCode::CREATED),
        entry::<DeleteTeam>(
            Method::DELETE,
            "/api/operator/teams/{name}",
            Scripts,
            "Delete a team, and its grants",
        ),
        entry::<AddToTeam>(
            Method::POST,
            "/api/operator/teams/{name}/members",
            Scripts,
            "Add people to a team",
        ),
        entry::<RemoveFromTeam>(
            Method::DELETE,
            "/api/operator/teams/{name}/members/{who}",
            Scripts,
            "Take someone out of a team",
        ),
        entry::<AllWikis>(
            Method::GET,
            "/api/operator/wikis",
            Scripts,
            "List wikis, with their disk use and which are awake",
        ),
        entry::<DisableWiki>(
            Method::PATCH,
            "/api/operator/wikis/{slug}",
            Scripts,
            "Disable or enable a wiki",
        ),
        entry::<AllPlans>(Method::GET, "/api/operator/plans", Scripts, "List the plans"),
        entry::<PlatformAudit>(
            Method::GET,
            "/api/operator/audit",
            Scripts,
            "Read the whole audit log",
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_operation_inside_a_wiki_keeps_its_own_name_as_its_id() {
        assert_eq!(named("GetAccount").unwrap().path, "/api/me");
        assert_eq!(named("Undo").unwrap().path, "/api/wikis/{slug}/undo");
    }
}
