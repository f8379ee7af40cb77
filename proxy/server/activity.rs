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

/// Fewer bytes than this between two checks are no progress: they may be only HTTP/2's pings.
const MIN_PROGRESS_BYTES: usize = 4096;

#[derive(Default)]
pub struct Activity {
    /// The number of things that wait for the gateway, less those that wait for the client. While
    /// this is above 0, a silence is the gateway's doing.
    pending_work: AtomicIsize,
    /// The bytes that have been read and written since the last check.
    bytes: AtomicUsize,
}

/// Who must act before a request or a response can go on.
#[derive(Clone, Copy, PartialEq)]
enum Party {
    Gateway,
    Client,
}

impl Party {
    /// A wait for a request's body cancels the wait for that request's answer.
    fn pending_work(self) -> isize {
        match self {
            Self::Gateway => 1,
            Self::Client => -1,
        }
    }
}

impl Activity {
    /// Returns whether the connection waits for its client, and has hardly moved since the last
    /// call of this function.
    pub fn has_stalled(&self) -> bool {
        self.bytes.swap(0, Relaxed) < MIN_PROGRESS_BYTES && self.pending_work.load(Relaxed) <= 0
    }

    /// The connection counts as waiting for the gateway until the result is dropped.
    pub fn wait_for_gateway(self: &Arc<Self>) -> Wait {
        Wait::begin(self, Party::Gateway)
    }

    /// While the gateway waits for this body, the connection counts as waiting for the client.
    pub fn request_body<B>(self: &Arc<Self>, body: B) -> Watched<B> {
        Watched { body, activity: self.clone(), sender: Party::Client, wait: None, slot: None }
    }

    /// `slot` is held until the body has been sent.
    pub fn response_body<B>(self: &Arc<Self>, body: B, slot: Option<Slot>) -> Watched<B> {
        let slot = slot.map(Arc::new);
        Watched { body, activity: self.clone(), sender: Party::Gateway, wait: None, slot }
    }
}

/// A wait for one party, which lasts until this is dropped.
pub struct Wait {
    activity: Arc<Activity>,
    party: Party,
}

impl Wait {
    fn begin(activity: &Arc<Activity>, party: Party) -> Self {
        activity.pending_work.fetch_add(party.pending_work(), Relaxed);
        Self { activity: activity.clone(), party }
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        self.activity.pending_work.fetch_sub(self.party.pending_work(), Relaxed);
        // What the gateway has just finished counts as progress, so that the client gets its full
        // time to take that in.
        if self.party == Party::Gateway {
            self.activity.bytes.fetch_add(MIN_PROGRESS_BYTES, Relaxed);
        }
    }
}

/// A body that counts as a wait for its sender whenever its next frame is not ready.
pub struct Watched<B> {
    body: B,
    activity: Arc<Activity>,
    sender: Party,
    wait: Option<Wait>,
    slot: Option<Arc<Slot>>,
}

/// Bytes that hold their response's slot. HTTP/2 takes a body's last bytes at once, and keeps them
/// for as long as its client likes.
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
        let Self { body, activity, sender, wait, slot } = self.get_mut();
        let frame = Pin::new(body).poll_frame(context);
        if frame.is_ready() {
            *wait = None;
        } else if wait.is_none() {
            *wait = Some(Wait::begin(activity, *sender));
        }
        let Some(slot) = slot else { return frame };
        let with_slot = |data| Bytes::from_owner(Unsent { data, _slot: slot.clone() });
        frame.map_ok(|frame| frame.map_data(with_slot))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// A socket whose bytes are counted.
pub struct CountedSocket {
    pub socket: TcpStream,
    pub activity: Arc<Activity>,
}

impl AsyncRead for CountedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.activity.bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for CountedSocket {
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
        let written = ready!(Pin::new(&mut self.socket).poll_write_vectored(context, data))?;
        self.activity.bytes.fetch_add(written, Relaxed);
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
