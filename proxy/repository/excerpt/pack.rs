//! Writes objects that no repository has yet as a git pack. libgit2's own packer takes them only
//! from a repository, and a file for each would take several times as long.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY as SHA1};
use flate2::{Compress, Compression, FlushCompress};
use git2::{ObjectType, Oid};

const LONGEST_CHAIN: u32 = 40;
/// Fewer objects than this, of fewer bytes, are not worth a pack of their own, nor starting git.
pub const FEW: (usize, u64) = (200, 8 << 20);

/// The objects that an excerpt is to get: in memory while they are few, and else in a pack.
pub enum NewObjects {
    Few { objects: Vec<(ObjectType, Vec<u8>)>, bytes: u64, scratch: PathBuf },
    Many(PackWriter),
}

impl NewObjects {
    pub fn new(scratch: &Path) -> Self {
        Self::Few { objects: Vec::new(), bytes: 0, scratch: scratch.into() }
    }

    pub fn add(&mut self, kind: ObjectType, content: Vec<u8>) -> Result<()> {
        let (objects, bytes, scratch) = match self {
            Self::Many(pack) => return pack.add(kind, &content),
            Self::Few { objects, bytes, scratch } => (objects, bytes, scratch),
        };
        *bytes += content.len() as u64;
        objects.push((kind, content));
        if objects.len() >= FEW.0 || *bytes >= FEW.1 {
            let mut pack = PackWriter::new(tempfile::tempfile_in(scratch)?)?;
            objects.iter().try_for_each(|(kind, content)| pack.add(*kind, content))?;
            *self = Self::Many(pack);
        }
        Ok(())
    }

    pub fn add_tree(&mut self, folder: &str, id: Oid, content: Vec<u8>) -> Result<()> {
        match self {
            Self::Few { .. } => self.add(ObjectType::Tree, content),
            Self::Many(pack) => pack.add_tree(folder, id, content),
        }
    }
}

pub fn id_of(kind: ObjectType, content: &[u8]) -> Result<Oid> {
    let mut hash = Context::new(&SHA1);
    hash.update(format!("{} {}\0", kind.str(), content.len()).as_bytes());
    hash.update(content);
    Ok(Oid::from_bytes(hash.finish().as_ref())?)
}

pub struct PackWriter {
    file: BufWriter<File>,
    count: u32,
    deflater: Compress,
    /// By folder: its last tree, and how many deltas that stands on.
    last: HashMap<String, (Oid, Vec<u8>, u32)>,
}

impl PackWriter {
    fn new(file: File) -> Result<Self> {
        let mut file = BufWriter::new(file);
        file.write_all(b"PACK\0\0\0\x02\0\0\0\0")?;
        Ok(Self {
            file,
            count: 0,
            deflater: Compress::new(Compression::none(), true),
            last: HashMap::new(),
        })
    }

    fn add(&mut self, kind: ObjectType, content: &[u8]) -> Result<()> {
        self.entry(kind.raw() as u8, &[], content)
    }

    /// A folder of 5,000 pages would otherwise take 200 kB for each commit.
    fn add_tree(&mut self, folder: &str, id: Oid, content: Vec<u8>) -> Result<()> {
        let chain = match self.last.remove(folder).filter(|last| last.2 < LONGEST_CHAIN) {
            Some((base, old, chain)) => {
                self.entry(7, base.as_bytes(), &delta(&old, &content)).map(|()| chain + 1)
            }
            None => self.add(ObjectType::Tree, &content).map(|()| 0),
        };
        self.last.insert(folder.into(), (id, content, chain?));
        Ok(())
    }

    fn entry(&mut self, kind: u8, base: &[u8], content: &[u8]) -> Result<()> {
        let mut entry = Vec::with_capacity(content.len() + content.len() / 100 + 128);
        let rest = content.len() >> 4;
        entry.push(u8::from(rest > 0) << 7 | kind << 4 | (content.len() & 15) as u8);
        if rest > 0 {
            push_size(&mut entry, rest);
        }
        entry.extend(base);
        self.deflater.reset();
        let status = self.deflater.compress_vec(content, &mut entry, FlushCompress::Finish)?;
        anyhow::ensure!(status == flate2::Status::StreamEnd, "an object did not fit its buffer");
        self.count += 1;
        Ok(self.file.write_all(&entry)?)
    }

    pub fn finish(self) -> Result<File> {
        let mut file = self.file.into_inner()?;
        std::os::unix::fs::FileExt::write_all_at(&file, &self.count.to_be_bytes(), 8)?;
        file.rewind()?;
        let (mut hash, mut reader, mut chunk) =
            (Context::new(&SHA1), BufReader::new(&file), vec![0; 64 << 10]);
        while let length @ 1.. = reader.read(&mut chunk)? {
            hash.update(&chunk[..length]);
        }
        file.write_all(hash.finish().as_ref())?;
        file.rewind()?;
        Ok(file)
    }
}

fn push_size(to: &mut Vec<u8>, mut size: usize) {
    while size >= 0x80 {
        to.push(size as u8 | 0x80);
        size >>= 7;
    }
    to.push(size as u8);
}

/// Copies the start and the end that the two share.
fn delta(old: &[u8], new: &[u8]) -> Vec<u8> {
    let start = old.iter().zip(new).take_while(|(a, b)| a == b).count();
    let end = old[start..]
        .iter()
        .rev()
        .zip(new[start..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    let mut delta = Vec::new();
    push_size(&mut delta, old.len());
    push_size(&mut delta, new.len());
    let copy = |delta: &mut Vec<u8>, from: usize, to: usize| {
        for at in (from..to).step_by(0xffff) {
            delta.push(0xbf);
            delta.extend((at as u32).to_le_bytes());
            delta.extend(((to - at).min(0xffff) as u16).to_le_bytes());
        }
    };
    copy(&mut delta, 0, start);
    for piece in new[start..new.len() - end].chunks(0x7f) {
        delta.push(piece.len() as u8);
        delta.extend(piece);
    }
    copy(&mut delta, old.len() - end, old.len());
    delta
}
