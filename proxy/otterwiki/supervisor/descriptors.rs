//! Sends a file descriptor to another process, along with bytes, over a Unix socket.

use std::io;
use std::os::fd::BorrowedFd;

use tokio::net::UnixStream;

/// Sends as much of `bytes` as the socket takes, and returns how much that was. The receiver gets a
/// copy of `descriptor` with the first byte. If this fails, nothing has been sent.
#[cfg(target_os = "linux")]
pub async fn send_with_descriptor(
    socket: &UnixStream,
    bytes: &[u8],
    descriptor: BorrowedFd<'_>,
) -> io::Result<usize> {
    use socket2::{MsgHdr, SockRef};
    use tokio::io::Interest;

    let control = control_message(descriptor);
    let send = || {
        let buffers = [io::IoSlice::new(bytes)];
        let message = MsgHdr::new().with_buffers(&buffers).with_control(&control);
        SockRef::from(socket).sendmsg(&message, libc::MSG_NOSIGNAL)
    };
    socket.async_io(Interest::WRITABLE, send).await
}

/// Returns Linux's `struct cmsghdr` for `SCM_RIGHTS`, followed by the descriptor. See cmsg(3).
#[cfg(target_os = "linux")]
fn control_message(descriptor: BorrowedFd<'_>) -> Vec<u8> {
    use std::os::fd::{AsRawFd, RawFd};

    let length = size_of::<libc::cmsghdr>() + size_of::<RawFd>();
    let mut message = Vec::new();
    message.extend(length.to_ne_bytes());
    message.extend(libc::SOL_SOCKET.to_ne_bytes());
    message.extend(libc::SCM_RIGHTS.to_ne_bytes());
    message.extend(descriptor.as_raw_fd().to_ne_bytes());
    // A control message is padded to a whole number of words.
    message.resize(length.next_multiple_of(size_of::<usize>()), 0);
    message
}

/// The only descriptors that the gateway sends are Landlock rulesets, which other systems lack.
#[cfg(not(target_os = "linux"))]
pub async fn send_with_descriptor(
    _: &UnixStream,
    _: &[u8],
    _: BorrowedFd<'_>,
) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}
