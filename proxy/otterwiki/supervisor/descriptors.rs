//! Sends a file descriptor to another process, along with bytes, over a Unix socket.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::io::Interest;
use tokio::net::UnixStream;

/// Sends as much of `bytes` as the socket takes, and returns how much that was. The receiver gets a
/// copy of `descriptor` with the first byte. If this fails, nothing has been sent.
pub async fn send_with_descriptor(
    socket: &UnixStream,
    bytes: &[u8],
    descriptor: BorrowedFd<'_>,
) -> io::Result<usize> {
    let send = || {
        let descriptors = [descriptor];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !control.push(SendAncillaryMessage::ScmRights(&descriptors)) {
            return Err(io::Error::other("a descriptor did not fit its message"));
        }
        // Rust programs ignore SIGPIPE, so a closed socket is an error here and needs no flag.
        Ok(sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::empty())?)
    };
    socket.async_io(Interest::WRITABLE, send).await
}
