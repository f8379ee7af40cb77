//! The three steps that decide whether a request gets in: route, identify and authorize.
//!
//! A step may find that what it was told has gone stale. There is one way to start over then,
//! `check_again`, which reads the platform afresh.
//!
//! Rare paths are boxed, because every request's future is as large as the largest path in it.

use std::sync::Arc;

use http::request::Parts;

use super::bodies::BodyReceiver;
use super::exchange::Exchange;
use crate::base::clock::Time;
use crate::guard::cross_wiki::CrossWikiAuthorizer;
use crate::guard::identity::{Identifier, Principal, csrf};
use crate::guard::own_routes::Visit;
use crate::guard::permit::{Authorizer, Permit, authorize_share_links};
use crate::guard::route::{Destination, Router, Target};
use crate::guard::throttle::Throttle;
use crate::store::{Directory, View};
use crate::web::Refusal;
use crate::web::spool::{RequestBody, Spool};
use crate::wiki::{self, PreparedPermit, WikiServices};

/// How many permits a request gets, if the wiki's rules keep changing under it.
const MAX_PERMITS: usize = 3;

pub struct Checks {
    pub directory: Arc<Directory>,
    pub router: Router,
    pub identifier: Identifier,
    pub authorizer: Arc<Authorizer>,
    pub throttle: Throttle,
    pub bodies: BodyReceiver,
    pub wikis: Arc<WikiServices>,
}

/// A request whose site and path are known.
pub struct Routed<'a> {
    /// The state of the platform, by which all steps judge the request.
    view: View<'a>,
    target: Arc<Target>,
}

/// A request whose sender is known too.
pub struct Identified<'a> {
    view: View<'a>,
    visit: Visit,
}

impl Identified<'_> {
    /// Whether the request is to an address that its wiki has left, and so gets a redirect.
    fn is_to_an_old_address(&self) -> bool {
        matches!(self.visit.target.destination, Destination::Moved(_))
    }
}

/// A request that may be answered, by what answers it.
pub enum Authorized {
    /// A route of the gateway's own, such as `/app`. It is in no wiki, and judges its caller
    /// itself.
    OwnRoute(Visit),
    /// A call of `/app/mcp`, which gets a permit for each wiki that it acts in.
    AllWikis {
        cross_wiki: CrossWikiAuthorizer,
        body: Spool,
    },
    Wiki {
        permit: PreparedPermit,
        target: Arc<Target>,
    },
}

impl Checks {
    pub async fn route(
        &self,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Routed<'_>, Refusal> {
        let view = match self.directory.guess() {
            None => self.directory.view().await?,
            Some(guess) => Box::pin(self.view_of_likely_wiki(guess, head, exchange)).await?,
        };
        self.route_in(view, head, exchange).await
    }

    pub async fn identify<'a>(
        &'a self,
        routed: Routed<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Identified<'a>, Refusal> {
        let identified = self.read_credential(routed, head, exchange).await?;
        // A new user's invitations have just become grants, which the wiki that was routed to
        // lacks.
        if matches!(&exchange.principal, Principal::OAuth(caller) if caller.has_just_joined) {
            return Box::pin(self.check_again(head, exchange)).await;
        }
        Ok(identified)
    }

    /// A body is taken in only from someone who may send it. A client can take as long as it likes
    /// over that, and lose its right meanwhile, so the request is then judged again.
    pub async fn authorize<'a>(
        &'a self,
        mut identified: Identified<'a>,
        head: &Parts,
        body: &mut RequestBody,
        exchange: &mut Exchange,
    ) -> Result<Authorized, Refusal> {
        if identified.visit.target.is_for_all_wikis() {
            let visit = &identified.visit;
            return Box::pin(self.authorize_for_all_wikis(visit, head, body, exchange)).await;
        }
        if identified.visit.target.action().is_none() {
            return Ok(Authorized::OwnRoute(identified.visit));
        }
        let mut permit = self.permit_for(&identified).await?;
        self.bodies.receive(&permit, head, body).await?;
        if matches!(body, RequestBody::Whole(_)) {
            identified = Box::pin(self.check_again(head, exchange)).await?;
            if identified.is_to_an_old_address() {
                return Ok(Authorized::OwnRoute(identified.visit));
            }
            permit = self.permit_for(&identified).await?;
        }
        self.prepare(permit, identified, head, exchange).await
    }

    /// Finds the repository that answers the permit. That may show that a rename has moved a rule
    /// since the rules were read, and the request then needs a new permit.
    async fn prepare<'a>(
        &'a self,
        mut permit: Permit,
        mut identified: Identified<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Authorized, Refusal> {
        for _ in 0..MAX_PERMITS {
            let version = identified.view.version_of(permit.wiki().id);
            match self.wikis.preparer.prepare(permit, version).await {
                Ok(permit) => {
                    return Ok(Authorized::Wiki { permit, target: identified.visit.target });
                }
                Err(wiki::Error::Outdated) => {}
                Err(error) => return Err(error.into()),
            }
            identified = Box::pin(self.check_again(head, exchange)).await?;
            if identified.is_to_an_old_address() {
                return Ok(Authorized::OwnRoute(identified.visit));
            }
            permit = self.permit_for(&identified).await?;
        }
        Err(wiki::Error::Outdated.into())
    }

    async fn authorize_for_all_wikis(
        &self,
        visit: &Visit,
        head: &Parts,
        body: &mut RequestBody,
        exchange: &mut Exchange,
    ) -> Result<Authorized, Refusal> {
        let body = self.bodies.receive_for_all_wikis(visit, body).await?;
        let principal = self.check_again(head, exchange).await?.visit.principal;
        let cross_wiki = CrossWikiAuthorizer {
            authorizer: self.authorizer.clone(),
            directory: self.directory.clone(),
            principal,
        };
        Ok(Authorized::AllWikis { cross_wiki, body })
    }

    async fn permit_for(&self, identified: &Identified<'_>) -> Result<Permit, Refusal> {
        let Identified { view, visit } = identified;
        let own_permit = self.authorizer.authorize(*view, visit).await;
        let path = visit.target.path.decoded();
        let may_read = || own_permit.as_ref().is_ok_and(|permit| permit.may_read(path));
        if visit.target.shares.is_empty() || may_read() {
            return own_permit;
        }
        // A share link also opens the pictures that its pages show, and only those pages tell
        // which.
        let links = authorize_share_links(&visit.target);
        match Box::pin(self.wikis.preparer.link_with_picture(links, path)).await? {
            Some(link_permit) => Ok(link_permit),
            None => own_permit,
        }
    }

    /// Routes and identifies the request again, by the platform as it is now.
    async fn check_again(
        &self,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Identified<'_>, Refusal> {
        let wiki = exchange.target.as_ref().and_then(|target| target.site.wiki.as_ref());
        let view = self.directory.view_for(wiki.map(|wiki| wiki.id)).await?;
        let routed = self.route_in(view, head, exchange).await?;
        self.read_credential(routed, head, exchange).await
    }

    async fn route_in<'a>(
        &self,
        view: View<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Routed<'a>, Refusal> {
        let target = Arc::new(self.router.route(view, exchange.peer, head).await?);
        exchange.note_target(head, target.clone());
        Ok(Routed { view, target })
    }

    async fn read_credential<'a>(
        &self,
        routed: Routed<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Identified<'a>, Refusal> {
        let Routed { view, target } = routed;
        if target.reads_credentials(&head.method) {
            let found = self.identifier.identify(view, &target, &head.headers, Time::now()).await;
            exchange.principal = self.throttle.check_credential(&target, found)?;
            csrf::check_origin(head, &target.site, &mut exchange.principal)?;
        }
        Ok(Identified { view, visit: Visit { target, principal: exchange.principal.clone() } })
    }

    /// Among several gateways, one query can tell both whether access has changed and where a
    /// wiki's head is. `guess` is whatever is cached, and serves only to choose the wiki to ask
    /// about.
    async fn view_of_likely_wiki<'a>(
        &'a self,
        guess: View<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<View<'a>, Refusal> {
        let likely_wiki = match self.router.route(guess, exchange.peer, head).await {
            // A health probe shows nothing, and must be answered with no database too.
            Ok(target) if target.is_a_probe() => return Ok(guess),
            Ok(target) => target.site.wiki.map(|wiki| wiki.id),
            Err(_) => None,
        };
        let view = self.directory.view_for(likely_wiki).await;
        if view.is_err() {
            exchange.note_route_without_database(
                head,
                self.router.route_without_database(exchange.peer, head)?,
            );
        }
        Ok(view?)
    }
}
