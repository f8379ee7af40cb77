//! The words that confirm a form after its redirect. The address only names them, in `done`, so a
//! link cannot put words of its own on a page.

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
            "The wiki is back. Its tokens, share links, webhooks, domains and mirror need to \
             be made again."
        }
        "EndSession" => "That session is ended.",
        "Disconnect" => "The app is disconnected.",
        "Unlink" => "The account is unlinked.",
        _ => return None,
    })
}
