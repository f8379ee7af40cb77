//! Who is given a permit: a request, or what acts for someone who is away.

use std::sync::Arc;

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

/// At any other address of a public wiki, git fetches what anyone may, whatever token it has.
pub const SIGNED_IN_GIT: &str = "/signed-in.git";

pub struct Authorizer {
    pub config: Arc<Config>,
    pub store: Store,
    /// The REST requests that the page widget may make on any plan.
    pub is_for_the_widget: fn(&RequestPath) -> bool,
}

impl Authorizer {
    pub async fn authorize(&self, view: View<'_>, visit: &Visit) -> Result<Permit, Refusal> {
        let Visit { target, principal } = visit;
        let Destination::Wiki(wiki, action) = &target.destination else {
            return Err(Refusal::NOT_FOUND);
        };
        // git and MCP clients sign in only when they are told to, so even a public wiki tells them.
        let is_signed_in_git = action.is_git() && target.path.decoded().starts_with(SIGNED_IN_GIT);
        if matches!(principal, Principal::Anonymous) && (target.is_our_mcp() || is_signed_in_git) {
            return Err(Refusal::NOT_AUTHENTICATED);
        }
        let mut permit = self.judge(view, wiki, *action, principal, true).await?;
        if !target.shares.is_empty()
            && *action == Action::Read
            && !permit.may_read(target.path.decoded())
        {
            match target.shares.for_path(&target.path) {
                Some(share) => permit = Permit::of_link(wiki.clone(), share),
                None if target.shares.in_address.is_some() => return Err(Refusal::LINK_ENDED),
                None => {}
            }
        }
        if wiki.upstream.is_some() && permit.outlook.is_some() {
            return Err(Refusal::NOT_FOR_AN_UPSTREAM);
        }
        permit.require(action.needs())?;
        if *action == Action::GitPush && permit.flags.contains(Flags::PROPOSE) {
            return Err(Refusal::CONTRIBUTORS_PUSH);
        }
        // Their clone has other commits than the wiki, so nothing could be built on it.
        if *action == Action::GitPush && permit.cut().is_some_and(|cut| cut.lacks_addresses) {
            return Err(Refusal::PUSH_WITHOUT_A_GRANT);
        }
        let feature = match (principal, action) {
            (Principal::ApiKey, _) => None,
            (Principal::Widget(..), _) if (self.is_for_the_widget)(&target.path) => None,
            _ if action.is_rest() => Some(Feature::RestApi),
            (_, Action::GitPush) => Some(Feature::GitPush),
            _ => None,
        };
        feature.map(|feature| self.config.plan_of(wiki).require(feature)).transpose()?;
        Ok(permit)
    }

    /// For a request to the platform's host that acts in a wiki. Only looking, as a search across
    /// wikis does, takes no collaborator's seat.
    pub async fn authorize_in(
        &self,
        view: View<'_>,
        wiki: &Arc<Wiki>,
        principal: &Principal,
        only_looks: bool,
    ) -> Result<Permit, Refusal> {
        if wiki.upstream.is_some() {
            return Err(Refusal::PAGES_ARE_UPSTREAM);
        }
        let permit = self.judge(view, wiki, Action::Mcp, principal, !only_looks).await?;
        permit.require(Flags::READ).map(|()| permit)
    }

    async fn judge(
        &self,
        view: View<'_>,
        wiki: &Arc<Wiki>,
        action: Action,
        principal: &Principal,
        takes_a_seat: bool,
    ) -> Result<Permit, Refusal> {
        let unseated = match principal.user() {
            Some(user)
                if access::needs_seat(&wiki.policy, user.status.someone())
                    && !view.has_seat(wiki.id, user.id).await? =>
            {
                match self.config.plan_of(wiki).collaborators {
                    _ if takes_a_seat => Box::pin(self.take_seat(wiki.id, user.clone())).await?,
                    Some(_) => return Err(Refusal::NO_ACCESS),
                    None => None,
                }
            }
            _ => None,
        };
        if wiki.disabled {
            return Err(Refusal::WIKI_DISABLED);
        }
        Ok(Permit::new(wiki.clone(), action, principal.clone(), unseated))
    }

    /// Makes a collaborator of someone who first comes in by a grant to many, or says why not.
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
            Err(platform::Error::OverLimit(exceeded)) => Ok(Some(Arc::new(exceeded))),
            outcome => Ok(outcome.map(|()| None)?),
        }
    }
}

/// For a wiki's mirror, which has the rights of the owner who set it up, while they are one.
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
        _ => Err(Refusal::fixed(
            http::StatusCode::FORBIDDEN,
            "The person who set the mirror up is no longer an owner",
            "Save it again to take it over.",
        )),
    }
}

/// For what the gateway does for a user of a wiki while they are away.
pub fn authorize_user(wiki: Arc<Wiki>, user: User) -> Result<Permit, Refusal> {
    if wiki.disabled || holders::standing_of(&user, Time::now()).is_err() {
        return Err(Refusal::NO_ACCESS);
    }
    let permit = Permit::new(wiki, Action::RestRead, Principal::Agent(user.into()), None);
    permit.require(Flags::READ).map(|()| permit)
}

/// For the write that a crash interrupted. A writer who is not known counts as an editor whom no
/// rule names.
pub fn authorize_recovery(wiki: Arc<Wiki>, user: Option<User>) -> Option<Permit> {
    let permit = match user {
        Some(user) => authorize_user(wiki, user).ok()?,
        None => Permit {
            flags: Flags::READ | Flags::WRITE | Flags::UPLOAD,
            ..Permit::new(wiki, Action::RestWrite, Principal::Anonymous, None)
        },
    };
    permit.may_review().then_some(permit)
}

/// One for each share link that a read comes with.
pub fn authorize_links(target: &Target) -> Vec<Permit> {
    match &target.destination {
        Destination::Wiki(wiki, Action::Read) if !wiki.disabled && wiki.upstream.is_none() => {
            target.shares.all().map(|share| Permit::of_link(wiki.clone(), share)).collect()
        }
        _ => Vec::new(),
    }
}
