//! Accepts connections and speaks HTTP/1.1 or HTTP/2 on each, within the limits.

use std::convert::Infallible;
use std::io::Write;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::Request;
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
use super::crowd::Crowd;
use super::unread::read_away_if_dropped;
use super::{Server, redirect, status};
use crate::metrics::METRICS;

const HEADER_BYTES: usize = 64 * 1024;
const STREAMS: u32 = 100;
/// How long a stop waits for clients. Writes that have begun are waited for separately.
const GRACE: Duration = Duration::from_secs(20);
/// How long a connection that has been asked to close may do nothing.
const LAST_CHANCE: Duration = Duration::from_secs(1);
const CROWDED: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 5\r\n\
    connection: close\r\ncontent-length: 21\r\n\r\nToo many connections\n";

/// Which listener a connection came to.
#[derive(Clone, Copy, PartialEq)]
pub enum Door {
    Main,
    Redirect,
    Status,
}

#[derive(Clone)]
pub struct Connections {
    server: Arc<Server>,
    crowd: Arc<Crowd>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Connections {
    pub fn accept(
        server: &Arc<Server>,
        doors: Vec<(Door, std::net::TcpListener)>,
    ) -> std::io::Result<Self> {
        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        let all = Self { server: server.clone(), crowd: Arc::default(), stop, tasks };
        for (door, listener) in doors {
            listener.set_nonblocking(true)?;
            // Monitoring must get through when nobody else does.
            let crowd = if door == Door::Status { Arc::default() } else { all.crowd.clone() };
            let at_door = Self { crowd, ..all.clone() };
            all.tasks.spawn(at_door.listen(door, TcpListener::from_std(listener)?));
        }
        Ok(all)
    }

    pub async fn close(self) {
        self.stop.cancel();
        self.tasks.close();
        let _ = timeout(GRACE, self.tasks.wait()).await;
    }

    async fn listen(self, door: Door, listener: TcpListener) {
        let is_encrypted = door == Door::Main && self.server.certificates.is_some();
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
            let Some(place) = self.crowd.join(peer, &self.server.config()) else {
                let _ = stream
                    .into_std()
                    .map(|mut stream| is_encrypted || stream.write(CROWDED).is_ok());
                continue;
            };
            // A token of its own, so that connections do not share a lock each time they are polled.
            let one = Self { stop: self.stop.child_token(), ..self.clone() };
            self.tasks.spawn(async move {
                one.serve(door, stream, peer).await;
                drop(place);
            });
        }
    }

    async fn serve(&self, door: Door, stream: TcpStream, peer: IpAddr) {
        let _ = stream.set_nodelay(true);
        let activity = Arc::<Activity>::default();
        let stream = Counted(stream, activity.clone());
        let Some(certificates) = self.server.certificates.as_ref().filter(|_| door == Door::Main)
        else {
            return self.speak(door, stream, peer, activity).await;
        };
        let handshake = certificates.accept(stream, self.server.config().limits.slow_client);
        match Box::pin(self.stop.run_until_cancelled(handshake)).await {
            Some(Ok(Some(stream))) => Box::pin(self.speak(door, stream, peer, activity)).await,
            Some(Err(error)) => tracing::debug!(%error, client = %peer, "a TLS handshake failed"),
            _ => {}
        }
    }

    async fn speak(
        &self,
        door: Door,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: IpAddr,
        activity: Arc<Activity>,
    ) {
        let patience = self.server.config().limits.slow_client;
        let mut http = Builder::new(TokioExecutor::new());
        http.http1().timer(TokioTimer::new()).header_read_timeout(None).max_buf_size(HEADER_BYTES);
        http.http2().max_header_list_size(HEADER_BYTES as u32).max_concurrent_streams(STREAMS);
        let (server, watched) = (self.server.clone(), activity.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (server, activity) = (server.clone(), watched.clone());
            async move {
                let _debt = activity.debt();
                let request = read_away_if_dropped(request.map(|body| activity.request_body(body)));
                let response = answer(&server, door, peer, request).await;
                Ok::<_, Infallible>(response.map(|body| activity.response_body(body)))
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

async fn answer(server: &Server, door: Door, peer: IpAddr, request: Request<Body>) -> Response {
    match door {
        Door::Main => server.gate().answer(peer, request).await,
        Door::Redirect => Box::pin(redirect::answer(&server.gate(), &request.into_parts().0)).await,
        Door::Status => Box::pin(status::answer(server, &request.into_parts().0.uri)).await,
    }
}
