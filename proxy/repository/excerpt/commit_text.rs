//! A commit as bytes, so that it can be put on another tree and back, and keep its id.

use anyhow::{Context, Result};
use git2::{ObjectType, Oid};

use super::pack::id_of;
use crate::base::names;
use crate::repository::Author;

/// Names the excerpt's commit that this one was made from. Whoever is shown exactly that commit is
/// shown its message too, though it be a merge that brings hidden changes.
const ORIGIN: &[u8] = b"excerpt ";

pub struct CommitText<'a> {
    pub tree: Oid,
    pub parents: Vec<Oid>,
    origin: Option<Oid>,
    /// Each line has its end.
    other_headers: Vec<&'a [u8]>,
    /// With the empty line before it.
    message: &'a [u8],
}

impl<'a> CommitText<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let end = memchr::memmem::find(bytes, b"\n\n").map_or(bytes.len(), |at| at + 1);
        let id = |line: &[u8], name: &[u8]| {
            str::from_utf8(line.strip_prefix(name)?).ok()?.trim_end().parse::<Oid>().ok()
        };
        let mut lines = bytes[..end].split_inclusive(|byte| *byte == b'\n').peekable();
        let tree =
            lines.next().and_then(|line| id(line, b"tree ")).context("a commit has no tree")?;
        let mut parents = Vec::new();
        while let Some(parent) = lines.peek().and_then(|line| id(line, b"parent ")) {
            parents.extend(lines.next().map(|_| parent));
        }
        let (origins, other_headers): (Vec<_>, _) =
            lines.partition(|line| line.starts_with(ORIGIN));
        let origin = origins.last().and_then(|line| id(line, ORIGIN));
        Ok(Self { tree, parents, origin, other_headers, message: &bytes[end..] })
    }

    pub fn with(&self, tree: Oid, parents: &[Oid], origin: Option<Oid>) -> Vec<u8> {
        let origin =
            origin.map(|id| [ORIGIN, format!("{id}\n").as_bytes()].concat()).unwrap_or_default();
        [&start(tree, parents), &self.other_headers.concat(), &origin, self.message].concat()
    }

    pub fn is_from(&self, commit: &[u8]) -> Result<bool> {
        Ok(self.origin.is_some() && self.origin == Some(id_of(ObjectType::Commit, commit)?))
    }

    /// Only who made it, and when.
    pub fn neutral(&self, tree: Oid, parents: &[Oid]) -> Vec<u8> {
        let first =
            |name: &[u8]| self.other_headers.iter().copied().find(|line| line.starts_with(name));
        let [author, committer] =
            [&b"author "[..], b"committer "].map(|name| first(name).unwrap_or_default());
        [&start(tree, parents), author, committer, b"\nUpdate\n"].concat()
    }
}

/// The same commit with no email address in it. Its signature and its other headers go too, since
/// they name people and no longer fit.
pub fn without_addresses(commit: &[u8]) -> Result<Vec<u8>> {
    let text = CommitText::parse(commit)?;
    let mut rest = String::new();
    for header in ["author ", "committer "] {
        let line = text.other_headers.iter().find(|line| line.starts_with(header.as_bytes()));
        let line = String::from_utf8_lossy(line.copied().unwrap_or_default());
        let name = line.split_once('<').map_or(header, |(name, _)| name);
        let time = line.rsplit_once('>').map_or(" 0 +0000\n", |(_, time)| time);
        rest.push_str(&format!("{name}<>{time}"));
    }
    rest.push_str(&String::from_utf8_lossy(text.message));
    Ok([start(text.tree, &text.parents), names::without_addresses(&rest).into()].concat())
}

fn start(tree: Oid, parents: &[Oid]) -> Vec<u8> {
    let parents: String = parents.iter().map(|id| format!("parent {id}\n")).collect();
    format!("tree {tree}\n{parents}").into()
}

pub fn by_nobody(tree: Oid, time: i64) -> Vec<u8> {
    let Author { name, email } = Author::gateway();
    let who = format!("{name} <{email}> {} +0000", time.max(0));
    format!("tree {tree}\nauthor {who}\ncommitter {who}\n\nThe pages that you may read\n").into()
}
