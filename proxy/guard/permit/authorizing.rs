//! Gives out permits: to requests, and to the work that the gateway does for a user who is away,
//! such as their mirror.

use std::sync::Arc;

use http::StatusCode;

use super::Permit;
use crate::access::plans::{Feature, QuotaExceeded};
use crate::access::{self, Exclusion, Flags};
use crate::base::clock::Time;
use crate::base::names::WikiId;
use crate::config::Config;
use crate::guard::identity::Principal;
use crate::guard::own_routes::Visit;
use crate::guard::route::{Action, Destination, RequestPath, Target};
use crate::platform::{self, ActorContext, holders, seats};
use crate::store::{Db, Mirror, Store, User, View, Wiki};
use crate::web::Refusal;

/// The git address that always asks for a token. git sends its token only after a refusal, so at
/// any other address of a public wiki it fetches what anyone may.
pub const SIGNED_IN_GIT: &str = "/signed-in.git";

const MIRROR_HAS_NO_OWNER: Refusal = Refusal::fixed(
    StatusCode::FORBIDDEN,
    "The person who set the mirror up is no longer an owner",
    "Save it again to take it over.",
);

/// Whether a request makes a collaborator of someone who needs a seat, and has none yet.
#[derive(Clone, Copy, PartialEq)]
pub enum Seat {
    Take,
    /// The request only looks, as a search across wikis does, so it takes no seat.
    Leave,
}

/// Decides whether a request gets a permit.
pub struct Authorizer {
    pub config: Arc<Config>,
    pub store: Store,
    /// Tells whether a REST request is one that the page widget may make on any plan.
    pub is_for_the_widget: fn(&RequestPath) -> bool,
}

impl Authorizer {
    /// Authorizes a request to a wiki's own address.
    pub async fn authorize(&self, view: View<'_>, visit: &Visit) -> Result<Permit, Refusal> {
        let Visit { target, principal } = visit;
        let Destination::Wiki(wiki, action) = &target.destination else {
            return Err(Refusal::NOT_FOUND);
        };
        let action = *action;
        if matches!(principal, Principal::Anonymous) && always_asks_to_sign_in(target, action) {
            return Err(Refusal::NOT_AUTHENTICATED);
        }
        let mut permit = self.permit_for(view, wiki, action, principal, Seat::Take).await?;
        let needs_a_share_link = !target.shares.is_empty()
            && action == Action::Read
            && !permit.may_read(target.path.decoded());
        if needs_a_share_link {
            if let Some(share) = target.shares.for_path(&target.path) {
                permit = Permit::of_share_link(wiki.clone(), share);
            } else if target.shares.has_link_in_address() {
                return Err(Refusal::LINK_ENDED);
            }
        }
        if wiki.upstream.is_some() && permit.access_limits.is_some() {
            return Err(Refusal::NOT_FOR_AN_UPSTREAM);
        }
        permit.require(action.needs())?;
        if action == Action::GitPush {
            check_pusher(&permit)?;
        }
        if let Some(feature) = self.required_feature(principal, action, &target.path) {
            self.config.plan_of(wiki).require(feature)?;
        }
        Ok(permit)
    }

    /// Authorizes a request to the platform's host that acts in `wiki`.
    pub async fn authorize_in(
        &self,
        view: View<'_>,
        wiki: &Arc<Wiki>,
        principal: &Principal,
        seat: Seat,
    ) -> Result<Permit, Refusal> {
        if wiki.upstream.is_some() {
            return Err(Refusal::PAGES_ARE_UPSTREAM);
        }
        let permit = self.permit_for(view, wiki, Action::Mcp, principal, seat).await?;
        permit.require(Flags::READ)?;
        Ok(permit)
    }

    /// Returns the feature that the wiki's plan must have for a request, if it needs one.
    fn required_feature(
        &self,
        principal: &Principal,
        action: Action,
        path: &RequestPath,
    ) -> Option<Feature> {
        match principal {
            Principal::ApiKey => None,
            Principal::Widget(..) if (self.is_for_the_widget)(path) => None,
            _ if action.is_rest() => Some(Feature::RestApi),
            _ if action == Action::GitPush => Some(Feature::GitPush),
            _ => None,
        }
    }

    /// Returns a permit with whatever rights `principal` has in the wiki, which may be none. It
    /// does not check that they are enough for `action`.
    async fn permit_for(
        &self,
        view: View<'_>,
        wiki: &Arc<Wiki>,
        action: Action,
        principal: &Principal,
        seat: Seat,
    ) -> Result<Permit, Refusal> {
        let mut seats_exceeded = None;
        if let Some(user) = principal.user()
            && access::needs_seat(&wiki.policy, user.status.as_grantee())
            && !view.has_seat(wiki.id, user.id).await?
        {
            if seat == Seat::Take {
                seats_exceeded = Box::pin(self.take_seat(wiki.id, user.clone())).await?;
            } else if self.config.plan_of(wiki).collaborators.is_some() {
                // Where the plan limits the seats, someone who has none may not even look.
                return Err(Refusal::NO_ACCESS);
            }
        }
        if wiki.disabled {
            return Err(Refusal::WIKI_DISABLED);
        }
        Ok(Permit::new(wiki.clone(), action, principal.clone(), seats_exceeded))
    }

    /// Makes a collaborator of someone who first comes in by a shared grant, such as a group's.
    /// Returns the quota that is in the way if no seat is left, and otherwise `None`.
    async fn take_seat(
        &self,
        wiki: WikiId,
        user: Arc<User>,
    ) -> Result<Option<Arc<QuotaExceeded>>, Refusal> {
        let config = self.config.clone();
        let take = move |db: &Db<'_>| match db.wiki_with_id(wiki)? {
            Some(wiki) => seats::take(&ActorContext::new(db, &config, Some(&user)), &wiki, &user),
            None => Ok(()),
        };
        match self.store.write(take).await {
            Ok(()) => Ok(None),
            Err(platform::Error::OverLimit(exceeded)) => Ok(Some(Arc::new(exceeded))),
            Err(error) => Err(error.into()),
        }
    }
}

/// Whether an anonymous request is refused even by a public wiki. git and MCP clients sign in only
/// when they are told to.
fn always_asks_to_sign_in(target: &Target, action: Action) -> bool {
    let is_signed_in_git = action.is_git() && target.path.decoded().starts_with(SIGNED_IN_GIT);
    target.is_our_mcp() || is_signed_in_git
}

/// Refuses those who have the flags for a push, and still may not make one.
fn check_pusher(permit: &Permit) -> Result<(), Refusal> {
    if permit.flags.contains(Flags::PROPOSE) {
        return Err(Refusal::CONTRIBUTORS_PUSH);
    }
    // A clone without addresses has other commits than the wiki, so nothing could be built on it.
    if permit.read_limits().is_some_and(|read_limits| read_limits.hides_emails) {
        return Err(Refusal::PUSH_WITHOUT_A_GRANT);
    }
    Ok(())
}

/// Authorizes a wiki's mirror. It has the rights of `user`, who set it up, for as long as they are
/// an owner.
pub fn authorize_mirror(
    wiki: Wiki,
    user: User,
    mirror: &Mirror,
    config: &Config,
) -> Result<Permit, Refusal> {
    if mirror.is_held {
        return Err(Refusal::HELD);
    }
    if wiki.disabled {
        return Err(Refusal::WIKI_DISABLED);
    }
    config.plan_of(&wiki).require(Feature::GitMirror)?;
    match holders::rights_of(&wiki, &user, Time::now()) {
        Ok(flags) if flags.contains(Flags::ADMIN) => {
            Ok(Permit::new(wiki.into(), Action::GitPush, Principal::Agent(user.into()), None))
        }
        Err(Exclusion::Paused) => Err(Refusal::PAUSED),
        _ => Err(MIRROR_HAS_NO_OWNER),
    }
}

/// Authorizes what the gateway does for a user of a wiki while they are away, such as telling them
/// of changes that they watch.
pub fn authorize_absent_user(wiki: Arc<Wiki>, user: User) -> Result<Permit, Refusal> {
    if wiki.disabled || holders::require_not_excluded(&user, Time::now()).is_err() {
        return Err(Refusal::NO_ACCESS);
    }
    let permit = Permit::new(wiki, Action::RestRead, Principal::Agent(user.into()), None);
    permit.require(Flags::READ)?;
    Ok(permit)
}

/// Authorizes the write that a crash interrupted. Returns `None` unless its writer is an editor.
/// A writer who is not known counts as an editor whom no rule names.
pub fn authorize_recovery(wiki: Arc<Wiki>, user: Option<User>) -> Option<Permit> {
    let permit = match user {
        Some(user) => authorize_absent_user(wiki, user).ok()?,
        None => Permit {
            flags: Flags::READ | Flags::WRITE | Flags::UPLOAD,
            ..Permit::new(wiki, Action::RestWrite, Principal::Anonymous, None)
        },
    };
    if permit.may_review() { Some(permit) } else { None }
}

/// Returns a permit for each share link that a request to read a wiki comes with.
pub fn authorize_share_links(target: &Target) -> Vec<Permit> {
    let Destination::Wiki(wiki, Action::Read) = &target.destination else {
        return Vec::new();
    };
    if wiki.disabled || wiki.upstream.is_some() {
        return Vec::new();
    }
    target.shares.all().map(|share| Permit::of_share_link(wiki.clone(), share)).collect()
}
