//! Accepts connections and speaks HTTP/1.1 or HTTP/2 on each.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::TcpListener;

use super::unread::read_away_if_dropped;
use crate::gate::Gate;

const HEADER_BYTES: usize = 64 * 1024;
/// An idle connection lasts this long too: longer than the minute for which balancers keep one.
const HEADER_TIMEOUT: Duration = Duration::from_secs(75);
/// How long a stop waits for clients. Writes that have begun are waited for separately.
const GRACE: Duration = Duration::from_secs(20);

pub async fn serve(
    listener: std::net::TcpListener,
    gate: Arc<Gate>,
    stop: impl Future<Output = ()>,
) -> std::io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let mut http = Builder::new(TokioExecutor::new());
    http.http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(HEADER_BYTES);
    http.http2()
        .timer(TokioTimer::new())
        .max_header_list_size(HEADER_BYTES as u32)
        .keep_alive_interval(HEADER_TIMEOUT);

    let open = GracefulShutdown::new();
    let mut stop = std::pin::pin!(stop);
    loop {
        let accepted =
            tokio::select! { accepted = listener.accept() => accepted, () = &mut stop => break };
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                // Out of descriptors, most likely. Some will be freed.
                tracing::warn!(%error, "a connection could not be accepted");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let gate = gate.clone();
        let service = service_fn(move |request: http::Request<_>| {
            let gate = gate.clone();
            async move {
                Ok::<_, Infallible>(gate.answer(peer.ip(), read_away_if_dropped(request)).await)
            }
        });
        tokio::spawn(open.watch(http.serve_connection(TokioIo::new(stream), service).into_owned()));
    }
    drop(listener);
    let _ = tokio::time::timeout(GRACE, open.shutdown()).await;
    Ok(())
}
