//! The way of a request: route, identify, authorize, dispatch. Any error on the way refuses it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::Request;
use http::request::Parts;

use super::dispatch::Dispatcher;
use super::error_response;
use super::exchange::Exchange;
use crate::base::clock::Time;
use crate::guard::identity::{Identifier, Principal, csrf};
use crate::guard::own_routes::Visit;
use crate::guard::permit::{Authorizer, Permit, authorize_links};
use crate::guard::reach::Reach;
use crate::guard::route::{Router, Target};
use crate::guard::throttle::Throttle;
use crate::store::{Directory, View};
use crate::web::spool::Payload;
use crate::web::{Refusal, mount};
use crate::wiki;

const PERMITS_TRIED: usize = 3;

pub struct Gate {
    pub directory: Arc<Directory>,
    pub router: Router,
    pub identifier: Identifier,
    pub authorizer: Arc<Authorizer>,
    pub dispatcher: Dispatcher,
    pub throttle: Throttle,
}

impl Gate {
    async fn pass(
        &self,
        head: Parts,
        body: &mut Payload,
        exchange: &mut Exchange,
    ) -> Result<Response, Refusal> {
        let mut view = match self.directory.guess() {
            None => self.directory.view().await?,
            Some(guess) => Box::pin(self.view_after(guess, &head, exchange)).await?,
        };
        let target = self.route(view, &head, exchange).await?;
        let visit = self.identify(view, target, &head, exchange).await?;
        if visit.target.is_for_all_wikis() {
            let body = Box::pin(self.dispatcher.receive_for_all(&visit, body)).await?;
            let visit = Box::pin(self.identify_again(&head, exchange)).await?;
            return Box::pin(self.dispatcher.for_all_wikis(
                self.reach(visit.principal),
                head,
                body,
            ))
            .await;
        }
        if visit.target.action().is_none() {
            return Box::pin(self.dispatcher.own_route(visit, head, body.take_stream())).await;
        }
        let mut permit = self.authorize(view, &visit).await?;

        self.dispatcher.receive(&permit, &head, body).await?;
        if matches!(body, Payload::Whole(_)) {
            (permit, view) = Box::pin(self.authorize_again(&head, exchange)).await?;
        }
        // A rename may have moved a rule since they were read.
        for _ in 0..PERMITS_TRIED {
            let version = view.version_of(permit.wiki().id);
            match self.dispatcher.pages.prepare(&mut permit, version).await {
                Err(wiki::Error::Outdated) => {
                    (permit, view) = Box::pin(self.authorize_again(&head, exchange)).await?
                }
                Err(error) => return Err(error.into()),
                Ok(()) => return self.dispatcher.dispatch(permit, &visit.target, head, body).await,
            }
        }
        Err(wiki::Error::Outdated.into())
    }

    /// A share link also opens the pictures that its pages show, and only those pages tell which.
    async fn authorize(&self, view: View<'_>, visit: &Visit) -> Result<Permit, Refusal> {
        let own = self.authorizer.authorize(view, visit).await;
        let path = visit.target.path.decoded();
        if visit.target.shares.is_empty() || own.as_ref().is_ok_and(|own| own.may_read(path)) {
            return own;
        }
        let link = self.dispatcher.pages.link_with_picture(authorize_links(&visit.target), path);
        Box::pin(link).await?.map_or(own, Ok)
    }

    /// Among several gateways, one query tells of access and of the wiki that is probably meant.
    async fn view_after<'a>(
        &'a self,
        guess: View<'a>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<View<'a>, Refusal> {
        let wiki = match self.router.route(guess, exchange.peer, head).await {
            // It shows nothing, and must be answered with no database too.
            Ok(target) if target.is_a_probe() => return Ok(guess),
            target => target.ok().and_then(|target| Some(target.site.wiki?.id)),
        };
        let view = self.directory.view_for(wiki).await;
        if view.is_err() {
            exchange.note_unplaced(head, self.router.unplaced(exchange.peer, head)?);
        }
        Ok(view?)
    }

    fn reach(&self, principal: Principal) -> Reach {
        Reach { authorizer: self.authorizer.clone(), directory: self.directory.clone(), principal }
    }

    /// Answers a request, whatever happens to it.
    pub async fn answer(&self, peer: IpAddr, request: Request<Body>) -> Response {
        let (mut head, body) = request.into_parts();
        let (mut exchange, mut body) = (Exchange::begin(peer, &mut head), Payload::Stream(body));
        let config = &self.router.config;
        let mut response = match self.pass(head, &mut body, &mut exchange).await {
            Ok(response) => response,
            Err(refusal) => {
                let unsaved = Box::pin(self.dispatcher.unsaved_edit(&exchange, body)).await;
                error_response::of(refusal, unsaved, &exchange, config)
            }
        };
        if let Some(target) =
            exchange.target.as_ref().filter(|target| mount::is_needed(&target.site.url, &response))
        {
            response =
                match Box::pin(mount::response(&target.site.url, target.path.encoded(), response))
                    .await
                {
                    Ok(response) => response,
                    Err(error) => error_response::of(error.into(), None, &exchange, config),
                };
        }
        exchange.add_headers(response.headers_mut(), config);
        exchange.finish(response.status());
        response
    }

    async fn route(
        &self,
        view: View<'_>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Arc<Target>, Refusal> {
        let target = Arc::new(self.router.route(view, exchange.peer, head).await?);
        exchange.note_target(head, target.clone());
        Ok(target)
    }

    async fn identify(
        &self,
        view: View<'_>,
        target: Arc<Target>,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Visit, Refusal> {
        if target.reads_credentials(&head.method) {
            let found = self.identifier.identify(view, &target, &head.headers, Time::now()).await;
            exchange.principal = self.throttle.credential(&target, found)?;
            csrf::check_origin(head, &target.site, &mut exchange.principal)?;
        }
        // Their invitations have just become grants, which the wiki that was routed to lacks.
        if matches!(&exchange.principal, Principal::OAuth(delegate) if delegate.has_just_joined) {
            return Box::pin(self.identify_again(head, exchange)).await;
        }
        Ok(Visit { target, principal: exchange.principal.clone() })
    }

    async fn identify_again(
        &self,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<Visit, Refusal> {
        let view = self.directory.view().await?;
        let target = self.route(view, head, exchange).await?;
        self.identify(view, target, head, exchange).await
    }

    /// A client can take as long as it likes over a body, and lose its right meanwhile.
    async fn authorize_again(
        &self,
        head: &Parts,
        exchange: &mut Exchange,
    ) -> Result<(Permit, View<'_>), Refusal> {
        let wiki = exchange.target.as_ref().and_then(|target| Some(target.site.wiki.as_ref()?.id));
        let view = self.directory.view_for(wiki).await?;
        let target = self.route(view, head, exchange).await?;
        let visit = self.identify(view, target, head, exchange).await?;
        Ok((self.authorize(view, &visit).await?, view))
    }
}
