//! Reads which versions of files a wiki's repository has, or has had, at a page or a folder.

use git2::Oid;

use crate::access::Subtree;
use crate::platform::{Error, Result};
use crate::repository::Objects;
use crate::store::FileVersion;

pub struct SubtreeVersions {
    pub subtree: Subtree,
    /// The versions that the subtree holds at the head.
    pub present: Vec<FileVersion>,
    /// The versions that the subtree has held, and holds no longer. They are read only where they
    /// may have to be sealed.
    pub past: Option<Vec<FileVersion>>,
    /// The past versions whose files have gone since. They are read only where a rule is split.
    pub departed: Vec<FileVersion>,
}

impl SubtreeVersions {
    /// Describes `subtree` in a repository that has no commits.
    pub fn empty(subtree: &Subtree) -> Self {
        Self {
            subtree: subtree.clone(),
            present: Vec::new(),
            past: Some(Vec::new()),
            departed: Vec::new(),
        }
    }

    pub fn read_present(objects: &Objects, head: Oid, subtree: &Subtree) -> anyhow::Result<Self> {
        let files =
            objects.files_where(head, |path, is_folder| subtree.coverage(path, is_folder))?;
        let present =
            files.into_iter().map(|file| FileVersion { file: file.path, blob: file.entry.id });
        Ok(Self {
            subtree: subtree.clone(),
            present: present.collect(),
            past: None,
            departed: Vec::new(),
        })
    }

    pub fn read_past(&mut self, objects: &Objects, head: Oid) -> anyhow::Result<()> {
        let commits = objects.commits_between(None, head)?;
        let mut past = objects.versions_written(&commits, &self.subtree)?;
        for version in &self.present {
            past.remove(version);
        }
        self.past = Some(past.into_iter().collect());
        Ok(())
    }

    /// Returns the past versions. If they were not read, another gateway has changed the rule since
    /// the survey, and the error has the survey repeated.
    pub fn require_past(&self) -> Result<Vec<FileVersion>> {
        self.past.clone().ok_or(Error::Overtaken)
    }
}
