//! Reads a tree as bytes, so that the entries which an excerpt keeps can be copied exactly.

use anyhow::{Context, Result};
use git2::Oid;

/// A tree holds each object's id in binary.
const ID_BYTES: usize = 20;

#[derive(Clone, Copy)]
pub struct RawEntry<'a> {
    /// All that comes before the id: the mode in octal, a space, the name and a NUL.
    pub label: &'a [u8],
    pub id: Oid,
}

impl RawEntry<'_> {
    pub fn is_folder(&self) -> bool {
        self.label.starts_with(b"40000 ") || self.label.starts_with(b"040000 ")
    }

    pub fn is_submodule(&self) -> bool {
        self.label.starts_with(b"160000 ")
    }

    /// Returns the entry's path, given that of its `folder`, which is empty or ends with a slash.
    pub fn path_in(&self, folder: &str) -> String {
        let after_mode = self.label.splitn(2, |byte| *byte == b' ').nth(1).unwrap_or_default();
        let name = after_mode.strip_suffix(b"\0").unwrap_or_default();
        format!("{folder}{}", String::from_utf8_lossy(name))
    }
}

/// Returns the entries of a tree. If the tree is damaged, the last item is an error.
pub fn entries(tree: &[u8]) -> impl Iterator<Item = Result<RawEntry<'_>>> {
    Entries { unread: tree }
}

struct Entries<'a> {
    unread: &'a [u8],
}

impl<'a> Iterator for Entries<'a> {
    type Item = Result<RawEntry<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.unread.is_empty() {
            return None;
        }
        let entry = self.read_entry();
        if entry.is_none() {
            self.unread = &[];
        }
        Some(entry.context("a tree is damaged"))
    }
}

impl<'a> Entries<'a> {
    fn read_entry(&mut self) -> Option<RawEntry<'a>> {
        let nul = memchr::memchr(0, self.unread)?;
        let (label, rest) = self.unread.split_at(nul + 1);
        let (id, rest) = rest.split_at_checked(ID_BYTES)?;
        self.unread = rest;
        Some(RawEntry { label, id: Oid::from_bytes(id).ok()? })
    }
}
