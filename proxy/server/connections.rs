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

use super::activity::{Activity, Counted};
use super::unread::read_away_if_dropped;
use super::{Server, redirect, status};
use crate::base::metrics::METRICS;
use crate::config::Config;
use crate::web::concurrency_limit::ConcurrencyLimit;

const HEADER_BYTES: usize = 64 * 1024;
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 32 * 1024;
const STREAMS: u32 = 100;
/// How long a stop waits for clients. Writes that have begun are waited for separately.
const GRACE: Duration = Duration::from_secs(20);
/// How long a connection that has been asked to close may do nothing.
const LAST_CHANCE: Duration = Duration::from_secs(1);
const CROWDED: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 5\r\n\
    connection: close\r\ncontent-length: 21\r\n\r\nToo many connections\n";

/// Which listener a connection came to.
#[derive(Clone, Copy, PartialEq)]
pub enum Listener {
    Main,
    Redirect,
    Status,
}

#[derive(Clone)]
pub struct Connections {
    server: Arc<Server>,
    open: Arc<ConcurrencyLimit>,
    /// HTTP/2 requests, each of which can hold as much as a connection does.
    streams: Arc<ConcurrencyLimit>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Connections {
    pub fn accept(
        server: &Arc<Server>,
        doors: Vec<(Listener, std::net::TcpListener)>,
    ) -> std::io::Result<Self> {
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        let all = Self {
            server: server.clone(),
            open: Arc::default(),
            streams: Arc::default(),
            stop,
            tasks,
        };
        for (listener_kind, listener) in doors {
            listener.set_nonblocking(true)?;
            // Monitoring must get through when nobody else does.
            let open =
                if listener_kind == Listener::Status { Arc::default() } else { all.open.clone() };
            let on_listener = Self { open, ..all.clone() };
            all.tasks.spawn(on_listener.listen(listener_kind, TcpListener::from_std(listener)?));
        }
        Ok(all)
    }

    pub async fn close(self) {
        self.stop.cancel();
        self.tasks.close();
        let _ = timeout(GRACE, self.tasks.wait()).await;
    }

    async fn listen(self, listener_kind: Listener, listener: TcpListener) {
        let is_encrypted = listener_kind == Listener::Main && self.server.certificates.is_some();
        while let Some(accepted) = self.stop.run_until_cancelled(listener.accept()).await {
            let (stream, peer) = match accepted {
                Ok((stream, peer)) => (stream, peer.ip()),
                Err(error) => {
                    // Out of descriptors, most likely. Some will be freed.
                    tracing::warn!(%error, "a connection could not be accepted");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Some(slot) = self.open.acquire(peer, room_for(peer, &self.server.config())) else {
                METRICS.connections_refused.inc();
                let _ = stream
                    .into_std()
                    .map(|mut stream| is_encrypted || stream.write(CROWDED).is_ok());
                continue;
            };
            // A token of its own, so that connections do not share a lock each time they are polled.
            let one = Self { stop: self.stop.child_token(), ..self.clone() };
            self.tasks.spawn(async move {
                METRICS.connections.inc();
                one.serve(listener_kind, stream, peer).await;
                METRICS.connections.dec();
                drop(slot);
            });
        }
    }

    async fn serve(&self, listener_kind: Listener, stream: TcpStream, peer: IpAddr) {
        let _ = stream.set_nodelay(true);
        // Otherwise the kernel takes megabytes at once, and a steady reader seems to stand still.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_BYTES);
        let activity = Arc::<Activity>::default();
        let stream = Counted(stream, activity.clone());
        let Some(certificates) =
            self.server.certificates.as_ref().filter(|_| listener_kind == Listener::Main)
        else {
            return self.speak(listener_kind, stream, peer, activity).await;
        };
        let handshake = certificates.accept(stream, self.server.config().limits.slow_client);
        match Box::pin(self.stop.run_until_cancelled(handshake)).await {
            Some(Ok(Some(stream))) => {
                Box::pin(self.speak(listener_kind, stream, peer, activity)).await
            }
            Some(Err(error)) => tracing::debug!(%error, client = %peer, "a TLS handshake failed"),
            _ => {}
        }
    }

    async fn speak(
        &self,
        listener_kind: Listener,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: IpAddr,
        activity: Arc<Activity>,
    ) {
        let patience = self.server.config().limits.slow_client;
        let mut http = Builder::new(TokioExecutor::new());
        http.http1().timer(TokioTimer::new()).header_read_timeout(None).max_buf_size(HEADER_BYTES);
        http.http2().max_header_list_size(HEADER_BYTES as u32).max_concurrent_streams(STREAMS);
        let (server, streams, watched) =
            (self.server.clone(), self.streams.clone(), activity.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (server, activity) = (server.clone(), watched.clone());
            let is_stream = request.version() == Version::HTTP_2;
            let slot = is_stream.then(|| streams.acquire(peer, room_for(peer, &server.config())));
            async move {
                let _debt = activity.pending_work();
                let request = read_away_if_dropped(request.map(|body| activity.request_body(body)));
                let response = match slot {
                    Some(None) => (
                        StatusCode::SERVICE_UNAVAILABLE,
                        [(RETRY_AFTER, "5")],
                        "Too many requests\n",
                    )
                        .into_response(),
                    _ => answer(&server, listener_kind, peer, request).await,
                };
                Ok::<_, Infallible>(
                    response.map(|body| activity.response_body(body, slot.flatten())),
                )
            }
        });
        let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
        let stalls = async |period| {
            sleep(period).await;
            while !activity.has_stalled() {
                sleep(period).await;
            }
        };
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = self.stop.cancelled() => {}
            () = stalls(patience) => { METRICS.connections_stalled.inc(); }
        }
        connection.as_mut().graceful_shutdown();
        tokio::select! { _ = connection => {}, () = stalls(LAST_CHANCE) => {} }
    }
}

/// In all, and for this peer. A trusted proxy speaks for many clients.
fn room_for(peer: IpAddr, config: &Config) -> (usize, usize) {
    let is_proxy = config.trusted_proxies.iter().any(|one| one.contains(&peer.to_canonical()));
    let limits = &config.limits;
    (limits.connections, if is_proxy { limits.connections } else { limits.connections_per_client })
}

async fn answer(
    server: &Server,
    listener_kind: Listener,
    peer: IpAddr,
    request: Request<Body>,
) -> Response {
    match listener_kind {
        Listener::Main => server.gate().answer(peer, request).await,
        Listener::Redirect => {
            Box::pin(redirect::answer(&server.gate(), &request.into_parts().0)).await
        }
        Listener::Status => Box::pin(status::answer(server, &request.into_parts().0.uri)).await,
    }
}
