//! Accepts connections and speaks HTTP/1.1 or HTTP/2 on each, within the limits.

use std::convert::Infallible;
use std::io::Write;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::RETRY_AFTER;
use http::{Request, StatusCode, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::activity::{Activity, CountedSocket, Watched};
use super::tls::Certificates;
use super::unread::drain_if_dropped;
use super::{Server, redirect, status};
use crate::base::metrics::METRICS;
use crate::config::Config;
use crate::web::concurrency_limit::{Capacity, ConcurrencyLimit, Slot};

const MAX_HEADER_BYTES: usize = 64 * 1024;
/// The kernel takes no more of a response while it has this many bytes that it has yet to send.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 32 * 1024;
const MAX_STREAMS_PER_CONNECTION: u32 = 100;
/// How long a stop waits for clients. Writes that have begun are waited for separately.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a connection that has been asked to close may do nothing.
const CLOSING_STALL_TIMEOUT: Duration = Duration::from_secs(1);
const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 5\r\n\
    connection: close\r\ncontent-length: 21\r\n\r\nToo many connections\n";

/// Which listener a connection came to.
#[derive(Clone, Copy, PartialEq)]
pub enum ListenerKind {
    Main,
    Redirect,
    Status,
}

/// A socket that has its address, and is yet to accept connections.
pub struct BoundListener {
    pub kind: ListenerKind,
    pub socket: std::net::TcpListener,
}

#[derive(Clone)]
pub struct Connections {
    server: Arc<Server>,
    connection_limit: Arc<ConcurrencyLimit>,
    /// HTTP/2 requests are limited too, since each can hold as much as a connection does.
    stream_limit: Arc<ConcurrencyLimit>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Connections {
    /// Starts to accept connections on each of the sockets.
    pub fn accept(server: &Arc<Server>, sockets: Vec<BoundListener>) -> std::io::Result<Self> {
        let connections = Self {
            server: server.clone(),
            connection_limit: Arc::default(),
            stream_limit: Arc::default(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        };
        for BoundListener { kind, socket } in sockets {
            socket.set_nonblocking(true)?;
            let mut of_listener = connections.clone();
            if kind == ListenerKind::Status {
                // Monitoring is counted by itself, since it must get through when nobody else does.
                of_listener.connection_limit = Arc::default();
            }
            connections.tasks.spawn(of_listener.listen(kind, TcpListener::from_std(socket)?));
        }
        Ok(connections)
    }

    pub async fn close(self) {
        self.stop.cancel();
        self.tasks.close();
        let _ = timeout(SHUTDOWN_TIMEOUT, self.tasks.wait()).await;
    }

    async fn listen(self, listener: ListenerKind, socket: TcpListener) {
        while let Some(accepted) = self.stop.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, peer)) => self.admit(listener, stream, peer.ip()),
                Err(error) => {
                    // The likely cause is a lack of descriptors, and some will be freed.
                    tracing::warn!(%error, "a connection could not be accepted");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Serves a new connection in a task of its own, or closes it if there is no room.
    fn admit(&self, listener: ListenerKind, stream: TcpStream, peer: IpAddr) {
        let Some(slot) = acquire_slot(&self.connection_limit, peer, &self.server.config()) else {
            METRICS.connections_refused.inc();
            let is_plain_http = self.certificates_for(listener).is_none();
            if is_plain_http && let Ok(mut stream) = stream.into_std() {
                let _ = stream.write(TOO_MANY_CONNECTIONS);
            }
            return;
        };
        // Each connection has its own token, so that they do not share a lock whenever they are
        // polled.
        let connection = Self { stop: self.stop.child_token(), ..self.clone() };
        self.tasks.spawn(async move {
            METRICS.connections.inc();
            connection.serve(listener, stream, peer).await;
            METRICS.connections.dec();
            drop(slot);
        });
    }

    /// Returns `None` for a listener that speaks plain HTTP.
    fn certificates_for(&self, listener: ListenerKind) -> Option<&Certificates> {
        match listener {
            ListenerKind::Main => self.server.certificates.as_deref(),
            ListenerKind::Redirect | ListenerKind::Status => None,
        }
    }

    async fn serve(&self, listener: ListenerKind, socket: TcpStream, peer: IpAddr) {
        let _ = socket.set_nodelay(true);
        // Otherwise the kernel takes megabytes at once, and a steady reader seems to stand still.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        let activity = Arc::<Activity>::default();
        let stream = CountedSocket { socket, activity: activity.clone() };
        let Some(certificates) = self.certificates_for(listener) else {
            return self.serve_http(listener, stream, peer, activity).await;
        };
        let handshake = certificates.accept(stream, self.server.config().limits.slow_client);
        let Some(outcome) = Box::pin(self.stop.run_until_cancelled(handshake)).await else {
            return;
        };
        match outcome {
            Ok(Some(stream)) => Box::pin(self.serve_http(listener, stream, peer, activity)).await,
            // The client was the ACME authority, which sends no requests.
            Ok(None) => {}
            Err(error) => tracing::debug!(%error, client = %peer, "a TLS handshake failed"),
        }
    }

    /// Answers requests until the client closes or stalls, or the gateway stops.
    async fn serve_http(
        &self,
        listener: ListenerKind,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: IpAddr,
        activity: Arc<Activity>,
    ) {
        let stall_timeout = self.server.config().limits.slow_client;
        let http = http_builder();
        let service = service_fn(|request| self.respond(listener, peer, activity.clone(), request));
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.stop.cancelled() => {}
            () = wait_for_stall(&activity, stall_timeout) => {
                METRICS.connections_stalled.inc();
            }
        }
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = wait_for_stall(&activity, CLOSING_STALL_TIMEOUT) => {}
        }
    }

    /// Begins to answer one request. The future owns all that it needs, as HTTP/2 runs it in a
    /// task.
    fn respond(
        &self,
        listener: ListenerKind,
        peer: IpAddr,
        activity: Arc<Activity>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Watched<Body>>, Infallible>> + use<> {
        let server = self.server.clone();
        let needs_slot = request.version() == Version::HTTP_2;
        let slot = if needs_slot {
            acquire_slot(&self.stream_limit, peer, &server.config())
        } else {
            None
        };
        async move {
            let _wait = activity.wait_for_gateway();
            let request = drain_if_dropped(request.map(|body| activity.request_body(body)));
            let response = if needs_slot && slot.is_none() {
                too_many_requests()
            } else {
                answer(&server, listener, peer, request).await
            };
            Ok(response.map(|body| activity.response_body(body, slot)))
        }
    }
}

fn http_builder() -> Builder<TokioExecutor> {
    let mut http = Builder::new(TokioExecutor::new());
    // The check for a stall covers a client that is slow to send its headers.
    http.http1().timer(TokioTimer::new()).header_read_timeout(None).max_buf_size(MAX_HEADER_BYTES);
    http.http2()
        .max_header_list_size(MAX_HEADER_BYTES as u32)
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
    http
}

async fn wait_for_stall(activity: &Activity, period: Duration) {
    loop {
        sleep(period).await;
        if activity.has_stalled() {
            return;
        }
    }
}

/// A trusted proxy speaks for many clients, so it may take every slot.
fn acquire_slot(limit: &Arc<ConcurrencyLimit>, peer: IpAddr, config: &Config) -> Option<Slot> {
    let address = peer.to_canonical();
    let is_proxy = config.trusted_proxies.iter().any(|network| network.contains(&address));
    let max_total = config.limits.connections;
    let max_for_peer = if is_proxy { max_total } else { config.limits.connections_per_client };
    limit.acquire(peer, Capacity { total: max_total, per_client: max_for_peer })
}

fn too_many_requests() -> Response {
    (StatusCode::SERVICE_UNAVAILABLE, [(RETRY_AFTER, "5")], "Too many requests\n").into_response()
}

async fn answer(
    server: &Server,
    listener: ListenerKind,
    peer: IpAddr,
    request: Request<Body>,
) -> Response {
    match listener {
        ListenerKind::Main => server.gate().answer(peer, request).await,
        ListenerKind::Redirect => {
            let (head, _body) = request.into_parts();
            Box::pin(redirect::answer(&server.gate(), &head)).await
        }
        ListenerKind::Status => {
            let (head, _body) = request.into_parts();
            Box::pin(status::answer(server, &head.uri)).await
        }
    }
}
