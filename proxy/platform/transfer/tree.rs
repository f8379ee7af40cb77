//! Puts files into a tar archive while a worker may be changing them.
//!
//! Each header is made here, and is followed by just as many bytes as it says. tar's own methods
//! copy to the end of a file, so one that grew could add entries under any name.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, DirEntry, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use tar::{Builder, EntryType, Header};

/// A larger file that is nearly all holes is no page, and would take hours to copy.
const MAX_SPARSE_BYTES: u64 = 1 << 30;
/// A file counts as nearly all holes if its length is over this many times the disk that it takes.
const MAX_SPARSENESS: u64 = 1024;
/// The unit of `Metadata::blocks`.
const BLOCK_BYTES: u64 = 512;

fn header(kind: EntryType, metadata: &Metadata) -> Header {
    let mut header = Header::new_gnu();
    header.set_metadata(metadata);
    header.set_entry_type(kind);
    header.set_size(if kind.is_file() { metadata.len() } else { 0 });
    header
}

/// Adds `file` under `name`. Returns false if it cannot be opened, is no plain file, or is huge and
/// nearly all holes. An error spoils the whole archive.
pub fn add_file(archive: &mut Builder<impl Write>, file: &Path, name: &Path) -> Result<bool> {
    let Ok(file) = File::open(file) else { return Ok(false) };
    let metadata = file.metadata()?;
    if !metadata.is_file() || is_huge_and_sparse(&metadata) {
        return Ok(false);
    }
    let content = file.chain(io::repeat(0)).take(metadata.len());
    archive.append_data(&mut header(EntryType::Regular, &metadata), name, content)?;
    Ok(true)
}

fn is_huge_and_sparse(file: &Metadata) -> bool {
    let disk_bytes = file.blocks() * BLOCK_BYTES;
    file.len() > MAX_SPARSE_BYTES && file.len() > disk_bytes * MAX_SPARSENESS
}

/// Adds `folder` under `name`, without the `skipped` entries at its top. Returns false if something
/// could not be read. A folder that is not there counts as whole.
pub fn add_tree(
    archive: &mut Builder<impl Write>,
    folder: &Path,
    name: &Path,
    skipped: &[&str],
) -> Result<bool> {
    let listing = match Listing::of(folder) {
        Ok(listing) => listing,
        Err(error) => return Ok(error.kind() == io::ErrorKind::NotFound),
    };
    archive.append_data(&mut header(EntryType::Directory, &listing.metadata), name, io::empty())?;
    let mut is_whole = true;
    for (file_name, entry) in listing.entries {
        let kind = entry.file_type()?;
        let text = file_name.to_string_lossy();
        if is_being_written_by_git(name, &text) || skipped.contains(&&*text) {
            continue;
        }
        let path = entry.path();
        let name = name.join(&file_name);
        if kind.is_dir() {
            is_whole &= add_tree(archive, &path, &name, &[])?;
        } else if kind.is_file() {
            is_whole &= add_file(archive, &path, &name)?;
        } else if let Ok(target) = path.read_link()
            && let Ok(metadata) = entry.metadata()
        {
            archive.append_link(&mut header(EntryType::Symlink, &metadata), name, target)?;
        }
    }
    Ok(is_whole)
}

struct Listing {
    /// The entries are kept by name, so that nothing is listed both as a symlink and as a folder to
    /// write through it.
    entries: BTreeMap<OsString, DirEntry>,
    metadata: Metadata,
}

impl Listing {
    fn of(folder: &Path) -> io::Result<Self> {
        let mut entries = BTreeMap::new();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            entries.insert(entry.file_name(), entry);
        }
        Ok(Self { entries, metadata: folder.metadata()? })
    }
}

/// Whether a file is one that git is still writing as it packs, which it does without the lock.
fn is_being_written_by_git(folder: &Path, name: &str) -> bool {
    folder.ancestors().any(|ancestor| ancestor.ends_with(".git/objects"))
        && (name.starts_with("tmp_") || name.starts_with(".tmp") || name.ends_with(".lock"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a file another size as soon as its header is written.
    struct Resizer {
        file: File,
        size: u64,
        written: Vec<u8>,
    }

    impl Write for Resizer {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.file.set_len(self.size)?;
            self.written.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_file_that_changes_size_leaves_the_next_entry_whole() {
        for size in [0, 9000] {
            let folder = tempfile::tempdir().unwrap();
            let first = folder.path().join("first");
            let next = folder.path().join("next");
            fs::write(&first, [1; 2000]).unwrap();
            fs::write(&next, "text").unwrap();
            let changing = File::options().write(true).open(&first).unwrap();
            let mut archive = Builder::new(Resizer { file: changing, size, written: Vec::new() });
            for file in [first, next] {
                assert!(add_file(&mut archive, &file, file.file_name().unwrap().as_ref()).unwrap());
            }
            let written = archive.into_inner().unwrap().written;
            let mut archive = tar::Archive::new(&written[..]);
            let last = archive.entries().unwrap().nth(1).unwrap().unwrap();
            assert_eq!(io::read_to_string(last).unwrap(), "text");
        }
    }
}
