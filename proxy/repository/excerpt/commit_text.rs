//! A commit as bytes, so that it can be put on another tree and back, and keep its id.

use anyhow::{Context, Result};
use git2::{ObjectType, Oid};

use super::pack::id_of;
use crate::base::names;
use crate::repository::Author;

/// The header in which a wiki's commit names the excerpt's commit that it was made from. Whoever is
/// shown exactly that commit is shown its message too, even if it is a merge that brings hidden
/// changes.
const ORIGIN_HEADER: &[u8] = b"excerpt ";

pub struct CommitText<'a> {
    pub tree: Oid,
    pub parents: Vec<Oid>,
    /// The commit that `ORIGIN_HEADER` names.
    origin: Option<Oid>,
    /// The lines of all the other headers, each with its newline.
    other_headers: Vec<&'a [u8]>,
    /// The message, with the empty line before it.
    message: &'a [u8],
}

impl<'a> CommitText<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self> {
        let headers_end = match memchr::memmem::find(bytes, b"\n\n") {
            Some(last_newline) => last_newline + 1,
            None => bytes.len(),
        };
        let (headers, message) = bytes.split_at(headers_end);
        let mut lines = headers.split_inclusive(|byte| *byte == b'\n').peekable();
        let tree =
            lines.next().and_then(|line| id_in(line, b"tree ")).context("a commit has no tree")?;
        let mut parents = Vec::new();
        while let Some(parent) = lines.peek().and_then(|line| id_in(line, b"parent ")) {
            parents.push(parent);
            lines.next();
        }
        let mut origin = None;
        let mut other_headers = Vec::new();
        for line in lines {
            if line.starts_with(ORIGIN_HEADER) {
                origin = id_in(line, ORIGIN_HEADER);
            } else {
                other_headers.push(line);
            }
        }
        Ok(Self { tree, parents, origin, other_headers, message })
    }

    /// Returns this commit with another tree, other parents and another origin.
    pub fn rebuild(&self, tree: Oid, parents: &[Oid], origin: Option<Oid>) -> Vec<u8> {
        let mut text = tree_and_parent_headers(tree, parents);
        for line in &self.other_headers {
            text.extend_from_slice(line);
        }
        if let Some(origin) = origin {
            text.extend_from_slice(ORIGIN_HEADER);
            text.extend_from_slice(format!("{origin}\n").as_bytes());
        }
        text.extend_from_slice(self.message);
        text
    }

    /// Returns a commit of `tree` and `parents` that keeps only who made this one, and when.
    pub fn rebuild_without_message(&self, tree: Oid, parents: &[Oid]) -> Vec<u8> {
        let mut text = tree_and_parent_headers(tree, parents);
        text.extend_from_slice(self.header_line("author "));
        text.extend_from_slice(self.header_line("committer "));
        text.extend_from_slice(b"\nUpdate\n");
        text
    }

    /// Whether this commit names `excerpt_commit` as its origin.
    pub fn was_made_from(&self, excerpt_commit: &[u8]) -> Result<bool> {
        let Some(origin) = self.origin else { return Ok(false) };
        Ok(origin == id_of(ObjectType::Commit, excerpt_commit)?)
    }

    /// Returns the first line that starts with `header`, or an empty slice if there is none.
    fn header_line(&self, header: &str) -> &'a [u8] {
        let mut lines = self.other_headers.iter().copied();
        lines.find(|line| line.starts_with(header.as_bytes())).unwrap_or_default()
    }
}

/// Returns the same commit with no email address in it. Its signature and its other headers go too,
/// since they name people and no longer fit.
pub fn without_addresses(commit: &[u8]) -> Result<Vec<u8>> {
    let original = CommitText::parse(commit)?;
    let mut people_and_message = String::new();
    for header in ["author ", "committer "] {
        let line = String::from_utf8_lossy(original.header_line(header));
        let header_and_name = line.split_once('<').map_or(header, |(before, _)| before);
        let time = line.rsplit_once('>').map_or(" 0 +0000\n", |(_, after)| after);
        people_and_message.push_str(&format!("{header_and_name}<>{time}"));
    }
    people_and_message.push_str(&String::from_utf8_lossy(original.message));

    let mut text = tree_and_parent_headers(original.tree, &original.parents);
    text.extend_from_slice(names::without_addresses(&people_and_message).as_bytes());
    Ok(text)
}

/// Returns a commit of `tree` that has no parent, and that names the gateway as its author.
pub fn anonymous_root(tree: Oid, time: i64) -> Vec<u8> {
    let Author { name, email } = Author::gateway();
    let who = format!("{name} <{email}> {} +0000", time.max(0));
    format!("tree {tree}\nauthor {who}\ncommitter {who}\n\nThe pages that you may read\n").into()
}

fn tree_and_parent_headers(tree: Oid, parents: &[Oid]) -> Vec<u8> {
    let parents: String = parents.iter().map(|id| format!("parent {id}\n")).collect();
    format!("tree {tree}\n{parents}").into()
}

/// Returns the id that follows `header` in a line, or `None` if the line is anything else.
fn id_in(line: &[u8], header: &[u8]) -> Option<Oid> {
    let value = str::from_utf8(line.strip_prefix(header)?).ok()?;
    value.trim_end().parse().ok()
}
