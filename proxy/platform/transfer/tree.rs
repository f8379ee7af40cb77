//! Puts files into a tar archive while a worker may be changing them.
//!
//! Each header is made here, and is followed by just as many bytes as it says. tar's own methods
//! copy to the end of a file, so one that grew could add entries under any name.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use tar::{Builder, EntryType, Header};

/// A file of this size that is nearly all holes is no page, and would take hours to copy.
const LARGEST_HOLLOW: u64 = 1 << 30;

fn header(kind: EntryType, of: &Metadata) -> Header {
    let mut header = Header::new_gnu();
    header.set_metadata(of);
    header.set_entry_type(kind);
    header.set_size(if kind.is_file() { of.len() } else { 0 });
    header
}

/// False if it cannot be opened. An error is one of the archive's.
pub fn add_file(archive: &mut Builder<impl Write>, file: &Path, name: &Path) -> Result<bool> {
    let Ok(file) = File::open(file) else { return Ok(false) };
    let facts = file.metadata()?;
    if !facts.is_file() || facts.len() > LARGEST_HOLLOW.max(facts.blocks() * 512 * 1024) {
        return Ok(false);
    }
    let content = file.chain(io::repeat(0)).take(facts.len());
    archive.append_data(&mut header(EntryType::Regular, &facts), name, content)?;
    Ok(true)
}

/// False if something could not be read.
pub fn add_tree(
    archive: &mut Builder<impl Write>,
    folder: &Path,
    name: &Path,
    skipped: &[&str],
) -> Result<bool> {
    // By name, so that nothing is listed both as a symlink and as a folder to write through it.
    let list = || -> io::Result<_> {
        let entries = fs::read_dir(folder)?.map(|entry| entry.map(|one| (one.file_name(), one)));
        Ok((entries.collect::<io::Result<BTreeMap<_, _>>>()?, folder.metadata()?))
    };
    let (entries, facts) = match list() {
        Err(error) => return Ok(error.kind() == io::ErrorKind::NotFound),
        Ok(listed) => listed,
    };
    archive.append_data(&mut header(EntryType::Directory, &facts), name, io::empty())?;
    let mut is_whole = true;
    for (own_name, entry) in entries {
        let (kind, text) = (entry.file_type()?, own_name.to_string_lossy());
        // What git is still writing as it packs, which it does without the lock.
        let is_unfinished = name.ancestors().any(|one| one.ends_with(".git/objects"))
            && (text.starts_with("tmp_") || text.starts_with(".tmp") || text.ends_with(".lock"));
        if is_unfinished || skipped.contains(&&*text) {
            continue;
        }
        let (path, name) = (entry.path(), name.join(&own_name));
        if kind.is_dir() {
            is_whole &= add_tree(archive, &path, &name, &[])?;
        } else if kind.is_file() {
            is_whole &= add_file(archive, &path, &name)?;
        } else if let (Ok(target), Ok(facts)) = (path.read_link(), entry.metadata()) {
            archive.append_link(&mut header(EntryType::Symlink, &facts), name, target)?;
        }
    }
    Ok(is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives a file another size as soon as its header is written.
    struct Resizer(File, u64, Vec<u8>);

    impl Write for Resizer {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.set_len(self.1)?;
            self.2.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_file_that_changes_size_leaves_the_next_entry_whole() {
        for size in [0, 9000] {
            let folder = tempfile::tempdir().unwrap();
            let [first, next] = ["first", "next"].map(|name| folder.path().join(name));
            fs::write(&first, [1; 2000]).and_then(|()| fs::write(&next, "text")).unwrap();
            let changing = File::options().write(true).open(&first).unwrap();
            let mut archive = Builder::new(Resizer(changing, size, Vec::new()));
            for file in [first, next] {
                assert!(add_file(&mut archive, &file, file.file_name().unwrap().as_ref()).unwrap());
            }
            let written = archive.into_inner().unwrap().2;
            let mut archive = tar::Archive::new(&written[..]);
            let last = archive.entries().unwrap().nth(1).unwrap().unwrap();
            assert_eq!(io::read_to_string(last).unwrap(), "text");
        }
    }
}
