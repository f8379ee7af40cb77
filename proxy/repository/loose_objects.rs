//! The objects that git keeps in a file each, as opposed to those in packs.

use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::time::SystemTime;

use flate2::read::ZlibDecoder;
use git2::Oid;

use super::Git;
use super::folder::entries_of;

/// The length of an object's id in hexadecimal.
pub const ID_DIGITS: usize = 40;
/// The first digits of an object's id name its folder, and the rest name its file.
const FOLDER_DIGITS: usize = 2;
/// An object's header is its type, a space, its size and a NUL.
const MAX_HEADER_BYTES: u64 = 32;

pub struct LooseObject {
    pub id: Oid,
    pub metadata: Metadata,
}

/// Returns where an object is in the repository, unless it has been packed.
pub fn path_of(id: Oid) -> String {
    let digits = id.to_string();
    let (folder, file) = digits.split_at(FOLDER_DIGITS);
    format!(".git/objects/{folder}/{file}")
}

pub fn list(repo: &Path) -> Vec<LooseObject> {
    let mut objects = Vec::new();
    for folder in entries_of(&repo.join(".git/objects")) {
        if folder.file_name().len() != FOLDER_DIGITS {
            continue;
        }
        for file in entries_of(&folder.path()) {
            let digits = format!("{}{}", folder.file_name().display(), file.file_name().display());
            if digits.len() == ID_DIGITS
                && let Ok(id) = digits.parse()
                && let Ok(metadata) = file.metadata()
                && metadata.is_file()
            {
                objects.push(LooseObject { id, metadata });
            }
        }
    }
    objects
}

/// Whether an object's file fails to unpack, with a right checksum, to as many bytes as its header
/// says. A file that cannot be opened may just have been packed, and is not known to be damaged.
pub fn is_damaged(repo: &Path, id: Oid) -> bool {
    let Ok(file) = File::open(repo.join(path_of(id))) else { return false };
    let mut object = BufReader::new(ZlibDecoder::new(file));
    let Some(stated_size) = read_stated_size(&mut object) else { return true };
    let unpacked_size = io::copy(&mut object, &mut io::sink());
    unpacked_size.ok() != Some(stated_size)
}

/// Reads an object's header, and returns the size that it gives.
fn read_stated_size(object: &mut impl BufRead) -> Option<u64> {
    let mut header = Vec::new();
    object.take(MAX_HEADER_BYTES).read_until(0, &mut header).ok()?;
    let header = str::from_utf8(header.strip_suffix(b"\0")?).ok()?;
    let (_type, size) = header.split_once(' ')?;
    size.parse().ok()
}

/// Removes the loose objects that were written since `time` and that nothing refers to. Older
/// ones may be the operator's.
pub fn prune_written_since(git: &Git, repo: &Path, time: SystemTime) {
    let unreachable = git.run(repo, &["prune", "--dry-run"]).unwrap_or_default();
    for line in String::from_utf8_lossy(&unreachable).lines() {
        let Some(id) = line.get(..ID_DIGITS).and_then(|id| id.parse().ok()) else { continue };
        let file = repo.join(path_of(id));
        let written_at = file.symlink_metadata().and_then(|metadata| metadata.modified());
        if written_at.is_ok_and(|written_at| written_at >= time) {
            let _ = fs::remove_file(file);
        }
    }
}
