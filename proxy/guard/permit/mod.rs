//! Authorization. Nothing reaches a wiki without a `Permit`, and only this module makes one.

mod authorizing;

use std::sync::Arc;

pub use authorizing::{
    Authorizer, SIGNED_IN_GIT, authorize_links, authorize_mirror, authorize_recovery,
    authorize_user,
};

use super::identity::{Principal, Source};
use super::route::{Action, is_part_of_every_page};
use crate::access::plans::QuotaExceeded;
use crate::access::{
    self, Area, Bound, Caller, Cut, ExactFolder, Flags, Outlook, Scope, Shown, Sight,
};
use crate::markdown::names;
use crate::repository::Author;
use crate::store::{Share, User, Wiki};
use crate::web::Refusal;

#[derive(Clone)]
pub struct Permit {
    wiki: Arc<Wiki>,
    action: Action,
    principal: Principal,
    flags: Flags,
    /// `None` if the wiki has no rules, and the credential is for all of it.
    outlook: Option<Arc<Outlook>>,
    /// Set if a grant to many would let them in, but the wiki has all the collaborators that it
    /// may.
    unseated: Option<Arc<QuotaExceeded>>,
    /// Whether letter case counts in the name of its folder, as the wiki's preferences say.
    retains_case: bool,
    hides_addresses: bool,
}

/// What a token for `folder` opens: that name as it was typed, and as Otterwiki stores it.
pub fn exact_folder(folder: &Area, retains_case: bool) -> ExactFolder {
    ExactFolder::new(vec![folder.to_string(), names::sanitize(folder.as_str())], !retains_case)
}

impl Permit {
    fn new(
        wiki: Arc<Wiki>,
        action: Action,
        principal: Principal,
        unseated: Option<Arc<QuotaExceeded>>,
    ) -> Self {
        Self::with_case(wiki, action, principal, unseated, false)
    }

    fn with_case(
        wiki: Arc<Wiki>,
        action: Action,
        principal: Principal,
        unseated: Option<Arc<QuotaExceeded>>,
        retains_case: bool,
    ) -> Self {
        let (policy, caller) = (&wiki.policy, principal.caller());
        let folder = principal.folder().map(|folder| exact_folder(folder, retains_case));
        let caller = if unseated.is_some() { caller.without_shared_grants() } else { caller };
        let flags = access::decide(policy, caller);
        let hides_addresses = access::hides_addresses(policy, caller);
        // A clone has the commits themselves. Every other way in leaves addresses out as it shows.
        let clones_without_addresses =
            hides_addresses && action.is_git() && wiki.upstream.is_none();
        let outlook =
            (policy.holds_back() || folder.is_some() || clones_without_addresses).then(|| {
                let mut outlook = Outlook::of(policy, caller, flags, folder);
                outlook.cut.lacks_addresses =
                    clones_without_addresses && !outlook.cut.lacks_history;
                Arc::new(outlook)
            });
        // A contributor may try all that an editor may, and what they do is then only proposed.
        let flags = match flags.contains(Flags::PROPOSE) {
            true if wiki.upstream.is_none() => flags | Flags::WRITE | Flags::UPLOAD,
            _ => flags - Flags::PROPOSE,
        };
        Self { wiki, action, principal, flags, outlook, unseated, retains_case, hides_addresses }
    }

    fn of_link(wiki: Arc<Wiki>, share: &Share) -> Self {
        Self {
            outlook: Some(share.outlook(&wiki.policy).into()),
            wiki,
            action: Action::Read,
            principal: Principal::Anonymous,
            flags: Flags::READ,
            unseated: None,
            retains_case: false,
            hides_addresses: true,
        }
    }

    /// For the same caller, in the wiki as it is now. It is not
    /// for a link's, which has no caller.
    pub fn renewed(&self, wiki: Arc<Wiki>) -> Self {
        let (principal, unseated) = (self.principal.clone(), self.unseated.clone());
        Self::with_case(wiki, self.action, principal, unseated, self.retains_case)
    }

    /// The permit of a folder's token, in a wiki where `Drafts` and `drafts` are two folders.
    pub fn with_case_retained(self) -> Self {
        Self::with_case(self.wiki, self.action, self.principal, self.unseated, true)
    }

    /// All that its credential is for, unless that is the whole wiki.
    pub fn bound(&self) -> Option<&Bound> {
        self.cut()?.bound.as_ref()
    }

    /// `path`, if they may know that name.
    pub fn show<'p>(&self, path: &'p str) -> Option<Shown<'p>> {
        self.cut().unwrap_or(&Cut::default()).show(path)
    }

    /// Whether they get authors' names without their email addresses.
    pub fn hides_addresses(&self) -> bool {
        self.hides_addresses
    }

    pub fn may_read(&self, path: &str) -> bool {
        self.flags.contains(Flags::READ)
            && (is_part_of_every_page(path) || self.cut().is_none_or(|cut| cut.shows(path)))
    }

    pub fn wiki(&self) -> &Arc<Wiki> {
        &self.wiki
    }

    /// What they must not be shown, if there is any such thing.
    pub fn cut(&self) -> Option<&Cut> {
        self.outlook.as_ref().map(|outlook| &outlook.cut).filter(|cut| !cut.is_whole())
    }

    /// Under the rules as they are now, which a rename may have moved. `None` if that takes another
    /// excerpt, or gives other rights.
    pub fn under(&self, wiki: Arc<Wiki>) -> Option<Self> {
        if Arc::ptr_eq(&wiki, self.wiki()) {
            return Some(self.clone());
        }
        let [old, new] = [self.wiki(), &wiki].map(|wiki| self.renewed(wiki.clone()));
        (new.cut() == self.cut() && new.flags == old.flags && !wiki.disabled)
            .then(|| Self { flags: self.flags, ..new })
    }

    /// For showing one page, with no button that would only be refused.
    pub fn at_page(&self, path: &str) -> Self {
        let flags = if self.may_change(path) { self.flags } else { self.flags & Flags::READ };
        Self { flags, ..self.clone() }
    }

    /// Whether no rule keeps their flags from a file.
    pub fn may_change(&self, path: &str) -> bool {
        self.outlook.as_ref().is_none_or(|outlook| outlook.may_change(path))
    }

    pub fn require_to_change(&self, path: &str) -> Result<(), Refusal> {
        if self.may_change(path) {
            return Ok(());
        }
        let is_outside = |folder: &&Area| {
            exact_folder(folder, self.retains_case).sight(path, false) != Sight::All
        };
        let (error, hint) = match self.principal.folder().filter(is_outside) {
            Some(folder) => (
                format!("This token is only for the folder {folder}"),
                format!("Nothing was changed. Use a path that starts with {folder}/."),
            ),
            None => (
                format!("{path:?} is protected"),
                "Nothing was changed. Only some may change it; ask an owner.".into(),
            ),
        };
        Err(Refusal::new(http::StatusCode::FORBIDDEN, error, hint))
    }

    /// Whether they may confirm that more people are to read something: an owner, signed in.
    pub fn may_publish(&self) -> bool {
        self.flags.contains(Flags::ADMIN) && self.is_a_person()
    }

    /// Whether they are an editor, and not only a contributor.
    pub fn may_review(&self) -> bool {
        self.flags & (Flags::WRITE | Flags::PROPOSE) == Flags::WRITE
    }

    pub fn is_a_person(&self) -> bool {
        self.principal.session().is_some()
    }

    /// As far as rules go, where an owner's tokens count too.
    pub fn is_owner(&self) -> bool {
        self.outlook.as_ref().is_some_and(|outlook| outlook.is_owner)
    }

    pub fn action(&self) -> Action {
        self.action
    }

    pub fn flags(&self) -> Flags {
        self.flags
    }

    /// Whether a request with an unsafe method may change the wiki. An MCP call's body tells.
    pub fn is_for_a_write(&self) -> bool {
        match self.action {
            Action::Change => self.flags != Flags::READ,
            action => action.needs() != Flags::READ,
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.principal.user()
    }

    pub fn source(&self) -> Option<Source> {
        self.principal.source()
    }

    pub fn author(&self) -> Author {
        match (self.user(), &self.principal) {
            (Some(user), _) => Author { name: user.name().to_string(), email: user.address() },
            (None, Principal::ApiKey) => {
                Author { name: "Internal API".into(), email: "api@ottergate.invalid".into() }
            }
            (None, _) => {
                Author { name: "Anonymous".into(), email: "anonymous@ottergate.invalid".into() }
            }
        }
    }

    /// The OAuth client or the wiki token that is acting for the user.
    pub fn via(&self) -> Option<String> {
        match &self.principal {
            Principal::OAuth(delegate) => Some(delegate.client.to_string()),
            Principal::WikiToken(live) => Some(match &live.token.name {
                Some(name) => format!("{name} (token {})", live.token.id),
                None => format!("token {}", live.token.id),
            }),
            _ => None,
        }
    }

    pub fn require(&self, flags: Flags) -> Result<(), Refusal> {
        if self.flags.contains(flags) { Ok(()) } else { Err(self.refusal_of(flags)) }
    }

    /// Whether the user has these flags, and only their token's scope is in the way.
    pub fn could_step_up_to(&self, flags: Flags) -> bool {
        let Principal::OAuth(delegate) = &self.principal else { return false };
        let widest =
            Caller::Token { person: delegate.user.status.someone(), limit: Scope::Write.flags() };
        let held = access::decide(&self.wiki().policy, widest);
        !self.flags.contains(flags)
            && (held.contains(flags)
                || held.contains(Flags::PROPOSE) && !flags.contains(Flags::ADMIN))
    }

    /// The answer to something that needs these flags, and may not be done.
    pub fn refusal_of(&self, flags: Flags) -> Refusal {
        if let Some(exceeded) = &self.unseated {
            return QuotaExceeded::clone(exceeded).into();
        }
        match self.principal {
            Principal::Anonymous => Refusal::NOT_AUTHENTICATED,
            _ if self.could_step_up_to(flags) => Refusal::INSUFFICIENT_SCOPE,
            _ if self.flags.is_empty() => Refusal::NO_ACCESS,
            _ => Refusal::NOT_ALLOWED,
        }
    }
}
