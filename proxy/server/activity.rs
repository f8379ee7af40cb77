//! Tells a connection that waits for the gateway from one that waits for its client.
//!
//! One rule then covers a client that sends nothing, drips a body, stops reading, or keeps an
//! HTTP/2 stream's window shut.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::web::concurrency_limit::Slot;

/// Less than this between two looks is no progress: it may be only HTTP/2's pings.
const PROGRESS_BYTES: usize = 4096;

#[derive(Default)]
pub struct Activity {
    /// Answers, and parts of answers, that the gateway is working on.
    owed: AtomicIsize,
    bytes: AtomicUsize,
}

impl Activity {
    /// Whether it waits for its client, and has hardly moved since the last look.
    pub fn has_stalled(&self) -> bool {
        self.bytes.swap(0, Relaxed) < PROGRESS_BYTES && self.owed.load(Relaxed) <= 0
    }

    /// The gateway owes the client something while this lives.
    pub fn pending_work(self: &Arc<Self>) -> PendingWork {
        PendingWork::new(self, 1)
    }

    /// While the gateway waits for this, it does not owe its answer.
    pub fn request_body<B>(self: &Arc<Self>, body: B) -> Watched<B> {
        Watched { body, activity: self.clone(), weight: -1, waiting: None, slot: None }
    }

    /// `slot` is held until the body has been sent.
    pub fn response_body<B>(self: &Arc<Self>, body: B, slot: Option<Slot>) -> Watched<B> {
        Watched { body, activity: self.clone(), weight: 1, waiting: None, slot: slot.map(Arc::new) }
    }
}

pub struct PendingWork(Arc<Activity>, isize);

impl PendingWork {
    fn new(activity: &Arc<Activity>, weight: isize) -> Self {
        activity.owed.fetch_add(weight, Relaxed);
        Self(activity.clone(), weight)
    }
}

impl Drop for PendingWork {
    fn drop(&mut self) {
        self.0.owed.fetch_sub(self.1, Relaxed);
        // Whatever the gateway has just finished, the client has yet to have its time for it.
        if self.1 > 0 {
            self.0.bytes.fetch_add(PROGRESS_BYTES, Relaxed);
        }
    }
}

pub struct Watched<B> {
    body: B,
    activity: Arc<Activity>,
    weight: isize,
    waiting: Option<PendingWork>,
    slot: Option<Arc<Slot>>,
}

/// HTTP/2 takes a body's last bytes at once, and keeps them for as long as its client likes.
struct Unsent {
    data: Bytes,
    _slot: Arc<Slot>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for Watched<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let Self { body, activity, weight, waiting, slot } = self.get_mut();
        let frame = Pin::new(body).poll_frame(context);
        match frame {
            Poll::Pending => _ = waiting.get_or_insert_with(|| PendingWork::new(activity, *weight)),
            Poll::Ready(_) => *waiting = None,
        }
        let Some(slot) = slot else { return frame };
        let hold = |data| Bytes::from_owner(Unsent { data, _slot: slot.clone() });
        frame.map_ok(|frame| frame.map_data(hold))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A socket whose bytes are counted.
pub struct Counted(pub TcpStream, pub Arc<Activity>);

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(context, buffer))?;
        self.1.bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.0).poll_write_vectored(context, data))?;
        self.1.bytes.fetch_add(written, Relaxed);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
