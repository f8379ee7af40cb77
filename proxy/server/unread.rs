//! Reads away the body of a request that was answered without it.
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

use super::activity::Watched;

/// A larger or slower body is not worth its connection.
const MOST_BYTES: usize = 1024 * 1024;
const LONGEST: Duration = Duration::from_secs(5);

type Incoming = Watched<hyper::body::Incoming>;

pub fn read_away_if_dropped(request: Request<Incoming>) -> Request<Body> {
    if request.body().is_end_stream() {
        return request.map(|_| Body::empty());
    }
    // Reading would invite a client that is waiting for `100 Continue` to send.
    if !request.headers().contains_key(EXPECT) && request.version() == Version::HTTP_11 {
        request.map(|body| Body::new(Unread(Some(body))))
    } else {
        request.map(Body::new)
    }
}

/// Empty once the body has ended.
struct Unread(Option<Incoming>);

impl HttpBody for Unread {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(body).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(Incoming::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        let Some(mut body) = self.0.take().filter(|body| !body.is_end_stream()) else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async move {
            let read_away = async {
                let mut bytes = 0;
                while bytes <= MOST_BYTES {
                    let Some(Ok(frame)) = body.frame().await else { break };
                    bytes += frame.data_ref().map_or(0, Bytes::len);
                }
            };
            let _ = tokio::time::timeout(LONGEST, read_away).await;
        });
    }
}
