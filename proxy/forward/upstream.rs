//! Streams requests to Otterwikis that the operator runs, over pooled connections.

use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{Request, Uri};
use hyper::body::Body as _;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::names::Upstream;
use crate::spool::Payload;
use crate::web::Refusal;

/// A body is streamed, so its time includes the client's own.
const UPLOAD_PATIENCE: u32 = 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

type Pool = Client<HttpsConnector<HttpConnector>, Body>;

pub struct Upstreams {
    pooled: Pool,
    /// For a repeat: every other idle connection may be as dead as the one that failed.
    fresh: Pool,
    timeout: Duration,
}

impl Upstreams {
    pub fn new(tls: rustls::ClientConfig, timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let tls = HttpsConnectorBuilder::new().with_tls_config(tls);
        let connector = tls.https_or_http().enable_http1().wrap_connector(tcp);
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(Duration::from_secs(30));
        Self {
            pooled: builder.build(connector.clone()),
            fresh: builder.pool_max_idle_per_host(0).build(connector),
            timeout,
        }
    }

    pub async fn send(
        &self,
        upstream: &Upstream,
        mut head: Parts,
        body: Payload,
    ) -> Result<Response, Refusal> {
        let body = match body {
            Payload::None => Body::empty(),
            Payload::Stream(body) => body,
            Payload::Whole(spool) => {
                head.headers.insert(CONTENT_LENGTH, spool.length().into());
                spool.into_body()
            }
        };
        let mut uri = head.uri.into_parts();
        uri.scheme = Some(upstream.scheme.clone());
        uri.authority = Some(upstream.authority.clone());
        head.uri = Uri::from_parts(uri).map_err(|_| Refusal::BAD_PATH)?;

        let outcome = if head.method.is_idempotent() && body.is_end_stream() {
            let send = |pool: &Pool| pool.request(Request::from_parts(head.clone(), Body::empty()));
            let twice = async {
                match send(&self.pooled).await {
                    Err(error) if !error.is_connect() => send(&self.fresh).await,
                    outcome => outcome,
                }
            };
            tokio::time::timeout(self.timeout, twice).await.map_err(|_| Refusal::TIMED_OUT)?
        } else {
            // This cannot be repeated, so it does not risk a connection that is being closed. It
            // runs by itself, so that a write finishes even if its client hangs up.
            let write = self.fresh.request(Request::from_parts(head, body));
            let write = tokio::spawn(tokio::time::timeout(self.timeout * UPLOAD_PATIENCE, write));
            write.await.map_err(anyhow::Error::from)?.map_err(|_| Refusal::TIMED_OUT)?
        };
        outcome.map(|response| response.map(Body::new)).map_err(|error| {
            let error = format!("{:#}", anyhow::Error::from(error));
            tracing::warn!(%upstream, error, "the upstream did not answer");
            Refusal::WIKI_UNREACHABLE
        })
    }
}
