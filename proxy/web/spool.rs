//! Holds a whole body in bounded memory: a small one in a buffer, a large one in an unnamed file.
//!
//! Spooling lets a worker read and write at full speed, however slow its client is.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::stream::try_unfold;
use http::header::CONTENT_LENGTH;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use rustix::io::Errno;

use crate::base::disk;
use crate::base::erased::spawn_blocking;

/// A body of this size or more goes to a file, which is written and read in pieces of this size.
const BUFFER_BYTES: usize = 256 * 1024;
/// How long a body may go without sending anything. Each body has its own timer, since other
/// streams may keep its connection alive.
const MAX_STALL: Duration = Duration::from_secs(150);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the body is over the limit of {0} bytes")]
    TooLarge(u64),
    #[error("the body broke off")]
    BrokeOff,
    #[error("cannot spool a body to disk")]
    Disk(#[from] io::Error),
}

/// A body that has arrived in full. Cloning it copies no data.
#[derive(Clone)]
pub enum Spool {
    Memory(Bytes),
    File { file: Arc<File>, length: u64 },
}

/// A request's body, which may or may not have been read yet.
pub enum RequestBody {
    None,
    /// The body has arrived in full.
    Whole(Spool),
    /// The body has yet to be read.
    Stream(Body),
}

impl RequestBody {
    /// Takes the body if it has yet to be read, and otherwise returns an empty one. Either way, the
    /// payload is left as `None`.
    pub fn take_stream(&mut self) -> Body {
        match std::mem::replace(self, Self::None) {
            Self::Stream(body) => body,
            Self::None | Self::Whole(_) => Body::empty(),
        }
    }

    pub fn whole(&self) -> Option<Spool> {
        match self {
            Self::Whole(spool) => Some(spool.clone()),
            Self::None | Self::Stream(_) => None,
        }
    }
}

impl IntoResponse for Spool {
    fn into_response(self) -> Response {
        ([(CONTENT_LENGTH, self.length())], self.into_body()).into_response()
    }
}

impl Default for Spool {
    fn default() -> Self {
        Self::Memory(Bytes::new())
    }
}

impl Spool {
    /// Reads all of `body`. If it needs a file, that is made in `folder`.
    pub async fn fill(mut body: Body, max_bytes: u64, folder: &Path) -> Result<Self, Error> {
        if body.size_hint().lower() > max_bytes {
            return Err(Error::TooLarge(max_bytes));
        }
        let mut buffer = Vec::new();
        let mut file = None;
        let mut length = 0;
        while let Some(data) = next_data(&mut body).await? {
            length += data.len() as u64;
            if length > max_bytes {
                return Err(Error::TooLarge(max_bytes));
            }
            buffer.extend_from_slice(&data);
            if buffer.len() >= BUFFER_BYTES {
                file = Some(append(file, std::mem::take(&mut buffer), folder.into()).await?);
            }
        }
        if file.is_none() {
            return Ok(Self::Memory(buffer.into()));
        }
        let file = append(file, buffer, folder.into()).await?;
        Ok(Self::File { file: Arc::new(file), length })
    }

    pub fn length(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File { length, .. } => *length,
        }
    }

    /// Returns a reader that may block, and so must not be used on an async thread.
    pub fn into_reader(self) -> Box<dyn io::Read + Send> {
        match self {
            Self::Memory(bytes) => Box::new(io::Cursor::new(bytes)),
            Self::File { file, .. } => Box::new(FileReader { file, offset: 0 }),
        }
    }

    pub fn into_body(self) -> Body {
        match self {
            Self::Memory(bytes) => bytes.into(),
            Self::File { file, length } => stream_file(file, length),
        }
    }
}

/// Reads a spool's file at an offset of its own, since clones of the spool share that file.
struct FileReader {
    file: Arc<File>,
    offset: u64,
}

impl io::Read for FileReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

fn stream_file(file: Arc<File>, length: u64) -> Body {
    let chunks = try_unfold(0, move |offset: u64| {
        let file = file.clone();
        async move {
            let size = (length - offset).min(BUFFER_BYTES as u64);
            if size == 0 {
                return io::Result::Ok(None);
            }
            let chunk = spawn_blocking(move || read_chunk(&file, offset, size)).await??;
            let next_offset = offset + size;
            Ok(Some((chunk, next_offset)))
        }
    });
    Body::from_stream(chunks)
}

fn read_chunk(file: &File, offset: u64, size: u64) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; size as usize];
    file.read_exact_at(&mut chunk, offset)?;
    Ok(chunk)
}

/// Reads all of `body` into memory. It is for bodies that are known to be small.
pub async fn collect(mut body: Body, max_bytes: usize) -> Result<Bytes, Error> {
    let too_large = Error::TooLarge(max_bytes as u64);
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(too_large);
    }
    let mut buffer = Vec::new();
    while let Some(data) = next_data(&mut body).await? {
        if buffer.len() + data.len() > max_bytes {
            return Err(too_large);
        }
        buffer.extend_from_slice(&data);
    }
    Ok(buffer.into())
}

/// Returns the next piece of `body`, or `None` at its end. A body that stalls has broken off.
pub async fn next_data(body: &mut Body) -> Result<Option<Bytes>, Error> {
    match tokio::time::timeout(MAX_STALL, body.frame()).await {
        Ok(None) => Ok(None),
        // Trailers are dropped.
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(_))) | Err(_) => Err(Error::BrokeOff),
    }
}

/// Appends `data` to `file`, or to a new unnamed file in `folder` if there is none yet.
async fn append(file: Option<File>, data: Vec<u8>, folder: PathBuf) -> io::Result<File> {
    let write = move || {
        if disk::is_nearly_full(&folder) {
            return Err(Errno::NOSPC.into());
        }
        let mut file = match file {
            Some(file) => file,
            None => tempfile::tempfile_in(folder)?,
        };
        file.write_all(&data)?;
        Ok(file)
    };
    spawn_blocking(write).await?
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunked(data: &[u8]) -> Body {
        let chunks: Vec<io::Result<Vec<u8>>> =
            data.chunks(7001).map(|chunk| Ok(chunk.to_vec())).collect();
        Body::from_stream(futures_util::stream::iter(chunks))
    }

    #[tokio::test]
    async fn a_body_comes_back_whole_and_a_large_one_is_not_in_memory() {
        let folder = tempfile::tempdir().unwrap();
        for length in [0, 1, BUFFER_BYTES - 1, BUFFER_BYTES, 3 * BUFFER_BYTES + 5] {
            let data: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
            let spool = Spool::fill(chunked(&data), length as u64, folder.path()).await.unwrap();
            assert_eq!(matches!(spool, Spool::File { .. }), length >= BUFFER_BYTES);
            assert!(collect(spool.into_body(), length).await.unwrap() == data);
        }
    }

    #[tokio::test]
    async fn one_byte_past_the_limit_is_refused() {
        let outcome = Spool::fill(chunked(&[0; 11]), 10, Path::new("unused")).await;
        assert!(matches!(outcome, Err(Error::TooLarge(10))));
    }
}
