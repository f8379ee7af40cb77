//! The header of SQLite's WAL index, which every commit by any process rewrites. It is mapped into
//! memory, as SQLite maps it, so reading it takes no system call.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering, fence};

use rustix::mm::{MapFlags, ProtFlags, mmap};

const WORDS: usize = 12;

pub type Contents = [u32; WORDS];

pub struct WalHeader(&'static [AtomicU32; WORDS]);

impl WalHeader {
    /// Maps the header of `database`. This process must keep a connection to it open from then on.
    pub fn map(database: &Path) -> io::Result<Self> {
        let mut path = database.canonicalize()?.into_os_string();
        path.push("-shm");
        // The file is never closed: closing any descriptor of a file drops the whole process's
        // POSIX locks on it, SQLite's among them.
        let file = Box::leak(Box::new(File::open(path)?));
        let length = size_of::<Contents>();
        if file.metadata()?.len() < length as u64 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        // SAFETY: the mapping is aligned to a page and never removed. The file is long enough, and
        // SQLite shortens it only when no connection is open. Other processes write to it, so it is
        // read only by relaxed loads of single words, which read-only memory allows.
        #[allow(unsafe_code)]
        unsafe {
            let start =
                mmap(std::ptr::null_mut(), length, ProtFlags::READ, MapFlags::SHARED, &*file, 0)?;
            Ok(Self(&*start.cast()))
        }
    }

    /// Returns a copy of the header. If the header is half written, the copy equals no earlier one,
    /// which only costs a query.
    pub fn read(&self) -> Contents {
        let contents = self.0.each_ref().map(|word| word.load(Ordering::Relaxed));
        fence(Ordering::Acquire);
        contents
    }
}
