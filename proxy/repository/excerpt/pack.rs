//! Writes objects that no repository has yet as a git pack. libgit2's own packer takes them only
//! from a repository, and a file for each would take several times as long.
//!
//! `git help format-pack` describes the format.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, IntoInnerError, Read, Seek, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{self, Digest, SHA1_FOR_LEGACY_USE_ONLY as SHA1};
use flate2::{Compress, Compression, FlushCompress, Status};
use git2::{ObjectType, Oid};

/// Objects are worth a pack of their own, and starting git, once there are this many of them.
pub const MIN_PACK_OBJECTS: usize = 200;
/// Fewer objects are worth a pack too, once they have this many bytes.
pub const MIN_PACK_BYTES: u64 = 8 << 20;
/// A tree is stored whole again after this many deltas, each of which builds on the one before.
const MAX_DELTA_CHAIN: u32 = 40;

/// A pack starts with its signature, its version, and its number of objects, which is left at zero
/// until the pack is finished.
const PACK_HEADER: &[u8] = b"PACK\0\0\0\x02\0\0\0\0";
const OBJECT_COUNT_OFFSET: u64 = 8;
/// The type of an entry that is a delta, and that names its base by id.
const REF_DELTA: u8 = 7;
/// In a number of variable length, this bit says that another byte follows.
const MORE_BYTES: u8 = 0x80;

/// The instruction of a delta that copies from the base. An offset of four bytes follows it, and
/// then a length of two.
const COPY_INSTRUCTION: u8 = 0xbf;
const MAX_COPY_BYTES: usize = 0xffff;
/// The instruction that inserts new bytes is their number, which must leave its highest bit clear.
const MAX_INSERT_BYTES: usize = 0x7f;

/// The objects that an excerpt is to get: in memory while they are few, and else in a pack.
pub enum NewObjects {
    InMemory { objects: Vec<RawObject>, bytes: u64, scratch: PathBuf },
    Packed(PackWriter),
}

pub struct RawObject {
    pub kind: ObjectType,
    pub content: Vec<u8>,
}

impl NewObjects {
    /// If the objects come to need a pack, it is written to a file with no name in `scratch`.
    pub fn new(scratch: &Path) -> Self {
        Self::InMemory { objects: Vec::new(), bytes: 0, scratch: scratch.into() }
    }

    pub fn add(&mut self, kind: ObjectType, content: Vec<u8>) -> Result<()> {
        match self {
            Self::Packed(pack) => pack.add(kind, &content)?,
            Self::InMemory { objects, bytes, scratch } => {
                *bytes += content.len() as u64;
                objects.push(RawObject { kind, content });
                if objects.len() >= MIN_PACK_OBJECTS || *bytes >= MIN_PACK_BYTES {
                    let mut pack = PackWriter::new(tempfile::tempfile_in(scratch)?)?;
                    for object in objects {
                        pack.add(object.kind, &object.content)?;
                    }
                    *self = Self::Packed(pack);
                }
            }
        }
        Ok(())
    }

    /// Adds the tree `id`, which is a version of `folder`.
    pub fn add_tree(&mut self, folder: &str, id: Oid, content: Vec<u8>) -> Result<()> {
        match self {
            Self::InMemory { .. } => self.add(ObjectType::Tree, content),
            Self::Packed(pack) => pack.add_tree(folder, id, content),
        }
    }
}

/// Returns the id that git gives an object.
pub fn id_of(kind: ObjectType, content: &[u8]) -> Result<Oid> {
    let mut hash = digest::Context::new(&SHA1);
    hash.update(format!("{} {}\0", kind.str(), content.len()).as_bytes());
    hash.update(content);
    Ok(Oid::from_bytes(hash.finish().as_ref())?)
}

pub struct PackWriter {
    file: BufWriter<File>,
    object_count: u32,
    deflater: Compress,
    /// The last tree that was written for each folder.
    last_trees: HashMap<String, WrittenTree>,
}

struct WrittenTree {
    id: Oid,
    content: Vec<u8>,
    /// How many deltas lead from a whole tree to this one.
    chain_length: u32,
}

impl PackWriter {
    fn new(file: File) -> Result<Self> {
        let mut file = BufWriter::new(file);
        file.write_all(PACK_HEADER)?;
        Ok(Self {
            file,
            object_count: 0,
            deflater: Compress::new(Compression::none(), true),
            last_trees: HashMap::new(),
        })
    }

    fn add(&mut self, kind: ObjectType, content: &[u8]) -> Result<()> {
        self.write_entry(kind.raw() as u8, None, content)
    }

    /// Writes a tree as a delta of the folder's last one. A folder of 5,000 pages would otherwise
    /// take 200 kB for each commit.
    fn add_tree(&mut self, folder: &str, id: Oid, content: Vec<u8>) -> Result<()> {
        let chain_length = match self.last_trees.remove(folder) {
            Some(base) if base.chain_length < MAX_DELTA_CHAIN => {
                self.write_entry(REF_DELTA, Some(base.id), &delta(&base.content, &content))?;
                base.chain_length + 1
            }
            _ => {
                self.add(ObjectType::Tree, &content)?;
                0
            }
        };
        self.last_trees.insert(folder.into(), WrittenTree { id, content, chain_length });
        Ok(())
    }

    fn write_entry(&mut self, entry_type: u8, base: Option<Oid>, content: &[u8]) -> Result<()> {
        // The deflater fills only the capacity that is there, so there is room for its overhead.
        let mut entry = Vec::with_capacity(content.len() + content.len() / 100 + 128);
        push_entry_header(&mut entry, entry_type, content.len());
        if let Some(base) = base {
            entry.extend_from_slice(base.as_bytes());
        }
        self.deflater.reset();
        let status = self.deflater.compress_vec(content, &mut entry, FlushCompress::Finish)?;
        ensure!(status == Status::StreamEnd, "an object did not fit its buffer");
        self.object_count += 1;
        Ok(self.file.write_all(&entry)?)
    }

    /// Fills in the number of objects and adds the checksum. Returns the file, ready to be read
    /// from its start.
    pub fn finish(self) -> Result<File> {
        let mut file = self.file.into_inner().map_err(IntoInnerError::into_error)?;
        file.write_all_at(&self.object_count.to_be_bytes(), OBJECT_COUNT_OFFSET)?;
        file.rewind()?;
        let checksum = hash_to_end(&mut file)?;
        file.write_all(checksum.as_ref())?;
        file.rewind()?;
        Ok(file)
    }
}

fn hash_to_end(file: &mut File) -> Result<Digest> {
    let mut hash = digest::Context::new(&SHA1);
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = file.read(&mut buffer)?;
        if length == 0 {
            return Ok(hash.finish());
        }
        hash.update(&buffer[..length]);
    }
}

/// An entry's first byte has its type and the lowest four bits of its size. The rest of the size
/// follows, if there is any.
fn push_entry_header(entry: &mut Vec<u8>, entry_type: u8, size: usize) {
    let first_byte = (entry_type << 4) | (size & 0xf) as u8;
    let rest_of_size = size >> 4;
    if rest_of_size == 0 {
        entry.push(first_byte);
    } else {
        entry.push(first_byte | MORE_BYTES);
        push_size(entry, rest_of_size);
    }
}

/// Writes a size with seven bits in each byte, the lowest first.
fn push_size(bytes: &mut Vec<u8>, mut size: usize) {
    while size >= usize::from(MORE_BYTES) {
        bytes.push(size as u8 | MORE_BYTES);
        size >>= 7;
    }
    bytes.push(size as u8);
}

/// Returns a delta that makes `new` from `old`. It copies the start and the end that the two share,
/// and inserts what lies between.
fn delta(old: &[u8], new: &[u8]) -> Vec<u8> {
    let shared_start = count_equal(old.iter(), new.iter());
    let shared_end =
        count_equal(old[shared_start..].iter().rev(), new[shared_start..].iter().rev());
    let mut delta = Vec::new();
    push_size(&mut delta, old.len());
    push_size(&mut delta, new.len());
    push_copy(&mut delta, 0..shared_start);
    push_insert(&mut delta, &new[shared_start..new.len() - shared_end]);
    push_copy(&mut delta, old.len() - shared_end..old.len());
    delta
}

/// Counts the bytes before the first at which the two differ.
fn count_equal<'a>(old: impl Iterator<Item = &'a u8>, new: impl Iterator<Item = &'a u8>) -> usize {
    old.zip(new).take_while(|(old, new)| old == new).count()
}

fn push_copy(delta: &mut Vec<u8>, range_in_base: Range<usize>) {
    let end = range_in_base.end;
    for offset in range_in_base.step_by(MAX_COPY_BYTES) {
        let length = (end - offset).min(MAX_COPY_BYTES);
        delta.push(COPY_INSTRUCTION);
        delta.extend((offset as u32).to_le_bytes());
        delta.extend((length as u16).to_le_bytes());
    }
}

fn push_insert(delta: &mut Vec<u8>, bytes: &[u8]) {
    for piece in bytes.chunks(MAX_INSERT_BYTES) {
        delta.push(piece.len() as u8);
        delta.extend(piece);
    }
}
