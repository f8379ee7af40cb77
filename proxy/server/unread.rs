//! Reads and discards the body of a request that was answered without it.
//!
//! hyper closes an HTTP/1.1 connection whose last body was left unread, and the answer does not say
//! so. A client or balancer that has already sent its next request there would lose it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes};
use http::header::EXPECT;
use http::{Request, Version};
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::activity::Watched;

/// A larger or slower body is not worth its connection.
const MAX_DRAINED_BYTES: usize = 1024 * 1024;
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

type Incoming = Watched<hyper::body::Incoming>;

pub fn drain_if_dropped(request: Request<Incoming>) -> Request<Body> {
    if request.body().is_end_stream() {
        return request.map(|_| Body::empty());
    }
    // Reading would invite a client that is waiting for `100 Continue` to send.
    if !request.headers().contains_key(EXPECT) && request.version() == Version::HTTP_11 {
        request.map(|body| Body::new(DrainOnDrop { body: Some(body) }))
    } else {
        request.map(Body::new)
    }
}

struct DrainOnDrop {
    /// This is `None` once the body has ended or failed.
    body: Option<Incoming>,
}

impl HttpBody for DrainOnDrop {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.body = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        if let Some(body) = self.body.take()
            && !body.is_end_stream()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                let _ = timeout(DRAIN_TIMEOUT, drain(body)).await;
            });
        }
    }
}

async fn drain(mut body: Incoming) {
    let mut bytes = 0;
    while bytes <= MAX_DRAINED_BYTES {
        let Some(Ok(frame)) = body.frame().await else { return };
        bytes += frame.data_ref().map_or(0, Bytes::len);
    }
}
