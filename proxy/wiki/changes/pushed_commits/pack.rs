//! A pack of commits from outside, as a candidate for the wiki.

use std::collections::HashMap;

use anyhow::Context;
use git2::Oid;

use super::CurrentBranch;
use crate::markdown::names;
use crate::repository::{self, Change, Entry, Incoming, Objects, Rejection};
use crate::wiki::changes::WikiWriter;
use crate::wiki::changes::candidate::{Before, Candidate};
use crate::wiki::changes::intent::Intent;
use crate::wiki::changes::write_context::WriteContext;
use crate::wiki::{Error, Result};

const MAX_WARNINGS: usize = 20;
const MAX_BRANCH_NAME_BYTES: usize = 100;

/// Commits whose objects are kept apart from the wiki's until they are accepted.
pub struct Pack {
    /// The objects in quarantine. This is `None` once they have been let in.
    incoming: Option<Incoming>,
    /// The commit that the branch is to move to.
    to: Oid,
    /// The branch's new name, if it is to have another.
    new_branch: Option<String>,
    changes: Vec<Change>,
    intent: Intent,
    /// The size of each blob that `changes` put into the wiki.
    sizes: HashMap<Oid, u64>,
    /// The bytes in all the files that `changes` write.
    pub file_bytes: u64,
    /// The bytes that the objects take on disk.
    history_bytes: u64,
}

impl Pack {
    /// Works out what moving the branch from `tip` to `to` would change, or rejects the pack.
    /// `branch` is the name that the sender gave, and `max_file_bytes` limits the new files in all.
    pub fn examine(
        incoming: Incoming,
        tip: &CurrentBranch,
        branch: String,
        to: Oid,
        max_file_bytes: u64,
    ) -> std::result::Result<Self, Rejection> {
        let objects = incoming.objects();
        let replaces_the_history =
            tip.is_untouched && tip.commit.is_some_and(|first| !objects.has_ancestor(to, first));
        let new_branch = if branch == tip.branch {
            None
        } else if replaces_the_history && is_a_plain_branch_name(&branch) {
            Some(branch)
        } else {
            return Err(Rejection::Refused(tip.other_branch_refusal()));
        };
        let changes = if replaces_the_history {
            repository::check_new_commits(objects, None, to)?;
            objects.changes(tip.commit, Some(to))?
        } else {
            repository::check_new_commits(objects, tip.commit, to)?
        };

        let mut sizes = HashMap::new();
        let mut file_bytes = 0;
        for file in changes.iter().filter_map(|change| change.new) {
            let size = objects.size(file.id)?;
            sizes.insert(file.id, size);
            file_bytes += size;
        }
        if file_bytes > max_file_bytes {
            let why = format!("the new files hold over {} MiB; send fewer", max_file_bytes >> 20);
            return Err(Rejection::Refused(why));
        }
        let history_bytes = incoming.size();
        Ok(Self {
            incoming: Some(incoming),
            to,
            new_branch,
            changes,
            intent: Intent { is_a_push: true, ..Intent::default() },
            sizes,
            file_bytes,
            history_bytes,
        })
    }

    /// Returns what the sender should know of files that will not show as they expect. The pack
    /// must have been accepted already.
    pub fn warnings(&self, wiki: &WikiWriter<'_>) -> Result<Vec<String>> {
        let mut warnings = wiki.warnings_of_names_gained()?;
        for Change { path, new, .. } in &self.changes {
            let Some(file) = new else { continue };
            if let Some(why) = names::why_not_shown(path, wiki.style.retain_case) {
                warnings.push(format!("Otterwiki does not show {path:?}: {why}."));
            } else if wiki.objects.is_lfs_pointer(*file) {
                warnings
                    .push(format!("{path:?} is only a Git LFS pointer. Commit the file itself."));
            }
        }
        if warnings.len() > MAX_WARNINGS {
            let more = warnings.len() - MAX_WARNINGS;
            warnings.truncate(MAX_WARNINGS);
            warnings.push(format!("The same goes for {more} more files."));
        }
        if !wiki.style.retain_case && self.changes.iter().any(writes_a_page_with_capitals) {
            let advice = "To keep capitals in names, an owner can tick \"Retain page name case\" \
                          in the wiki's preferences, under Content and Editing.";
            warnings.push(advice.into());
        }
        Ok(warnings)
    }
}

fn is_a_plain_branch_name(full_name: &str) -> bool {
    let Some(name) = full_name.strip_prefix("refs/heads/") else { return false };
    name.len() <= MAX_BRANCH_NAME_BYTES
        && name.starts_with(char::is_alphanumeric)
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

fn writes_a_page_with_capitals(change: &Change) -> bool {
    change.new.is_some() && change.path.ends_with(".md") && change.path.contains(char::is_uppercase)
}

impl Candidate for &mut Pack {
    fn changes(&self) -> &[Change] {
        &self.changes
    }

    fn intent(&self) -> &Intent {
        &self.intent
    }

    fn size(&self, file: Entry) -> anyhow::Result<u64> {
        self.sizes.get(&file.id).copied().context("a file that the pack does not bring")
    }

    fn history_bytes(&self) -> Option<u64> {
        Some(self.history_bytes)
    }

    fn stage(&mut self, _: &WriteContext, before: &Before<'_>) -> Result<Oid> {
        if !repository::is_clear_for(before.objects, &self.changes)? {
            return Err(Error::DirtyWorktree);
        }
        Ok(self.to)
    }

    fn objects(&self) -> Option<&Objects> {
        self.incoming.as_ref().map(Incoming::objects)
    }

    fn new_branch(&self) -> Option<String> {
        self.new_branch.clone()
    }

    fn apply(self, writer: &WriteContext, before: &Before<'_>, tip: Oid) -> Result<()> {
        if let Some(incoming) = self.incoming.take() {
            incoming.admit()?;
        }
        if let Some(name) = &self.new_branch {
            repository::rename_branch(before.objects, name)?;
        }
        writer.advance(before.objects, before.head, tip, &self.changes)
    }
}
