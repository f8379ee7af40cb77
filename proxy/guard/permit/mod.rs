//! Authorization. Nothing reaches a wiki without a `Permit`, and only this module makes one.

mod authorizing;

use std::sync::Arc;

pub use authorizing::{
    Authorizer, SIGNED_IN_GIT, Seat, authorize_absent_user, authorize_mirror, authorize_recovery,
    authorize_share_links,
};
use http::StatusCode;

use super::identity::{CredentialRef, Principal};
use super::route::{Action, is_part_of_every_page};
use crate::access::plans::QuotaExceeded;
use crate::access::{
    self, AccessLimits, Caller, Confinement, Coverage, ExactFolder, Flags, ReadLimits, Scope,
    Subtree, VisibleName,
};
use crate::markdown::names;
use crate::repository::Author;
use crate::store::{Share, User, Wiki};
use crate::web::Refusal;

/// What one caller may do in one wiki.
#[derive(Clone)]
pub struct Permit {
    wiki: Arc<Wiki>,
    action: Action,
    principal: Principal,
    /// The caller's rights in the wiki as a whole.
    flags: Flags,
    /// What the caller may not see or change in spite of their flags. It is `None` if the wiki has
    /// no rules, and the credential is for all of it.
    access_limits: Option<Arc<AccessLimits>>,
    /// The quota that is in the way, if a shared grant would let the caller in but the wiki has
    /// all the collaborators that its plan allows. Shared grants then give the caller nothing.
    seats_exceeded: Option<Arc<QuotaExceeded>>,
    /// Whether letter case counts in the name of the token's folder, as the wiki's preferences say.
    retains_case: bool,
    hides_addresses: bool,
}

/// Returns what a token for `folder` opens: that name as it was typed, and as Otterwiki stores it.
pub fn exact_folder(folder: &Subtree, retains_case: bool) -> ExactFolder {
    ExactFolder::new(vec![folder.to_string(), names::sanitize(folder.as_str())], !retains_case)
}

impl Permit {
    /// Makes a permit in which letter case does not count. The wiki's preferences are read later,
    /// and `with_case_retained` then corrects that.
    fn new(
        wiki: Arc<Wiki>,
        action: Action,
        principal: Principal,
        seats_exceeded: Option<Arc<QuotaExceeded>>,
    ) -> Self {
        Self::decide(wiki, action, principal, seats_exceeded, false)
    }

    /// Works out the caller's rights from the wiki's policy.
    fn decide(
        wiki: Arc<Wiki>,
        action: Action,
        principal: Principal,
        seats_exceeded: Option<Arc<QuotaExceeded>>,
        retains_case: bool,
    ) -> Self {
        let policy = &wiki.policy;
        let mut caller = principal.caller();
        if seats_exceeded.is_some() {
            caller = caller.without_shared_grants();
        }
        let mut flags = access::decide(policy, caller);
        let hides_addresses = access::hides_author_emails(policy, caller);

        let folder = principal.folder().map(|folder| exact_folder(folder, retains_case));
        // A clone has the commits themselves, so it needs an excerpt without the addresses. Every
        // other way in leaves them out as it shows a commit.
        let clones_without_addresses =
            hides_addresses && action.is_git() && wiki.upstream.is_none();
        let access_limits =
            if policy.has_restrictions() || folder.is_some() || clones_without_addresses {
                let mut access_limits = AccessLimits::of(policy, caller, flags, folder);
                access_limits.read_limits.hides_emails =
                    clones_without_addresses && !access_limits.read_limits.hides_history;
                Some(Arc::new(access_limits))
            } else {
                None
            };

        if flags.contains(Flags::PROPOSE) && wiki.upstream.is_none() {
            // A contributor may try all that an editor may, and what they do is then only proposed.
            flags |= Flags::WRITE | Flags::UPLOAD;
        } else {
            flags -= Flags::PROPOSE;
        }
        Self {
            wiki,
            action,
            principal,
            flags,
            access_limits,
            seats_exceeded,
            retains_case,
            hides_addresses,
        }
    }

    fn of_share_link(wiki: Arc<Wiki>, share: &Share) -> Self {
        Self {
            access_limits: Some(share.access_limits(&wiki.policy).into()),
            wiki,
            action: Action::Read,
            principal: Principal::Anonymous,
            flags: Flags::READ,
            seats_exceeded: None,
            retains_case: false,
            hides_addresses: true,
        }
    }

    /// Returns the same caller's permit in `wiki`, which is their wiki as it is now. Do not call
    /// this on the permit of a share link, which has no caller.
    pub fn renewed(&self, wiki: Arc<Wiki>) -> Self {
        let principal = self.principal.clone();
        let seats_exceeded = self.seats_exceeded.clone();
        Self::decide(wiki, self.action, principal, seats_exceeded, self.retains_case)
    }

    /// Returns the permit of a folder's token for a wiki where `Drafts` and `drafts` are two
    /// folders.
    pub fn with_case_retained(self) -> Self {
        Self::decide(self.wiki, self.action, self.principal, self.seats_exceeded, true)
    }

    /// Carries the permit over to `wiki`, which is its wiki with the rules as they are now: a
    /// rename may have moved them. Returns `None` if the caller would then need another excerpt or
    /// have other rights, or if the wiki has been disabled.
    pub fn with_current_rules(&self, wiki: Arc<Wiki>) -> Option<Self> {
        if Arc::ptr_eq(&wiki, &self.wiki) {
            return Some(self.clone());
        }
        // The permit's own flags need not be those that the policy gives, as in a recovery. So the
        // old policy's flags are compared with the new one's.
        let old = self.renewed(self.wiki.clone());
        let new = self.renewed(wiki);
        if new.read_limits() != self.read_limits() || new.flags != old.flags || new.wiki.disabled {
            return None;
        }
        Some(Self { flags: self.flags, ..new })
    }

    /// Returns the permit for showing the page at `path`. If the caller may not change that page,
    /// it allows only reading, so that the page has no button that would only be refused.
    pub fn at_page(&self, path: &str) -> Self {
        let flags = if self.may_change(path) { self.flags } else { self.flags & Flags::READ };
        Self { flags, ..self.clone() }
    }

    pub fn wiki(&self) -> &Arc<Wiki> {
        &self.wiki
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn flags(&self) -> Flags {
        self.flags
    }

    /// Returns what the caller must not be shown, or `None` if nothing is hidden from them.
    pub fn read_limits(&self) -> Option<&ReadLimits> {
        let read_limits = &self.access_limits.as_ref()?.read_limits;
        if read_limits.hides_nothing() { None } else { Some(read_limits) }
    }

    /// Returns the one folder or page that the credential opens, or `None` if it is for the whole
    /// wiki.
    pub fn confinement(&self) -> Option<&Confinement> {
        self.read_limits()?.confined_to.as_ref()
    }

    /// Returns `path` if the caller may know that name.
    pub fn visible_name<'p>(&self, path: &'p str) -> Option<VisibleName<'p>> {
        self.read_limits().unwrap_or(&ReadLimits::default()).visible_name(path)
    }

    /// Whether the caller gets authors' names without their email addresses.
    pub fn hides_addresses(&self) -> bool {
        self.hides_addresses
    }

    pub fn may_read(&self, path: &str) -> bool {
        self.flags.contains(Flags::READ)
            && (is_part_of_every_page(path)
                || self.read_limits().is_none_or(|read_limits| read_limits.shows(path)))
    }

    /// Whether `path` is neither hidden from the caller nor locked against them. They also need
    /// the flag for the change, which is not checked here.
    pub fn may_change(&self, path: &str) -> bool {
        self.access_limits.as_ref().is_none_or(|access_limits| access_limits.may_change(path))
    }

    /// Refuses unless `may_change` holds, and says whether the token's folder or a rule is why.
    pub fn require_to_change(&self, path: &str) -> Result<(), Refusal> {
        if self.may_change(path) {
            return Ok(());
        }
        if let Some(folder) = self.principal.folder()
            && exact_folder(folder, self.retains_case).coverage(path, false) != Coverage::All
        {
            return Err(Refusal::new(
                StatusCode::FORBIDDEN,
                format!("This token is only for the folder {folder}"),
                format!("Nothing was changed. Use a path that starts with {folder}/."),
            ));
        }
        Err(Refusal::new(
            StatusCode::FORBIDDEN,
            format!("{path:?} is protected"),
            "Nothing was changed. Only some may change it; ask an owner.",
        ))
    }

    /// Whether the caller may confirm that more people are to read something. Only an owner who is
    /// signed in may.
    pub fn may_publish(&self) -> bool {
        self.flags.contains(Flags::ADMIN) && self.has_session()
    }

    /// Whether the caller is an editor, and not only a contributor.
    pub fn may_review(&self) -> bool {
        self.flags.contains(Flags::WRITE) && !self.flags.contains(Flags::PROPOSE)
    }

    /// Whether the caller is signed in with a session, and is not using a token or a key.
    pub fn has_session(&self) -> bool {
        self.principal.session().is_some()
    }

    /// Whether protection rules treat the caller as an owner, as they do an owner's tokens too. It
    /// is false even for an owner if the wiki has no rules and the credential is for all of it.
    pub fn is_exempt_from_rules(&self) -> bool {
        self.access_limits.as_ref().is_some_and(|access_limits| access_limits.is_owner)
    }

    /// Whether a request with an unsafe method may change the wiki. It is false for an MCP call,
    /// where only the body tells.
    pub fn is_for_a_write(&self) -> bool {
        match self.action {
            Action::Change => self.flags != Flags::READ,
            action => action.needs() != Flags::READ,
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.principal.user()
    }

    /// Returns the credential that a widget token for this caller would come from.
    pub fn widget_token_source(&self) -> Option<CredentialRef> {
        self.principal.credential_ref()
    }

    /// Returns the author to name in the caller's commits.
    pub fn author(&self) -> Author {
        if let Some(user) = self.user() {
            Author { name: user.name().to_string(), email: user.address() }
        } else if matches!(self.principal, Principal::ApiKey) {
            Author { name: "Internal API".into(), email: "api@ottergate.invalid".into() }
        } else {
            Author { name: "Anonymous".into(), email: "anonymous@ottergate.invalid".into() }
        }
    }

    /// Names the OAuth client or the wiki token that is acting for the user, if one is.
    pub fn via(&self) -> Option<String> {
        match &self.principal {
            Principal::OAuth(oauth) => Some(oauth.client_name.to_string()),
            Principal::WikiToken(live) => Some(match &live.token.name {
                Some(name) => format!("{name} (token {})", live.token.id),
                None => format!("token {}", live.token.id),
            }),
            _ => None,
        }
    }

    /// Refuses unless the caller has all of `flags`.
    pub fn require(&self, flags: Flags) -> Result<(), Refusal> {
        if self.flags.contains(flags) { Ok(()) } else { Err(self.refusal_for_lacking(flags)) }
    }

    /// Whether the caller is an OAuth client that lacks `flags` only because of its token's scope.
    pub fn could_step_up_to(&self, flags: Flags) -> bool {
        let Principal::OAuth(oauth) = &self.principal else { return false };
        if self.flags.contains(flags) {
            return false;
        }
        let with_widest_scope =
            Caller::Token { person: oauth.user.status.as_grantee(), limit: Scope::Write.flags() };
        let widest_flags = access::decide(&self.wiki.policy, with_widest_scope);
        let could_propose = widest_flags.contains(Flags::PROPOSE) && !flags.contains(Flags::ADMIN);
        widest_flags.contains(flags) || could_propose
    }

    /// Returns the refusal for something that needs `flags`, which the caller lacks.
    pub fn refusal_for_lacking(&self, flags: Flags) -> Refusal {
        if let Some(exceeded) = &self.seats_exceeded {
            QuotaExceeded::clone(exceeded).into()
        } else if matches!(self.principal, Principal::Anonymous) {
            Refusal::NOT_AUTHENTICATED
        } else if self.could_step_up_to(flags) {
            Refusal::INSUFFICIENT_SCOPE
        } else if self.flags.is_empty() {
            Refusal::NO_ACCESS
        } else {
            Refusal::NOT_ALLOWED
        }
    }
}
