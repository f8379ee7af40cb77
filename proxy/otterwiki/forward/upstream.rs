//! Streams requests to Otterwikis that the operator runs, over pooled connections.
//!
//! The pool is our own because hyper-util's starts a task for every response that has a body.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use axum::body::Body;
use axum::response::Response;
use foldhash::HashMap;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{Method, Request, Uri};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};
use tower::ServiceExt;

use super::{request_headers, response_headers};
use crate::base::names::Upstream;
use crate::guard::permit::Permit;
use crate::guard::route::Target;
use crate::web::spool::RequestBody;
use crate::web::{REQUEST_ID, Refusal};

/// A request that cannot be repeated gets this many times the usual timeout. Its body is streamed,
/// so its time includes the client's own.
const UPLOAD_TIMEOUT_FACTOR: u32 = 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// This many connections are looked at from each end of a pool, in search of one that is free.
/// Some may still be streaming a long download.
const MAX_SCANNED: usize = 16;

type Connector = HttpsConnector<HttpConnector>;
/// In each pool, the least recently used connection comes first.
type Pools = Mutex<HashMap<Upstream, VecDeque<Pooled>>>;

/// A connection in a pool. It may still be busy with its last response.
struct Pooled {
    connection: SendRequest<Body>,
    last_used: Instant,
}

pub struct Upstreams {
    connector: Connector,
    pools: Arc<Pools>,
    timeout: Duration,
}

impl Upstreams {
    pub fn start(tls: rustls::ClientConfig, timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let tls = HttpsConnectorBuilder::new().with_tls_config(tls);
        let pools = Arc::<Pools>::default();
        tokio::spawn(keep_closing_idle(Arc::downgrade(&pools)));
        Self { connector: tls.https_or_http().enable_http1().wrap_connector(tcp), pools, timeout }
    }

    pub async fn forward(
        &self,
        upstream: &Upstream,
        permit: &Permit,
        target: &Target,
        mut head: Parts,
        body: RequestBody,
    ) -> Result<Response, Refusal> {
        // Otterwiki's `/-/` pages take any method but GET for a submitted form.
        if head.method == Method::HEAD && target.path.decoded().starts_with("/-/") {
            head.method = Method::GET;
        }
        request_headers::rewrite(&mut head, permit, target)?;
        let id = head.headers.get(REQUEST_ID).cloned();
        let body = match body {
            RequestBody::None => Body::empty(),
            RequestBody::Stream(body) => body,
            RequestBody::Whole(spool) => {
                head.headers.insert(CONTENT_LENGTH, spool.length().into());
                spool.into_body()
            }
        };
        let outcome = if head.method.is_idempotent() && body.is_end_stream() {
            timeout(self.timeout, self.send_repeatable(upstream, head)).await
        } else {
            let sent = self.send_once(upstream, Request::from_parts(head, body));
            sent.await.map_err(anyhow::Error::from)?
        };
        let response = match outcome {
            Ok(Ok(response)) => response,
            Ok(Err(error)) => {
                let id = id.as_ref().and_then(|id| id.to_str().ok());
                let error = format!("{error:#}");
                tracing::warn!(id, %upstream, error, "the upstream did not answer");
                return Err(Refusal::WIKI_UNREACHABLE);
            }
            Err(_elapsed) => return Err(Refusal::TIMED_OUT),
        };
        let (mut head, body) = response.into_parts();
        response_headers::rewrite(&mut head, &target.site.url);
        Ok(Response::from_parts(head, Body::new(body)))
    }

    /// Sends a request that cannot be repeated. It gets a new connection, so as not to risk one
    /// that is being closed, and a task of its own, so that a write finishes even if its client
    /// hangs up.
    fn send_once(
        &self,
        upstream: &Upstream,
        request: Request<Body>,
    ) -> JoinHandle<Result<Result<Response<Incoming>>, Elapsed>> {
        let connector = self.connector.clone();
        let upstream = upstream.clone();
        let send = async move {
            let mut connection = connect(connector, &upstream).await?;
            Ok(connection.send_request(request).await?)
        };
        tokio::spawn(timeout(self.timeout * UPLOAD_TIMEOUT_FACTOR, send))
    }

    /// Sends a request that has no body, on a pooled connection if one is free.
    async fn send_repeatable(
        &self,
        upstream: &Upstream,
        head: Parts,
    ) -> Result<Response<Incoming>> {
        if let Some(mut connection) = self.take(upstream)
            && let Ok(response) =
                connection.send_request(Request::from_parts(head.clone(), Body::empty())).await
        {
            self.put(upstream, connection);
            return Ok(response);
        }
        // The second try is on a new connection, since every other idle one may be as dead as the
        // one that has just failed.
        let mut connection = Box::pin(connect(self.connector.clone(), upstream)).await?;
        let response = connection.send_request(Request::from_parts(head, Body::empty())).await?;
        self.put(upstream, connection);
        Ok(response)
    }

    fn take(&self, upstream: &Upstream) -> Option<SendRequest<Body>> {
        let mut pools = self.pools.lock();
        let pool = pools.get_mut(upstream)?;
        let is_free = |&position: &usize| pool[position].connection.is_ready();
        // The most recently used are tried first, so that spare ones grow idle and are closed.
        let newest = (0..pool.len()).rev().take(MAX_SCANNED);
        let oldest = (0..pool.len()).take(MAX_SCANNED);
        let position = newest.chain(oldest).find(is_free)?;
        Some(pool.remove(position)?.connection)
    }

    fn put(&self, upstream: &Upstream, connection: SendRequest<Body>) {
        let mut pools = self.pools.lock();
        let pooled = Pooled { connection, last_used: Instant::now() };
        if let Some(pool) = pools.get_mut(upstream) {
            // An upstream that closes each connection must not fill the pool with dead ones.
            pool.pop_back_if(|last| last.connection.is_closed());
            pool.push_back(pooled);
        } else {
            pools.insert(upstream.clone(), VecDeque::from([pooled]));
        }
    }
}

/// Returns once the pools have been dropped.
async fn keep_closing_idle(pools: Weak<Pools>) {
    loop {
        match pools.upgrade() {
            Some(pools) => close_idle(&pools),
            None => return,
        }
        sleep(MAX_IDLE_TIME / 3).await;
    }
}

/// A response that is still streaming goes on after its connection has left the pool.
fn close_idle(pools: &Pools) {
    let mut pools = pools.lock();
    for pool in pools.values_mut() {
        pool.retain(|pooled| {
            pooled.last_used.elapsed() < MAX_IDLE_TIME && !pooled.connection.is_closed()
        });
    }
    pools.retain(|_, pool| !pool.is_empty());
}

async fn connect(connector: Connector, upstream: &Upstream) -> Result<SendRequest<Body>> {
    let origin: Uri = upstream.to_string().parse()?;
    let stream = connector.oneshot(origin).await.map_err(|error| anyhow!(error))?;
    let (sender, connection) = http1::handshake(stream).await?;
    tokio::spawn(connection);
    Ok(sender)
}
